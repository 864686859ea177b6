"""From the studies of single data sets to the model of each that a global fit starts from."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import inf, isnan, log
from typing import Any

from marglik.common import progress
from marglik.common.errors import MarglikError
from marglik.common.grouping import once_each
from marglik.common.phrases import listed
from marglik.common.units import unit_of
from marglik.model.declarations.labels import COUNT
from marglik.model.declarations.model import Model, target_of
from marglik.running.single import evidence
from marglik.studies.expressions import names_in, split_noise
from marglik.studies.sources import TABLES, Spec, load_raw
from marglik.studies.study import Study

#: The key under which a design hands on `rough_fits`. It is no part of a study.
FITS = "fits"
#: Speed: the settings of `importance` for a joint model, each of whose draws is of every data set.
EFFORT = {"target_error": 0.2, "max_draws": 20_000}
# Correctness: in ln odds, the gain for which one data set departs from the others' model.
_STRONG = 3.0
# Warnings that open with so many of the same letters are of one kind.
_OPENING = 24
#: The openings of a design's notes on its own comparison, which a global fit does not make.
_ON_THE_CHOICE = ("Also tried", "Within a count")


def rough_fits(study: Study) -> dict[str, Spec]:
    """Return each model's ln odds by Laplace's approximation, its fit and its priors' ranges."""
    found = {}
    for name, model in study.models().items():
        progress.report(f"weighing {name}", 0, 1)
        result = evidence(model, "laplace", seed=0, progress=False)
        if result.fit and not isnan(result.log_z):
            value = result.log_z + log(study.spec.get("prior_odds", {}).get(name, 1.0))
            priors, fitted = _priors(model), result.fit.parameters.items()
            # Rounding may leave a value just outside the bound that it is on.
            values = {k: sorted([v, *priors["ranges"][k][1:]])[1] for k, v in fitted}
            found[name] = {"value": value, "values": values, **priors}
    return found


def _priors(model: Model) -> Spec:
    curves = target_of(model).curves
    assert curves
    priors = curves.names.priors.items()
    ranges = {name: [type(each).__name__, *map(float, each.support)] for name, each in priors}
    return {"ranges": ranges, "stems": dict(curves.names.stems)}


@dataclass(frozen=True)
class Member:
    """One data set with the model that it brings to a global fit."""

    study: Study
    #: The name of that model in the data set's own study, and its text there.
    model: str
    text: str

    @property
    def fit(self) -> Spec:
        return self.study.spec[FITS][self.model]

    def table(self, texts: Mapping[str, str], near: Mapping[str, Mapping[str, float]]) -> Spec:
        """Return its ``[[each]]`` table, with these models and their starting values."""
        spec, curves, noise = self.study.spec, names_in(self.text), split_noise(self.text)[1]
        found = {key: spec[key] for key in (*TABLES, "labels", "noise") if key in spec}
        found["curves"] = {name: each for name, each in spec["curves"].items() if name in curves}
        found |= {"noises": {noise: spec["noises"][noise]}} if noise else {}
        return {"name": self.study.name, **found, "models": dict(texts), "near": dict(near)}


@dataclass(frozen=True)
class Common:
    """The count of lines that suits the data sets together, and each one's model with it."""

    count: int
    members: list[Member]
    notes: list[str]
    warnings: list[str]


def common_model(studies: Sequence[Study], suits: Callable[[int, Spec], bool]) -> Common:
    """Return the models with the highest product of evidences, among those of one count.

    `suits` says from its count and fit whether a model can serve; each study must have one that
    does.
    """
    every = [_by_count(study, suits) for study in studies]
    counts = sorted({count for each in every for count in each})
    count = max(counts, key=lambda n: sum(max(_at(each, n).values()) for each in every))
    values = [_at(each, count) for each in every]
    usual = _most_probable(values)
    members = [_member(s, own, usual, count) for s, own in zip(studies, values, strict=True)]
    texts = {each.name: " ".join(_own_notes(each.spec)) for each in studies}
    notes = [_models_note(members, count), *once_each(texts, all_named="")]
    warnings = [*_count_warnings(members, count), *_own_warnings(members)]
    return Common(count, members, notes, warnings)


def _count_of(study: Study, model: str) -> int:
    return study.spec["factors"][model][COUNT]


def _by_count(study: Study, suits: Callable[[int, Spec], bool]) -> dict[int, dict[str, float]]:
    found: dict[int, dict[str, float]] = {}
    for name, fit in study.spec.get(FITS, {}).items():
        if suits(count := _count_of(study, name), fit):
            found.setdefault(count, {})[name] = fit["value"]
    if not found:
        raise MarglikError(f"No model that could serve was fitted to {study.name}.")
    return found


