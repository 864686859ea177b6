"""Plain tables: which columns, or rows, are x, y and sigma."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, suggestion
from marglik.common.remarks import Note
from marglik.common.units import factor, is_time, known_unit, labelled, unit_of
from marglik.readers.cells import Line, as_cell, cells_of
from marglik.readers.column_names import plain, roles
from marglik.readers.grid import Block, find_block, split_by, without_numbering, without_sums
from marglik.readers.momentum import as_q
from marglik.readers.raw import Column, Layout, Raw
from marglik.readers.single_column import single_column
from marglik.readers.stacks import one_below_another, side_by_side, title_of
from marglik.readers.unnamed import cannot_be_errors, index_warnings

_OPTION = (
    'Name x, y and sigma with columns=("t", "signal", "error"), or by place from 0 (--columns).'
)
_NO_ERRORS = (
    "The third column was read as errors, but it is as large as the signal and far larger than "
    f"its scatter, so it may be another curve. {_OPTION}"
)
X_ERRORS = (
    "The column {!r} holds errors of x, which are not used: x is taken as exact. Where they move y "
    "by more than its own errors, the misfit can invent components. Add them, times the slope, to "
    "the errors of y in quadrature."
)
_Q_IN_A_NAME = re.compile(
    r"(?<![^\W_])(q(?:\^2|\*\*2|[2²])?\s*(?:[(\[][^=]*[)\]])?)\s*=\s*([-+.\de]+)(.*)", re.IGNORECASE
)
_WANTED = ("x", "y", "sigma")

#: The places of x, y and perhaps sigma. None stands for the row number.
Choice = list[int | None]


def read_text(lines: list[str], layout: Layout) -> list[Raw]:
    return from_lines(cells_of(lines, layout), layout)


def from_lines(lines: list[Line], layout: Layout, label: str = "table") -> list[Raw]:
    if layout.by is None:
        if not layout.columns and (alone := single_column(lines, label)):
            return [alone]
        return from_block(find_block(lines), layout, label)
    groups = split_by(lines, layout.by).items()
    found = [raw for name, own in groups for raw in from_block(find_block(own), layout, name)]
    return [_with_q(raw) for raw in found]


def _with_q(raw: Raw) -> Raw:
    """If its name gives one, as "Q (1/nm)=5" and "Intensity Q=0.5" do."""
    found = _Q_IN_A_NAME.search(raw.label)
    q = as_cell(found[2], ".") if found else None
    if not (found and isinstance(q, float)) or found[1].strip().lower() == "q2":  # or a second Q
        return raw
    return raw.at_q(as_q(q, f"{found[1]} {found[3]}"))


def from_block(block: Block, layout: Layout, label: str = "table") -> list[Raw]:
    block = without_sums(_upright(without_numbering(block)))
    names = max(block.headers, key=lambda header: sum(map(bool, roles(header))), default=None)
    if names and not layout.columns and (every := side_by_side(names)):
        titles = [title_of(block, names, each, every) for each in every]
        return [_with_q(_beside(block, names, *pair)) for pair in zip(every, titles, strict=True)]
    notes, warnings = block.notes, tuple[str, ...]()
    if layout.columns:
        chosen: Choice = [_find(column, block) for column in layout.columns]
    elif names is None:
        chosen, warnings = _by_position(block.numbers)
    else:
        chosen = _by_name(block.numbers, names)
        warnings = _unused_x_errors(block.numbers, names)
        found = ["the row number" if at is None else repr(names[at]) for at in chosen]
        if tuple(roles(names)) != _WANTED[: len(chosen)]:
            pairs = zip(_WANTED, found, strict=False)
            taken = ", ".join(f"{role} is {name}" for role, name in pairs)
            notes += (Note("reading", f"Columns taken: {taken}."),)
    raw = replace(_curve(block, names, chosen, label), notes=notes, warnings=warnings)
    if not layout.columns and raw.sigma is not None:
        # Nobody sorts a table by its errors, so such a column is really x.
        if _in_order(raw.sigma) and not _in_order(raw.x, ties=True):
            raise MarglikError(f"the column taken for sigma is in order, but x is not. {_OPTION}")
        if names is None and cannot_be_errors(raw.y, raw.sigma):
            raw = replace(raw, warnings=(*warnings, _NO_ERRORS))
    return one_below_another(raw, block)


def _unused_x_errors(numbers: Array, names: list[str]) -> tuple[str, ...]:
    return tuple(
        X_ERRORS.format(name)
        for name, role, column in zip(names, roles(names), numbers.T, strict=True)
        if role == "x error" and (column > 0).any()
    )


def _curve(block: Block, names: list[str] | None, chosen: Sequence[int | None], label: str) -> Raw:
    rows = np.arange(len(block.numbers), dtype=float)
    x, y, *rest = (rows if at is None else block.numbers[:, at] for at in chosen)
    x_label, y_label = (_label(block, names, at) for at in chosen[:2])
    return Raw(label, x, y, rest[0] if rest else None, x_label=x_label, y_label=y_label)


def _label(block: Block, names: list[str] | None, place: int | None) -> str:
    """The column's name, with its unit from a row of units if there is one."""
    if names is None or place is None:
        return ""
    others = [header for header in block.headers if header is not names]
    rows = [h for h in others if any(known_unit(each.strip("()[]")) for each in h)]
    unit = rows[0][place].strip("()[]") if rows and not unit_of(names[place]) else ""
    return labelled(names[place], unit)


