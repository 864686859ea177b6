"""A stationary autoregressive process of unit variance, given its partial autocorrelations.

Any values between -1 and 1 give a stationary process (Barndorff-Nielsen and Schou 1973). Series
run along the last axis, and each partial autocorrelation is a number or broadcasts against them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from marglik.common.arrays import Array

# Speed: from this many values under one set of correlations, one convolution beats the lattice.
_LONG = 400


def to_innovations(series: Array, partials: Sequence[Any]) -> None:
    """Turn the series in place into its standardised one-step errors.

    The first points are predicted from as many as there are before them, so this is exact.
    """
    order, shape = len(partials), np.broadcast_shapes(*map(np.shape, partials))
    is_by_row = series.ndim > 1 and shape == (len(series),) + (1,) * (series.ndim - 1)
    if not (is_by_row and order > 1 and series.size >= _LONG * len(series)):
        return _by_lattice(series, partials)
    _by_lattice(first := series[..., :order].copy(), partials)
    coefficients, variance = predictors([np.ravel(each) for each in partials])[-1]
    taps = np.array(np.broadcast_arrays(-1.0, *coefficients)) / -np.sqrt(variance)
    for row, own in zip(series, taps.T, strict=True):
        row[...] = np.convolve(row.ravel(), own)[:-order].reshape(row.shape)
    series[..., :order] = first
    return None


def _by_lattice(series: Array, partials: Sequence[Any]) -> None:
    """`to_innovations` by the lattice filter, which raises the order one lag at a time."""
    backward = series
    for lag, rho in enumerate(partials, 1):
        forward, before, gain = series[..., lag:], backward[..., :-1], (1 - rho**2) ** -0.5
        change = rho * before
        if lag < len(partials):
            backward = (before - rho * forward) * gain
        forward -= change
        forward *= gain


def log_deviations(count: int, partials: Sequence[Any]) -> Any:
    """Return ln of the standard deviation of each point, given those before it."""
    places = np.arange(count)
    return sum((places >= lag) * np.log1p(-(rho**2)) / 2 for lag, rho in enumerate(partials, 1))


def log_determinant(count: int, partials: Sequence[Any]) -> Any:
    """Return the sum of `log_deviations`."""
    return sum(max(count - k, 0) * np.log1p(-(rho**2)) / 2 for k, rho in enumerate(partials, 1))


def predictors(partials: Sequence[Any]) -> list[tuple[list[Any], Any]]:
    """Return for each order from 0 the coefficients of the lags, and the variance that is left.

    This is the recursion of Levinson and Durbin. It takes numbers or PyTensor's tensors.
    """
    found: list[tuple[list[Any], Any]] = [([], 1.0)]
    for rho in partials:
        old, variance = found[-1]
        new = [own - rho * mirrored for own, mirrored in zip(old, old[::-1], strict=True)]
        found.append(([*new, rho], variance * (1 - rho**2)))
    return found


def simulated(count: int, partials: Sequence[float], rng: np.random.Generator) -> Array:
    """Return one series."""
    series, orders = rng.standard_normal(count), predictors(partials)
    for at in range(1, count):
        coefficients, variance = orders[min(at, len(partials))]
        before = series[at - len(coefficients) : at][::-1]
        series[at] = np.dot(coefficients, before) + np.sqrt(variance) * series[at]
    return series
