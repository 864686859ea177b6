"""Which models cannot matter, whatever went wrong with their evidence or their priors.

Z is a mean of the likelihood, so ln Z is at most the highest ln L under any prior.
"""

from collections.abc import Mapping
from math import inf, log

from marglik.comparison.reference import Reference, Row, absolute_references

# Correctness: log odds of 20 are 2e-9, which leaves room for a maximum that is off by several.
_FAR_BEHIND = 20.0
# Correctness: a suspect value can be too high by tens, so a lead that rests on one must be larger.
_FAR_BEHIND_A_SUSPECT = 200.0


def bars(rows: Mapping[str, Row], prior_odds: Mapping[str, float]) -> dict[str, float]:
    """For each model, the ln Z below which it is out of the contest."""
    found = absolute_references(rows).items()
    bar = max((_bar(value) + log(prior_odds[name]) for name, value in found), default=-inf)
    return {name: bar - log(prior_odds[name]) for name in rows}


def _bar(value: Reference) -> float:
    margin = _FAR_BEHIND_A_SUSPECT if value.reason else _FAR_BEHIND
    return value.value - 3 * (value.error or 0.0) - margin


def negligible(
    rows: Mapping[str, Row], prior_odds: Mapping[str, float], ceilings: Mapping[str, float]
) -> set[str]:
    """The models whose highest ln L is below their bar, unless a method's value denies that."""
    bar = bars(rows, prior_odds)
    return {
        name
        for name, ceiling in ceilings.items()
        if ceiling < bar[name]
        and not any(e.log_z >= bar[name] for e in rows[name].values() if e.kind != "relative")
    }
