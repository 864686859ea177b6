"""A proposal in many dimensions: the Gaussian of the fit, corrected by regression.

Moments of weighted draws are hopeless there. But ln weight is a smooth function of the draw, and
its linear and square terms give the errors of the mean and the widths (Richard and Zhang 2007).
"""

import numpy as np

from marglik.common.arrays import Array
from marglik.sampling.proposals.adaptation import Adapted
from marglik.sampling.proposals.from_modes import around_modes, from_the_fit
from marglik.sampling.proposals.student_t_mixture import Mixture
from marglik.sampling.weights import effective_size, weighted_draws
from marglik.spaces.space import Space

# Every number here bears on speed alone: the diagnostics judge whatever proposal comes out.
_ROUNDS, _GOOD = 4, 0.5
_FEWEST_DRAWS, _DRAWS_EACH = 100, 8
# A round moves the mean by no more standard deviations, and a precision by no larger factor.
_LONGEST_MOVE, _LARGEST_FACTOR = 1.0, 2.0
# Degrees of freedom for each dimension, at which the tails cost 3% of the draws; the fit's share.
_FREEDOM_EACH, _DEFENCE = 10.0, 0.1


def refined(space: Space, rng: np.random.Generator) -> Adapted:
    """Several modes are left as the fit has them."""
    size, fit = space.dimension, from_the_fit(space)
    core = around_modes(space).widened(1.0, _FREEDOM_EACH * size)
    count = _FEWEST_DRAWS + _DRAWS_EACH * size
    for round_ in range(_ROUNDS):
        points, log_weights = weighted_draws(space, core, rng, count)
        efficiency, inside = effective_size(log_weights) / count, np.isfinite(log_weights)
        is_last = efficiency > _GOOD or round_ == _ROUNDS - 1
        if is_last or len(core.weights) > 1 or inside.mean() < _GOOD:
            break
        core = _corrected(core, points[inside], log_weights[inside])
    return Adapted(core, Mixture.blend((1 - _DEFENCE, core), (_DEFENCE, fit)), efficiency)


def _corrected(core: Mixture, points: Array, log_weights: Array) -> Mixture:
    white = (points - core.means[0]) @ core.whiteners[0]
    terms = np.hstack([white, white**2 - 1])
    terms -= terms.mean(axis=0)
    slopes, bends = np.split(np.linalg.solve(terms.T @ terms, terms.T @ log_weights), 2)
    precisions = np.clip(1 - 2 * bends, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
    move = np.clip(slopes / precisions, -_LONGEST_MOVE, _LONGEST_MOVE)
    means, factors = core.means + core.factors[0] @ move, core.factors / np.sqrt(precisions)
    return Mixture(core.weights, means, factors, core.freedom)
