"""DAVE's ASCII output: each spectrum is a table under a comment that gives its group's value."""

import re
from dataclasses import replace

from marglik.common.units import labelled, unit_of
from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import number_in, numbers_after, setting, with_errors

_VALUE = r"#\s*Group Value\s*:(.*)"


def matches(lines: list[str]) -> bool:
    return bool(setting(lines, _VALUE))


def read(lines: list[str], layout: Layout) -> list[Raw]:
    units, group = (setting(lines, rf"#\s*{key}\s*:(.*)") for key in ("X Units", "Group Label"))
    x_label = labelled("Energy transfer", unit_of(f"x: {units[1].split(':')[-1]}")) if units else ""
    name, found = group[1].strip() if group else "Q", list[Raw]()
    for at, line in enumerate(lines):
        if value := re.match(_VALUE, line.strip(), re.IGNORECASE):
            heading = at
            while lines[heading + 1 : heading + 2] and lines[heading + 1].startswith("#"):
                heading += 1
            raw = with_errors(f"table {len(found)}", numbers_after(lines, heading), x_label)
            number = number_in(value[1], at + 1)
            if re.match(r"\|?q\b|momentum|wave", name, re.IGNORECASE):
                found.append(raw.at_q(number))
            else:
                found.append(replace(raw, label=f"{name}={number:g}", aliases=(raw.label,)))
    return found
