"""Several curves in one table: side by side, or one below another."""

import re
from dataclasses import replace

import numpy as np

from marglik.common.remarks import Note
from marglik.readers.column_names import plain, roles
from marglik.readers.grid import Block
from marglik.readers.raw import Raw

# Correctness: shorter runs of x are a table out of order, not spectra.
_FEWEST_POINTS = 4
_RESTARTS = (
    "x starts again {} times. If the parts are different data sets, name the column that tells "
    "them apart with by= (--by), or put an empty line between them."
)


def side_by_side(names: list[str]) -> list[list[int]]:
    """The columns of each curve, if the names repeat as x y x y, x y σ y σ or x y y."""
    kinds, words = roles(names), [plain(name) for name in names]
    marks = "".join(
        "x"
        if kind == "x" or word == words[0]
        else "e"
        if kind == "sigma"
        else "?"
        if kind in ("other", "x error", "spread", "index")
        else "y"
        for kind, word in zip(kinds, words, strict=True)
    )
    places = [at for at, mark in enumerate(marks) if mark == "y"]
    # Without errors between them, only names that are alike show that none of them is the error.
    alike = len({words[at] for at in places}) == 1 or all(kinds[at] == "y" for at in places)
    is_paired = re.fullmatch(r"(xye){2,}|(xy){2,}|x(ye){2,}", marks)
    if not (is_paired or (re.fullmatch("xy{2,}", marks) and alike)):
        return []
    return [[marks.rindex("x", 0, at), at, *[at + 1] * ("e" in marks)] for at in places]


def title_of(block: Block, names: list[str], columns: list[int], every: list[list[int]]) -> str:
    """A curve's own name: that of its y if those differ, or else the title above it."""
    if len({names[each[1]] for each in every}) == len(every):
        return names[columns[1]]
    for cells in block.titles:
        titles = [_title(cells, block, each) for each in every]
        if all(titles) and len(set(titles)) == len(every):
            return _title(cells, block, columns)
    return f"curve {every.index(columns)}"


def _title(cells: list, block: Block, columns: list[int]) -> str:
    own = (cells[block.places[at]] for at in columns[::-1] if block.places[at] < len(cells))
    return next((cell for cell in own if isinstance(cell, str)), "")


def one_below_another(raw: Raw, block: Block) -> list[Raw]:
    """Each after a gap or a lone number, and with x starting again, whether it rises or falls."""
    lone = np.isfinite(raw.x) & (np.isfinite(block.numbers).sum(axis=1) == 1)
    rows = np.flatnonzero(~lone)
    steps = np.diff(raw.x[rows])
    falls = (steps < 0).sum() > (steps > 0).sum()
    parts = np.split(rows, np.flatnonzero(steps > 0 if falls else steps < 0) + 1)
    if len(parts) == 1 or min(map(len, parts)) < _FEWEST_POINTS:
        return [raw]
    if all(part[0] in block.gaps or lone[part[0] - 1] for part in parts[1:]):
        return [replace(raw.rows(part), label=f"{raw.label} {at}") for at, part in enumerate(parts)]
    return [replace(raw, notes=(*raw.notes, Note("reading", _RESTARTS.format(len(parts) - 1))))]
