"""Lending workers to the calls of a slow function. It changes where they run, and no result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from marglik.common.arrays import Array

#: Applies a function of rows to the rows, in parts.
Spread = Callable[[Callable[[Array], Array], Array], Array]

# Speed: in seconds, the work of a batch from which sending it out pays.
_WORTH_SENDING = 0.03

_SPREAD: ContextVar[Spread | None] = ContextVar("spread", default=None)


def apply(function: Callable[[Array], Array], rows: Array, seconds_each: float) -> Array:
    spread = _SPREAD.get()
    if spread is None or len(rows) < 3 or seconds_each * len(rows) < _WORTH_SENDING:
        return function(rows)
    with spreading(None):
        return spread(function, rows)


@contextmanager
def spreading(spread: Spread | None) -> Iterator[None]:
    token = _SPREAD.set(spread)
    try:
        yield
    finally:
        _SPREAD.reset(token)
