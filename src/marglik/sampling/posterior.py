"""From a sampler's points to the user's variables, with the checks that need posterior draws."""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array
from marglik.common.remarks import Reason
from marglik.fitting.search import search
from marglik.spaces.space import Space

#: Draws kept in a result: enough for a 95% interval to about a tenth of its standard deviation.
POSTERIOR_DRAWS = 2000
# Speed: draws at which the funnel check evaluates the density.
_CHECKED_DRAWS = 500
# Correctness: in k dimensions a Gaussian's draws lie k/2 below its peak, with a variance of k/2.
# A funnel is well past both: its best draw is over k + 20 below, with a variance over 0.75 k + 4.
_FUNNEL_GAP, _FUNNEL_VARIANCE_EACH, _FUNNEL_VARIANCE = 20, 0.75, 4


@dataclass(frozen=True)
class Posterior:
    """Draws by name, as (chain, draw, ...) arrays, and what they show against the result."""

    draws: dict[str, Array]
    reasons: list[Reason]


def posterior_of(space: Space, chains: Array) -> Posterior:
    """`chains` holds equally weighted points as (chain, draw, coordinate)."""
    values = space.evaluate(chains.reshape(-1, space.dimension))[1]
    reasons = space.target.reasons_at(values)
    reasons += _funnel_reasons(space, values[:: max(1, len(values) // _CHECKED_DRAWS)])
    draws = {
        name: np.reshape(rows, chains.shape[:2] + rows.shape[1:])
        for name, rows in space.target.name_draws(values).items()
    }
    return Posterior(draws, reasons)


def _funnel_reasons(space: Space, values: Array) -> list[Reason]:
    """A funnel's neck holds mass that every sampler under-visits without noticing.

    It shows as a mode far above every draw, with the draws' densities trailing up towards it.
    """
    found = search(space.target)
    with np.errstate(all="ignore"):
        costs = found.objective.cost(found.objective.coordinates.from_values(values))
    costs, size = costs[np.isfinite(costs)], space.dimension
    if (
        len(costs)
        and costs.min() - found.modes[0].cost > size + _FUNNEL_GAP
        and costs.var() > _FUNNEL_VARIANCE_EACH * size + _FUNNEL_VARIANCE
    ):
        return [
            Reason(
                "funnel",
                "The posterior is a funnel, whose neck the draws do not reach.",
                "Write the hierarchy in its non-centred form "
                "(effect = mean + spread * standard normal).",
            )
        ]
    return []
