"""Finding the block of numbers in a sheet of cells, with the names above or beside it."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, suggestion
from marglik.common.remarks import Note
from marglik.readers.cells import Cell, Line
from marglik.readers.raw import Column

_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sums?|summe|gesamt|σ|mean|average|avg)\W*", re.I)
# Correctness: in fewer rows than this, a last row is the sum of the others too often by chance.
_FEWEST_SUMMED = 4
# Correctness: the share by which a total printed to three digits may be off.
_ROUNDED = 5e-3


class NoSuchColumn(MarglikError):
    """A table lacks the column by which it was to be split."""


@dataclass(frozen=True)
class Block:
    """Numbers, NaN where missing, and the lines that may name their columns, the nearest first."""

    numbers: Array
    headers: list[list[str]]
    #: Where each column stood among all the columns, text ones included.
    places: list[int]
    row_names: list[str]
    notes: tuple[Note, ...] = ()
    #: The rows that follow an empty line or a comment.
    gaps: frozenset[int] = frozenset()
    #: The lines above the numbers as they stand, the nearest first.
    titles: tuple[list[Cell], ...] = ()
    #: The number of each row's line, as the block was found.
    lines: tuple[int, ...] = ()


def find_block(lines: list[Line]) -> Block:
    body = [(number, cells) for number, cells, comment in lines if not comment]
    totals = [number for number, cells in body if _is_total(cells)]
    if len(totals) < len(body) / 2:  # else the word is just the data's own name
        body = [row for row in body if row[0] not in totals] if totals else body
    else:
        totals = []
    pattern, places = _numeric_columns(body)
    full = [at for at, (_, cells) in enumerate(body) if pattern <= set(_numeric(cells))]
    first, last = _extend(body, full[0], -1, places), _extend(body, full[-1], 1, places)
    inside = body[first : last + 1]
    above = [cells for number, cells, _ in reversed(lines) if number < body[first][0]][:4]
    outside = (*body[max(first - 1, 0) : first], *body[last + 1 :])
    skipped = [number for number, cells in outside if len(_numeric(cells)) > 1]
    dropped = [f"Dropped line {number}: it is not part of the table." for number in skipped[:1]]
    dropped += [f"Dropped line {number}: it holds totals, and no point." for number in totals[:5]]
    dropped += [
        f"Dropped the column {name!r}: it has no values."
        for place, name in enumerate(above[0] if above and len(above[0]) > 2 else ())
        if isinstance(name, str) and all(cells[place : place + 1] == [None] for _, cells in inside)
    ]
    return Block(
        np.array([_row(number, cells, places) for number, cells in inside]),
        [names for cells in above if (names := _names(cells, body[full[0]][1], places))],
        places,
        [str(cells[0]) for _, cells in inside if isinstance(cells[0], str)],
        tuple(Note("dropped", text) for text in dropped),
        frozenset(at for at in range(1, len(inside)) if inside[at][0] > inside[at - 1][0] + 1),
        tuple(above),
        tuple(number for number, _ in inside),
    )


def _is_total(cells: list[Cell]) -> bool:
    is_named = any(isinstance(cell, str) and _TOTAL.fullmatch(cell) for cell in cells)
    return is_named and len(_numeric(cells)) > 1


def without_sums(block: Block) -> Block:
    """Without a last row that adds up the others, as a spreadsheet's does, nor one of means."""
    for count in (1, 2):
        rows, last = block.numbers[:-count], block.numbers[-count:]
        if len(rows) < _FEWEST_SUMMED:
            break
        with np.errstate(all="ignore"):
            totals = np.array([np.nansum(column) for column in rows.T])
            sums = [_is_sum(row, rows, totals) for row in last]
            means = [np.allclose(row, totals / len(rows), _ROUNDED, 0) for row in last]
        if any(sums) and all(np.logical_or(sums, means)):
            which = "row: it holds" if count == 1 else "two rows: they hold the means and"
            note = Note("dropped", f"Dropped the last {which} the totals of the others.")
            return replace(block, numbers=rows, notes=(*block.notes, note))
    return block


def _is_sum(row: Array, rows: Array, sums: Array) -> bool:
    known = np.isfinite(row) & (row != 0)
    if known.sum() > 1 and np.allclose(sums[known], row[known], 1e-4, 0):
        return True
    # A rounded total still stands far out, and has no x that could be a point's.
    matches = np.isclose(sums, row, _ROUNDED, 0) & known
    if not (matches[1:].any() and (matches[0] or not known[0])):
        return False
    return bool((matches & (np.abs(row) > 2 * np.abs(np.nan_to_num(rows)).max(axis=0)))[1:].any())


def split_by(lines: list[Line], column: Column) -> dict[str, list[Line]]:
    """A table for each value of a column, which becomes text so that it is no x or y."""
    start = next(
        (
            at
            for at, (_, cells, comment) in enumerate(lines)
            if _numeric(cells) and len(cells) > 2 and not comment
        ),
        None,
    )
    head = lines[:start]
    names = [(at, cell) for _, cells, _ in head[::-1] for at, cell in enumerate(cells) if cell]
    found = [
        pair
        for pair in names
        if column in (pair[0], pair[1]) or str(column).casefold() == str(pair[1]).casefold()
    ]
    if start is None or not (found or isinstance(column, int)):
        known = [str(name) for _, name in names[:20]]
        raise NoSuchColumn(f"it has no column {column!r} to split by. {suggestion(column, known)}")
    place, name = found[0] if found else (int(column), f"column {column}")
    groups: dict[str, list[Line]] = {}
    for number, cells, comment in lines[start:]:
        value = cells[place] if place < len(cells) else None
        if comment or _is_total(cells) or not _numeric(cells):
            continue
        if value is None or value != value:
            raise MarglikError(f"line {number} has no value for {name}.")
        label = f"{name}={value:.12g}" if isinstance(value, float) else f"{name}={value}"
        own = groups.setdefault(label, [*head])
        own.append(
            (own[-1][0] + 1 if own else 1, [*cells[:place], "group", *cells[place + 1 :]], False)
        )
    return groups


