"""Sending a task to any executor, so that what goes wrong on the way is an ordinary outcome.

Tasks and outcomes travel as bytes of our own making. Lambdas then reach the standard library's
processes too, and a worker that cannot import the user's module says so, where Dask would wait.
"""

import pickle
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from typing import Any


class CannotTravel(Exception):
    """A task that cannot be sent, or is not on a worker what it was where it was declared."""


class WorkerDied(Exception):
    """This task's worker, or another that took the pool down with it."""


def send(executor: Any, task: Callable[[], Any]) -> Future[Any]:
    import cloudpickle

    try:
        if isinstance(executor, ThreadPoolExecutor):
            return executor.submit(task)
        # The executor itself unpacks only the standard library's `loads`, which every worker has.
        return executor.submit(pickle.loads, pickle.dumps(_Parcel(cloudpickle.dumps(task))))
    except Exception as error:
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed


def received(future: Future[Any]) -> Any:
    try:
        outcome = future.result()
        return pickle.loads(outcome) if isinstance(outcome, bytes) else outcome  # noqa: S301
    except (BrokenExecutor, CancelledError):
        raise WorkerDied from None
    except Exception as error:
        raise WorkerDied if type(error).__name__ == "KilledWorker" else CannotTravel from None


class _Parcel:
    """Unpickling it runs the task."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    def __reduce__(self) -> tuple[Any, ...]:
        return _run, (self._packed,)


def _run(packed: bytes) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(pickle.loads(packed)())  # noqa: S301
