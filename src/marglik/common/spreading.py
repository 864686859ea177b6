"""The parallel map for the calls of a costly function. It changes where they run, and no result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from marglik.common.arrays import Array

#: Applies a function of rows to the rows, in chunks.
ParallelMap = Callable[[Callable[[Array], Array], Array], Array]

# Speed: in seconds, the work of a batch from which sending it out pays.
_WORTH_SENDING = 0.03

_MAP: ContextVar[ParallelMap | None] = ContextVar("parallel map", default=None)


def apply(function: Callable[[Array], Array], rows: Array, seconds_each: float) -> Array:
    """`function(rows)`, by the current parallel map if there is one and the batch repays it."""
    parallel_map = _MAP.get()
    if parallel_map is None or len(rows) < 3 or seconds_each * len(rows) < _WORTH_SENDING:
        return function(rows)
    with mapping_with(None):
        return parallel_map(function, rows)


@contextmanager
def mapping_with(parallel_map: ParallelMap | None) -> Iterator[None]:
    """A context in which `apply` uses this map, or with None makes every call itself."""
    token = _MAP.set(parallel_map)
    try:
        yield
    finally:
        _MAP.reset(token)
