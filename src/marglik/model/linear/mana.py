"""The integrals of Mana, Massa and Sasso (2019) over the hyperparameter β, in logs."""

from typing import Any

import numpy as np
from scipy.special import gammainc, gammaln, hyp1f1

from marglik.common.arrays import LOG_2PI, Array
from marglik.model.linear.regression import Centred, Regression


def log_occam(order: Any, signal: Any) -> Array:
    """ln γ(l/2, S/2) − (l/2) ln(S/2), which is ln(2/l) at S = 0."""
    shape, half = np.broadcast_arrays(np.atleast_1d(order) / 2, np.atleast_1d(signal) / 2)
    result = np.empty(shape.shape)
    # Below its mean the incomplete gamma function underflows, but Kummer's series is quick.
    low = half < shape
    a, x = shape[low], half[low]
    result[low] = np.log(hyp1f1(1.0, a + 1, x) / a) - x
    a, x = shape[~low], half[~low]
    result[~low] = gammaln(a) + np.log(gammainc(a, x)) - a * np.log(x)
    return result


def log_constant(centred: Centred) -> float:
    """What equation 16 leaves out: the likelihood's constant, and the prior on α."""
    return float(centred.log_constant + 0.5 * LOG_2PI - np.log(2 * centred.alpha_width))


def posterior_moments(regression: Regression) -> tuple[Array, Array]:
    """The coefficients' mean and a root R of their covariance R Rᵀ, α and β integrated out."""
    fitted = regression.coordinates
    logs = log_occam(len(fitted) + np.array([0, 2, 4]), regression.signal)
    first, second = np.exp(logs[1:] - logs[0])  # the moments of 1/β²
    covariance = (1 - first) * np.eye(len(fitted)) + (second - first**2) * np.outer(fitted, fitted)
    covariance[0, 0] = 1.0  # the level is not shrunk, as α follows it
    to_coefficients = regression.to_coefficients
    mean = regression.coefficients((1 - first) * fitted)
    return mean, to_coefficients @ np.linalg.cholesky(covariance)
