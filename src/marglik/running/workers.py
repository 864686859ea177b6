"""Running independent tasks here, on local processes, or on any executor."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol, TypeVar

from marglik.common.errors import MarglikError, require_count
from marglik.running.board import progress_bar

Outcome = TypeVar("Outcome", covariant=True)

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Importing PyMC looks like a leak to loky, which would restart the worker and import it again.
_NO_LEAK_CHECK = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e12"}


class Task(Protocol[Outcome]):
    """Work that reports its own failures, so any exception means that it could not be run."""

    def __call__(self) -> Outcome: ...

    def lost(self, reason: str) -> Outcome:
        """The outcome if every attempt killed its worker."""


class CannotTravel(Exception):
    """A task that is not the same on a worker as it was where it was declared."""


@dataclass(frozen=True)
class Workers:
    """Where tasks run. With neither field set, slow work goes to a process for each core."""

    count: int | None = None
    executor: Any = None

    def __post_init__(self) -> None:
        if self.count is not None:
            require_count("workers", self.count)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise MarglikError(
                f"executor must be a Dask Client or a concurrent.futures.Executor, "
                f"not {self.executor!r}."
            )

    def run(self, tasks: Iterable[Task[Outcome]], slow: bool) -> Iterator[tuple[int, Outcome]]:
        """Each task's place and outcome, as they finish."""
        if self.executor is not None:
            yield from self._on_executor(tasks)
            return
        if self.count is None and not slow:
            count = 1
        else:
            import loky

            count = self.count or loky.cpu_count()
        if count == 1:
            yield from enumerate(task() for task in tasks)
            return

        def pool() -> Any:
            # loky pickles lambdas, and does not import __main__ again, so scripts need no guard.
            return loky.get_reusable_executor(count, timeout=30, env=_ONE_THREAD | _NO_LEAK_CHECK)

        try:
            yield from _dispatch(tasks, pool, 2 * count)
        except BaseException:
            pool().shutdown(wait=False, kill_workers=True)
            raise

    def collect(
        self, tasks: Iterable[Task[Outcome]], total: int, progress: bool | None, unit: str
    ) -> list[Outcome]:
        """The outcomes in the order of the tasks."""
        found = {}
        with closing(progress_bar(total, progress, unit)) as bar:
            for index, outcome in self.run(tasks, slow=total > 1):
                found[index] = outcome
                bar.update()
        return [found[index] for index in sorted(found)]

    def _on_executor(self, tasks: Iterable[Task[Outcome]]) -> Iterator[tuple[int, Outcome]]:
        executor, window = self.executor, 64
        if hasattr(executor, "get_executor"):  # a Dask client
            window = max(window, 2 * sum(executor.nthreads().values()))
            executor = executor.get_executor(pure=False)
        return _dispatch(tasks, lambda: executor, window)


def _dispatch(
    tasks: Iterable[Task[Outcome]], pool: Callable[[], Any], window: int
) -> Iterator[tuple[int, Outcome]]:
    """Keep a few tasks in flight, so that memory does not grow with their number."""
    waiting, again = enumerate(tasks), []
    running: dict[Future[Outcome], tuple[int, Task[Outcome]]] = {}
    try:
        while True:
            for index, task in islice(waiting, window - len(running)):
                running[_submit(pool, task)] = index, task
            if not running:
                break
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, task = running.pop(future)
                if future.cancelled() or future.exception():
                    again.append((index, task))
                else:
                    yield index, future.result()
    finally:
        for future in running:
            future.cancel()
    # One dead worker breaks its whole pool, so try these singly to find which was at fault.
    for index, task in again:
        yield index, _retry(pool, task)


def _submit(pool: Callable[[], Any], task: Task[Outcome]) -> Future[Outcome]:
    try:
        return pool().submit(_call, task)
    except Exception as error:  # Dask pickles at once
        failed: Future[Outcome] = Future()
        failed.set_exception(error)
        return failed


def _call(task: Task[Outcome]) -> Outcome:
    return task()


def _retry(pool: Callable[[], Any], task: Task[Outcome]) -> Outcome:
    try:
        return _submit(pool, task).result()
    except Exception as error:
        if type(error).__name__ in ("TerminatedWorkerError", "KilledWorker"):
            return task.lost("Its worker died twice; it may have run out of memory or crashed.")
    return task()  # it cannot be pickled, or differs on a worker, but it can run here


def dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise MarglikError(
            'A scheduler needs the dask extra: pip install "dask[distributed]".'
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MarglikError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
