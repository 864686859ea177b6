"""Mantid's SaveAscii: before each spectrum a shorter row, with its number or its Q or angle."""

import re
from dataclasses import replace

import numpy as np

from marglik.common.errors import MarglikError
from marglik.common.remarks import Note
from marglik.readers.cells import cells_of
from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import with_errors

_HEADER = re.compile(r"\W*X\W+Y\W+E(\W+DX)?(\s+Distribution=\w+)?\s*")
# The file does not say which value it has. Angles run past this, and the Q of spectrometers not.
_LARGEST_Q = 15
_GUESS = Note("reading", "The value before each spectrum was taken as its Q.")


def matches(lines: list[str]) -> bool:
    is_short = len(lines) > 2 and len(re.split(r"[\s,;:]+", lines[1].strip())) < 3
    return is_short and bool(_HEADER.fullmatch(lines[0])) and lines[1].strip()[0].isdecimal()


def read(lines: list[str], layout: Layout) -> list[Raw]:
    rows = [each for each in cells_of(lines, layout)[1:] if not each[2]]
    values, tables = list[list[float]](), list[list[list[float]]]()
    for line, cells, _ in rows:
        numbers = [cell for cell in cells if isinstance(cell, float)]
        if len(numbers) < len(cells) or not (tables or len(numbers) < 3):
            raise MarglikError(f"line {line} is not all numbers, or lacks a spectrum's number.")
        if len(numbers) > 2:
            tables[-1].append(numbers[:3])
        elif values and (len(numbers) != len(values[0]) or not tables[-1]):
            raise MarglikError(f"line {line} is neither a point nor the start of a spectrum.")
        else:
            values.append(numbers)
            tables.append([])
    if not (tables and tables[-1]):
        raise MarglikError("its last spectrum has no points.")
    found = [with_errors(f"table {at}", np.array(each)) for at, each in enumerate(tables)]
    found = found if len(found) > 1 else [replace(found[0], label="table")]
    for column in np.transpose(values):
        if (column % 1).any() and 0 < column.min() <= column.max() < _LARGEST_Q:
            pairs = zip(found, column.tolist(), strict=True)
            return [replace(raw.at_q(q), notes=(_GUESS,)) for raw, q in pairs]
    return found
