"""Horiba's text export of a photon-counting decay: channels, and the time that each spans."""

from marglik.common.errors import MarglikError
from marglik.common.units import labelled
from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import find_line, number_in, numbers_after, setting

_CALIBRATION = r"Time calibration:\s*([-+.,0-9]+(?:E[-+]?\d+)?)\s*(\w+)\s*/\s*ch"


def matches(lines: list[str]) -> bool:
    return bool(setting(lines, _CALIBRATION) and setting(lines, r"Chan\b"))


def read(lines: list[str], layout: Layout) -> list[Raw]:
    found, heading = setting(lines, _CALIBRATION), find_line(lines, r"(?i)Chan\b")
    assert found
    table, step = numbers_after(lines, heading), number_in(found[1], heading)
    if not step > 0:
        raise MarglikError(f"its time calibration is {found[1]}. Name its columns with columns=.")
    times, x_label = step * table[:, 0], labelled("Time", found[2])
    return [Raw("table", times, table[:, 1], x_label=x_label, y_label="Counts")]
