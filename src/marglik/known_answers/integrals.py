"""Integrals by NumPy and SciPy alone, which the answers share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from marglik.common.arrays import LOG_2PI, Array
from marglik.model.data import Data

#: Stands for ln 0 where an optimiser needs a number.
_NOTHING = -1e30
# Correctness: more points are taken while one holds this share, and this many times the mean.
_HEAVIEST, _EVEN = 0.005, 5


def log_normal(x: Any, mean: Any = 0.0, sigma: Any = 1.0) -> Any:
    return -0.5 * ((x - mean) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))


def log_half_normal(log_scale: Array, sigma: float) -> float:
    """This and the next two are densities of the logarithm of a scale, summed."""
    return np.sum(np.log(2) + log_normal(np.exp(log_scale), 0, sigma) + log_scale)


def log_half_cauchy(log_scale: Array, beta: float) -> float:
    tail = np.logaddexp(0, 2 * (log_scale - np.log(beta)))
    return np.sum(np.log(2 / np.pi / beta) - tail + log_scale)


def log_exponential(log_scale: Array, rate: float = 1.0) -> float:
    return np.sum(np.log(rate) - rate * np.exp(log_scale) + log_scale)


def simulated(x: Array, curve: Array, sigma: float, seed: int = 0) -> Data:
    return Data(x, curve + sigma * np.random.default_rng(seed).standard_normal(len(x)), sigma)


def errors_of(data: Data) -> Array:
    assert data.sigma is not None
    return data.sigma


def midpoints(lower: float, upper: float, count: int) -> Array:
    return lower + (upper - lower) * (np.arange(count) + 0.5) / count


def log_mean_exp(values: ArrayLike) -> float:
    return float(special.logsumexp(values) - np.log(np.size(values)))


def log_trapezoid(log_values: Array, *grids: Array) -> float:
    top = np.max(log_values)
    values = np.exp(log_values - top)
    for grid in reversed(grids):
        values = np.trapezoid(values, grid)
    return float(top + np.log(values))


def log_normal_between(low: Array, high: Array) -> Array:
    """ln of the standard normal's mass between two values, far into either tail."""
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    top = special.log_ndtr(high)
    return top + np.log(-np.expm1(special.log_ndtr(low) - top))


def log_gain(shapes: Array, y: Array, lower: float, upper: float) -> Array:
    """The likelihood ratio of amplitude × shape to nothing, averaged over a uniform amplitude.

    Both are in units of the errors, with the points on the last axis.
    """
    norm = np.maximum(np.sqrt((shapes**2).sum(-1)), 1e-6)
    best = (shapes * y).sum(-1) / norm
    mass = log_normal_between(lower * norm - best, upper * norm - best)
    return best**2 / 2 + mass + np.log(np.sqrt(2 * np.pi) / norm / (upper - lower))


def log_over_amplitude(shapes: Array, data: Data, lower: float, upper: float) -> Array:
    """ln of the likelihood averaged over one uniform amplitude, for each row of `shapes`."""
    gain = log_gain(shapes / errors_of(data), data.y / errors_of(data), lower, upper)
    return log_normal(data.y, 0, data.sigma).sum() + gain


def gaussian_marginal(design: Array, y: Array) -> Callable[[Array, float], float]:
    """ln p(y) with the coefficients integrated out, given their prior widths and the noise's."""
    overlap, pull, count = design.T @ design, design.T @ y, len(y)

    def marginal(widths: Array, sigma: float) -> float:
        precision = overlap * np.outer(widths, widths) / sigma**2 + np.eye(len(pull))
        root = linalg.cholesky(precision, lower=True)
        white = linalg.solve_triangular(root, widths * pull / sigma**2, lower=True)
        squares = y @ y / sigma**2 - white @ white
        return (
            -0.5 * (count * LOG_2PI + squares) - count * np.log(sigma) - np.log(np.diag(root)).sum()
        )

    return marginal


def about_the_mode(
    log_density: Callable[[Array], float],
    start: ArrayLike,
    count: int = 4096,
    step: float = 1e-3,
    freedom: float = 4.0,
) -> float:
    """ln of the mass of the mode near `start`: Sobol points under a Student-t fitted there."""
    from scipy import optimize, stats  # here, as `import marglik` loads this module

    def safe(point: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                value = log_density(point)
        except (linalg.LinAlgError, ValueError):
            return _NOTHING
        return value if np.isfinite(value) else _NOTHING

    mode = optimize.minimize(lambda point: -safe(point), np.array(start, float), method="BFGS").x
    size, moves = len(mode), step * np.eye(len(mode))

    def twist(one: Array, other: Array) -> float:
        return sum(a * b * safe(mode + a * one + b * other) for a in (1, -1) for b in (1, -1))

    hessian = -np.array([[twist(one, other) for one in moves] for other in moves]) / 4 / step**2
    root = np.linalg.cholesky(np.linalg.inv(hessian)) * (1 + 0.4 / freedom)
    sobol, log_weights = stats.qmc.Sobol(size + 1, seed=1), np.empty(0)
    for more in count * np.array([1, 1, 2, 4, 8]):
        cube = sobol.random(more)
        stretch = np.sqrt(freedom / stats.chi2.ppf(cube[:, size:], freedom))
        white = special.ndtri(cube[:, :size]) * stretch
        proposal = stats.multivariate_t(np.zeros(size), df=freedom).logpdf(white)
        log_weights = np.append(
            log_weights, [safe(mode + root @ each) for each in white] - proposal
        )
        if special.softmax(log_weights).max() < max(_HEAVIEST, _EVEN / len(log_weights)):
            break
    return log_mean_exp(log_weights) + np.log(np.diag(root)).sum()
