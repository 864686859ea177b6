"""The likelihood of two lines with their amplitudes integrated out, for every pair of shapes.

`shapes` is (shape, point) and `y` the data, both in units of the errors. Results are symmetric
matrices of ln of the likelihood ratio against no line.
"""

import numpy as np
from scipy.special import logsumexp

from marglik.common.arrays import LOG_2PI, Array
from marglik.known_answers.integrals import log_normal_between


def _pair_moments(shapes: Array, y: Array) -> tuple[Array, ...]:
    """Five matrices over the pairs of shapes, from orthogonalising the second against the first.

    They are the first's length and its own best amplitude, how much of it the second holds, and the
    length and best amplitude of what the second has beyond that.
    """
    products, fits = shapes @ shapes.T, shapes @ y
    squares = np.diag(products)[:, None]
    held = products / squares
    beyond = np.maximum(squares.T - held * products, 1e-12 * squares.T)
    return (
        np.sqrt(squares),
        fits[:, None] / squares,
        held,
        np.sqrt(beyond),
        (fits - held * fits[:, None]) / beyond,
    )


def pair_ceilings(shapes: Array, y: Array) -> Array:
    """The highest ln of the likelihood ratio with amplitudes of 0 or more, for each pair."""
    length, alone, held, beyond, second = _pair_moments(shapes, y)
    single = (length * np.maximum(alone, 0)) ** 2 / 2
    both = ((length * alone) ** 2 + (beyond * second) ** 2) / 2
    return np.where((second > 0) & (alone > held * second), both, np.maximum(single, single.T))


def pair_gains(shapes: Array, y: Array, top: float) -> Array:
    """ln of the likelihood ratio for each pair, averaged over amplitudes from 0 to `top`.

    The first is integrated exactly, and the second by Gauss-Legendre where the integrand lies.
    """
    ceilings = pair_ceilings(shapes, y)
    kept = np.triu(ceilings > ceilings.max() - 16)
    length, alone, held, beyond, second = (
        np.broadcast_to(each, kept.shape)[kept][:, None] for each in _pair_moments(shapes, y)
    )
    last = np.minimum(np.maximum(alone + 5 / length, 1e-9) / held, top)  # the first is then under 0
    peak = np.clip(second, 0, last)
    reach = np.hypot(peak - second, 5 / beyond)
    low, high = np.maximum(second - reach, 0), np.minimum(second + reach, last)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    amplitudes = low + (high - low) * (nodes + 1) / 2
    best = alone - held * amplitudes
    logs = log_normal_between(-length * best, length * (top - best)) + LOG_2PI / 2 - np.log(length)
    logs += ((length * alone) ** 2 + beyond**2 * amplitudes * (2 * second - amplitudes)) / 2
    gains = np.full(kept.shape, -np.inf)
    gains[kept] = logsumexp(logs, axis=1, b=weights * (high - low) / 2 / top**2)
    return np.maximum(gains, gains.T)
