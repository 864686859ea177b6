"""Running one method on one model."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from marglik.common import steps, tally
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, require_count
from marglik.common.isolation import EXCLUSIVE
from marglik.common.progress import listening
from marglik.common.provenance import as_seed, versions
from marglik.common.remarks import Reason, sentences
from marglik.fitting.fit import Fit
from marglik.methods.distinct_draws import DistinctDraws
from marglik.methods.evidence import Cost, Evidence, failed
from marglik.methods.method import Job, Method
from marglik.methods.shared import best_fit, traits_of
from marglik.model.declarations.model import Model, target_of, wrap
from marglik.model.targets.target import Target
from marglik.running.parallel import Workers
from marglik.running.progress_bar import ProgressBar, announce
from marglik.running.registry import METHODS, as_method
from marglik.sampling.checks.audit import ShortcutFailed
from marglik.storage.freshness import refresh

#: A method that takes draws has their seed as the remainder of its own on division by this, so that
#: `evidence` with its seed repeats it.
SHARED_SEEDS = 2**32
# Speed: with this many, a reciprocal importance sampler has an error of about 0.02.
_SHARED_DRAWS = 4000


def evidence(
    model: Model,
    method: Any,
    *,
    seed: int | None = None,
    loo: bool = False,
    progress: bool | None = None,
    budget: int | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> Evidence:
    """The evidence of one model by one method.

    Parameters
    ----------
    model : Model
    method : str or method
        A name such as ``"laplace"``, ``"nested"`` or ``"mcmc"``, or a configured method such as
        ``ml.methods.Nested(nlive=1000)``.
    seed : int, optional
        The source of every random step. By default one is drawn, and kept in the result.
    loo : bool
        Also keep each observation's ln L at each draw, so that ``az.loo(result.posterior)`` works.
    progress : bool, optional
        Show on standard error how far a long run has got. By default only on a terminal. False
        also leaves out the notice before a run of over a minute.
    budget : int, optional
        The most calls of the likelihood that the run may make, the search included.
    workers, executor : optional
        Local processes, or a Dask client, to make in parallel the calls of a costly function that
        takes one point at a time. The result is the same.

    Returns
    -------
    Evidence
        Its status is ``"failed"``, with the reason, if the method does not apply to the model.

    Examples
    --------
    >>> model = ml.Model(lambda a: -0.5 * a**2, a=ml.Normal(0, 1))  # ln Z = -0.35
    >>> round(ml.evidence(model, "laplace").log_z, 2)
    -0.35
    """
    target, chosen, seed = target_of(model), as_method(method), as_seed(seed)
    budget, place = as_budget(budget), Workers(workers, executor)
    with EXCLUSIVE:  # another thread may be fitting the same model
        refresh(target)
    announce([(target, chosen)], budget, place.requested, progress)
    bar = ProgressBar(1, progress, "run", waits=True)
    with bar, listening(bar.status_file(chosen.name)), place.parallel_map():
        result = run(target, chosen, seed, budget=budget)
    notes = [*result.notes, *place.notes.values()]
    if loo and result.draws and not (result := with_terms(target, result)).log_likelihood:
        notes.append(f"There are no terms for PSIS-LOO: {no_terms_cause(target)}.")
    return replace(result, notes=tuple(notes))


def with_terms(target: Target, result: Evidence) -> Evidence:
    """The result with each observation's ln L at each draw, if it has draws and there are any."""
    if not result.draws:
        return result
    with one_thread(), np.errstate(all="ignore"):
        terms = target.pointwise_by_variable(target.rows_of_draws(result.draws))
    shape = next(iter(result.draws.values())).shape[:2]
    shaped = {name: np.reshape(each, shape + each.shape[1:]) for name, each in terms.items()}
    return replace(result, log_likelihood=shaped)


def no_terms_cause(target: Target) -> str:
    """A clause that says why a model has no terms of ln L for PSIS-LOO."""
    return "its points are correlated" if target.curves else "its likelihood is not given by point"


def fit(model: Model) -> Fit:
    """The best fit of a model, found with no starting values.

    Parameters
    ----------
    model : Model

    Returns
    -------
    Fit

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [1.02, 0.58, 0.38, 0.21, 0.14], sigma=0.02)
    >>> model = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5)).given(data)
    >>> round(ml.fit(model).parameters["rate"], 1)
    0.5
    """
    with one_thread():
        refresh(target := target_of(model))
        return best_fit(target)


def as_budget(budget: Any) -> int | None:
    """A budget as a whole number of calls, or None for no limit. Anything else is refused."""
    if isinstance(budget, float) and budget.is_integer():  # as 1e4 is
        budget = int(budget)
    if budget is not None:
        require_count("budget", budget)
    return None if budget is None else int(budget)


