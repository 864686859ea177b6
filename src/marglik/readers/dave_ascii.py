"""DAVE's ASCII output: each spectrum is a table under a comment that gives its group's value."""

import re
from dataclasses import replace

from marglik.common.units import labelled, unit_of
from marglik.readers.momentum import as_q, is_q
from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import number_in, numbers_after, setting, with_errors

_VALUE = r"#\s*Group Value\s*:(.*)"


def matches(lines: list[str]) -> bool:
    return bool(setting(lines, _VALUE))


def _unit(lines: list[str], axis: str) -> str:
    """It may follow its kind, as in energy:meV. One that is not known is kept as it stands."""
    found = setting(lines, rf"#\s*{axis} Units\s*:(.*)")
    text = found[1].split(":")[-1].strip() if found else ""
    return unit_of(f"x: {text}") or text


def read(lines: list[str], layout: Layout) -> list[Raw]:
    x_label = labelled("Energy transfer", unit) if (unit := _unit(lines, "X")) else ""
    group, found = setting(lines, r"#\s*Group Label\s*:(.*)"), list[Raw]()
    name = group[1].strip() if group else "Q"
    title = f"{name} {_unit(lines, 'Group')}"
    for at, line in enumerate(lines):
        if value := re.match(_VALUE, line.strip(), re.IGNORECASE):
            heading = at
            while lines[heading + 1 : heading + 2] and lines[heading + 1].startswith("#"):
                heading += 1
            raw = with_errors(f"table {len(found)}", numbers_after(lines, heading), x_label)
            number = number_in(value[1], at + 1)
            if is_q(title):
                found.append(raw.at_q(as_q(number, title)))
            else:
                found.append(replace(raw, label=f"{name}={number:g}", aliases=(raw.label,)))
    return found
