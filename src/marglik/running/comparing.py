"""Running methods over models."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from marglik.common import steps, tally
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, require_positive
from marglik.common.files import write_each
from marglik.common.grouping import once_each
from marglik.common.phrases import named
from marglik.common.progress import listening, report
from marglik.comparison.analysis import Record
from marglik.comparison.factors import weights_by_count
from marglik.comparison.reference import trusted_draws
from marglik.comparison.results import Results
from marglik.comparison.summary import Summary
from marglik.fitting.search.template_bank import sharing_templates
from marglik.fitting.witness import Witness
from marglik.methods.evidence import Evidence
from marglik.methods.importance import Importance
from marglik.methods.method import Method
from marglik.model.declarations.model import labels_of
from marglik.model.targets.target import Target
from marglik.running import inputs
from marglik.running.ceilings import with_ceilings
from marglik.running.parallel import Task, Workers, failure_reason
from marglik.running.prior_conflicts import conflict_warnings
from marglik.running.progress_bar import ProgressBar, StatusFile, announce, waiting
from marglik.running.registry import QUICK_METHODS
from marglik.running.single import SHARED_SEEDS, as_budget, labelled, one_thread, run, with_terms
from marglik.running.summarising import Derived, psis_loo, summarise, with_intervals, with_lines
from marglik.storage.fingerprint import behaviour, digest, model_fingerprint
from marglik.storage.freshness import refresh, witness_of
from marglik.storage.store import Slot

#: The detail by which a run says that its result could not be stored.
_UNSAVED = "not stored"
# Speed: in seconds, a call from which a model gains more from all the workers than from one.
_COSTLY_CALL = 2e-3


@dataclass(frozen=True)
class Request:
    """The settings of a comparison. See `marglik.compare` for the fields."""

    methods: Any
    seed: int
    prior_odds: Mapping[str, float] | None = None
    tolerance: float | None = None
    loo: bool = False
    derived: Derived = field(default_factory=dict)
    out: Path | None = None
    #: For some models, the warnings to give if that model wins or ties.
    warnings: Mapping[str, Sequence[str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    draws: Any = None
    #: For the stems of some parameters, the power of x's unit that is theirs: 1 or -1.
    powers: Mapping[str, int] = field(default_factory=dict)
    budget: int | None = None
    #: For some models, settings of `importance` that take the place of its own. With "alone",
    #: it is the only sampler unless the methods are named.
    importance: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    #: For the names or stems of some parameters, their unit.
    units: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "budget", as_budget(self.budget))
        if self.tolerance is not None:
            require_positive("tolerance", self.tolerance)


def derived_seed(seed: int, *names: Any) -> int:
    """A seed that depends on what is run, and not on when or where."""
    return int(digest([seed, *names])[:12], 16)


def method_seed(method: Method, own: int, shared: int) -> int:
    """The seed of a run: its own, but if the method takes draws with `shared` as their seed."""
    return own - own % SHARED_SEEDS + shared % SHARED_SEEDS if method.takes_draws else own


def functions_of(methods: Iterable[Method] | None) -> list[Any]:
    """The user's function in each of these methods that has one."""
    return [each.function for each in methods or () if hasattr(each, "function")]


@dataclass(frozen=True)
class Run(Task[Evidence]):
    """The task of one method on one model. An exception in the method gives a failed result."""

    target: Target
    method: Method
    seed: int
    #: Where the result is stored.
    slot: Slot | None = None
    budget: int | None = None
    #: ln L at fixed points in the caller, for a run that may go to a worker.
    expected: Array | None = None
    status: StatusFile | None = None
    #: A study keeps only values, which spares it a file of draws for each run.
    keeps_draws: bool = True

    def __call__(self) -> Evidence:
        checkpoint = self.slot.checkpoint if self.slot else None
        try:
            with listening(self.status), steps.recording() as route:
                report("", 0, 1)
                result = run(self.target, self.method, self.seed, checkpoint, self.budget)
        except Exception as error:  # the other methods and models must still finish
            result = self.failed(failure_reason(error, "The method stopped with "))
            return replace(result, route=tuple(route))
        if not self.keeps_draws:
            result = replace(result, draws={}, sample_stats={})
        if failures := self.slot and write_each(partial(self.slot.write, self.target, result)):
            return replace(result, details={**result.details, _UNSAVED: failures[0]})
        return result

    def failed(self, reason: str) -> Evidence:
        return labelled(Evidence(np.nan, reasons=(reason,)), self.method, self.seed, self.budget)

    def functions(self) -> list[Any]:
        return functions_of([self.method])

    def behaves_as_declared(self) -> bool:
        assert self.expected is not None
        return np.allclose(behaviour(self.target), self.expected, 1e-9, 0, equal_nan=True)