def run(
    target: Target,
    method: Method,
    seed: int,
    checkpoint: Path | None = None,
    budget: int | None = None,
) -> Evidence:
    """Return a method's result, labelled. Faults of the model raise `MarglikError`."""
    is_ours = type(method) in (*METHODS.values(), DistinctDraws)
    steps.logger.debug("%s starts with the seed %s, on %s", method.name, seed, traits_of(target))
    draws = _shared_draws(target, seed % SHARED_SEEDS) if method.takes_draws else None
    if isinstance(draws, str):
        return labelled(failed(Reason("mixing", draws)), method, seed, budget)
    began, job = time.perf_counter(), Job(target, np.random.default_rng(seed), checkpoint, draws)
    with one_thread(exclusive=is_ours), tally.budgeted(budget) as spent, steps.attempt() as route:
        try:
            result = _attempt(method, job, seed)
        except tally.OutOfCalls:
            cause = f"The budget of {tally.budget():,} calls ran out before there was a value."
            result = failed(Reason("budget", cause, "Raise the budget."))
    calls = max(spent.calls, result.cost.evaluations)
    # A user's method that made no call which we saw has a likelihood of its own.
    is_counted = is_ours or result.cost.evaluations or (calls and spent.is_complete)
    if is_ours and result.status == "suspect" and _is_absurd(target, result.log_z):
        cause = "The value that it reached is absurd, and is not shown."
        result = replace(result, log_z=np.nan, error=None, draws={}, sample_stats={})
        result = replace(result, reasons=(*result.reasons, *sentences([Reason("failure", cause)])))
    if result.status == "failed" and not result.reasons:
        result = replace(result, reasons=("The method found no finite value.",))
    result = replace(
        labelled(result, method, seed, budget),
        error=None if result.error is None else float(np.hypot(result.error, target.prior_error)),
        reasons=tuple(dict.fromkeys(result.reasons + sentences(target.reasons))),
        notes=tuple(dict.fromkeys((*result.notes, *sentences(target.notes)))),
        layout=target.layout if result.draws else result.layout,
        cost=Cost(time.perf_counter() - began, calls if is_counted else np.nan),
    )
    return replace(result, route=tuple(route) if is_ours else ("custom",))


def _is_absurd(target: Target, log_z: float) -> bool:
    """Whether a value in doubt says nothing: its rounding alone is over 1, or the model bars it."""
    return bool(np.spacing(abs(log_z)) > 1) or target.is_absurd(log_z)


def _shared_draws(target: Target, seed: int) -> Array | str:
    """A copy of the draws of this seed, or why there are none. No method is charged for them."""
    with tally.apart():
        if target.memo.draws[0] != seed:
            try:
                rows = wrap(target).sample(_SHARED_DRAWS, seed=seed)
                target.memo.draws = seed, rows
            except MarglikError as error:
                target.memo.draws = seed, str(error)
    found = target.memo.draws[1]
    return found if isinstance(found, str) else found.copy()


def _attempt(method: Method, job: Job, seed: int) -> Evidence:
    """The method's own result. A run in which a shortcut fails is made again without it."""
    target, checkpoint = job.model, job.checkpoint
    if obstacle := method.obstacle(target):
        return failed(Reason("inapplicable", obstacle))
    if method.kind == "sampled" and not (len(target.parameters) or method.is_outside):
        steps.record("likelihood", "there is no free parameter")
        return Evidence(float(target.log_likelihood(np.empty((1, 0)))[0]), 0.0)
    if cause := method.too_dear(target, tally.budget()):
        advice = "Raise the budget, or use `importance`."
        return failed(Reason("budget", f"The method was not run, as {cause}.", advice))
    if traits_of(target).has_small_budget:
        steps.record("small-budget", f"{tally.budget():,} calls select the cheaper routes")
    try:
        return method.run(job)
    except ShortcutFailed as failure:
        if checkpoint:  # it is of the run that failed, so it must not be resumed
            checkpoint.unlink(missing_ok=True)
        with steps.attempt():
            result = _attempt(method, Job(failure.plainer, np.random.default_rng(seed)), seed)
        return replace(result, notes=(*result.notes, *sentences(failure.plainer.notes)))


def labelled(result: Evidence, method: Method, seed: int, budget: int | None = None) -> Evidence:
    """Return the result with the method's name, kind and settings, the seed and the versions."""
    return replace(
        result,
        log_z=float(result.log_z) if np.isfinite(result.log_z) else np.nan,
        error=None if result.error is None else float(result.error),
        method=method.name,
        kind=result.kind or method.kind,
        seed=seed,
        settings=method.settings | ({"budget": budget} if budget else {}),
        versions=versions(),
    )


@contextmanager
def one_thread(exclusive: bool = True) -> Iterator[None]:
    """A context with one BLAS thread, which if `exclusive` one thread enters at a time.

    The matrices are small, and results then match across workers. PyTensor's settings and graphs
    are not safe to share between the threads of an executor. A user's own method must not run
    exclusively, since it may wait for another thread that calls marglik.
    """
    lock = EXCLUSIVE if exclusive else nullcontext()
    with lock, _thread_pools("openmp").limit(limits=1), _BLAS_LIMIT:  # OpenMP's is per thread
        yield


class _BlasLimit:
    """A context with one BLAS thread, which threads may enter and leave in any order.

    The limit is the whole process's, so the first to enter sets it and the last restores it.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _thread_pools("blas").limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()


@cache
def _thread_pools(api: str) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api=api)
