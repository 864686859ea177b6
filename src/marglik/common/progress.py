"""How far a long run has got, for whoever is listening. It never changes a result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float], None]

_LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(stage: str, done: float, total: float) -> None:
    """`total` may be a guess, and may change from one report to the next."""
    if listener := _LISTENER.get():
        listener(stage, min(done / total, 1.0) if total else 1.0)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)
