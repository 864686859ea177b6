"""NumPy calls for operations on each element of an array, with PyTensor's types and edge cases."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.special
from pytensor.graph import Constant

from marglik.common.arrays import Array

# Speed: on longer arrays, several of NumPy's vector instructions beat one call that has none.
_LONG = 200


def _softplus(a: Array) -> Array:
    if np.size(a) < _LONG:
        return np.logaddexp(0.0, a)
    return np.maximum(a, 0.0) + np.log1p(np.exp(-np.abs(a)))


def _sigmoid(a: Array) -> Array:
    return scipy.special.expit(a) if np.size(a) < _LONG else 1 / (1 + np.exp(-a))


def _switch(condition: Array, first: Array, second: Array) -> Array:
    """Most conditions are checks of one parameter, which pass, and then nothing need be copied."""
    if condition.size == 1:
        chosen, other = (first, second) if condition else (second, first)
        if other.size == 1 and chosen.dtype == np.float64:
            return chosen
    return np.where(condition, first, second)


def _clip(a: Array, low: Array, high: Array) -> Array:
    """Unlike NumPy's, it tries the lower limit first, and ignores a limit that is NaN."""
    return np.where(a < low, low, np.where(a > high, high, a))


_OWN: dict[str, Callable[..., Any]] = {
    "Softplus": _softplus,
    "Sigmoid": _sigmoid,
    "Switch": _switch,
    "Second": lambda a, b: np.broadcast_arrays(a, b)[1],
    "Cast": np.asarray,
    "Identity": np.asarray,
    "Clip": _clip,
    "Reciprocal": lambda a: 1.0 / a,
    "Log1mexp": lambda a: np.where(a < -0.693, np.log1p(-np.exp(a)), np.log(-np.expm1(a))),
    "TriGamma": partial(scipy.special.polygamma, 1),
    "XlogX": lambda a: np.where(a == 0, 0.0, a * np.log(a)),
    "XlogY0": lambda a, b: np.where(a == 0, 0.0, a * np.log(b)),
}
_COMPARISONS = ("LT", "LE", "GT", "GE", "EQ", "NEQ")
_LOGICAL = ("AND", "OR", "XOR", "Invert")
_PROMOTING = ("Switch", "Add", "Sub", "Mul", "TrueDiv")


def elementwise(scalar: Any, node: Any) -> Callable[..., Any] | None:
    """Return the function of a scalar operation on the arrays of `node`, if NumPy has one."""
    is_complex = any(each.dtype.startswith("complex") for each in (*node.inputs, *node.outputs))
    function = None if is_complex or len(node.outputs) > 1 else _ufunc(scalar, node)
    if function is None or _is_natural(type(scalar).__name__, node):
        return function
    dtype = node.outputs[0].dtype
    if dtype.startswith("float"):  # NumPy would take the logarithm of an int8 in half precision
        return partial(_cast, function, "float64", dtype)
    # NumPy would add the first two of several booleans with `or`, and wrap those of int8.
    return partial(_cast, function, dtype if _is_chain(scalar, node) else None, dtype)


def _is_chain(scalar: Any, node: Any) -> bool:
    """Whether it is a sum or a product of many terms."""
    spec = getattr(scalar, "nfunc_spec", None)
    return spec is not None and len(node.inputs) != spec[1]


def _is_natural(kind: str, node: Any) -> bool:
    """Whether NumPy works in the type that PyTensor does, without a cast."""
    dtype = node.outputs[0].dtype
    inputs = [each.dtype for each in node.inputs[1 if kind == "Switch" else 0 :]]
    if kind == "Cast":
        return False
    if _is_fixed_power(kind, node):
        return dtype == "float64"
    if dtype == "bool":
        return kind in _COMPARISONS or (kind in _LOGICAL and set(inputs) == {"bool"})
    return dtype == "float64" and (
        set(inputs) == {dtype} or (kind in _PROMOTING and dtype in inputs[:2])
    )


def _ufunc(scalar: Any, node: Any) -> Callable[..., Any] | None:
    kind, spec = type(scalar).__name__, getattr(scalar, "nfunc_spec", None)
    if not type(scalar).__module__.startswith("pytensor."):  # another's, whatever it is called
        return None
    if _is_fixed_power(kind, node):
        # NumPy is many times quicker at a square or a root if the power is a plain number.
        return partial(_power, float(node.inputs[1].data.item()))
    if kind in _OWN or spec is None:
        return _OWN.get(kind)
    module = scipy.special if spec[0].startswith("scipy.special.") else np
    function = getattr(module, spec[0].split(".")[-1], None)
    return partial(_reduce, function) if function and _is_chain(scalar, node) else function


def _is_fixed_power(kind: str, node: Any) -> bool:
    if kind != "Pow" or not node.outputs[0].dtype.startswith("float"):
        return False
    return isinstance(node.inputs[1], Constant) and node.inputs[1].data.size == 1


def _power(power: float, base: Array, _: Array) -> Array:
    return np.asarray(base, float) ** power


def _reduce(function: Callable[..., Any], *terms: Array) -> Array:
    return reduce(function, terms)


def _cast(function: Callable[..., Any], working: str | None, dtype: str, *arrays: Array) -> Array:
    return np.asarray(function(*[np.asarray(each, working) for each in arrays]), dtype)
