"""A proposal in many dimensions, by efficient importance sampling (Richard and Zhang 2007).

Moments of weighted draws are hopeless there. But the log weight is a smooth function of the draw,
and its regression on each coordinate and its square gives the errors of the mode's mean and widths.
Every number here bears on speed alone: the diagnostics judge whatever proposal comes out.
"""

import numpy as np

from marglik.common import steps
from marglik.common.arrays import Array
from marglik.fitting.search.result import Search
from marglik.sampling.proposals.adaptation import Adapted
from marglik.sampling.proposals.from_modes import around_modes
from marglik.sampling.proposals.student_t_mixture import Mixture, defended
from marglik.sampling.weights import effective_size, weighted_draws
from marglik.spaces.space import Space

# Regressions at most, the efficiency at which they stop, and their draws for each dimension.
_ROUNDS, _ENOUGH, _DRAWS_EACH = 3, 0.5, 8


def by_regression(space: Space, found: Search, rng: np.random.Generator) -> Adapted:
    """Return the mode's Gaussian with corrected mean and widths. Several modes stay as they are."""
    steps.record("regression-proposal")
    # With ten degrees of freedom for each dimension, the tails cost 3% of the draws.
    core = around_modes(space, found).widened(1.0, 10.0 * space.dimension)
    count = 100 + _DRAWS_EACH * space.dimension
    for round_ in range(_ROUNDS + 1):
        points, log_weights = weighted_draws(space, core, rng, count)
        efficiency, inside = effective_size(log_weights) / count, np.isfinite(log_weights)
        is_last = efficiency > _ENOUGH or round_ == _ROUNDS
        if is_last or len(core.weights) > 1 or inside.mean() < _ENOUGH:
            break
        core = _corrected(core, points[inside], log_weights[inside])
    return Adapted(core, defended(core, 0.1), efficiency)


def _corrected(core: Mixture, points: Array, log_weights: Array) -> Mixture:
    """One step, which moves a mean by one deviation at most and a precision by a factor of 2."""
    white = (points - core.means[0]) @ core.whiteners[0]
    terms = np.hstack([white, white**2 - 1])
    terms -= terms.mean(axis=0)
    linear, square = np.split(np.linalg.solve(terms.T @ terms, terms.T @ log_weights), 2)
    precisions = np.clip(1 - 2 * square, 0.5, 2.0)
    means = core.means + core.factors[0] @ np.clip(linear / precisions, -1.0, 1.0)
    return Mixture(core.weights, means, core.factors / np.sqrt(precisions), core.degrees_of_freedom)
