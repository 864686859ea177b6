"""What several estimators need: a mean of ratios, and the draws that lie about one mode."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from marglik.methods import Custom

# Points at which the density is tried, to see whether an ellipsoid spans several modes.
TRIED = 40
# It does if the density is below that of all its draws at this share of them.
_EMPTY_SHARE = 0.25
# A mode keeps at least this many draws for each coordinate, and the draws are halved at most so
# often.
_LEAST_DRAWS, MOST_SPLITS = 4, 6


def rival(function: Callable[..., Any], name: str, kind: str = "sampled") -> Custom:
    """Return the function as a method that is never a reference, with the same docstring."""
    method = Custom(function, name=name, kind=kind, is_rival=True)
    object.__setattr__(method, "__doc__", function.__doc__)
    return method


def log_mean(log_terms: Any) -> tuple[float, float]:
    """Return ln of the mean of independent terms, and its standard error by the delta method."""
    value = logsumexp(log_terms) - np.log(len(log_terms))
    with np.errstate(invalid="ignore"):
        return value, np.exp(log_terms - value).std(ddof=1) / np.sqrt(len(log_terms))


def in_ellipsoid(mean: Any, root: Any, count: int, rng: Generator) -> Any:
    """Return uniform draws within √(d + 1) deviations of a mean, given a Cholesky factor."""
    size, normal = len(mean), rng.standard_normal((count, len(mean)))
    radii = np.sqrt(size + 1) * rng.random((count, 1)) ** (1 / size)
    return mean + radii * normal / np.linalg.norm(normal, axis=1, keepdims=True) @ root.T


def one_mode(density: Any, points: Any, logs: Any, rng: Generator) -> tuple[Any, Any]:
    """Return the mean, and the covariance's Cholesky factor, of the draws about the highest mode.

    That is all the draws, unless their ellipsoid is largely empty, as between the orders of
    swappable lines. They are then split in two, and the side with the highest draw is tried.
    `points` are unconstrained rows, and `logs` their log densities.
    """
    for left in reversed(range(MOST_SPLITS)):
        mean, root = points.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(points.T)))
        tried = density.log_density(in_ellipsoid(mean, root, TRIED, rng))
        is_above = _split(points)
        kept = is_above == is_above[np.argmax(logs)]
        is_full = np.mean(tried < np.quantile(logs, 0.01)) < _EMPTY_SHARE
        if is_full or not left or kept.sum() < _LEAST_DRAWS * (len(mean) + 1):
            break
        points, logs = points[kept], logs[kept]
    return mean, root


def _split(points: Any) -> Any:
    """A mask of one side of the cut, along one axis, that leaves the least variance (Otsu 1979)."""
    ordered, below = np.sort(points, axis=0), np.arange(1, len(points))[:, None]
    sums = np.cumsum((ordered - ordered.mean(axis=0)) / ordered.std(axis=0), axis=0)[:-1]
    between = sums**2 / (below * (len(points) - below))
    place, axis = np.unravel_index(np.argmax(between), between.shape)
    return points[:, axis] > ordered[place, axis]
