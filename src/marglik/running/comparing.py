"""Running methods over models."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, require_positive
from marglik.common.files import write_each
from marglik.common.phrases import named
from marglik.common.progress import listening
from marglik.comparison.analysis import Record
from marglik.comparison.results import Results
from marglik.methods.evidence import Evidence
from marglik.methods.method import Method
from marglik.model.targets.target import Target
from marglik.running.board import Beacon, Board
from marglik.running.inputs import (
    Choice,
    check_same_data,
    choose_methods,
    given_draws,
    named_targets,
    prior_weights,
)
from marglik.running.parcels import CannotTravel
from marglik.running.single import as_budget, labelled, run, with_terms
from marglik.running.slow_models import SLOW_CALL, announce, lend
from marglik.running.summarising import Derived, for_show, psis_loo, summarise
from marglik.running.travelling import Luggage
from marglik.running.workers import Workers
from marglik.storage.fingerprint import behaviour, digest, model_fingerprint
from marglik.storage.freshness import refresh
from marglik.storage.store import Slot

#: The detail by which a run says that its result could not be stored.
_UNSAVED = "not stored"
_UNSTEADY = (
    "{} cannot be resumed: its function holds something that changes with each call or cannot be "
    "read, such as a counter or an open file."
)
_SLOW = ("nested", "mcmc", "smc")


@dataclass(frozen=True)
class Request:
    """How to compare. See `marglik.compare` for the fields."""

    methods: Any
    seed: int
    prior_odds: Mapping[str, float] | None = None
    tolerance: float = 0.5
    loo: bool = False
    derived: Derived = field(default_factory=dict)
    out: Path | None = None
    #: For some models, a warning to give if that model wins or ties.
    warnings: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    draws: Any = None
    #: For the stems of some parameters, the power of x's unit that is theirs: 1 or -1.
    powers: Mapping[str, int] = field(default_factory=dict)
    budget: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "budget", as_budget(self.budget))
        require_positive("tolerance", self.tolerance)


def derived_seed(seed: int, *names: Any) -> int:
    """A seed that depends on what is run, and not on when or where."""
    return int(digest([seed, *names])[:12], 16)


@dataclass(frozen=True)
class Run:
    """One method on one model."""

    target: Target
    method: Method
    seed: int
    slot: Slot | None = None
    #: How the model behaved, and in which process, when the run was planned.
    expected: tuple[int, Array] | None = None
    beacon: Beacon | None = None
    luggage: Luggage = field(default_factory=Luggage)
    budget: int | None = None

    def __call__(self) -> Evidence:
        self.luggage.check()
        if self._changed_on_the_way():
            raise CannotTravel
        checkpoint = self.slot.checkpoint if self.slot else None
        try:
            with listening(self.beacon):
                result = run(self.target, self.method, self.seed, checkpoint, self.budget)
        except MarglikError as error:
            return self.lost(str(error))
        except Exception as error:  # the other methods and models must still finish
            return self.lost(f"The method stopped with {type(error).__name__}: {error}")
        if failures := self.slot and write_each(partial(self.slot.write, self.target, result)):
            return replace(result, details={**result.details, _UNSAVED: failures[0]})
        return result

    def _changed_on_the_way(self) -> bool:
        """A function is sent by name if it can be imported, without later changes to globals."""
        if not self.expected or self.expected[0] == os.getpid():
            return False
        return not np.allclose(behaviour(self.target), self.expected[1], 1e-9, 0, equal_nan=True)

    def lost(self, reason: str) -> Evidence:
        return labelled(Evidence(np.nan, reasons=(reason,)), self.method, self.seed, self.budget)


def run_comparison(
    models: Any, request: Request, workers: Workers, progress: bool | None, is_kept: bool = True
) -> Record:
    targets = named_targets(models)
    for target in targets.values():
        refresh(target, is_kept)
    warnings = check_same_data(targets)
    odds = prior_weights(request.prior_odds, targets)
    draws = given_draws(request.draws, targets)
    chosen = {
        n: choose_methods(request.methods, t, draws.get(n), request.budget)
        for n, t in targets.items()
    }
    fingerprints = {name: model_fingerprint(each) for name, each in targets.items() if request.out}
    unsteady = [
        name for name, each in fingerprints.items() if model_fingerprint(targets[name]) != each
    ]
    runs = dict(_plan(targets, chosen, request, fingerprints))
    done, unsaved = _without_unsaved(_finish(runs, workers, progress))
    if request.loo:
        done = {key: with_terms(targets[key[0]], result) for key, result in done.items()}
    rows = {name: {key[1]: done[key] for key in runs if key[0] == name} for name in targets}
    data = [each.data for t in targets.values() if t.curves for each in t.curves.series]
    notes = [*request.notes, *(note for each in data for note in each.notes)]
    notes += [f"{named(name)}: {text}" for name, each in chosen.items() for text in each.left_out]
    notes += [*map(_UNSTEADY.format, map(named, unsteady)), *unsaved[:1]]
    summaries = {}
    for name, target in targets.items():
        loo = {}
        try:
            loo = psis_loo(target, rows[name]) if request.loo else {}
        except MarglikError as error:
            notes.append(f"{named(name)} has no PSIS-LOO: {error}.")
        # Draws of a PyMC model wait for no search, and so for no fit.
        is_fitted = not (target.pseudo_prior and name in draws and request.methods is None)
        with tally.budgeted(request.budget):  # so that the fit is that of the runs
            summary = summarise(target, request.derived, loo, request.powers, is_fitted)
        lines = is_kept and not request.budget  # they take calls of their own
        summaries[name] = for_show(summary, target, rows[name], request.derived, lines)
    warnings += [warning for each in data for warning in each.warnings]
    record = Record(rows, summaries, odds, request.tolerance, request.seed, targets=targets)
    results = Results(record)
    warnings += [
        text for name, text in request.warnings.items() if name in (results.best, *results.ties)
    ]
    return replace(
        record, notes=tuple(dict.fromkeys(notes)), warnings=tuple(dict.fromkeys(warnings))
    )


def _without_unsaved(done: dict[Any, Evidence]) -> tuple[dict[Any, Evidence], list[str]]:
    """The results as their methods gave them, and a sentence on each that was not stored."""
    failures = {
        key: each.details[_UNSAVED] for key, each in done.items() if _UNSAVED in each.details
    }
    for key in failures:
        details = {name: each for name, each in done[key].details.items() if name != _UNSAVED}
        done[key] = replace(done[key], details=details)
    return done, [f"{text} A rerun will compute such results again." for text in failures.values()]


def _plan(
    targets: Mapping[str, Target],
    chosen: Mapping[str, Choice],
    request: Request,
    fingerprints: Mapping[str, str],
) -> Iterable[tuple[tuple[str, str], Run]]:
    for name, target in targets.items():
        methods = chosen[name].methods
        travels = any(map(_travels, methods.values()))
        expected = (os.getpid(), behaviour(target)) if travels else None
        for label, method in methods.items():
            seed = derived_seed(request.seed, name, method.name)
            slot = (
                Slot.of(request.out, fingerprints[name], method, seed, request.budget)
                if request.out
                else None
            )
            yield (
                (name, label),
                Run(target, method, seed, slot, expected, None, Luggage([method]), request.budget),
            )


def _travels(method: Method) -> bool:
    return method.kind == "sampled" or method.is_outside


def _is_slow(method: Method) -> bool:
    """Whether it is worth starting workers for."""
    if getattr(method, "posterior", None) is not None:
        return False
    return method.name in _SLOW or (method.is_outside and method.kind == "sampled")


def _finish(
    runs: Mapping[tuple[str, str], Run], workers: Workers, progress: bool | None
) -> dict[tuple[str, str], Evidence]:
    stored = {key: each.slot and each.slot.read(each.target) for key, each in runs.items()}
    done = {key: result for key, result in stored.items() if result}
    missing = [key for key in runs if key not in done]
    closed = [key for key in missing if not _travels(runs[key].method)]
    # The largest models first, so that no worker is left with one at the end.
    sampled = [key for key in missing if key not in closed]
    sampled.sort(key=lambda key: -len(runs[key].target.parameters))
    # Where calls are slow, all the workers serve one run at a time, so that none stands idle.
    lent = [
        key for key in sampled if workers.lent > 1 and runs[key].target.seconds_each > SLOW_CALL
    ]
    sampled = [key for key in sampled if key not in lent]
    slow = len(sampled) > 1 and any(_is_slow(runs[key].method) for key in sampled)
    budget = next((each.budget for each in runs.values()), None)
    announce([(runs[k].target, runs[k].method) for k in missing], budget, workers.lent, progress)
    with Board(len(missing), progress) as board:
        # Closed forms run here and first: they share one fit, which then travels with the model.
        for keys, place in ((closed + lent, Workers(1)), (sampled, workers)):
            tasks = [replace(runs[key], beacon=board.beacon(": ".join(key))) for key in keys]
            with lend(workers if place is not workers else Workers(1)):
                for index, result in place.run(tasks, slow):
                    done[keys[index]] = result
                    board.finished(tasks[index].beacon)
    return done
