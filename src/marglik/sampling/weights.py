"""Importance weights: drawing them, averaging them, diagnosing them and resampling by them.

`log_weights` is always a vector with ln(density / proposal) for each draw, and may hold -inf.
"""

from typing import Protocol

import numpy as np

from marglik.common.arrays import Array, log_sum_exp
from marglik.spaces.space import Space


class Proposal(Protocol):
    """A normalised distribution over a space's coordinates."""

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return independent draws, as (draw, coordinate)."""

    def log_density(self, points: Array) -> Array:
        """Return ln of the density at each row."""


def weighted_draws(
    space: Space, proposal: Proposal, rng: np.random.Generator, count: int
) -> tuple[Array, Array]:
    """Return draws from the proposal, as (draw, coordinate), and their log importance weights."""
    points = proposal.draw(rng, count)
    return points, space.log_density(points) - proposal.log_density(points)


def relative(log_weights: Array) -> Array:
    """Return the weights scaled so that the largest is 1, or all 0 if none is finite."""
    largest = log_weights.max()
    return np.exp(log_weights - largest) if np.isfinite(largest) else np.zeros(len(log_weights))


def log_mean(log_weights: Array) -> tuple[float, float]:
    """Return ln of the mean weight, and its standard error by the delta method."""
    weights = relative(log_weights)
    if not weights.any():
        return -np.inf, np.inf
    value = log_sum_exp(log_weights) - np.log(len(weights))
    return float(value), float(weights.std(ddof=1) / weights.mean() / np.sqrt(len(weights)))


def effective_size(log_weights: Array) -> float:
    """Return Kish's effective sample size, (Σw)² / Σw²."""
    weights = relative(log_weights)
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def relative_variance(log_weights: Array, log_ratios: Array) -> float:
    """Return the variance over the squared mean that another proposal's weights would have.

    `log_ratios` is ln of its density over that of the draws' own proposal. Both it and the
    posterior are normalised on the same draws, so that a small variance is not lost in their noise.
    """
    posterior, proposal = relative(log_weights), relative(log_ratios)
    if not posterior.any():
        return float(len(log_weights))
    posterior, proposal = posterior / posterior.sum(), proposal / proposal.sum()
    return float(((posterior - proposal) ** 2 / (proposal + 1e-300)).sum())


def truncated(log_weights: Array, count: int) -> Array:
    """Return the log weights with the `count` largest lowered to the least of those."""
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    return np.minimum(log_weights, finite[-min(count, len(finite))]) if len(finite) else log_weights


def resample(log_weights: Array, rng: np.random.Generator, count: int) -> Array:
    """Return `count` indices by systematic resampling (Kitagawa 1996), in random order."""
    total = np.cumsum(relative(log_weights))
    marks = (np.arange(count) + rng.random()) / count * total[-1]
    return rng.permutation(np.minimum(np.searchsorted(total, marks, "right"), len(total) - 1))


def pareto_k(log_weights: Array) -> float:
    """Return the shape of a generalised Pareto fitted to the largest weights; inf if too few.

    This is the estimate of Zhang and Stephens (2009), with the tail length and the weak prior of
    Vehtari et al. (2024), whose numbers these are. ArviZ has it too, but takes longer to import
    than a whole run does.
    """
    ordered = np.sort(log_weights[np.isfinite(log_weights)])
    if len(ordered) < 25:
        return np.inf
    length = int(np.ceil(min(len(ordered) / 5, 3 * np.sqrt(len(ordered)))))
    weights = np.exp(ordered[-length - 1 :] - ordered[-1])
    excess = weights[weights > weights[0]] - weights[0]
    if (count := len(excess)) < 5:
        return np.inf
    # For each ratio of shape to scale, the best shape and so the profile likelihood are explicit.
    grid = np.arange(30 + int(np.sqrt(count))) + 0.5
    with np.errstate(all="ignore"):
        quartile = excess[int(count / 4 + 0.5) - 1]
        ratios = (np.sqrt(len(grid) / grid) - 1) / (3 * quartile) - 1 / excess[-1]
        shapes = np.log1p(np.outer(ratios, excess)).mean(axis=1)
        posterior = relative(count * (np.log(ratios / shapes) - shapes))
        shape = np.log1p(ratios @ posterior / posterior.sum() * excess).mean()
    return float((count * shape + 10 * 0.5) / (count + 10))  # ten prior draws of shape 0.5
