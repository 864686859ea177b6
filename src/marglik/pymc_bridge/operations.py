"""A NumPy call for each operation of a PyTensor graph."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor
import scipy.special
from pytensor.graph import Constant
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.subtensor import Subtensor

from marglik.common.arrays import Array
from marglik.common.isolation import EXCLUSIVE
from marglik.pymc_bridge.flags import interpreted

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


_OWN: dict[str, Callable[..., Any]] = {
    "Softplus": _softplus,
    "Sigmoid": _sigmoid,
    "Switch": _switch,
    "Second": lambda a, b: np.broadcast_arrays(a, b)[1],
    "Cast": np.asarray,
    "Identity": np.asarray,
    "Clip": np.clip,
    "Reciprocal": lambda a: 1.0 / a,
    "Log1mexp": lambda a: np.where(a < -0.693, np.log1p(-np.exp(a)), np.log(-np.expm1(a))),
}
_COMPARISONS = ("LT", "LE", "GT", "GE", "EQ", "NEQ")
_PROMOTING = ("Switch", "Add", "Sub", "Mul", "TrueDiv")


def implementation(node: Any) -> Callable[..., Any]:
    op = node.op
    if isinstance(op, DimShuffle):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return partial(_shuffle, (*op.shuffle, *op.drop), (*index, *[0] * len(op.drop), ...))
    core = getattr(op, "core_op", op)
    if type(core).__name__ == "LogSumExp":  # batched by a Python loop otherwise; mixtures use it
        rank = node.inputs[0].ndim - (op.batch_ndim(node) if core is not op else 0)
        axes = range(rank) if core.axis is None else core.axis
        return (
            partial(np.logaddexp.reduce, axis=axes[0] - rank) if len(axes) == 1 else _Perform(node)
        )
    if type(op) is Sum:
        return partial(np.add.reduce, axis=op.axis, dtype=node.outputs[0].dtype)
    if type(op) is Subtensor and node.inputs[0].ndim == 1 and node.outputs[0].ndim == 0:
        return _entry if len(node.inputs) == 2 else _Perform(node)
    if shortcut := _indexing(node):
        return shortcut
    if (
        isinstance(op, Elemwise)
        and len(node.outputs) == 1
        and (function := _ufunc(op.scalar_op, node))
    ):
        return function if _is_natural(node) else partial(_cast, function, node.outputs[0].dtype)
    return _Perform(node)


def _indexing(node: Any) -> Callable[..., Any] | None:
    """Picking a vector's entries by fixed indices, as group effects do, and its gradient."""
    kind, inputs = type(node.op).__name__, node.inputs
    index = inputs[-1].data if inputs and isinstance(inputs[-1], Constant) else None
    is_list = isinstance(index, np.ndarray) and index.ndim == 1 and index.dtype.kind in "iu"
    if index is None or not (is_list and kind.startswith("Advanced") and inputs[0].ndim == 1):
        return None
    places = index.astype(np.intp)
    if kind in ("AdvancedSubtensor", "AdvancedSubtensor1") and len(inputs) == 2:
        return partial(_pick, places)
    adds = not getattr(node.op, "set_instead_of_inc", True) and len(inputs) == 3
    adds = adds and not getattr(node.op, "ignore_duplicates", False)
    if adds and inputs[0].dtype == "float64" and (places >= 0).all():
        return partial(_add_at, places)
    return None


def _entry(vector: Array, place: int) -> Array:
    return vector[place, ...]


def _pick(places: Array, vector: Array, _: Array) -> Array:
    return vector.take(places)


def _add_at(places: Array, vector: Array, terms: Array, _: Array) -> Array:
    terms = terms if np.shape(terms) == places.shape else np.broadcast_to(terms, places.shape)
    return vector + np.bincount(places, terms, len(vector))


def _is_natural(node: Any) -> bool:
    """Whether NumPy gives an elementwise operation the type that PyTensor does, without a cast."""
    kind, dtype = type(node.op.scalar_op).__name__, node.outputs[0].dtype
    inputs = [each.dtype for each in node.inputs[1 if kind == "Switch" else 0 :]]
    if kind == "Cast":
        return False
    if kind == "Pow" and _is_one_number(node.inputs[1]):
        return dtype == "float64"
    if dtype == "bool":
        return kind in _COMPARISONS or set(inputs) == {"bool"}
    return dtype == "float64" and (
        set(inputs) == {dtype} or (kind in _PROMOTING and dtype in inputs)
    )


def _ufunc(scalar: Any, node: Any) -> Callable[..., Any] | None:
    spec = getattr(scalar, "nfunc_spec", None)
    if type(scalar).__name__ == "Pow" and _is_one_number(node.inputs[1]):
        # NumPy is many times quicker at a square or a root if the power is a plain number.
        return partial(_power, float(node.inputs[1].data.item()))
    if type(scalar).__name__ in _OWN or spec is None:
        return _OWN.get(type(scalar).__name__)
    module = scipy.special if spec[0].startswith("scipy.special.") else np
    function = getattr(module, spec[0].split(".")[-1], None)
    if function and len(node.inputs) != spec[1]:  # sums and products of many terms
        return partial(_reduce, function)
    return function


def _is_one_number(variable: Any) -> bool:
    return isinstance(variable, Constant) and variable.data.size == 1


def _power(power: float, base: Array, _: Array) -> Array:
    return np.asarray(base, float) ** power


def _reduce(function: Callable[..., Any], *terms: Array) -> Array:
    return reduce(function, terms)


def _shuffle(order: tuple[int, ...], index: tuple[Any, ...], array: Any) -> Array:
    return np.asarray(array).transpose(order)[index]


def _cast(function: Callable[..., Any], dtype: str, *arrays: Array) -> Array:
    if dtype.startswith("float"):  # NumPy would take the logarithm of an int8 in half precision
        return np.asarray(function(*[np.asarray(each, dtype=float) for each in arrays]), dtype)
    return np.asarray(function(*arrays), dtype)


class _Perform:
    """Any other operation, by its own Python implementation."""

    def __init__(self, node: Any) -> None:
        inputs = [v if isinstance(v, Constant) else v.type() for v in node.inputs]
        self.node = node.clone_with_new_inputs(inputs)  # cut loose, so that it pickles alone
        self._thunk: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {"node": self.node, "_thunk": None}

    def __call__(self, *arrays: Any) -> Any:
        with EXCLUSIVE:  # all calls share one storage
            return self._perform(*arrays)

    def _perform(self, *arrays: Any) -> Any:
        node = self.node
        if self._thunk is None:
            self._storage: dict[Any, list[Any]] = {
                variable: [None] for variable in (*node.inputs, *node.outputs)
            }
            computed = {variable: [True] for variable in self._storage}
            with interpreted():
                self._thunk = node.op.make_thunk(node, self._storage, computed, [], impl="py")
        for variable, array in zip(node.inputs, arrays, strict=True):
            is_tensor = isinstance(variable.type, pytensor.tensor.TensorType)
            self._storage[variable][0] = np.asarray(array) if is_tensor else array
        for variable in node.outputs:
            self._storage[variable][0] = None
        self._thunk()
        results = [self._storage[variable][0] for variable in node.outputs]
        return results[0] if len(results) == 1 else results
