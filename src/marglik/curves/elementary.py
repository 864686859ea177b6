"""Elementary functions in the forms that NumPy works out fastest. Each is exact to rounding.

What PyTensor traces takes the plain forms, so the curves keep their symbolic gradients.
"""

from typing import Any

import numpy as np
from numpy.lib.introspect import opt_func_info
from scipy.special import ndtr

# Speed: NumPy's exponential takes seven times as long where it underflows, a little below this.
_LEAST_EXPONENT = -700.0
# Correctness: beyond this many standard deviations, Φ is 0 or 1 to within 1e-17.
_SETTLED = 8.5
# Speed: with AVX-512, NumPy's tangent takes an eighth of the time of its cosine.
_HAS_QUICK_TANGENT = any(
    not each["current"].startswith("baseline")
    for each in opt_func_info("^tan$", "float64").get("tan", {}).values()
)


def falling_exp(exponent: Any) -> Any:
    """Return exp(exponent), or 0 where that is under 1e-304."""
    if not _is_array(exponent):
        return np.exp(exponent)
    return np.exp(exponent, out=np.zeros(exponent.shape), where=~(exponent < _LEAST_EXPONENT))


def cosine(frequency: Any, x: Any, phase: Any = 0.0) -> Any:
    """Return cos(2π frequency x + phase)."""
    half_angle = np.pi * frequency * x + phase / 2
    if _HAS_QUICK_TANGENT and _is_array(half_angle):
        return 2 / (1 + np.tan(half_angle) ** 2) - 1
    return np.cos(2 * half_angle)


def odd_normal_integral(place: Any) -> Any:
    """Return Φ(place) − ½. Most points are far from a narrow line, and need no error function."""
    if not _is_array(place):
        return ndtr(place) - 0.5
    found, is_near = place.clip(-0.5, 0.5), ~(np.abs(place) > _SETTLED)
    found[is_near] = ndtr(place[is_near]) - 0.5
    return found


def _is_array(values: Any) -> bool:
    """Whether these are plain floats along some axis, and not one number or a traced value."""
    return type(values) is np.ndarray and values.ndim > 0 and values.dtype == float
