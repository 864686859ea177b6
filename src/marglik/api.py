"""The calls that run comparisons and hand back results that can present themselves."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marglik.common.arrays import as_numbers
from marglik.common.errors import MarglikError, require_count, require_positive, suggestion
from marglik.common.files import make_folder
from marglik.common.provenance import as_seed
from marglik.methods.importance import Importance
from marglik.model.declarations.curve import Curve
from marglik.model.declarations.model import Model
from marglik.report.batch import Batch
from marglik.report.comparison import Comparison
from marglik.report.presentable import PathOrNone
from marglik.report.simulation import Simulation
from marglik.running.batch import Item
from marglik.running.comparing import Request, run_comparison
from marglik.running.inputs import given_methods
from marglik.running.simulation import run_simulation
from marglik.running.summarising import Derived
from marglik.running.workers import Workers
from marglik.storage import saving
from marglik.storage.fingerprint import imported_digest
from marglik.storage.store import seed_for

QUICK_METHODS = ("laplace", "importance")


def compare(
    models: Mapping[str, Model],
    *,
    methods: Any = None,
    seed: int | None = None,
    prior_odds: Mapping[str, float] | None = None,
    tolerance: float = 0.5,
    loo: bool = False,
    out: PathOrNone = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Comparison:
    """Find every model's evidence, check the closed forms against sampling, and compare the models.

    Parameters
    ----------
    models : dict of str to Model
        Models of the same data.
    methods : list of str or methods, optional
        By default every closed form that applies, ``"nested"`` and ``"mcmc"``. One that cannot
        finish on a model of its size is left out with a note, and ``"importance"`` stands in.
        ``["laplace", "importance"]`` is the quick checked answer.
    seed : int, optional
        The source of every random step. By default one is drawn, and kept in the result.
    prior_odds : dict of str to float, optional
        Relative prior weights of the models; 1 for any not named.
    tolerance : float
        How far in ln Z a method may be from the sampled value and still agree.
    loo : bool
        Also give PSIS-LOO, where the likelihood is pointwise, and keep its terms for ``az.loo``.
    out : path, optional
        A folder that gets each result as it finishes, so that a rerun does only what is missing,
        and then ``comparison.json`` and ``report.html``.
    workers : int, optional
        Local processes. By default one for each core, if slow samplers are to run.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        Where to run the samplers instead. Neither this nor `workers` changes a result.
    progress : bool, optional
        Show a bar and the time left on standard error. By default only on a terminal.

    Returns
    -------
    Comparison
    """
    folder = make_folder(out)
    methods = None if methods is None else given_methods(methods)
    request = Request(methods, seed_for(folder, seed), prior_odds, tolerance, loo, out=folder)
    result = Comparison(run_comparison(models, request, Workers(workers, executor), progress))
    if folder:
        result.save(folder / "comparison.json")
        result.to_html(folder / "report.html")
    return result


def compare_many(
    build: Callable[[Any], Mapping[str, Model]],
    datasets: Mapping[str, Any] | Iterable[Any],
    *,
    methods: Any = QUICK_METHODS,
    seed: int | None = None,
    prior_odds: Mapping[str, float] | None = None,
    derived: Derived | None = None,
    out: PathOrNone = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Batch:
    """The same comparison on many data sets, in parallel and in flat memory.

    Parameters
    ----------
    build : callable
        Takes one data set and returns its named models.
    datasets : dict or iterable
        `Data`, paths to `read`, or anything else that `build` takes. A dict gives their names.
    derived : dict of str to callable, optional
        Functions of the best model's parameters to add to the table, such as `curves.qens.eisf`.
    methods, seed, prior_odds, out, workers, executor, progress
        As for `compare`. `out` gets ``table.csv`` and ``report.html`` at the end.

    Returns
    -------
    Batch
    """
    if not callable(build) or isinstance(datasets, str | PathLike):
        raise MarglikError("compare_many takes a function that builds models, then the data sets.")
    if not isinstance(datasets, Mapping):
        listed = list(datasets)
        names = [
            fspath(d) if isinstance(d, str | PathLike) else str(at) for at, d in enumerate(listed)
        ]
        datasets = dict(zip(distinct(names), listed, strict=True))
    if not datasets:
        raise MarglikError("There are no data sets.")
    folder, derived = make_folder(out), derived or {}
    methods = None if methods is None else given_methods(methods)
    request = Request(methods, seed_for(folder, seed), prior_odds, derived=derived, out=folder)
    expected = imported_digest(build)
    items = (
        Item(str(name), build, _located(each), request, expected) for name, each in datasets.items()
    )
    rows = Workers(workers, executor).collect(items, len(datasets), progress, "data set")
    batch = Batch(rows, request.seed, tuple(derived))
    if folder:
        batch.to_csv(folder / "table.csv")
        batch.to_html(folder / "report.html")
    return batch


def distinct(names: Sequence[str]) -> list[str]:
    """The names, with a number after any that came before."""
    seen: dict[str, None] = {}
    for name in names:
        unique, count = name, 1
        while unique in seen:
            unique = f"{name} ({(count := count + 1)})"
        seen[unique] = None
    return list(seen)


def _located(dataset: Any) -> Any:
    # A worker may stand in another folder.
    return Path(dataset).absolute() if isinstance(dataset, str | PathLike) else dataset


def simulate(
    candidates: Mapping[str, Curve],
    x: ArrayLike,
    sigma: float | Sequence[float],
    *,
    truths: Mapping[str, Mapping[str, float] | None] | None = None,
    points: Sequence[int] | None = None,
    repeats: int = 20,
    methods: Any = ("laplace", "bic", "importance"),
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Simulation:
    """A simulation study: how often each method picks the truth, and how far each is off.

    Parameters
    ----------
    candidates : dict of str to Curve
    x : array_like
        Where the data are simulated.
    sigma : float or list of float
        The levels of Gaussian noise to try.
    truths : dict, optional
        For each candidate to simulate from, its parameter values, or None to draw them from its
        prior each time. By default all are drawn.
    points : list of int, optional
        Sample sizes to try, each spaced as `x` is.
    repeats : int
        Data sets for each truth, size and noise level.
    methods, seed, workers, executor, progress
        As for `compare`. ``"importance"`` is added if no method samples.

    Returns
    -------
    Simulation
    """
    if not isinstance(candidates, Mapping) or not all(
        isinstance(c, Curve) for c in candidates.values()
    ):
        raise MarglikError("candidates must be a dict of Curves, not yet given data.")
    x, sigmas = as_numbers("x", x), np.ravel(as_numbers("sigma", sigma)).tolist()
    truths = dict.fromkeys(candidates) if truths is None else truths
    if not (truths and sigmas):
        raise MarglikError("A simulation needs a candidate to simulate from, and a noise level.")
    for name, values in truths.items():
        if name not in candidates:
            raise MarglikError(
                f"truths names no candidate {name!r}. {suggestion(name, candidates)}"
            )
        if values:
            candidates[name](x, **values)  # a wrong name fails now, not in every trial
    for level in sigmas:
        require_positive("sigma", level)
    for count in (repeats, *(points or ())):
        require_count("repeats, and each of points,", count)
    designs = [np.interp(np.linspace(0, len(x) - 1, n), np.arange(len(x)), x) for n in points or ()]
    chosen = given_methods(methods)
    chosen += [] if any(method.kind == "sampled" for method in chosen) else [Importance()]
    request, place = Request(chosen, as_seed(seed)), Workers(workers, executor)
    runs = run_simulation(
        candidates, truths, designs or [x], sigmas, repeats, request, place, progress
    )
    return Simulation(list(runs), request.seed)


def load(path: str | PathLike[str]) -> Comparison:
    """A comparison written by `Comparison.save` or ``--out``.

    Parameters
    ----------
    path : path
        The JSON file, or the folder that holds ``comparison.json``.

    Returns
    -------
    Comparison
        Whole, but for the models' functions: `sensitivity`, and curves at new x, need a rerun.
    """
    return Comparison(saving.load(Path(path)))