def run_comparison(
    models: Any, request: Request, workers: Workers, progress: bool | None, is_kept: bool = True
) -> Record:
    """The record of every chosen method on every model, with each model's summary.

    Models that are not kept, as in a batch, are fitted afresh and get no lines for figures.
    """
    targets = inputs.named_targets(models)
    for target in targets.values():
        refresh(target, is_kept)
    warnings = inputs.check_same_data(targets) + inputs.automatic_prior_warnings(targets)
    factors = {name: labels_of(model) for name, model in models.items()}
    odds = inputs.prior_weights(request.prior_odds, targets)
    odds = (request.prior_odds is None and weights_by_count(factors)) or odds
    draws = inputs.given_draws(request.draws, targets)
    notes = [*request.notes, *_remarks_on_the_data(targets, "notes")]
    chosen = {}
    for name, target in targets.items():
        settings = dict(request.importance.get(name, {}))
        is_alone = settings.pop("alone", False) and request.methods is None
        methods = QUICK_METHODS if is_alone else request.methods
        choice = inputs.choose_methods(methods, target, draws.get(name), request.budget)
        chosen[name] = _with_settings(choice.methods, settings)
        notes += [f"{named(name)}: {text}" for text in choice.left_out]
    runs = _plan(targets, chosen, request, notes)
    # Under a budget a run must cost the same whatever was run before it.
    with nullcontext() if request.budget else sharing_templates():
        done = _finish(runs, workers, progress, request.budget)
    if unsaved := [each.details[_UNSAVED] for each in done.values() if _UNSAVED in each.details]:
        notes.append(f"{unsaved[0]} A rerun will compute such results again.")
    rows = {name: {m: _without_unsaved(done[name, m]) for m in chosen[name]} for name in targets}
    summaries = {}
    with waiting("summing up", progress):  # a rerun makes its searches here
        for name, target in targets.items():
            report(f"fitting {name}", 0, 1)
            # Draws of a PyMC model wait for no search, and so for no fit.
            is_fitted = not (target.pseudo_prior and name in draws and request.methods is None)
            rows[name], summary = _summed_up(name, target, rows[name], request, is_fitted, notes)
            lined = is_kept and with_lines(summary, target, rows[name], request.budget)
            summaries[name] = lined or summary
    notes += workers.notes.values()
    warnings += _remarks_on_the_data(targets, "warnings")
    record = Record(
        rows, summaries, odds, request.tolerance, request.seed, targets=targets, factors=factors
    )
    record = with_ceilings(record, request.budget)
    record = replace(record, witnesses=_witnesses(record)) if is_kept else record
    results = Results(record)
    warnings += conflict_warnings(results)
    winners = results.best, *results.ties, *results.undecided
    warnings += [text for name in winners for text in request.warnings.get(name or "", ())]
    return replace(
        record, notes=tuple(dict.fromkeys(notes)), warnings=tuple(dict.fromkeys(warnings))
    )


def _summed_up(
    name: str,
    target: Target,
    row: dict[str, Evidence],
    request: Request,
    is_fitted: bool,
    notes: list[str],
) -> tuple[dict[str, Evidence], Summary]:
    """A model's results and its summary. A PSIS-LOO that cannot be had adds to `notes`."""
    loo = {}
    if request.loo:
        row = {label: with_terms(target, result) for label, result in row.items()}
        try:
            loo = psis_loo(target, row)
        except MarglikError as error:
            notes.append(f"{named(name)} has no PSIS-LOO: {error}.")
    with tally.budgeted(request.budget):  # so that the fit is that of the runs
        summary = summarise(target, request.derived, loo, request.powers, request.units, is_fitted)
    return row, with_intervals(summary, target, row, request.derived)


def _remarks_on_the_data(targets: Mapping[str, Target], kind: str) -> list[str]:
    """Their "notes" or "warnings". Those of a joint model's data sets are said once for all."""
    found = []
    for curves in (each.curves for each in targets.values() if each.curves):
        every = [getattr(each.data, kind) for each in curves.series]
        if len(curves.names.joined) > 1:
            pairs = zip(curves.names.joined, every, strict=True)
            every = [once_each({part.title: " ".join(texts) for part, texts in pairs}, "")]
        found += [text for texts in every for text in texts]
    return found


