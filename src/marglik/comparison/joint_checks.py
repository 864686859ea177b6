"""Signs that a joint model misfits one of its data sets, or that what ties them does not hold.

A model that ties n data sets saves n Occam factors, so it can win while the data reject the tie.
"""

from collections.abc import Mapping

from scipy.special import chdtrc

from marglik.common.phrases import in_words, named
from marglik.comparison.fit_checks import SIGNIFICANCE, findings, size_warnings
from marglik.comparison.summary import Summary

# Data sets past this many are only counted, so that a warning fits a screen.
_MOST_NAMED = 4
# Correctness: in ln L, how far a fit may fall short of that of a model which it contains.
_SHORTFALL = 2.0


def joint_warnings(best: str, summaries: Mapping[str, Summary]) -> list[str]:
    """Return the warnings on the best model, which is a joint one with a fit."""
    return [*_misfits(best, summaries[best]), *_against_the_ties(best, summaries)]


def _misfits(name: str, summary: Summary) -> list[str]:
    assert summary.joint and summary.fit
    data_sets = summary.joint.data_sets
    pairs = zip(data_sets, summary.joint.fits(summary.fit), strict=True)
    seen = [(each.title, findings(fit, SIGNIFICANCE / len(data_sets))) for each, fit in pairs]
    if not (seen := [each for each in seen if each[1]]):
        return size_warnings(name, summary.fit, patterned=False)
    titles, rest = [named(title) for title, _ in seen], len(seen) - _MOST_NAMED
    which = in_words([*titles[:_MOST_NAMED], f"{rest} more"] if rest > 0 else titles)
    return [
        f"Even the best model, {named(name)}, misfits {which}. In {titles[0]} it has "
        f"{in_words(seen[0][1])}. A missing feature, another line shape or wrong errors would all "
        "exaggerate Bayes factors."
    ]


def _against_the_ties(name: str, summaries: Mapping[str, Summary]) -> list[str]:
    """By the ratio of the highest likelihoods, against the same model without the ties."""
    tied, free_name = summaries[name], untied(name, summaries)
    if free_name is None:
        return []
    free = summaries[free_name].fit
    assert tied.joint and tied.fit and free
    gain = free.log_likelihood - tied.fit.log_likelihood
    freedom = len(free.parameters) - len(tied.fit.parameters)
    if gain < -_SHORTFALL:
        return [
            f"{named(free_name)} fits worse than {named(name)}, by {-gain:.1f} in ln L, though it "
            "is the freer model. Its priors are too narrow or its best fit was missed, so its "
            "evidence may be too low."
        ]
    if freedom < 1 or chdtrc(freedom, 2 * max(gain, 0.0)) >= SIGNIFICANCE:
        return []
    what = "The law does not fit" if tied.joint.laws else "The data sets do not agree on one value"
    return [
        f"{what}: {named(name)} wins by its simplicity, but {named(free_name)} lowers χ² by "
        f"{2 * gain:.1f} with {freedom} more parameters, which is past chance. The truth may be "
        "a model that was not compared."
    ]


def untied(name: str, summaries: Mapping[str, Summary]) -> str | None:
    """Return the model in which each data set has its own value of all that this one ties."""
    tied = summaries[name].joint
    if not (tied and tied.shared):
        return None
    shared, laws = set(tied.shared), {each.quantity for each in tied.laws}
    for other, summary in summaries.items():
        free = summary.joint
        if not (free and summary.fit and set(free.shared) < shared and not free.laws):
            continue
        if len(free.data_sets) == len(tied.data_sets) and all(
            _frees(ours.names, theirs.names, shared, laws)
            for ours, theirs in zip(tied.data_sets, free.data_sets, strict=True)
        ):
            return other
    return None


def _frees(
    tied: Mapping[str, str], free: Mapping[str, str], shared: set[str], laws: set[str]
) -> bool:
    """Whether one data set's parameters are the same but for those that are shared or tied."""
    needed = {own for own, name in tied.items() if name not in shared or not laws} | laws
    return needed <= free.keys() <= tied.keys() | laws
