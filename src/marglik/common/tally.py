"""Counting the calls of a likelihood, wherever in a run they are made."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Tally:
    def __init__(self) -> None:
        self.own = 0.0
        #: The tallies of the work that it used. Shared work, such as the search, counts once.
        self.used: set[Tally] = set()

    @property
    def calls(self) -> int:
        return round(self.own + sum(each.own for each in self.used))


_OPEN: ContextVar[Tally | None] = ContextVar("tally", default=None)


def count(calls: float) -> None:
    if tally := _OPEN.get():
        tally.own += calls


def include(other: Tally) -> None:
    """Charge the open tally for work that was counted apart, now or earlier."""
    if tally := _OPEN.get():
        tally.used |= {other, *other.used}


@contextmanager
def counting() -> Iterator[Tally]:
    tally = Tally()
    token = _OPEN.set(tally)
    try:
        yield tally
    finally:
        _OPEN.reset(token)
        include(tally)


@contextmanager
def uncounted() -> Iterator[None]:
    token = _OPEN.set(None)
    try:
        yield
    finally:
        _OPEN.reset(token)