def _with_settings(methods: Mapping[str, Method], settings: Mapping[str, Any]) -> dict[str, Method]:
    return {
        label: replace(each, **settings) if type(each) is Importance else each
        for label, each in methods.items()
    }


def _witnesses(record: Record) -> dict[str, Witness]:
    found = {}
    for name, target in record.targets.items():
        fit, draws = record.summaries[name].fit, trusted_draws(record.rows[name])
        with suppress(MarglikError), one_thread():  # the methods report a function that fails
            found[name] = witness_of(target, fit, draws)
    return found


def compare_in_task(models: Any, request: Request, seed: int) -> Results:
    """The comparison of one data set among many: in this process, with no progress bar."""
    request = replace(request, seed=seed)
    return Results(run_comparison(models, request, Workers(1), progress=False, is_kept=False))


def _without_unsaved(result: Evidence) -> Evidence:
    return replace(result, details={k: v for k, v in result.details.items() if k != _UNSAVED})


def _plan(
    targets: Mapping[str, Target],
    chosen: Mapping[str, Mapping[str, Method]],
    request: Request,
    notes: list[str],
) -> dict[tuple[str, str], Run]:
    """The runs by model and label. Each model that cannot be resumed adds to `notes`."""
    runs, out, budget = {}, request.out, request.budget
    for name, target in targets.items():
        fingerprint = model_fingerprint(target) if out else ""
        if out and model_fingerprint(target) != fingerprint:
            notes.append(
                f"{named(name)} cannot be resumed: its function holds something that changes with "
                "each call or cannot be read, such as a counter or an open file."
            )
        expected = behaviour(target) if any(map(_suits_worker, chosen[name].values())) else None
        for label, method in chosen[name].items():
            # By label, since two of one kind are averaged as independent. The first's is its name.
            seeds = derived_seed(request.seed, name, label), derived_seed(request.seed, name)
            seed = method_seed(method, *seeds)
            slot = Slot.of(out, fingerprint, method, seed, budget) if out else None
            runs[name, label] = Run(target, method, seed, slot, budget, expected)
    return runs


def _suits_worker(method: Method) -> bool:
    return method.kind == "sampled" or method.is_outside


def _is_slow(method: Method) -> bool:
    """Whether it is worth starting workers for."""
    is_long = method.name in ("nested", "mcmc", "smc") or method.is_outside
    return is_long and method.kind == "sampled" and getattr(method, "posterior", None) is None


def _finish(
    runs: Mapping[tuple[str, str], Run], workers: Workers, progress: bool | None, budget: int | None
) -> dict[tuple[str, str], Evidence]:
    """The result of every run: read from its slot if it is there, and otherwise worked out."""
    done = {key: found for key, r in runs.items() if (found := r.slot and r.slot.read(r.target))}
    missing = {key: each for key, each in runs.items() if key not in done}
    closed = [key for key in missing if not _suits_worker(runs[key].method)]
    # The largest models first, so that no worker is left with one at the end.
    sampled = [key for key in missing if key not in closed]
    sampled.sort(key=lambda key: -len(runs[key].target.parameters))
    # Where calls are costly, all the workers serve one run at a time, so that none stands idle.
    count = workers.requested
    costly = [key for key in sampled if count > 1 and runs[key].target.seconds_each > _COSTLY_CALL]
    sampled = [key for key in sampled if key not in costly]
    slow = len(sampled) > 1 and any(_is_slow(runs[key].method) for key in sampled)
    announce([(each.target, each.method) for each in missing.values()], budget, count, progress)
    here = Workers(1)
    with ProgressBar(len(missing), progress, "run") as bar:
        # Closed forms run here and first: they share one fit, which is serialised with the model.
        # The workers take either whole runs or the calls within a run.
        for keys, runner, mapper in ((closed + costly, here, workers), (sampled, workers, here)):
            tasks = [replace(runs[key], status=bar.status_file(": ".join(key))) for key in keys]
            with mapper.parallel_map():
                for index, result in runner.run(tasks, slow):
                    done[keys[index]] = result
                    bar.advance(tasks[index].status)
    return done
