"""NumPy calls for operations along axes: sums and their like, and the softmax family."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from marglik.common.arrays import Array

# Speed: NumPy starts its inner loop anew for each result. Along an axis up to this short, with this
# many results for each of its entries, one call for each entry is quicker.
_SHORT, _MANY = 8, 50
_UFUNCS = {
    "Sum": np.add,
    "Prod": np.multiply,
    "Max": np.maximum,
    "Min": np.minimum,
    "All": np.logical_and,
    "Any": np.logical_or,
}
Axes = tuple[int, ...]


def reduction(core: Any, node: Any, batch_rank: int) -> Callable[..., Any] | None:
    """Return the function of `core` behind `batch_rank` leading axes, if it is one of these."""
    kind = type(core).__name__
    if kind not in _UFUNCS and kind not in _EXPONENTIAL:
        return None
    rank, dtype = node.inputs[0].ndim - batch_rank, node.outputs[0].dtype
    given = range(rank) if core.axis is None else np.atleast_1d(core.axis)
    axes = tuple(sorted(int(axis) % rank - rank for axis in given))
    if kind in _EXPONENTIAL:
        is_double = all(each.dtype == "float64" for each in node.inputs)
        return partial(_EXPONENTIAL[kind], axes) if is_double else None
    working = getattr(core, "acc_dtype", None) or dtype
    if working == dtype == node.inputs[0].dtype:
        return partial(_along, _UFUNCS[kind], axes)
    return partial(_accumulated, _UFUNCS[kind], axes, working, dtype)


def _along(ufunc: Any, axes: Axes, array: Array) -> Array:
    """The reduction over `axes`, which are negative, in the array's own type."""
    if len(axes) == 1:
        length = array.shape[axes[0]]
        if 0 < length <= _SHORT and array.size >= _MANY * length**2:
            rest = (slice(None),) * (-1 - axes[0])
            indices: list[Any] = [(..., at, *rest) for at in range(length)]
            return reduce(ufunc, [array[index] for index in indices])
    return ufunc.reduce(array, axes, array.dtype)


def _accumulated(ufunc: Any, axes: Axes, working: str, dtype: str, array: Array) -> Array:
    return np.asarray(ufunc.reduce(array, axes, working), dtype)


def _widened(array: Array, axes: Axes) -> Array:
    """With the reduced axes back, at length one. `np.expand_dims` takes microseconds."""
    for axis in reversed(axes):
        array = array[(..., None) + (slice(None),) * (-1 - axis)]
    return array


def _log_sum_exp(axes: Axes, array: Array) -> Array:
    if array.size < _MANY * _SHORT and len(axes) == 1:
        return np.logaddexp.reduce(array, axes[0])
    if array.size == 0:
        return np.log(array.sum(axes))
    top = _along(np.maximum, axes, array)
    top = np.where(np.isfinite(top), top, 0.0)
    return top + np.log(_along(np.add, axes, np.exp(array - _widened(top, axes))))


def _softmax(axes: Axes, array: Array) -> Array:
    weights = np.exp(array - _widened(_along(np.maximum, axes, array), axes))
    return weights / _widened(_along(np.add, axes, weights), axes)


def _log_softmax(axes: Axes, array: Array) -> Array:
    top = _along(np.maximum, axes, array)
    lowered = array - _widened(np.where(np.isfinite(top), top, 0.0), axes)
    return lowered - _widened(np.log(_along(np.add, axes, np.exp(lowered))), axes)


def _softmax_gradient(axes: Axes, outer: Array, weights: Array) -> Array:
    terms = outer * weights
    return terms - _widened(_along(np.add, axes, terms), axes) * weights


_EXPONENTIAL: dict[str, Callable[..., Array]] = {
    "LogSumExp": _log_sum_exp,
    "Softmax": _softmax,
    "LogSoftmax": _log_softmax,
    "SoftmaxGrad": _softmax_gradient,
}
