"""Whether draws are of this posterior, by identities that hold for no other.

Under the posterior, each coordinate's gradient has the mean 0, and times the coordinate -1 (Stein's
identities). Those fail at a wall or a step of the density, so they only pick the moves to test. The
test is detailed balance: Metropolis's rule accepts a move as often as it accepts the move back.
"""

import numpy as np

from marglik.common.arrays import Array, standard_deviations
from marglik.common.remarks import Reason
from marglik.pymc_bridge.stack import effective_size
from marglik.spaces.space import Space

# Speed: in standard errors, an identity that fails by less is not tested. The worst two are.
_SUSPICIOUS = 3.5
# Correctness: standard errors of imbalance. Chance gives this once in 100,000 tests; the limit
# rises with the number of coordinates, as the worst of them are picked.
_LIMIT, _MORE_PER_DECADE = 4.4, 0.45


def stationarity_reasons(space: Space, chains: Array, count: int) -> list[Reason]:
    """Return a reason if about `count` of the (chain, draw, coordinate) points fail the test."""
    chains = chains[:, :: -(-chains[:, :, 0].size // count)]
    points, size = np.concatenate(chains), space.dimension
    gradients, offsets = (
        space.gradients(points, standard_deviations(points)),
        points - points.mean(0),
    )
    terms = np.hstack([gradients, gradients * offsets + 1])
    failures = np.abs(terms.mean(axis=0)) / standard_deviations(terms) * np.sqrt(len(points))
    failures[failures < np.sqrt(2 * np.log(2 * size))] = 0  # what the worst has by chance
    for worst in np.argsort(-failures)[: min(2, (failures > _SUSPICIOUS).sum())]:
        column, is_stretch = worst % size, worst >= size
        # A move changes ln density by about 0.4, so that most are accepted.
        step = min(0.4 / standard_deviations(terms)[worst], 1.0 if is_stretch else np.inf)
        here, accepted = space.log_density(points), []
        for move in (step, -step):
            moved = points.copy()
            moved[:, column] += offsets[:, column] * np.expm1(move) if is_stretch else move
            log_ratios = space.log_density(moved) + move * is_stretch - here
            accepted.append(np.exp(np.minimum(log_ratios, 0.0)))
        gaps = np.subtract(*accepted).reshape(chains.shape[:2])
        effective = np.fmin(effective_size(gaps, "mean"), gaps.size)
        errors = abs(gaps.mean()) / gaps.std() * np.sqrt(effective)
        if errors > _LIMIT + _MORE_PER_DECADE * np.log10(size):
            cause = (
                f"The draws are not from this posterior: in {_name(space, column)} they are out of "
                f"balance with its density, by {errors:.0f} standard errors."
            )
            advice = "If the model or its data have changed since, sample again."
            return [Reason("stationarity", cause, advice)]
    return []


def _name(space: Space, column: int) -> str:
    parameters = space.target.parameters
    pairs = zip(parameters.priors, space.target.free_variables, strict=True)
    return next(name for key, name in pairs if column in parameters.indices([key]))
