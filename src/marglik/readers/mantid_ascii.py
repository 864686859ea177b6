"""Mantid's SaveAscii: before each spectrum a row with any of its number, Q and angle."""

import re
from dataclasses import replace

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.remarks import Note
from marglik.readers.cells import cells_of
from marglik.readers.raw import Layout, Raw
from marglik.readers.sections import with_errors
from marglik.readers.table import X_ERRORS

_HEADER = re.compile(r"\W*(X\W+Y\W+E(\W+DX)?|(?i:X\W+Y\W+E(\W+DX)?\s+Distribution=\w+))\W*")
# The file does not say which value it has. Angles run past this, and the Q of spectrometers not.
_LARGEST_Q = 15
_GUESS = Note("reading", "The value before each spectrum was taken as its Q.")
# Mantid puts a space on each side of the separator in a spectrum's row, and none in a point's.
_PADDED = re.compile(r"\d [,;:\t ] [-\d]")
_NUMBERED = re.compile(r"\d+ ([,;:\t]) [\d.e+-]+( \1 [\d.e+-]+)?")
# Correctness: points that must follow in order before a row out of order is a spectrum's.
_IN_ORDER = 4
# Speed: the lines among which the names are sought.
_TITLE_LINES = 20


def matches(lines: list[str]) -> bool:
    if (heading := _heading(lines)) is None:
        return bool(_NUMBERED.fullmatch(lines[0].strip()) and _padded(lines))
    rows = lines[heading + 1 :]
    if len(rows) < 2 or not _words(rows[0])[0][:1].isdecimal():
        return False
    is_marked = "#" in lines[heading] or len(_words(rows[0])) < 3 or _padded(rows)
    return bool(is_marked and _starts(rows))  # any table may have the names X, Y and E


def _heading(lines: list[str]) -> int | None:
    """The line of names, which a title may stand above."""
    found = (at for at, line in enumerate(lines[:_TITLE_LINES]) if _HEADER.fullmatch(line))
    return next(found, None)


def _words(line: str) -> list[str]:
    return re.split(r"[\s,;:]+", line.replace('"', "").strip(" \t,;"))


def _starts(rows: list[str]) -> list[int]:
    """Which rows head a spectrum. With three values they are as long as the points."""
    sizes = [len(_words(row)) for row in rows]
    if sizes[0] < 3 or (sizes[0] == 3 and sizes[1:2] == [4]):
        return [at for at, size in enumerate(sizes) if size <= max(sizes[0], 2)]
    return _padded(rows) or _out_of_order(rows)


def _padded(rows: list[str]) -> list[int]:
    found = [at for at, row in enumerate(rows) if _PADDED.search(row)]
    is_apart = found[:1] == [0] and len(rows) > 2 and (np.diff([*found, len(rows) + 2]) > 2).all()
    return found if is_apart else []


def _out_of_order(rows: list[str]) -> list[int]:
    """Once a spreadsheet has taken the spaces out: a whole number, before x starts from below."""
    firsts = [_words(row)[0] for row in rows]
    try:
        x = np.array(firsts[: _IN_ORDER + 1], dtype=float)
    except ValueError:
        return []
    is_rising = len(x) > _IN_ORDER and (np.diff(x[1:]) > 0).all()
    if not (is_rising and firsts[0].isdecimal() and x[0] > x[1]):
        return []
    return [at - 1 for at, first in enumerate(firsts) if at and first == firsts[1]]


def read(lines: list[str], layout: Layout) -> list[Raw]:
    heading = _heading(lines)
    body = lines if heading is None else [""] * (heading + 1) + lines[heading + 1 :]
    if any(re.fullmatch(r"[^#]*\d:[-\d].*", line) for line in body[:_TITLE_LINES]):
        layout = replace(layout, separator=layout.separator or ":")
    rows = [(line, cells) for line, cells, comment in cells_of(body, layout) if not comment]
    starts = set(_starts([lines[line - 1] for line, _ in rows]))
    values, tables = list[list[float]](), list[list[list[float]]]()
    for at, (line, cells) in enumerate(rows):
        numbers = [cell for cell in cells if isinstance(cell, float)]
        if (
            any(isinstance(cell, str) for cell in cells)
            or None in cells[: len(numbers)]
            or not (tables or at in starts)
        ):
            raise MarglikError(f"line {line} is not all numbers, or lacks a spectrum's number.")
        if at not in starts and len(numbers) > 2:
            tables[-1].append([*numbers, 0][:4])
        elif at not in starts or (values and (len(numbers) != len(values[0]) or not tables[-1])):
            raise MarglikError(f"line {line} is neither a point nor the start of a spectrum.")
        else:
            values.append(numbers)
            tables.append([])
    if not (tables and tables[-1]):
        raise MarglikError("its last spectrum has no points.")
    found = [_spectrum(f"table {at}", np.array(each)) for at, each in enumerate(tables)]
    found = found if len(found) > 1 else [replace(found[0], label="table")]
    if (column := _q_among(list(np.transpose(values)))) is None:
        return found
    pairs = zip(found, column.tolist(), strict=True)
    return [replace(raw.at_q(q), notes=(_GUESS,)) for raw, q in pairs]


def _spectrum(label: str, table: Array) -> Raw:
    warnings = (X_ERRORS.format("DX"),) if (table[:, 3] > 0).any() else ()
    return replace(with_errors(label, table), warnings=warnings)


def _q_among(columns: list[Array]) -> Array | None:
    """They come in any order. Q in 1/Å is less than its own angle in degrees."""
    whole = [at for at, column in enumerate(columns) if not (column % 1).any()]
    numbering = whole[:1] if len(columns) == 3 else whole
    others = [column for at, column in enumerate(columns) if at not in numbering]
    least = min(others, key=np.max, default=None)
    return least if least is not None and 0 < least.min() <= least.max() < _LARGEST_Q else None
