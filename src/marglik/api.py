"""The calls that run comparisons and hand back results that can present themselves."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marglik.common.errors import MarglikError, require_count, require_positive
from marglik.common.files import make_folder, write_each
from marglik.common.provenance import as_seed, versions
from marglik.comparison.accuracy import scored_sweep
from marglik.comparison.scoring import scored
from marglik.methods.importance import Importance
from marglik.model.declarations.model import Model
from marglik.report.batch import Batch
from marglik.report.comparison import Comparison
from marglik.report.presentable import PathOrNone
from marglik.report.simulation import Simulation
from marglik.report.sweep import Sweep
from marglik.report.validation import Validation
from marglik.running.batch import Item
from marglik.running.comparing import Request, run_comparison
from marglik.running.generators import generators
from marglik.running.inputs import by_label, given_methods
from marglik.running.parallel import Workers
from marglik.running.registry import QUICK_METHODS, as_method
from marglik.running.simulation import run_simulation
from marglik.running.single import as_budget
from marglik.running.summarising import Derived
from marglik.running.sweeping import checked_grid, grid_points
from marglik.running.trials import rows_of_all
from marglik.running.validating import attempts, select
from marglik.storage import saving
from marglik.storage.store import seed_for
from marglik.storage.sweeps import SweepRecord, saved_sweep


def compare(
    models: Mapping[str, Model],
    *,
    methods: Any = None,
    draws: Mapping[str, Any] | None = None,
    seed: int | None = None,
    prior_odds: Mapping[str, float] | None = None,
    tolerance: float | None = None,
    loo: bool = False,
    out: PathOrNone = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    budget: int | None = None,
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
    draws : dict, optional
        For some or all of the models, draws that you already have, as for `methods.Mcmc`. They
        give that model's ``"mcmc"``, which is then its only method unless `methods` names more.
    seed : int, optional
        The source of every random step. By default one is drawn, and kept in the result.
    prior_odds : dict of str to float, optional
        Relative prior weights of the models; 1 for any not named.
    tolerance : float, optional
        How far in ln Z a method may be from the sampled value and still agree. By default 0.5, or
        for a form that lacks a constant 5% of a very strong Bayes factor, if that is more.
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
    budget : int, optional
        The most calls of the likelihood that each run may make, the search included. A default
        method that needs more is left out, with a note.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [1.02, 0.58, 0.38, 0.21, 0.14], sigma=0.02)
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> models = {"one": line.given(data), "two": line.repeat(2).given(data)}
    >>> result = ml.compare(models, methods=["laplace", "importance"], seed=1)
    >>> result.best
    'one'
    """
    folder = make_folder(out)
    methods = None if methods is None else given_methods(methods)
    request = Request(
        methods,
        seed_for(folder, seed),
        prior_odds,
        tolerance,
        loo,
        out=folder,
        draws=draws,
        budget=budget,
    )
    result = Comparison(run_comparison(models, request, Workers(workers, executor), progress))
    if folder:
        _write(folder, {"comparison.json": result.save, "report.html": result.to_html})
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
    budget: int | None = None,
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
    methods, seed, prior_odds, out, workers, executor, progress, budget
        As for `compare`. `out` gets ``table.csv`` and ``report.html`` at the end.

    Returns
    -------
    Batch

    Examples
    --------
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> x = np.linspace(0, 5, 30)
    >>> datasets = {f"run {k}": ml.Data(x, np.exp(-k * x), 0.02) for k in (1, 2)}
    >>> batch = ml.compare_many(lambda data: {"one": line.given(data)}, datasets, seed=1)
    >>> len(batch.rows)
    2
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
    request = Request(
        methods, seed_for(folder, seed), prior_odds, derived=derived, out=folder, budget=budget
    )
    items = (Item(str(name), build, _located(each), request) for name, each in datasets.items())
    rows = Workers(workers, executor).collect(items, len(datasets), progress, "data set")
    batch = Batch(rows, request.seed, tuple(derived))
    if folder:
        _write(folder, {"table.csv": batch.to_csv, "report.html": batch.to_html})
    return batch


