"""Running independent tasks in this process, on local processes, or on any executor.

Tasks and their outcomes are serialised here and not by the executor. Lambdas then reach the
standard library's processes too, and a worker that cannot import the user's module says so, where
Dask would wait. A task that cannot run on a worker runs in the caller, and a note gives the cause.
"""

import logging
import os
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import Any, ClassVar, Protocol, TypeVar
from uuid import uuid4

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, require_count
from marglik.common.spreading import mapping_with
from marglik.running.progress_bar import ProgressBar
from marglik.storage.fingerprint import differs_here, imported_digest

logger = logging.getLogger("marglik")
Outcome = TypeVar("Outcome", covariant=True)

# One BLAS thread each. Importing PyMC looks like a leak to loky, which would restart the worker.
_WORKER_ENVIRONMENT = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
) | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e12"}
# Speed: a local worker waits this long for more work, so that the next call need not start it.
_IDLE_SECONDS = 30
# Speed: enough tasks in flight to keep busy an executor whose size is not known.
_LEAST_IN_FLIGHT = 64


class Task(Protocol[Outcome]):
    """Work that reports its own failures, so any exception means that it could not be run."""

    def __call__(self) -> Outcome: ...

    def failed(self, reason: str) -> Outcome:
        """The outcome that stands for a failure, such as the death of its worker."""

    def functions(self) -> Iterable[Any]:
        """The user's functions in it, whose code fingerprints a worker must reproduce."""
        return ()

    def behaves_as_declared(self) -> bool:
        """On a worker: whether its model gives the values that it gave in the caller."""
        return True


def failure_reason(error: Exception, opening: str = "") -> str:
    """The reason for a result that an exception has failed. The traceback is logged at DEBUG.

    A `MarglikError` is its own reason. Any other is given with its type, after `opening`.
    """
    logger.debug("A task failed.", exc_info=error)
    is_ours = isinstance(error, MarglikError)
    return str(error) if is_ours else f"{opening}{type(error).__name__}: {error}"


class Workers:
    """Where the tasks of one call run. By default slow work goes to a process for each core."""

    def __init__(self, count: int | None = None, executor: Any = None) -> None:
        if count is not None:
            require_count("workers", count)
        if executor is not None and not hasattr(executor, "submit"):
            raise MarglikError(
                f"executor must be a Dask Client or a concurrent.futures.Executor, "
                f"not {executor!r}."
            )
        self._count, self._executor = count, executor
        #: For each type of exception that made tasks run in the caller, a note on the first.
        self.notes: dict[type, str] = {}

    @property
    def requested(self) -> int:
        """How many workers the user has asked for, by number or by an executor; otherwise 1."""
        if hasattr(self._executor, "nthreads"):  # a Dask client, whose workers are processes
            return max(1, len(self._executor.nthreads()))
        if self._executor is not None:
            return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1
        return self._count or 1

    def run(self, tasks: Iterable[Task[Outcome]], slow: bool) -> Iterator[tuple[int, Outcome]]:
        """Each task's index and outcome, as they finish. Only `slow` ones start workers unasked."""
        executor, in_flight = self._executor, _LEAST_IN_FLIGHT
        if hasattr(executor, "get_executor"):  # a Dask client
            in_flight = max(in_flight, 2 * sum(executor.nthreads().values()))
            executor = executor.get_executor(pure=False)
        if executor is not None:
            yield from self._dispatch(tasks, executor, in_flight)
        elif (count := self._count or (_cores() if slow else 1)) == 1:
            yield from enumerate(task() for task in tasks)
        else:
            try:
                yield from self._dispatch(tasks, _local_pool(count), 2 * count)
            except BaseException:
                _local_pool(count).stop()
                raise

    def collect(
        self, tasks: Iterable[Task[Outcome]], total: int, progress: bool | None, unit: str
    ) -> list[Outcome]:
        """The outcomes in the order of the tasks. Any notes on the workers become warnings."""
        found = {}
        with ProgressBar(total, progress, unit) as bar:
            for index, outcome in self.run(tasks, slow=total > 1):
                found[index] = outcome
                bar.advance()
        for note in self.notes.values():
            warnings.warn(note, stacklevel=3)
        return [found[index] for index in sorted(found)]

    def parallel_map(self) -> AbstractContextManager[None]:
        """A context in which the requested workers share the batches of a costly function."""
        return mapping_with(partial(self._map, self.requested, {}) if self.requested > 1 else None)

    def _map(
        self, count: int, references: dict[Any, Any], function: Callable[..., Array], rows: Array
    ) -> Array:
        """`function(rows)` in `count` chunks. Its first row ever is worked out here, as a check."""
        parts = []
        if function not in references:
            parts.append(function(rows[:1]))
            references[function], rows = (uuid4().hex, rows[:1].copy(), parts[0].copy()), rows[1:]
        shares = np.array_split(rows, min(len(rows), count))
        chunks = [_Chunk(function, each, *references[function]) for each in shares]
        for _, outcome in sorted(self.run(chunks, slow=True)):
            if isinstance(outcome, MarglikError):
                raise outcome
            parts.append(outcome)
        return np.concatenate(parts)

    def _dispatch(
        self, tasks: Iterable[Task[Outcome]], executor: Any, in_flight: int
    ) -> Iterator[tuple[int, Outcome]]:
        """Keep a few tasks in flight, so that memory does not grow with their number."""
        waiting, again, fingerprint = enumerate(tasks), [], cache(imported_digest)
        running: dict[futures.Future[Any], tuple[int, Task[Outcome]]] = {}
        try:
            while True:
                for index, task in islice(waiting, in_flight - len(running)):
                    running[_submit(executor, task, fingerprint)] = index, task
                if not running:
                    break
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    index, task = running.pop(future)
                    if (outcome := self._receive(future, task)) is None:
                        again.append((index, task))
                    else:
                        yield index, outcome
        finally:
            for future in running:
                future.cancel()
        if isinstance(executor, futures.ProcessPoolExecutor):  # it stays broken after a death
            executor = _local_pool(1)
        # One dead worker breaks its whole pool, so try these singly to find which was at fault.
        # Never in the caller, which a task that kills its worker would kill too.
        for index, task in again:
            if (outcome := self._receive(_submit(executor, task, fingerprint), task)) is None:
                reason = "Its worker died twice; it may have run out of memory or crashed."
                outcome = task.failed(reason)
            yield index, outcome

    def _receive(self, future: futures.Future[Any], task: Task[Outcome]) -> Outcome | None:
        """The task's outcome, worked out here if the worker could not; None if the worker died."""
        try:
            outcome = future.result()
            return pickle.loads(outcome) if isinstance(outcome, bytes) else outcome  # noqa: S301
        except Exception as error:
            cause = failure_reason(error).strip().partition("\n")[0].rstrip(".")
            is_broken = isinstance(error, futures.BrokenExecutor | futures.CancelledError)
            if is_broken or type(error).__name__ == "KilledWorker":  # Dask's
                return None
            note = f"Some work ran in the calling process, as a worker could not do it ({cause})."
            self.notes.setdefault(type(error), note)
        return task()


