"""A NumPy call for each operation of a PyTensor graph."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pytensor
from pytensor.graph import Constant
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from marglik.common.arrays import Array
from marglik.common.isolation import EXCLUSIVE
from marglik.pymc_bridge.elementwise import elementwise
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.indexing import arrangement, picking_by_row
from marglik.pymc_bridge.linear_algebra import linear_algebra
from marglik.pymc_bridge.reductions import reduction

# Speed: in array elements, what a turn of one of PyTensor's Python loops costs: about 5 µs.
_LOOPED_CALL = 2000


def implementation(node: Any) -> Callable[..., Any] | None:
    """Return a function from the values of a node's inputs to its output, or a list of several.

    It is None where the operation is left to its own implementation.
    """
    op = node.op
    if isinstance(op, DimShuffle):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return partial(_shuffle, (*op.shuffle, *op.drop), (*index, *[0] * len(op.drop), ...))
    if isinstance(op, Elemwise):
        return elementwise(op.scalar_op, node)
    core, batch_rank = core_of(node)
    if not type(core).__module__.startswith("pytensor.tensor."):  # they are known by their names
        return None
    return (
        reduction(core, node, batch_rank)
        or _by_fixed_places(node)
        or _arranging(core, node, batch_rank)
        or linear_algebra(core, node)
    )


def core_of(node: Any) -> tuple[Any, int]:
    """Return the operation that a node applies, and over how many leading axes it is repeated."""
    op = node.op
    return (op.core_op, op.batch_ndim(node)) if isinstance(op, Blockwise) else (op, 0)


def has_gufunc(op: Any) -> bool:
    """Whether PyTensor hands a `Blockwise` to NumPy whole."""
    return bool(op.gufunc_spec or getattr(op.core_op, "gufunc_spec", None))


def _arranging(core: Any, node: Any, batch_rank: int) -> Callable[..., Any] | None:
    if (found := arrangement(core, node, batch_rank)) is None:
        return None
    function, common = found
    if not (batch_rank and common):
        return function
    otherwise = picking_by_row(core, node, batch_rank) or Perform(node)
    return partial(_with_common, function, batch_rank, common, otherwise)


def _with_common(
    function: Callable[..., Any],
    batch_rank: int,
    common: Sequence[int],
    otherwise: Callable[..., Any],
    *arrays: Array,
) -> Any:
    """One call for a batch, if the inputs at the places `common` are the same throughout it.

    That shows only in their values, as PyTensor gives each row a copy of an array's shape.
    """
    arguments, first = list(arrays), (0,) * batch_rank
    for at in common:
        arguments[at] = arrays[at][first]
        if arrays[at].size != arguments[at].size and (arrays[at] != arguments[at]).any():
            return otherwise(*arrays)
    found = function(*arguments)
    if all(arrays[at].size == arguments[at].size > 0 for at in common):
        return found
    batch = np.broadcast_shapes(*(each.shape[:batch_rank] for each in arrays))
    parts = found if isinstance(found, list) else [found]
    spread = [np.broadcast_to(each, batch + each.shape[batch_rank:]) for each in parts]
    return spread if isinstance(found, list) else spread[0]


def _by_fixed_places(node: Any) -> Callable[..., Any] | None:
    """Picking a vector's entries by fixed indices, as group effects do, and its gradient."""
    kind, inputs = type(node.op).__name__, node.inputs
    index = inputs[-1].data if inputs and isinstance(inputs[-1], Constant) else None
    is_list = isinstance(index, np.ndarray) and index.ndim == 1 and index.dtype.kind in "iu"
    if index is None or not (is_list and kind.startswith("Advanced") and inputs[0].ndim == 1):
        return None
    if any(isinstance(entry, slice) for entry in getattr(node.op, "idx_list", ())):
        return None
    places = index.astype(np.intp)
    if kind in ("AdvancedSubtensor", "AdvancedSubtensor1") and len(inputs) == 2:
        return partial(_pick, places)
    adds = not getattr(node.op, "set_instead_of_inc", True) and len(inputs) == 3
    adds = adds and not getattr(node.op, "ignore_duplicates", False)
    if adds and inputs[0].dtype == "float64" and (places >= 0).all():
        return partial(_add_at, places)
    return None


def _pick(places: Array, vector: Array, _: Array) -> Array:
    return vector.take(places)


def _add_at(places: Array, vector: Array, terms: Array, _: Array) -> Array:
    terms = terms if np.shape(terms) == places.shape else np.broadcast_to(terms, places.shape)
    return vector + np.bincount(places, terms, len(vector))


def _shuffle(order: tuple[int, ...], index: tuple[Any, ...], array: Any) -> Array:
    return np.asarray(array).transpose(order)[index]


class Perform:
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

    def work(self, arrays: list[Any], results: list[Any]) -> float:
        """Return the cost in array elements of the calls that PyTensor makes in a Python loop."""
        op = self.node.op
        if isinstance(op, Elemwise):
            return _LOOPED_CALL * results[0].size
        if isinstance(op, Blockwise) and not has_gufunc(op):
            return _LOOPED_CALL * prod(results[0].shape[: op.batch_ndim(self.node)])
        return 0.0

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
