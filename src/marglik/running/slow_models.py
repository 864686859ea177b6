"""Models whose every call takes a while: saying so beforehand, and lending them workers."""

import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from uuid import uuid4

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.spreading import spreading
from marglik.methods.method import Method
from marglik.model.targets.target import Target
from marglik.running.parcels import CannotTravel
from marglik.running.workers import Workers

#: Speed: in seconds, a call from which a model gains more from all the workers than from one.
SLOW_CALL = 2e-3
_LONG_RUN = 60

#: On a worker: the functions that were seen to be the same here as where they were declared.
_CHECKED: set[str] = set()


def announce(
    runs: Iterable[tuple[Target, Method]], budget: int | None, workers: int, shown: bool | None
) -> None:
    slow = [(target, method) for target, method in runs if target.seconds_each]
    seconds = sum(t.seconds_each * min(m.usual_calls(t), budget or np.inf) for t, m in slow)
    if shown is False or seconds / workers < _LONG_RUN or sys.stderr is None:
        return
    each = max(target.seconds_each for target, _ in slow)
    print(
        f"marglik: a call of the likelihood takes {1000 * each:.3g} ms, so this may take about "
        f"{seconds / workers / 60:.0f} min. budget= (--budget) caps the calls of each run, and "
        "workers= (--workers) spreads them.",
        file=sys.stderr,
        flush=True,
    )


def lend(workers: Workers) -> AbstractContextManager[None]:
    """Within this, a slow function's batches go to the workers, if the user has named any."""
    return spreading(_Spread(workers) if workers.lent > 1 else None)


@dataclass(frozen=True)
class _Part:
    function: Callable[[Array], Array]
    rows: Array
    #: A name for the function, and a row with its result where it was declared.
    name: str
    known: tuple[Array, Array]

    def __call__(self) -> Array | MarglikError:
        with np.errstate(all="ignore"):
            if self.name not in _CHECKED:
                if not np.allclose(self.function(self.known[0]), self.known[1], 1e-9, 0, True):
                    raise CannotTravel
                _CHECKED.add(self.name)
            try:
                return self.function(self.rows)
            except MarglikError as error:
                return error

    def lost(self, reason: str) -> MarglikError:
        return MarglikError(reason)


class _Spread:
    def __init__(self, workers: Workers) -> None:
        self._workers, self._count = workers, workers.lent
        self._seen: dict[Callable[[Array], Array], tuple[str, tuple[Array, Array]]] = {}

    def __call__(self, function: Callable[[Array], Array], rows: Array) -> Array:
        first = []
        if function not in self._seen:
            first, name = [function(rows[:1])], uuid4().hex
            self._seen[function], rows = (name, (rows[:1].copy(), first[0].copy())), rows[1:]
            _CHECKED.add(name)
        shares = np.array_split(rows, min(len(rows), self._count))
        parts = [_Part(function, each, *self._seen[function]) for each in shares]
        found = dict(self._workers.run(parts, slow=True))
        for outcome in (found[index] for index in range(len(parts))):
            if isinstance(outcome, MarglikError):
                raise outcome
            first.append(outcome)
        return np.concatenate(first)
