"""Families of models: the probability of each level of a factor, summed over the other factors."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import log_sum_exp
from marglik.comparison import bayes_factor
from marglik.comparison.analysis import Analysis
from marglik.comparison.bayes_factor import LogBayesFactor
from marglik.comparison.reference import Reference
from marglik.model.declarations.labels import COUNT, Level

#: Each model's labels, by its name.
Factors = Mapping[str, Mapping[str, Level]]


@dataclass(frozen=True)
class Group:
    """The models at one level of a factor."""

    #: ln of the mean of their evidences under their prior weights. It is NaN if they all failed.
    evidence: Reference
    #: ln of the sum of those weights.
    log_weight: float

    @property
    def log_odds(self) -> float:
        return self.evidence.value + self.log_weight


def factor_names(factors: Factors) -> list[str]:
    """Return the factors that any model has, the count first."""
    found = dict.fromkeys(factor for labels in factors.values() for factor in labels)
    return sorted(found, key=lambda factor: factor != COUNT)


def weights_by_count(factors: Factors) -> dict[str, float] | None:
    """Return prior weights under which each count is as probable; None if equal ones do that."""
    if not all(COUNT in labels for labels in factors.values()):
        return None
    sizes = Counter(labels[COUNT] for labels in factors.values())
    weights = {name: 1 / sizes[labels[COUNT]] for name, labels in factors.items()}
    return weights if len(set(sizes.values())) > 1 else None


def groups_of(
    analysis: Analysis, factor: str, among: Factors | None = None
) -> dict[Level | None, Group]:
    """Return the group at each level, of all models or `among` some. None has those without it."""
    members: dict[Level | None, list[str]] = {}
    for name, labels in (among or analysis.record.factors).items():
        members.setdefault(labels.get(factor), []).append(name)
    return {level: _group(analysis, names) for level, names in members.items()}


def _group(analysis: Analysis, names: list[str]) -> Group:
    """A model that failed adds nothing to the sum, as it has no share of the probabilities."""
    odds = analysis.record.prior_odds
    log_weight = float(np.log(sum(odds[name] for name in names)))
    known = {name: analysis.references[name] for name in names if name in analysis.references}
    if not known:
        return Group(Reference(np.nan, None, (), "every method failed"), log_weight)
    logs = np.array([each.value + np.log(odds[name]) for name, each in known.items()])
    total = float(log_sum_exp(logs))
    shares = zip(np.exp(logs - total), known.values(), strict=True)
    errors = [share * each.error for share, each in shares if each.error is not None]
    doubts = (analysis.value(name).reason for name in names if name not in analysis.negligible)
    error = float(np.linalg.norm(errors)) if errors else None
    return Group(
        Reference(total - log_weight, error, (), next(filter(None, doubts), None)), log_weight
    )


def probabilities(groups: Mapping[Level | None, Group]) -> dict[Level | None, float]:
    """Return each level's posterior probability; NaN for one whose models all failed."""
    logs = np.array([each.log_odds for each in groups.values()])
    total = log_sum_exp(logs[~np.isnan(logs)]) if not np.isnan(logs).all() else np.nan
    return dict(zip(groups, np.exp(logs - total).tolist(), strict=True))


def ranked(groups: Mapping[Level | None, Group]) -> list[Level | None]:
    """Return the levels that have an evidence, the most probable first."""
    known = (level for level, each in groups.items() if not np.isnan(each.log_odds))
    return sorted(known, key=lambda level: -groups[level].log_odds)


def log_bayes_factor(first: Group, second: Group) -> LogBayesFactor:
    return bayes_factor.between(first.evidence, second.evidence)


def like_for_like(analysis: Analysis, factor: str, first: Level, second: Level) -> LogBayesFactor:
    """Return ln B between two levels, from the pairs of models that differ in nothing else.

    In a family that is no full grid, one level may hold poor counts that the other was spared. If
    the best model of the two levels has no partner, all their models count.
    """
    every = analysis.record.factors
    rest = {n: frozenset((k, v) for k, v in own.items() if k != factor) for n, own in every.items()}
    sides = [[n for n in analysis.ranking if every[n].get(factor) == e] for e in (first, second)]
    common = {rest[name] for name in sides[0]} & {rest[name] for name in sides[1]}
    best = min(sides[0][0], sides[1][0], key=analysis.ranking.index)
    paired = {name: own for name, own in every.items() if rest[name] in common}
    groups = groups_of(analysis, factor, paired if best in paired else None)
    return log_bayes_factor(groups[first], groups[second])


def other_counts(analysis: Analysis, factor: str, count: Level | None) -> dict[Level, Level | None]:
    """Return the levels of a factor at which another count is clearly ahead of this one, with that.

    A model without the factor, as one of no peaks has no shape, counts at every level. A level that
    was never tried with the other labels of the count's best model is not judged.
    """
    every, found = analysis.record.factors, dict[Level, Level | None]()
    leader = next(every[name] for name in analysis.ranking if every[name].get(COUNT) == count)
    others = {key: level for key, level in leader.items() if key != factor}
    like = [own for own in every.values() if all(own.get(k, v) == v for k, v in others.items())]
    tried = like if factor in leader else every.values()
    for level in dict.fromkeys(labels[factor] for labels in tried if factor in labels):
        among = {name: own for name, own in every.items() if own.get(factor, level) == level}
        groups = groups_of(analysis, COUNT, among)
        if count in (known := ranked(groups)):
            best = max(known, key=lambda each: groups[each].evidence.value)
            lead = log_bayes_factor(groups[best], groups[count])
            found |= {} if lead.is_tie or lead.is_undecided else {level: best}
    return found
