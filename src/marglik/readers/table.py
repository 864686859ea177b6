"""Plain tables: which columns, or rows, are x, y and sigma."""

from dataclasses import replace

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, suggestion
from marglik.common.remarks import Note
from marglik.readers.cells import cells_of
from marglik.readers.column_names import plain, roles
from marglik.readers.grid import Block, find_block, without_numbering
from marglik.readers.raw import Column, Layout, Raw

_OPTION = (
    'Name x, y and sigma with columns=("t", "signal", "error"), or by place from 0 (--columns).'
)
_WANTED = ("x", "y", "sigma")

#: The places of x, y and perhaps sigma. None stands for the row number.
Choice = list[int | None]


def read_text(lines: list[str], layout: Layout) -> list[Raw]:
    return from_block(find_block(cells_of(lines, layout)), layout)


def from_block(block: Block, layout: Layout, label: str = "table") -> list[Raw]:
    block = _upright(without_numbering(block))
    names = max(block.headers, key=lambda header: sum(map(bool, roles(header))), default=None)
    notes, warnings = block.notes, tuple[str, ...]()
    if layout.columns:
        chosen: Choice = [_find(column, block) for column in layout.columns]
    elif names is None:
        chosen, warnings = _by_position(block.numbers)
    else:
        chosen = _by_name(block.numbers, names)
        found = ["the row number" if at is None else repr(names[at]) for at in chosen]
        if tuple(roles(names)) != _WANTED[: len(chosen)]:
            pairs = zip(_WANTED, found, strict=False)
            taken = ", ".join(f"{role} is {name}" for role, name in pairs)
            notes += (Note("reading", f"Columns taken: {taken}."),)
    rows = np.arange(len(block.numbers), dtype=float)
    x, y, *rest = (rows if at is None else block.numbers[:, at] for at in chosen)
    sigma = rest[0] if rest else None
    # Nobody sorts a table by its errors, so such a column is really x.
    if (
        not layout.columns
        and sigma is not None
        and _in_order(sigma)
        and not _in_order(x, ties=True)
    ):
        raise MarglikError(f"the column taken for sigma is in order, but x is not. {_OPTION}")
    return _spectra(Raw(label, x, y, sigma, notes=notes, warnings=warnings), block)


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
    warning = (
        "The table has no names. Its first column counts the rows and its second rises evenly, "
        f"so they may be an index and x, but were read as x and y. {_OPTION}"
    )
    steps = np.diff(numbers, axis=0)
    indexed = count == 3 and len(steps) > 3 and (steps[:, 0] == 1).all() and steps[:, 2].any()
    doubtful = indexed and (steps[:, 1] > 0).all() and np.ptp(steps[:, 1]) < 0.05 * steps[0, 1]
    return list(range(count)), (warning,) if doubtful else ()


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


def _spectra(raw: Raw, block: Block) -> list[Raw]:
    """Blocks one below another, each after a gap or a lone number and with x starting again."""
    lone = np.isfinite(raw.x) & (np.isfinite(block.numbers).sum(axis=1) == 1)
    rows = np.flatnonzero(~lone)
    restarts = np.flatnonzero(np.diff(raw.x[rows]) < 0) + 1
    parts = np.split(rows, restarts)
    marked = all(part[0] in block.gaps or lone[part[0] - 1] for part in parts[1:])
    if len(parts) == 1 or not marked or min(map(len, parts)) < 4:
        return [raw]
    return [
        replace(
            raw,
            label=f"{raw.label} {index}",
            x=raw.x[part],
            y=raw.y[part],
            sigma=None if raw.sigma is None else raw.sigma[part],
        )
        for index, part in enumerate(parts)
    ]
