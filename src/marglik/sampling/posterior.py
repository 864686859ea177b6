"""From a sampler's points to the user's variables, with the checks that need posterior draws."""

from dataclasses import dataclass

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array, thinned
from marglik.common.remarks import Reason
from marglik.fitting.search.scan import Search, labelling, search_if_possible
from marglik.model.targets.target import Target
from marglik.sampling.checks.audit import audit, mismatch
from marglik.spaces.space import Space

#: Draws kept in a result: enough for a 95% interval to about a tenth of its standard deviation.
POSTERIOR_DRAWS = 2000
# Speed: draws at which the funnel check evaluates the density, unless the first few clear it.
_CHECKED_DRAWS, _FIRST_CHECKED = 500, 8
# Speed: draws at which PyMC is asked for its density.
_PYMC_DRAWS = 9
# Speed: calls that the checks take under a budget; and those of them besides the funnel's.
_FOR_CHECKS, _FOR_EACH_AMPLITUDE, _BESIDES = 100, 15, 30
# Correctness: in k dimensions a Gaussian's draws lie k/2 below its peak, with a variance of k/2.
# A funnel is well past both: its best draw is over k + 20 below, with a variance over 0.75 k + 4.
_FUNNEL_GAP, _FUNNEL_VARIANCE_EACH, _FUNNEL_VARIANCE = 20, 0.75, 4


@dataclass(frozen=True)
class Posterior:
    """Draws by name, as (chain, draw, ...) arrays, and what they show against the result."""

    draws: dict[str, Array]
    reasons: list[Reason]


def spare_calls(space: Space) -> float:
    """What a sampler may spend, leaving enough for the checks here."""
    return tally.left() - _FOR_CHECKS - _FOR_EACH_AMPLITUDE * int(space.linear.sum())


def posterior_of(space: Space, chains: Array, by_pymc: bool) -> Posterior:
    """`chains` holds equally weighted points as (chain, draw, coordinate).

    With `by_pymc` the density is also checked against PyMC's own, which takes importing it.
    """
    points = chains.reshape(-1, space.dimension)
    values = space.values(points)
    reasons = space.target.reasons_at(values)
    if space.is_shared:
        reasons += audit(space, points, values)
    if space.is_searched and (found := search_if_possible(space.target)):
        affordable = int(np.clip(tally.left() - _BESIDES, 1, _CHECKED_DRAWS))
        reasons += _funnel_reasons(found, thinned(values, affordable))
        values = labelling(found.objective, found.modes[0]).arranged(values)
    if by_pymc:
        reasons += _pymc_reasons(space.target, thinned(values, _PYMC_DRAWS))
    draws = {
        name: np.reshape(rows, chains.shape[:2] + rows.shape[1:])
        for name, rows in space.target.name_draws(values).items()
    }
    return Posterior(draws, reasons)


def _pymc_reasons(target: Target, values: Array) -> list[Reason]:
    if not (target.curves or target.function):
        return []  # its density is PyMC's already
    from marglik.pymc_bridge.own_model import log_densities

    ours, theirs = target.log_joint(values), log_densities(target, values)
    return mismatch(ours, theirs, "The density differs from PyMC's own")


def _funnel_reasons(found: Search, values: Array) -> list[Reason]:
    """A funnel's neck holds mass that every sampler under-visits without noticing.

    It shows as a mode far above every draw, with the draws' densities trailing up towards it.
    """
    size = values.shape[1]
    for rows in (thinned(values, _FIRST_CHECKED), values):
        with np.errstate(all="ignore"):
            costs = found.objective.cost(found.objective.coordinates.from_values(rows))
        costs = costs[np.isfinite(costs)]
        if not len(costs) or costs.min() - found.modes[0].cost <= size + _FUNNEL_GAP:
            return []
    if costs.var() > _FUNNEL_VARIANCE_EACH * size + _FUNNEL_VARIANCE:
        return [
            Reason(
                "funnel",
                "The posterior is a funnel, whose neck the draws do not reach.",
                "Write the hierarchy in its non-centred form "
                "(effect = mean + spread * standard normal).",
            )
        ]
    return []
