"""NumPy calls that pick, place and join entries, behind any number of leading batch axes."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from pytensor.graph import Constant

from marglik.common.arrays import Array

_PICKS = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
_PLACES = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")


def is_shared(variable: Any, batch_rank: int) -> bool:
    """Whether an input is the same throughout a batch."""
    return not batch_rank or all(variable.type.broadcastable[:batch_rank])


def indexing(core: Any, node: Any, batch_rank: int) -> Callable[..., Any] | None:
    """Return the function of `core` behind `batch_rank` leading axes, if it is one of these."""
    kind, dtype = type(core).__name__, getattr(node.outputs[0], "dtype", None)
    if kind in _PICKS or kind in _PLACES:
        return _by_index(core, node, batch_rank)
    if kind == "MakeVector":
        return partial(_stack, dtype) if batch_rank else partial(_vector, dtype)
    if kind != "Join":
        return None
    if hasattr(core, "axis"):  # otherwise it is the first input
        return partial(_join, batch_rank, dtype, np.asarray(core.axis))
    return partial(_join, batch_rank, dtype) if is_shared(node.inputs[0], batch_rank) else None


def _by_index(core: Any, node: Any, batch_rank: int) -> Callable[..., Any] | None:
    is_pick = type(core).__name__ in _PICKS
    inputs = node.inputs[1 if is_pick else 2 :]
    pattern = tuple(getattr(core, "idx_list", range(len(inputs))))
    if not all(is_shared(each, batch_rank) for each in inputs):
        is_plain = not any(isinstance(entry, slice) for entry in pattern)
        is_plain = is_plain and all(each.dtype != "bool" for each in inputs)
        return partial(_pick_by_row, batch_rank) if is_pick and is_plain else None
    index = partial(_index, pattern, batch_rank)
    if all(isinstance(each, Constant) for each in inputs):
        index = partial(_first, fixed := index(*(each.data for each in inputs)))
        if is_pick and not batch_rank:
            return partial(_apply_to_first, itemgetter(fixed))
    if is_pick:
        return partial(_pick, index, batch_rank)
    is_repeated = "Advanced" in type(core).__name__ and not getattr(core, "ignore_duplicates", 0)
    write = _set if core.set_instead_of_inc else np.add.at if is_repeated else _add
    return partial(_place, write, index, batch_rank)


def _first(value: Any, *_: Any) -> Any:
    return value


def _apply_to_first(function: Callable[[Array], Array], array: Array, *_: Any) -> Array:
    return function(array)


def _index(pattern: Sequence[Any], batch_rank: int, *inputs: Any) -> tuple[Any, ...]:
    """NumPy's index. Each entry of `pattern`, and each part of a slice there, takes an input."""
    values = (each[(0,) * batch_rank] if batch_rank else each for each in inputs)

    def filled(entry: Any) -> Any:
        if isinstance(entry, slice):
            return slice(filled(entry.start), filled(entry.stop), filled(entry.step))
        value = None if entry is None else next(values)
        return value[()] if isinstance(value, np.ndarray) else value

    return (*map(filled, pattern), ...)


def _rolled(array: Array, count: int) -> Array:
    """A view with the first `count` axes last, or if it is negative the last ones first."""
    axes = tuple(range(array.ndim))
    return array.transpose(axes[count:] + axes[:count])


def _pick(index: Callable[..., Any], batch_rank: int, array: Array, *inputs: Any) -> Array:
    """The batch axes go last meanwhile, where no kind of index moves them."""
    return _rolled(_rolled(array, batch_rank)[index(*inputs)], -batch_rank)


def _pick_by_row(batch_rank: int, array: Array, *places: Array) -> Array:
    """With arrays of integers that differ through the batch."""
    rank = max(each.ndim for each in places)
    rows = np.indices(array.shape[:batch_rank] + (1,) * (rank - batch_rank), sparse=True)
    padded = (np.expand_dims(a, tuple(range(batch_rank, batch_rank + rank - a.ndim))) for a in places)
    return array[(*rows[:batch_rank], *padded)]


def _set(array: Array, index: Any, values: Array) -> None:
    array[index] = values


def _add(array: Array, index: Any, values: Array) -> None:
    array[index] += values


def _place(
    write: Callable[..., None],
    index: Callable[..., Any],
    batch_rank: int,
    array: Array,
    values: Array,
    *inputs: Any,
) -> Array:
    if not batch_rank:
        write(result := np.array(array), index(*inputs), values)
        return result
    batch = np.broadcast_shapes(array.shape[:batch_rank], values.shape[:batch_rank])
    result = np.empty(batch + array.shape[batch_rank:], array.dtype)
    result[...] = array
    write(_rolled(result, batch_rank), index(*inputs), _rolled(values, batch_rank))
    return result


def _vector(dtype: str, *entries: Array) -> Array:
    return np.array(entries, dtype)


def _stack(dtype: str, *entries: Array) -> Array:
    return np.stack(np.broadcast_arrays(*entries), axis=-1, dtype=dtype)


def _join(batch_rank: int, dtype: str, axis: Array, *parts: Array) -> Array:
    if len(shapes := {each.shape[:batch_rank] for each in parts}) > 1:
        batch = np.broadcast_shapes(*shapes)
        parts = tuple(np.broadcast_to(each, batch + each.shape[batch_rank:]) for each in parts)
    place = axis.item()
    return np.concatenate(parts, place if place < 0 else place + batch_rank, dtype=dtype)
