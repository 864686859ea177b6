"""A cut saved by MSlice, whose comments give its axis and the range that was summed over."""

from dataclasses import replace

from marglik.common.units import labelled, split_label
from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import number_in, setting
from marglik.readers.table import read_text


def matches(lines: list[str]) -> bool:
    return lines[0].startswith("# MSlice Cut")


def _x_label(lines: list[str]) -> str:
    if named := setting(lines, r"#\s*\((.*)\) \(Signal\)"):
        return labelled(*split_label(named[1]))
    # The axis is its kind, start, end and step, and then any unit other than meV.
    if axis := setting(lines, r"#\s*Cut axis:\s*DeltaE(?:,[^,]*){3}(?:,(.+))?$"):
        return labelled("Energy transfer", axis[1] or "meV")
    return "Energy transfer (meV)" * ('"DeltaE"' in lines[0])


def read(lines: list[str], layout: Layout) -> list[Raw]:
    body = ["" if line.startswith("#") else line for line in lines]
    (raw, *_) = read_text(body, replace(layout, columns=(0, 1, 2)))
    raw = replace(raw, x_label=_x_label(lines), y_label="Signal")
    if summed := setting(
        lines, r"#\s*Integration axis:\s*(?:\|Q\||MomentumTransfer),([^,]+),([^,]+)"
    ):
        return [raw.at_q(float(f"{(number_in(summed[1], 3) + number_in(summed[2], 3)) / 2:.6g}"))]
    return [raw]
