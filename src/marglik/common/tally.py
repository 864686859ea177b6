"""Counting the calls of a likelihood, wherever in a run they are made, and capping them."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from typing import Any, Generic, TypeVar

from marglik.common import steps

Value = TypeVar("Value")


class OutOfCalls(BaseException):
    """The next calls would pass a limit. No `except Exception` may take it for a fault."""


class Tally:
    def __init__(self, limit: float = inf) -> None:
        self.limit = limit
        #: Calls of the whole likelihood under None, and of each of a curve's terms by its place.
        self.own: Counter[int | None] = Counter()
        #: The tallies of the work that it used. Shared work, such as the search, counts once.
        self.used: set[Tally] = set()
        #: False once the likelihood may have been called where this could not count it.
        self.is_complete = True

    @property
    def calls(self) -> int:
        return _total([self])


def _total(tallies: Iterable[Tally]) -> int:
    """A curve counts as often as the term that was called most."""
    parts: Counter[int | None] = Counter()
    for each in {other for tally in tallies for other in (tally, *tally.used)}:
        parts.update(each.own)
    return parts.pop(None, 0) + max(parts.values(), default=0)


_OPEN: ContextVar[tuple[Tally, ...]] = ContextVar("tallies", default=())
_BUDGET: ContextVar[int | None] = ContextVar("budget", default=None)


def count(calls: int, term: int | None = None) -> None:
    """Called before they are made."""
    if tallies := _OPEN.get():
        tallies[-1].own[term] += calls
        if _BUDGET.get() and left() < 0:
            tallies[-1].own[term] -= calls
            steps.record("cut-by-budget", "the calls for this part have run out")
            raise OutOfCalls


def left() -> float:
    """How many more calls may be made."""
    tallies = _OPEN.get()
    limited = (at for at, each in enumerate(tallies) if each.limit < inf)
    return min((tallies[at].limit - _total(tallies[at:]) for at in limited), default=inf)


def afford(wanted: float, share: float = 1.0, reserve: float = 0.0) -> int:
    """Return how many of the `wanted` calls fit in this share of those left, less a reserve.

    This is the one way in which a budget shortens work, so the route always tells of it.
    """
    allowed = max(0.0, share * (left() - reserve))
    if allowed < wanted:
        steps.record("cut-by-budget", f"{wanted:,.0f} calls wanted, {allowed:,.0f} allowed")
    return int(min(wanted, allowed))


def spent() -> int:
    """Return how many calls the run has made."""
    return _total(_OPEN.get())


def is_counting() -> bool:
    return bool(_OPEN.get())


def open_tallies() -> tuple[Tally, ...]:
    return _OPEN.get()


def lose_count(tallies: Iterable[Tally]) -> None:
    """Record that calls may be made which these will not see."""
    for each in tallies:
        each.is_complete = False


def budget() -> int | None:
    """What the user allows each run. Only the choice of a route may depend on it."""
    return _BUDGET.get()


def include(other: Tally) -> None:
    """Charge the open tally for work that was counted apart, now or earlier."""
    if tallies := _OPEN.get():
        tallies[-1].used |= {other, *other.used}


class charged_property(Generic[Value]):
    """A `cached_property` whose calls are charged to every run that uses it, not just the first.

    So a run under a budget does not depend on what was run before it.
    """

    def __init__(self, work_out: Callable[[Any], Value]) -> None:
        self._work_out, self._key = work_out, f"_{work_out.__name__}_with_calls"
        self.__doc__ = work_out.__doc__

    def __get__(self, owner: Any, _: type | None = None) -> Value:
        if owner is None:
            return self  # type: ignore[return-value]
        if self._key not in vars(owner):
            with counting() as calls:
                vars(owner)[self._key] = self._work_out(owner), calls
        value, calls = vars(owner)[self._key]
        include(calls)
        return value

    def if_known(self, owner: Any) -> Value | None:
        """Return the value if it has been worked out, without charging for it."""
        return vars(owner).get(self._key, (None,))[0]

    def __set__(self, owner: Any, value: Value) -> None:
        vars(owner)[self._key] = value, vars(owner).get(self._key, (None, Tally()))[1]

    def __delete__(self, owner: Any) -> None:
        vars(owner).pop(self._key, None)


@contextmanager
def counting(limit: float = inf) -> Iterator[Tally]:
    """A limit holds only within `budgeted`."""
    tally = Tally(limit)
    token = _OPEN.set((*_OPEN.get(), tally))
    try:
        yield tally
    finally:
        _OPEN.reset(token)
        include(tally)


@contextmanager
def budgeted(calls: int | None) -> Iterator[Tally]:
    """A run. One that a user's method makes stays within that method's budget."""
    token = _BUDGET.set(calls or _BUDGET.get())
    try:
        with counting(calls or inf) as tally:
            yield tally
    finally:
        _BUDGET.reset(token)


@contextmanager
def apart() -> Iterator[None]:
    """Work that no run is charged for, and that no budget limits."""
    token = _BUDGET.set(None)
    try:
        with uncounted():
            yield
    finally:
        _BUDGET.reset(token)


@contextmanager
def uncounted() -> Iterator[None]:
    token = _OPEN.set(())
    try:
        yield
    finally:
        _OPEN.reset(token)
