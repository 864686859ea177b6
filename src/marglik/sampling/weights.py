"""Importance weights: drawing them, averaging them, and resampling by them."""

import numpy as np

from marglik.common.arrays import Array, log_sum_exp
from marglik.sampling.proposals.product import Proposal
from marglik.spaces.space import Space


def weighted_draws(
    space: Space, proposal: Proposal, rng: np.random.Generator, count: int
) -> tuple[Array, Array]:
    """Draws from the proposal, and ln of integrand over proposal at each."""
    points = proposal.draw(rng, count)
    return points, space.log_density(points) - proposal.log_density(points)


def relative(log_weights: Array) -> Array:
    """Weights with the largest at 1; all zero if there is none."""
    top = log_weights.max()
    return np.exp(log_weights - top) if np.isfinite(top) else np.zeros(len(log_weights))


def log_mean(log_weights: Array) -> tuple[float, float]:
    """ln of the mean weight, and its standard error."""
    weights = relative(log_weights)
    if not weights.any():
        return -np.inf, np.inf
    value = log_sum_exp(log_weights) - np.log(len(weights))
    return float(value), float(weights.std(ddof=1) / weights.mean() / np.sqrt(len(weights)))


def effective_size(log_weights: Array) -> float:
    weights = relative(log_weights)
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def capped(log_weights: Array, count: int) -> Array:
    """The weights with the `count` largest lowered to a common level."""
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    return np.minimum(log_weights, finite[-min(count, len(finite))]) if len(finite) else log_weights


def resample(log_weights: Array, rng: np.random.Generator, count: int) -> Array:
    """Rows picked in proportion to their weights (systematically), in random order."""
    total = np.cumsum(relative(log_weights))
    marks = (np.arange(count) + rng.random()) / count * total[-1]
    return rng.permutation(np.minimum(np.searchsorted(total, marks, "right"), len(total) - 1))
