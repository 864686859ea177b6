"""The ILL's .inx: for each spectrum four lines of header, then energy in meV, intensity and error.

The first line ends with the number of points. The third starts with the scattering angle, the
incident energy and its wavevector.
"""

import re

import numpy as np

from marglik.common.errors import MarglikError
from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import number_in, numbers_after, with_errors

_COUNTS = re.compile(r"\s*(\d+)(?:\s+\d+){6}\s+(\d+)\s*")
# Fixed columns run together when a number is negative and full.
_TOUCHING = re.compile(r"(?<=\d)-")


def matches(lines: list[str]) -> bool:
    found = _COUNTS.fullmatch(lines[0])
    return bool(found and int(found[1]) == int(found[2]) + 3)


def read(lines: list[str], layout: Layout) -> list[Raw]:
    found, settings, at = list[Raw](), [], 0
    lines = [_TOUCHING.sub(" -", line) for line in lines]
    while at < len(lines):
        if not lines[at].strip():
            at += 1
            continue
        counts = _COUNTS.fullmatch(lines[at])
        end = at + 4 + int(counts[2]) if counts else 0
        if not 0 < end <= len(lines) or len(words := lines[at + 2].split()) < 3:
            raise MarglikError(f"the spectrum at line {at + 1} has no header, or is cut short.")
        table = numbers_after(lines[:end], at + 3, least_columns=3)
        if len(table) != end - at - 4:
            raise MarglikError(f"the spectrum at line {at + 1} is cut short.")
        settings.append([number_in(word, at + 3) for word in words[:3]])
        found.append(with_errors(f"spectrum {len(found)}", table[:, -3:], "Energy transfer (meV)"))
        at = end
    angles, _, wavevectors = np.transpose(settings)
    if (angles == np.arange(1, len(angles) + 1)).all() or not (angles * wavevectors).all():
        return found  # some programs only number the spectra there
    elastic = np.abs(2 * wavevectors * np.sin(np.radians(angles) / 2))
    return [raw.at_q(float(f"{q:.4g}")) for raw, q in zip(found, elastic, strict=True)]
