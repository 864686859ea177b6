"""musrfit's ASCII dump: columns of data and of theory, which differ in length."""

import re
from dataclasses import replace

import numpy as np

from marglik.common.errors import MarglikError
from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import find_line, number_in, setting, with_errors

_HEADER = r"%\s*xData\d*\s*,"


def matches(lines: list[str]) -> bool:
    return bool(setting(lines[:3], _HEADER))


def read(lines: list[str], layout: Layout) -> list[Raw]:
    heading = find_line(lines, f"(?i){_HEADER}")
    names = [name.strip("% ") for name in lines[heading].split(",")]
    rows = [(at, line.split(",")) for at, line in enumerate(lines[heading + 1 :], heading + 2)]
    found = []
    for place in (at for at, name in enumerate(names) if re.fullmatch(r"xData\d*", name)):
        own = [(at, cells[place : place + 3]) for at, cells in rows]
        table = [[number_in(c, at) for c in cells] for at, cells in own if "".join(cells).strip()]
        if not table or {len(row) for row in table} != {3}:
            raise MarglikError(f"the columns from {names[place]} on are empty or cut short.")
        raw = with_errors(names[place + 1], np.array(table), "Time (µs)")
        found.append(replace(raw, aliases=("table",)))
    return found
