"""Turning a sampler's output into an `Evidence`."""

from typing import Any

import numpy as np

from marglik.methods.evidence import Cost, Evidence
from marglik.methods.fitting.search import search
from marglik.model.arrays import Array
from marglik.model.space import Space

POSTERIOR_DRAWS = 2000


def sampled_evidence(
    space: Space,
    log_z: float,
    error: float,
    chains: Array,
    reasons: list[str],
    details: dict[str, Any],
    **more: Any,
) -> Evidence:
    """`chains` holds equally weighted points as (chain, draw, coordinate)."""
    evaluations = space.evaluations
    values = space.evaluate(chains.reshape(-1, space.dimension))[1]
    reasons += space.target.doubts_at(values)
    reasons += _funnel_doubts(space, values[:: max(1, len(values) // 500)])
    draws = {
        name: np.reshape(rows, chains.shape[:2] + rows.shape[1:])
        for name, rows in space.target.name_draws(values).items()
    }
    cost = Cost(evaluations=evaluations)
    return Evidence(log_z, error, tuple(reasons), details=details, cost=cost, draws=draws, **more)


def _funnel_doubts(space: Space, values: Array) -> list[str]:
    """A funnel's neck holds mass that every sampler under-visits without noticing.

    It shows as a mode far above every draw, with the draws' densities trailing up towards it.
    """
    found = search(space.target)
    with np.errstate(all="ignore"):
        costs = found.objective.cost(found.objective.coordinates.from_values(values))
    costs, size = costs[np.isfinite(costs)], space.dimension
    if (
        len(costs)
        and costs.min() - found.modes[0].cost > size + 20
        and costs.var() > 0.75 * size + 4
    ):
        return [
            "The posterior is a funnel, whose neck the draws do not reach. Write the hierarchy "
            "in its non-centred form (effect = mean + spread * standard normal)."
        ]
    return []
