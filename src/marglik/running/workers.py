"""Running independent tasks here, on local processes, or on any executor."""

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any, Protocol, TypeVar

from marglik.common.errors import MarglikError, require_count
from marglik.running.board import progress_bar
from marglik.running.parcels import CannotTravel, WorkerDied, received, send

Outcome = TypeVar("Outcome", covariant=True)

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Importing PyMC looks like a leak to loky, which would restart the worker and import it again.
_NO_LEAK_CHECK = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e12"}
_IDLE_SECONDS = 30


class Task(Protocol[Outcome]):
    """Work that reports its own failures, so any exception means that it could not be run."""

    def __call__(self) -> Outcome: ...

    def lost(self, reason: str) -> Outcome:
        """The outcome if every attempt killed its worker."""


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

    @property
    def lent(self) -> int:
        """How many the user has named."""
        if hasattr(self.executor, "nthreads"):  # a Dask client, each of whose workers is a process
            return max(1, len(self.executor.nthreads()))
        if self.executor is not None:
            return getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1
        return self.count or 1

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
        pool = own_pool(count)
        try:
            yield from _dispatch(tasks, pool, 2 * count)
        except BaseException:
            pool.stop()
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
        return _dispatch(tasks, executor, window)


class _Pool:
    """Local processes of our own: loky's shared ones may be doing the user's work."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._executor: Any = None

    def submit(self, *call: Any) -> Future[Any]:
        import loky

        with suppress(RuntimeError):  # broken or stopped
            if self._executor:
                return self._executor.submit(*call)
        self.stop()
        # loky does not import __main__ again, so scripts need no guard.
        settings = _ONE_THREAD | _NO_LEAK_CHECK
        self._executor = loky.ProcessPoolExecutor(self._count, timeout=_IDLE_SECONDS, env=settings)
        return self._executor.submit(*call)

    def stop(self) -> None:
        if self._executor:
            self._executor.shutdown(wait=False, kill_workers=True)
        self._executor = None


@cache
def own_pool(count: int) -> _Pool:
    return _Pool(count)


def _dispatch(
    tasks: Iterable[Task[Outcome]], executor: Any, window: int
) -> Iterator[tuple[int, Outcome]]:
    """Keep a few tasks in flight, so that memory does not grow with their number."""
    waiting, again = enumerate(tasks), []
    running: dict[Future[Any], tuple[int, Task[Outcome]]] = {}
    try:
        while True:
            for index, task in islice(waiting, window - len(running)):
                running[send(executor, task)] = index, task
            if not running:
                break
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, task = running.pop(future)
                try:
                    outcome = received(future)
                except CannotTravel:
                    outcome = task()
                except WorkerDied:
                    again.append((index, task))
                    continue
                yield index, outcome
    finally:
        for future in running:
            future.cancel()
    # One dead worker breaks its whole pool, so try these singly to find which was at fault.
    for index, task in again:
        yield index, _retry(executor, task)


def _retry(executor: Any, task: Task[Outcome]) -> Outcome:
    """Never in the caller, which a task that kills its worker would kill too."""
    # The standard library's pool stays broken once one of its workers has died.
    stays_broken = isinstance(executor, ProcessPoolExecutor)
    try:
        return received(send(own_pool(1) if stays_broken else executor, task))
    except CannotTravel:
        return task()
    except WorkerDied:
        return task.lost("Its worker died twice; it may have run out of memory or crashed.")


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