def without_numbering(block: Block) -> Block:
    """Without a first row of 0, 1, 2..., which pandas writes for columns that have no names."""
    numbers = block.numbers
    indexed = int(np.isnan(numbers[0, 0]))  # an empty corner stands over the row labels
    first, rest = numbers[0, indexed:], numbers[1:, indexed:]
    if block.headers or len(rest) < 2 or len(first) < 2 or (first != np.arange(len(first))).any():
        return block
    # (0, 1) is also how many curves begin, so it stays if x goes on from it in step.
    in_step = 0 < rest[0, 0] <= 3 * (rest[1, 0] - rest[0, 0]) and (
        len(first) == 2 or (rest % 1 == 0).all()
    )
    if in_step and not indexed:
        return block
    note = Note("dropped", "Dropped the first row, which only numbers the columns.")
    places, gaps = block.places[indexed:], frozenset(at - 1 for at in block.gaps)
    return replace(block, numbers=rest, places=places, notes=(*block.notes, note), gaps=gaps)


def _numeric_columns(body: list[tuple[int, list[Cell]]]) -> tuple[set[int], list[int]]:
    """The columns in which the usual row has numbers, and all those that count as numeric."""
    patterns = Counter(found for _, cells in body if len(found := _numeric(cells)) > 1)
    if not patterns:
        raise MarglikError(
            "no rows of two or more numbers were found. If they are there, name what parts them "
            "with separator= (--separator)."
        )
    usual = max(patterns, key=lambda each: patterns[each] * len(each))
    # A column with many gaps still counts, as long as rows otherwise complete have numbers in it.
    often = [each for each, count in patterns.items() if count > max(1, len(body) / 20)]
    widest = max([usual, *(each for each in often if set(each) > set(usual))], key=len)
    return set(usual), list(widest)


def _numeric(cells: list[Cell]) -> tuple[int, ...]:
    return tuple(at for at, cell in enumerate(cells) if isinstance(cell, float))


def _extend(body: list[tuple[int, list[Cell]]], at: int, step: int, places: list[int]) -> int:
    """Take in neighbouring rows that are incomplete or damaged, so that none is lost unseen."""
    while 0 <= at + step < len(body):
        cells = body[at + step][1]
        inside = [cells[place] for place in places if place < len(cells)]
        numbers = sum(isinstance(cell, float) for cell in inside)
        # Text that starts or ends like a number is a damaged one; any other is a title or a total.
        texts = [cell for cell in inside if isinstance(cell, str)]
        words = any(not re.search(r"^[-+.0-9]|[0-9][.,][0-9]+$", text) for text in texts)
        lone = step < 0 and len(cells) == 1  # such as a count of the points
        if not numbers or words or lone:
            break
        at += step
    return at


def _row(number: int, cells: list[Cell], places: list[int]) -> list[float]:
    extra = set(_numeric(cells)) - set(places)
    if extra:
        raise MarglikError(
            f"line {number} has a number in column {min(extra) + 1}, where the other rows have "
            "none. Mend it, or set separator= and decimal= (--separator, --decimal)."
        )
    row = []
    for place in places:
        cell = cells[place] if place < len(cells) else None
        if isinstance(cell, str):
            raise MarglikError(
                f"line {number} has {cell[:40]!r} in column {place + 1}, where a number belongs. "
                "Mend it, start the line with #, or set decimal= (--decimal)."
            )
        row.append(np.nan if cell is None else cell)
    return row


def _names(cells: list[Cell], example: list[Cell], places: list[int]) -> list[str] | None:
    """A line read as the names of the numeric columns, if it has the shape for that."""
    words = ["" if cell is None else str(cell) for cell in cells]
    filled = [word for word in words if word]
    if len(filled) == 1:  # names parted otherwise than the numbers, as in a comment
        words = filled = filled[0].replace(",", " ").replace(";", " ").split()
    for parted in _with_units(" ".join(filled)) if len(words) > len(example) else ():
        words = parted if len(parted) == len(example) else words
    if len(words) > len(example):
        # Units stand apart when spaces part the columns, and so does a lead such as "Data:".
        words = [
            word.strip(",;") for word in filled if word[0] not in "([" and word[-1] not in ":)]"
        ]
    if len(words) == len(places) < len(example):
        return words
    if len(words) == len(example) - 1 > 1 and example[0] in (0.0, 1.0):  # R names no row labels
        words = ["", *words]
    if not places[-1] < len(words) <= max(len(example), places[-1] + 1):
        return None
    names = [words[place] for place in places]
    return names if sum(map(bool, names)) >= len(names) - 1 and not _numeric(cells) else None


def _with_units(text: str) -> list[list[str]]:
    """Ways to part a line of names in which spaces also stand before and inside units."""
    bracketed = r"(?:\s*[(\[][^)\]]*[)\]])*"
    by_words = re.findall(rf"[^\s,;(\[]+{bracketed}", re.sub(r"^\w+:\s", "", text))
    after_units = re.split(r"(?<=[)\]])\s+(?![(\[])", text)
    return [after_units, by_words, [name.strip() for name in re.split("[,;]", text)]]