def _write(folder: Path, outputs: Mapping[str, Callable[[Path], object]]) -> None:
    """A file that cannot be written must not cost the caller the result."""
    for failure in write_each(*(partial(write, folder / name) for name, write in outputs.items())):
        warnings.warn(failure, stacklevel=3)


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
    candidates: Mapping[str, Any],
    x: ArrayLike | None = None,
    sigma: float | Sequence[float] | None = None,
    *,
    noise: Any = None,
    truths: Mapping[str, Any] | None = None,
    points: Sequence[int] | None = None,
    repeats: int = 20,
    methods: Any = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Simulation:
    """A simulation study: how often each method picks the truth, and whether it is calibrated.

    Parameters
    ----------
    candidates : dict of str to Curve, or to PyMC model
        PyMC models must observe variables of the same names and shapes, which are simulated.
        They take no `x`, `sigma`, `noise` or `points`.
    x : array_like
        Where the data are simulated.
    sigma : float or list of float
        The levels of noise to try. Counts have none.
    noise : optional
        ``"poisson"``, ``"student-t"`` or one of `marglik.noise`, both to simulate and to fit. By
        default Gaussian.
    truths : dict, optional
        For each candidate to simulate from: None to draw from its prior each time; a dict that
        fixes parameters, or for a curve gives them other priors; or another curve or PyMC model
        to draw from in its name. By default all are drawn from their own priors.
    points : list of int, optional
        Sample sizes to try, each spaced as `x` is.
    repeats : int
        Data sets for each truth, size and noise level.
    methods : list of str or methods, optional
        By default ``"laplace"``, for curves ``"bic"``, and ``"importance"``. The last is added
        whenever none of marglik's samplers is named.
    seed, workers, executor, progress
        As for `compare`.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> candidates = {"one": line, "two": line.repeat(2)}
    >>> x = np.linspace(0, 5, 30)
    >>> study = ml.simulate(candidates, x, 0.02, repeats=3, methods="laplace", seed=1)
    >>> table = study.to_frame()
    """
    sources = generators(candidates, truths, x, sigma, points, noise)
    require_count("repeats", repeats)
    usual = ("laplace",) if x is None else ("laplace", "bic")
    chosen = given_methods(usual if methods is None else methods)
    if not any(each.kind == "sampled" and not each.is_outside for each in chosen):
        chosen.append(Importance())
    seed, place = as_seed(seed), Workers(workers, executor)
    given = [v for t in (truths or {}).values() if isinstance(t, Mapping) for v in t.values()]
    is_fixed = any(isinstance(value, Real | list | tuple | np.ndarray) for value in given)
    runs = run_simulation(sources, repeats, by_label(chosen), seed, place, progress)
    return Simulation(runs, seed, is_fixed)


def validate(
    methods: Any,
    problems: Any = None,
    seeds: int | Iterable[int] = 1,
    *,
    seed: int = 1,
    tolerance: float = 0.5,
    out: PathOrNone = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    budget: int | None = None,
) -> Validation:
    """Try methods on problems whose evidence is known.

    Parameters
    ----------
    methods : method, or list of methods or names
        Your own goes in as `methods.Custom`.
    problems : list or dict, optional
        Names or tags from `problems`, or each a `Problem` of yours; a dict names them. By default
        every known answer whose data are on this machine. A method that cannot finish on a
        problem is left out of it, unless the problem is given by itself.
    seeds : int or list of int
        How many runs of each method on each problem, or their numbers.
    seed : int
        The source of every run's own seed.
    tolerance : float
        How far in ln Z an ok result without an error may be off, and not count as wrong.
    out : path, optional
        A folder that gets each result as it finishes, so that a rerun does only what is missing,
        and then ``validation.csv`` and ``report.html``.
    workers, executor, progress, budget
        As for `compare`.

    Returns
    -------
    Validation

    Examples
    --------
    >>> study = ml.validate(["laplace", "importance"], ["coin"], seeds=2, workers=1)
    >>> len(study.runs)
    4
    """
    chosen, selection, seed = by_label(given_methods(methods)), select(problems), as_seed(seed)
    require_positive("tolerance", tolerance)
    folder, repeats = make_folder(out), _repeats(seeds)
    tasks = attempts(selection, chosen, repeats, seed=seed, out=folder, budget=as_budget(budget))
    runs = rows_of_all(tasks, Workers(workers, executor), progress, "run")
    names, labels = list(selection.problems), list(chosen)
    runs.sort(key=lambda run: (names.index(run["problem"]), labels.index(run["method"])))
    study = Validation(scored(runs, tolerance), seed, tolerance, selection.lacking)
    if folder:
        _write(folder, {"validation.csv": study.to_csv, "report.html": study.to_html})
    return study