def _beside(block: Block, names: list[str], columns: list[int], label: str) -> Raw:
    raw = replace(_curve(block, names, columns, label), notes=block.notes)
    raw = raw.rows(slice(np.flatnonzero(np.isfinite(raw.y)).max(initial=-1) + 1))  # a shorter one
    if plain(raw.x_label) == "correlation time" and is_time(unit := unit_of(raw.x_label)):
        return replace(raw, x=raw.x * factor(unit, "s"), x_label="Lag (s)")  # as all correlators'
    return raw


def _upright(block: Block) -> Block:
    """The table with a column for each quantity, if it has a row for each."""
    rows, columns = block.numbers.shape
    named = len(block.row_names) == rows and {"x", "y"} <= set(roles(block.row_names))
    headed = any({"x", "y"} <= set(roles(header)) for header in block.headers)
    if (rows in (2, 3) and columns > 3 and not headed) or (named and rows <= 4):
        headers = [block.row_names] if len(block.row_names) == rows else []
        return Block(block.numbers.T, headers, list(range(rows)), [], block.notes)
    return block


def _by_position(numbers: Array) -> tuple[Choice, tuple[str, ...]]:
    count = numbers.shape[1]
    if count > 3:
        raise MarglikError(f"it has {count} columns of numbers and no names. {_OPTION}")
    return list(range(count)), index_warnings(numbers) if count == 3 else ()


def _by_name(numbers: Array, names: list[str]) -> Choice:
    kinds, count = roles(names), len(names)
    whole = (numbers == np.round(numbers)).all(axis=0)
    kinds = [
        None if k == "index" and (count < 3 or not w) else k
        for k, w in zip(kinds, whole, strict=True)
    ]
    unclear = MarglikError(f"it is unclear which of {names} are x, y and sigma. {_OPTION}")
    if "spread" in kinds and "sigma" not in kinds:
        raise MarglikError(
            f"{names[kinds.index('spread')]!r} is a variance, a weight or a relative error. "
            "Convert it to standard errors, or leave it out with columns= (--columns)."
        )
    found = {kind: at for at, kind in enumerate(kinds) if kind in _WANTED}
    if count == 2 and "sigma" in found and "x" not in found:
        return [None, 1 - found["sigma"], found["sigma"]]  # one quantity, measured many times
    spare = [at for at, kind in enumerate(kinds) if kind is None]
    missing = [kind for kind in ("x", "y") if kind not in found]
    # A column left over might be the errors, and to ignore those would change every result.
    left_over = len(spare) > len(missing) and (missing or "sigma" not in found)
    if any(kinds.count(kind) > 1 for kind in _WANTED) or len(spare) < len(missing) or left_over:
        raise unclear
    found |= dict(zip(missing, spare, strict=False))
    x, y = numbers[:, found["x"]], numbers[:, found["y"]]
    # Where y was a guess and looks more like an axis than x does, as in "dose, time", ask.
    ahead = found["y"] < found["x"] and plain(names[found["x"]]) != "x"
    swapped = (ahead and (np.diff(y) > 0).all()) or (
        len(missing) == 2 and not _in_order(x, ties=True)
    )
    if "y" in missing and _in_order(y) and swapped:
        raise unclear
    return [found[kind] for kind in _WANTED if kind in found]


def _in_order(column: Array, ties: bool = False) -> bool:
    """Whether enough values to tell all rise, or all fall."""
    steps = np.diff(column[np.isfinite(column)])
    steps = steps[steps != 0] if ties else steps
    return bool((ties or len(steps) > 6) and ((steps > 0).all() or (steps < 0).all()))


def _find(column: Column, block: Block) -> int:
    if isinstance(column, int):
        if column not in block.places:
            raise MarglikError(
                f"column {column} holds no numbers; those that do are {block.places}."
            )
        return block.places.index(column)
    for simplify in (str.strip, str.casefold, plain):
        for header in block.headers:
            matches = [at for at, name in enumerate(header) if simplify(name) == simplify(column)]
            if len(matches) == 1:
                return matches[0]
    known = [name for header in block.headers[:2] for name in header]
    raise MarglikError(f"it has no one column named {column!r}. {suggestion(column, known)}")
