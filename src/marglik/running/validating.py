"""Running methods on problems whose evidence is known."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError, suggestion
from marglik.known_answers.catalogue import problems
from marglik.methods.evidence import Evidence
from marglik.methods.method import Method
from marglik.model.declarations.model import target_of
from marglik.model.declarations.problem import Problem
from marglik.readers.public_data import missing_files
from marglik.running.comparing import Run, derived_seed, functions_of
from marglik.running.parallel import Task, failure_reason
from marglik.running.single import one_thread
from marglik.storage.fingerprint import digest, model_fingerprint
from marglik.storage.freshness import refresh
from marglik.storage.store import Slot

Row = dict[str, Any]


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


@dataclass(frozen=True)
class Attempt(Task[Row]):
    """The task of one method on one problem with one seed. It gives one row.

    It builds the model itself, so that the row counts every cost.
    """

    name: str
    problem: Problem
    label: str
    method: Method
    #: The study's seed, and which of the problem's runs this is.
    seed: int
    repeat: int
    out: Path | None
    #: Whether to run the method however large the problem is.
    insist: bool

    def __call__(self) -> Row:
        try:
            with one_thread():
                target = target_of(self.problem.model(), "What it built")
                refresh(target)
                is_checked = not (self.insist or self.method.obstacle(target))
                cause = self.method.too_large(target) if is_checked else None
        except Exception as error:  # the other problems must still finish
            return self.failed(f"The model could not be built. {failure_reason(error)}")
        if cause:
            return self.failed(f"It was left out, as {cause}. Name the problem to run it anyway.")
        seed = derived_seed(self.seed, self.name, self.label, self.repeat)
        slot = Slot.of(self.out, model_fingerprint(target), self.method, seed) if self.out else None
        result = (slot and slot.read(target)) or Run(target, self.method, seed, slot)()
        family = (
            None
            if target.observed is None or target.has_potentials
            else digest(np.sort(target.observed))[:12]
        )
        return self._row(result, self.problem.family or family)

    def functions(self) -> list[Any]:
        return [self.problem.build, *functions_of([self.method])]

    def failed(self, reason: str) -> Row:
        return self._row(Evidence(np.nan, reasons=(reason,)), None)

    def _row(self, result: Evidence, family: str | None) -> Row:
        return {
            "problem": self.name,
            "method": self.label,
            "seed": self.repeat,
            "log_z": result.log_z,
            "truth": float(self.problem.log_z),
            "miss": np.nan,
            "error": np.nan if result.error is None else result.error,
            "status": result.status,
            "wrong": False,
            "calls": result.cost.evaluations,
            "seconds": result.cost.seconds,
            "truth_error": float(self.problem.error),
            "against": None,
            "kind": result.kind or self.method.kind,
            "tags": tuple(self.problem.tags),
            "family": family,
            "reasons": " ".join(result.reasons),
            "details": result.details,
        }


def attempts(
    selection: Selection,
    methods: Mapping[str, Method],
    repeats: Iterable[int],
    seed: int,
    out: Path | None,
) -> list[Attempt]:
    """An attempt for each problem, method and repeat."""
    return [
        Attempt(name, problem, label, method, seed, repeat, out, name in selection.named)
        for name, problem in selection.problems.items()
        for label, method in methods.items()
        for repeat in repeats
    ]