def sweep(
    build: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]],
    methods: Any,
    repeats: int = 1,
    reference: Any = "importance",
    *,
    seed: int | None = None,
    tolerance: float = 0.5,
    out: PathOrNone = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Sweep:
    """Try methods over a grid of settings, to see where each holds.

    Parameters
    ----------
    build : callable
        ``build(rng, **settings)`` returns a `Model`, a `Problem` with its truth, or a dict of
        either for rival models of one data set. `families` has some ready-made.
    grid : dict of str to list
        Each setting's values: numbers or text. Every combination is built. The key ``budget``
        instead caps the calls of each method, on the same data.
    methods : method, or list of methods or names
    repeats : int
        Data sets at each point of the grid.
    reference : str or method
        The sampled or exact method that gives ln Z where there is no truth. It has no budget.
    seed : int, optional
        The source of every data set's and run's own seed. By default one is drawn, and kept.
    tolerance : float
        The largest miss at which a method holds.
    out : path, optional
        A folder that gets each result as it finishes, so that a rerun does only what is missing,
        and then ``sweep.json``, ``sweep.csv`` and ``report.html``.
    workers, executor, progress
        As for `compare`.

    Returns
    -------
    Sweep

    Examples
    --------
    >>> grid = {"ratio": [2, 10], "noise": [0.01]}
    >>> study = ml.sweep(ml.families.two_decays, grid, ["laplace"], seed=1, workers=1)
    >>> len(study.to_frame())
    4
    """
    require_count("repeats", repeats)
    require_positive("tolerance", tolerance)
    settings, chosen = checked_grid(build, grid, repeats), by_label(given_methods(methods))
    standard, place = as_method(reference), Workers(workers, executor)
    if standard.is_rival or standard.kind not in ("sampled", "exact"):
        raise MarglikError(
            f"{standard.name} cannot be a reference. Use importance, nested or mcmc."
        )
    seed = seed_for(folder := make_folder(out), seed)
    shared = {"build": build, "methods": chosen, "reference": standard, "out": folder}
    runs = rows_of_all(grid_points(settings, repeats, seed, **shared), place, progress, "data set")
    if all(run["model"] is None for run in runs):
        raise MarglikError(f"No data set gave a result. {runs[0]['reasons']}")
    described = {label: method.settings for label, method in chosen.items()}
    runs = scored_sweep(runs, list(settings), tolerance)
    study = Sweep(SweepRecord(settings, runs, seed, tolerance, described, versions()))
    if folder:
        outputs = {
            "sweep.json": study.save,
            "sweep.csv": study.to_csv,
            "report.html": study.to_html,
        }
        _write(folder, outputs)
    return study


def _repeats(seeds: Any) -> list[int]:
    if isinstance(seeds, Iterable) and (listed := list(dict.fromkeys(seeds))):
        for each in listed:
            require_count("Each of seeds", each, least=0)
        return [int(each) for each in listed]
    require_count("seeds", seeds)
    return list(range(seeds))


def load(path: str | PathLike[str]) -> Any:
    """A comparison or a sweep, written by its ``save`` or by ``out=``.

    Parameters
    ----------
    path : path
        The JSON file, or the folder that holds ``comparison.json`` or ``sweep.json``.

    Returns
    -------
    Comparison or Sweep
        Whole, but for the models' functions: `sensitivity`, and curves at new x, need a rerun.

    Examples
    --------
    >>> model = ml.Model(lambda a: -0.5 * a**2, a=ml.Normal(0, 1))  # ln Z = -0.35
    >>> _ = ml.compare({"a": model}, methods="laplace").save("result.json")
    >>> ml.load("result.json").best
    'a'
    """
    record = saved_sweep(Path(path))
    return Sweep(record) if record else Comparison(saving.load(Path(path)))