def _submit(executor: Any, task: Task[Any], fingerprint: Callable[..., Any]) -> futures.Future[Any]:
    """The future of a task. It also holds any failure to serialise or to submit it."""
    import cloudpickle

    try:
        if isinstance(executor, futures.ThreadPoolExecutor):
            return executor.submit(task)
        # A function with a name may be sent by that name, and is then imported afresh.
        named = [(f, fingerprint(f)) for f in task.functions() if hasattr(f, "__qualname__")]
        pickled = _PickledTask(cloudpickle.dumps((task, named)))
        # The executor itself unpickles only the standard library's `loads`, which every worker has.
        return executor.submit(pickle.loads, pickle.dumps(pickled))
    except Exception as error:
        failed: futures.Future[Any] = futures.Future()
        failed.set_exception(error)
        return failed


class _PickledTask(bytes):
    """A serialised task with its code fingerprints. Unpickling this object runs the task."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _run_on_worker, (bytes(self),)


def _run_on_worker(pickled: bytes) -> bytes:
    import cloudpickle

    task, fingerprints = pickle.loads(pickled)  # noqa: S301
    if any(differs_here(*each) for each in fingerprints) or not task.behaves_as_declared():
        raise MarglikError("a function differs there, as when a global was changed after import")
    return cloudpickle.dumps(task())


@dataclass(frozen=True)
class _Chunk(Task[Array | MarglikError]):
    """Some rows of a parallel map."""

    function: Callable[[Array], Array]
    rows: Array
    #: A name for the function, and one row with its result in the caller.
    name: str
    known_row: Array
    known_result: Array
    #: On a worker: by name, whether each function was seen to give that result.
    checked: ClassVar[dict[str, bool]] = {}

    @np.errstate(all="ignore")
    def __call__(self) -> Array | MarglikError:
        try:
            return self.function(self.rows)
        except MarglikError as error:
            return error

    def failed(self, reason: str) -> MarglikError:
        return MarglikError(reason)

    @np.errstate(all="ignore")
    def behaves_as_declared(self) -> bool:
        if self.name not in self.checked:
            found = self.function(self.known_row)
            self.checked[self.name] = np.allclose(found, self.known_result, 1e-9, 0, equal_nan=True)
        return self.checked[self.name]


class _Pool:
    """Local processes of our own: loky's shared ones may be doing the user's work."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._executor: Any = None

    def submit(self, *call: Any) -> futures.Future[Any]:
        from loky import ProcessPoolExecutor

        with suppress(RuntimeError):  # broken or stopped
            if self._executor:
                return self._executor.submit(*call)
        self.stop()
        # loky does not import __main__ again, so scripts need no guard.
        pool = ProcessPoolExecutor(self._count, timeout=_IDLE_SECONDS, env=_WORKER_ENVIRONMENT)
        self._executor = pool
        return pool.submit(*call)

    def stop(self) -> None:
        if self._executor:
            self._executor.shutdown(wait=False, kill_workers=True)
        self._executor = None


_local_pool = cache(_Pool)


def _cores() -> int:
    import loky

    return loky.cpu_count()


def dask_client(address: str) -> Any:
    """A client of the Dask scheduler at this address."""
    try:
        from distributed import Client

        return Client(address, timeout=10, set_as_default=False)
    except ImportError:
        advice = 'pip install "dask[distributed]"'
        raise MarglikError(f"A scheduler needs the dask extra: {advice}.") from None
    except (OSError, ValueError) as error:
        raise MarglikError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
