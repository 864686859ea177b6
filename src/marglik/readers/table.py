"""Plain tables: which columns, or rows, are x, y and sigma."""

import re

import numpy as np

from marglik.model.errors import MarglikError, suggestion
from marglik.readers.cells import cells_of
from marglik.readers.grid import Block, find_block
from marglik.readers.raw import Column, Layout, Raw

_ERROR_WORD = (
    r"err(or|ors|s)?|sig(ma|mas)?|σ|std(ev|dev|err)?|sd|se|sem|unc(ert|ertainty|ertainties)?"
    r"|dev(iation)?|fehler"
)
_NOT_DATA = r"weights?|var(iance)?|fit(ted)?|resid\w*"
_SHORT_ERROR = rf"y({_ERROR_WORD})|({_ERROR_WORD})y|[dsue] ?y|d[gi]|[esu]|u .*"
# The first rule that fits a name gives its role. `other` is a column that is none of the three.
_ROLES = (
    ("other", rf"d ?x|x ?({_ERROR_WORD})|({_ERROR_WORD}) ?x|.*\b({_NOT_DATA})\b.*"),
    ("sigma", rf".*\b({_ERROR_WORD})\b.*|{_SHORT_ERROR}"),
    ("x", r"(x|t|time|times|tau|τ|lag|lagtime|delay|energy|omega|ω|q|zeit)\b.*"),
    ("y", r"(y|g|counts?|signal|intensity|asymmetry|correlation|value|response|data)\b.*"),
    ("index", r"|index|idx|rownames?|row|id|no|nr|unnamed 0"),
)
_OPTION = (
    'Name x, y and sigma with columns=("t", "signal", "error"), or by place from 0 (--columns).'
)


def read_text(lines: list[str], layout: Layout) -> list[Raw]:
    return [from_block(find_block(cells_of(lines, layout)), layout)]


def from_block(block: Block, layout: Layout, label: str = "table") -> Raw:
    block = _upright(block)
    names = max(block.headers, key=lambda header: sum(map(bool, _roles(header))), default=None)
    notes = block.notes
    if layout.columns:
        chosen: list[int | None] = [_find(column, block) for column in layout.columns]
    else:
        chosen, guessed = _choose(block, names)
        if names and guessed:
            found = ["the row number" if at is None else repr(names[at]) for at in chosen]
            pairs = zip(("x", "y", "sigma"), found, strict=False)
            notes += (f"Columns taken: {', '.join(f'{k} is {v}' for k, v in pairs)}.",)
        _check_order(block, chosen)
    rows = np.arange(len(block.numbers), dtype=float)
    x, y, *sigma = (rows if at is None else block.numbers[:, at] for at in chosen)
    return Raw(label, x, y, sigma[0] if sigma else None, notes=notes)


def _upright(block: Block) -> Block:
    """The table with a column for each quantity, if it has a row for each."""
    rows, columns = block.numbers.shape
    named = len(block.row_names) == rows and {"x", "y"} <= set(_roles(block.row_names))
    headed = any({"x", "y"} <= set(_roles(header)) for header in block.headers)
    if (rows in (2, 3) and columns > 3 and not headed) or (named and rows <= 4):
        headers = [block.row_names] if len(block.row_names) == rows else []
        return Block(block.numbers.T, headers, list(range(rows)), [], block.notes)
    return block


def _plain(name: str) -> str:
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower().replace("+/-", "±")
    without_units = re.sub(r"[(\[].*?[)\]]", " ", name)
    return " ".join(re.sub(r"[^\w±]|_", " ", without_units).replace("±", "sigma").split())


def _roles(names: list[str]) -> list[str | None]:
    plain = [_plain(name) for name in names]
    roles = [next((r for r, rule in _ROLES if re.fullmatch(rule, name)), None) for name in plain]
    # A unit alone, as in "(s)", is no row number; and a leading "E" is an energy.
    roles = [
        None if r == "index" and not p and n.strip() else r
        for r, p, n in zip(roles, plain, names, strict=True)
    ]
    if plain[0] in ("e", "s", "u") and "x" not in roles:
        roles[0] = "x" if plain[0] == "e" else None
    return roles


def _choose(block: Block, names: list[str] | None) -> tuple[list[int | None], bool]:
    """The places of x, y and perhaps sigma, and whether any was taken by its position alone."""
    numbers, count = block.numbers, block.numbers.shape[1]
    if names is None:
        if count > 3:
            raise MarglikError(f"it has {count} columns of numbers and no names. {_OPTION}")
        return list(range(count)), False
    roles = _roles(names)
    counting = (np.diff(numbers, axis=0) == 1).all(axis=0)
    roles = [
        None if r == "index" and (count < 3 or not c) else r
        for r, c in zip(roles, counting, strict=True)
    ]
    unclear = MarglikError(f"it is unclear which of {names} are x, y and sigma. {_OPTION}")
    if any(roles.count(role) > 1 for role in ("x", "y", "sigma")):
        raise unclear
    found = {role: at for at, role in enumerate(roles) if role in ("x", "y", "sigma")}
    spare = [at for at, role in enumerate(roles) if role is None]
    wanted = [role for role in ("x", "y") if role not in found]
    if "x" in wanted and "sigma" in found and count == 2:
        return [None, 1 - found["sigma"], found["sigma"]], True  # one quantity, measured many times
    # A column left over might be the errors, and to ignore those would change every result.
    if len(spare) < len(wanted) or (len(spare) > len(wanted) and (wanted or "sigma" not in found)):
        raise unclear
    found |= dict(zip(wanted, spare, strict=False))
    if len(wanted) == 2 and _sorted(numbers[:, found["y"]]) and not _sorted(numbers[:, found["x"]]):
        raise unclear
    return [found[role] for role in ("x", "y", "sigma") if role in found], bool(
        wanted
    ) or count > len(found)


def _check_order(block: Block, chosen: list[int | None]) -> None:
    """Nobody sorts a table by its errors, so such a third column is really x."""
    x, *_, last = (block.numbers[:, at or 0] for at in chosen)
    if len(chosen) == 3 and _sorted(last) and len(np.unique(last)) == len(last) and not _sorted(x):
        raise MarglikError(f"the column taken for sigma is in order, but x is not. {_OPTION}")


def _sorted(column: np.ndarray) -> bool:
    steps = np.diff(column[np.isfinite(column)])
    return len(steps) > 6 and bool((steps >= 0).all() or (steps <= 0).all())


def _find(column: Column, block: Block) -> int:
    if isinstance(column, int):
        if column not in block.places:
            raise MarglikError(
                f"column {column} holds no numbers; those that do are {block.places}."
            )
        return block.places.index(column)
    for simplify in (str.strip, str.casefold, _plain):
        for header in block.headers:
            matches = [at for at, name in enumerate(header) if simplify(name) == simplify(column)]
            if len(matches) == 1:
                return matches[0]
    known = [name for header in block.headers[:2] for name in header]
    raise MarglikError(f"it has no one column named {column!r}. {suggestion(column, known)}")