def _at(by_count: Mapping[int, dict[str, float]], count: int) -> dict[str, float]:
    """A study that stopped short of a count is given the models of its last."""
    return by_count.get(count) or (by_count[max(by_count)] if count > max(by_count) else {"": -inf})


def _most_probable(values: Sequence[Mapping[str, float]]) -> str | None:
    """Of the models that all the data sets have."""
    common = [name for name in values[0] if all(name in each for each in values)]
    return max(common, key=lambda name: sum(each[name] for each in values), default=None)


def _member(study: Study, values: Mapping[str, float], usual: str | None, count: int) -> Member:
    name = max(values, key=values.__getitem__)
    name = usual if usual and values[name] - values[usual] < _STRONG else name
    if not name or (_count_of(study, name) == 0 < count):
        raise MarglikError(f"No model with {COUNT}={count} could be fitted to {study.name}.")
    text = study.spec["models"][name]
    return Member(
        study, name, text.replace(f".repeat({_count_of(study, name)}", f".repeat({count}")
    )


def _own_notes(spec: Spec) -> list[str]:
    return [each for each in spec.get("notes", ()) if not each.startswith(_ON_THE_CHOICE)]


def _models_note(members: Sequence[Member], count: int) -> str:
    having: dict[str, list[str]] = {}
    for each in members:
        having.setdefault(each.model.partition(", ")[2], []).append(each.study.name)
    note = f"Every data set has {COUNT}={count}, the count that suits them best together"
    kinds = [
        f"{kind} in {'all' if len(names) == len(members) else some_of(names)}"
        for kind, names in having.items()
        if kind
    ]
    return f"{note}, with {'; '.join(kinds)}." if kinds else f"{note}."


def some_of(names: Sequence[str], most: int = 4) -> str:
    """Return the first few names, and how many more there are."""
    return listed([*names[:most], f"{len(names) - most} more"] if names[most + 1 :] else names)


def _count_warnings(members: Sequence[Member], count: int) -> list[str]:
    more, fewer = [], []
    for each in members:
        values = {name: fit["value"] for name, fit in each.study.spec[FITS].items()}
        own = _count_of(each.study, best := max(values, key=values.__getitem__))
        if own < count:
            fewer.append(each.study.name)
        elif own > count and values[best] - values[each.model] > _STRONG:
            more.append(each.study.name)
    needed = "More lines than {}={} are needed for {} alone, which may bias the others."
    spare = (
        "Fewer lines than {}={} would do for {} alone. A line that is not needed can take any "
        "value, so it is no test of what is tied."
    )
    pairs = (needed, more), (spare, fewer)
    return [text.format(COUNT, count, some_of(names)) for text, names in pairs if names]


def _own_warnings(members: Sequence[Member]) -> list[str]:
    """Each kind of warning that at least half of the data sets get alone, by one example.

    Among many, a few get one by chance. The joint fit's own checks allow for that.
    """
    kinds: dict[str, dict[str, str]] = {}
    for each in members:
        for text in each.study.spec.get("doubts", {}).get(each.model, ()):
            kinds.setdefault(re.sub(r"[-+.\d]", "", text)[:_OPENING], {})[each.study.name] = text
    return [
        f"For {len(own)} of the {len(members)} data sets alone, such as {name}: {text}"
        for own in kinds.values()
        if 2 * len(own) >= len(members)
        for name, text in [*own.items()][:1]
    ]


def common_unit(studies: Sequence[Study]) -> str:
    """Return the unit of x, which is empty if no file gives one, or refuse units that differ."""
    units = {unit_of(load_raw(each.spec["data"]).x_label): each.name for each in reversed(studies)}
    if len(units) > 1:
        said = [f"{name} gives x in {unit or 'no unit'}" for unit, name in units.items()]
        raise MarglikError(
            f"A global fit needs one unit of x, but {said[-1]} and {said[-2]}. Convert them, or "
            "join them in a study file with x_unit and to_unit."
        )
    return next(iter(units))


def widest(name: str, ranges: Iterable[Sequence[Any]]) -> str:
    """Return the prior, as text, that covers each data set's own."""
    kinds, lows, highs = zip(*ranges, strict=True)
    if len(set(kinds)) > 1:
        raise MarglikError(f"{name} has priors of different kinds in these data sets.")
    return f"{kinds[0]}({min(lows)!r}, {max(highs)!r})"
