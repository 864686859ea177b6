"""Running methods on problems whose evidence is known."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError, suggestion
from marglik.known_answers.catalogue import problems
from marglik.methods.evidence import Evidence
from marglik.methods.method import Method
from marglik.model.declarations.problem import Problem
from marglik.model.targets.target import Target
from marglik.readers.public_data import missing_files
from marglik.running.single import one_thread
from marglik.running.trials import Row, Trial, result_columns
from marglik.storage.fingerprint import digest

_FIRST_COLUMNS = (
    *("problem", "method", "seed", "log_z", "truth", "miss", "error", "status", "wrong", "calls"),
    *("seconds", "truth_error", "against", "kind", "tags", "family", "reasons", "details"),
)


@dataclass(frozen=True)
class Selection:
    """The problems that a validation runs, by name."""

    problems: dict[str, Problem]
    #: Those asked for one by one, on which a method runs however long it takes.
    named: set[str]
    #: Those that a tag took in, but whose public data are not on this machine.
    lacking: list[str]


def select(given: Any) -> Selection:
    """The problems meant by names, tags and `Problem`s, by a dict of the last, or by None (all)."""
    found: dict[str, Problem] = {}
    named: set[str] = set()
    if given is None or given is problems:
        found = dict(problems)
    elif isinstance(given, Mapping):
        for name, each in given.items():
            if not isinstance(each, Problem):
                raise MarglikError(f"Problem {name!r} must be an ml.Problem(build, log_z).")
            found[str(name)] = each
        named = set(found)
    else:
        listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        for place, each in enumerate(listed, 1):
            more = _meant(each, place)
            found |= more
            named |= set(more) if isinstance(each, Problem) or each in problems else set()
    lacking = [name for name in found if name not in named and missing_files(found[name].files)]
    kept = {name: each for name, each in found.items() if name not in lacking}
    if not kept:
        advice = " Their data are not here; `marglik data` fetches them." * bool(lacking)
        raise MarglikError(f"There are no problems to run.{advice}")
    return Selection(kept, named, lacking)


def _meant(word: Any, place: int) -> dict[str, Problem]:
    if isinstance(word, Problem):
        names = (name for name, each in problems.items() if each is word) if word.recompute else ()
        return {next(iter(names), f"problem {place}"): word}
    if not isinstance(word, str):
        raise MarglikError(f"A problem is a name, a tag or an ml.Problem, not {word!r:.60}.")
    if word in problems:
        return {word: problems[word]}
    if tagged := {name: each for name, each in problems.items() if word in each.tags}:
        return tagged
    tags = sorted({tag for each in problems.values() for tag in each.tags})
    raise MarglikError(
        f"There is no problem or tag {word!r}. {suggestion(word, [*tags, *problems])}"
    )


@dataclass(frozen=True, kw_only=True)
class Attempt(Trial):
    """Methods on one problem with one seed, each of which gives a row."""

    name: str
    problem: Problem
    #: Which of the problem's runs this is.
    repeat: int
    budget: int | None
    #: Whether to run a method however large the problem is.
    insist: bool

    def models(self) -> Mapping[str, Any]:
        return {self.name: self.problem}

    def functions(self) -> list[Any]:
        return [self.problem.build, *super().functions()]

    def rows(self, targets: Mapping[str, Target], models: Mapping[str, Any]) -> list[Row]:
        target, family = targets[self.name], self.problem.family
        if not (family or target.observed is None or target.has_potentials):
            family = digest(np.sort(target.observed))[:12]
        return [self._row(label, self._result(target, label), family) for label in self.methods]

    def failed(self, reason: str) -> list[Row]:
        return [self._row(label, Evidence(np.nan, reasons=(reason,))) for label in self.methods]

    def _result(self, target: Target, label: str) -> Evidence:
        method = self.methods[label]
        with one_thread(), suppress(MarglikError):  # the run meets the same error, and reports it
            if cause := not (self.insist or method.obstacle(target)) and method.too_large(target):
                reason = f"It was left out, as {cause}. Name the problem to run it anyway."
                return Evidence(np.nan, reasons=(reason,))
        own, shared = (self.name, label, self.repeat), (self.name, self.repeat)
        return self.run(target, method, own, shared, self.budget)

    def _row(self, label: str, result: Evidence, family: str | None = None) -> Row:
        known: Row = {"truth": float(self.problem.log_z), "truth_error": float(self.problem.error)}
        known |= {"miss": np.nan, "wrong": False, "against": None}
        return (
            dict.fromkeys(_FIRST_COLUMNS)
            | {"problem": self.name, "method": label, "seed": self.repeat, **known}
            | result_columns(result, self.methods[label])
            | {"tags": tuple(self.problem.tags), "family": family, "details": result.details}
            | {"run_seed": result.seed}
        )


def attempts(
    selection: Selection, methods: Mapping[str, Method], repeats: Iterable[int], **shared: Any
) -> list[Attempt]:
    """An attempt for each problem, method and repeat; but one for all the methods that share draws.

    A method by itself starts from a fresh model, so that its row has all of its time.
    """
    sharing = {label: each for label, each in methods.items() if each.takes_draws}
    sets = [{label: each} for label, each in methods.items() if label not in sharing]
    return [
        Attempt(
            name=name,
            problem=problem,
            methods=own,
            repeat=repeat,
            insist=name in selection.named,
            **shared,
        )
        for name, problem in selection.problems.items()
        for own in filter(None, [*sets, sharing])
        for repeat in repeats
    ]
