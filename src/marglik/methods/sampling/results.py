"""Turning a sampler's output into an `Evidence`."""

from typing import Any

import numpy as np

from marglik.methods.evidence import Cost, Evidence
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
    if not space.target.shortcuts_hold(values[:: max(1, len(values) // 12)]):
        reasons.append(
            "At the posterior, the function is not linear in the parameters that seemed so, or "
            "does not broadcast as it seemed to. Rerun with the method's conditional=False."
        )
    draws = {
        name: np.reshape(rows, chains.shape[:2] + rows.shape[1:])
        for name, rows in space.target.name_draws(values).items()
    }
    cost = Cost(evaluations=evaluations)
    return Evidence(log_z, error, tuple(reasons), details=details, cost=cost, draws=draws, **more)
