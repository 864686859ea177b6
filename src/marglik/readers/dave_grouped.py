"""DAVE's grouped ASCII: two counts, the two axes, then intensity and error for each group."""

import re

import numpy as np

from marglik.common.errors import MarglikError
from marglik.common.units import is_energy, labelled, unit_of
from marglik.readers.momentum import as_q, is_q
from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import numbers_after, with_errors


def matches(lines: list[str]) -> bool:
    counts = all(re.match(r"\s*#\s*Number of", line, re.IGNORECASE) for line in lines[:3:2])
    return len(lines) > 5 and counts and all(line.strip().isdecimal() for line in lines[1:4:2])


def read(lines: list[str], layout: Layout) -> list[Raw]:
    headings = [at for at, line in enumerate(lines) if line.lstrip().startswith("#")]
    parts = [numbers_after(lines, at, least_columns=1) for at in headings]
    length, count = (int(each[0, 0]) for each in parts[:2])
    sizes = [each.shape for each in parts[2:]]
    if len(sizes) != 2 + count or sizes != [(length, 1), (count, 1), *[(length, 2)] * count]:
        raise MarglikError(f"it does not hold the {count} groups of {length} that it announces.")
    axes = [each[:, 0] for each in parts[2:4]]
    titles = [re.sub(r"^[#\s]+|\s*values\s*$", "", lines[at]) for at in headings[2:4]]
    table = np.array(parts[4:])
    if is_q(titles[0]) and is_energy(unit_of(titles[1])):  # a group for each energy
        axes, titles, table = axes[::-1], titles[::-1], table.swapaxes(0, 1)
    x_label = labelled(titles[0].partition(" (")[0], unit_of(titles[0]))
    found = [
        with_errors(f"group {at}", np.c_[axes[0], each], x_label, "Intensity")
        for at, each in enumerate(table)
    ]
    if not is_q(title := titles[1]) and (is_energy(unit_of(title)) or not is_q(lines[headings[1]])):
        return found
    return [raw.at_q(as_q(q, title)) for raw, q in zip(found, axes[1].tolist(), strict=True)]
