"""NumPy calls that pick, place, join and reshape entries, behind any leading batch axes."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from pytensor.graph import Constant

from marglik.common.arrays import Array

_PICKS = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
_PLACES = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
#: A function, and the places of the inputs that it takes without batch axes: indices and shapes.
Arrangement = tuple[Callable[..., Any], Sequence[int]]


def arrangement(core: Any, node: Any, batch_rank: int) -> Arrangement | None:
    """Return the function of `core` behind `batch_rank` leading axes, if it is one of these."""
    kind, count = type(core).__name__, len(node.inputs)
    dtype, has_axis = getattr(node.outputs[0], "dtype", None), hasattr(core, "axis")
    if kind in _PICKS or kind in _PLACES:
        first = 1 if kind in _PICKS else 2
        return _by_index(core, node.inputs[first:], batch_rank), range(first, count)
    # Before PyTensor 3, the axis of these two is an input.
    if kind == "Join":
        join = partial(_join, batch_rank, dtype)
        return (partial(join, core.axis), ()) if has_axis else (join, (0,))
    if kind == "Split" and len(node.outputs) > 1:
        return partial(_split, batch_rank, core.axis if has_axis else None), range(1, count)
    if kind == "AllocDiag":
        axes = core.axis1 + batch_rank, core.axis2 + batch_rank
        return partial(_on_diagonal, core.offset, axes), ()
    if kind == "ExtractDiag" and not batch_rank:
        return partial(np.diagonal, offset=core.offset, axis1=core.axis1, axis2=core.axis2), ()
    if kind == "Shape_i":
        return partial(_length, batch_rank, core.i), ()
    simple: dict[str, Arrangement] = {
        "MakeVector": (partial(_stack if batch_rank else _vector, dtype), ()),
        "Alloc": (partial(_filled, batch_rank), range(1, count)),
        "Reshape": (partial(_reshaped, batch_rank), (1,)),
        "ARange": (partial(_range, batch_rank, dtype), range(count)),
        "Tri": (partial(_triangle, batch_rank, dtype), range(count)),
    }
    return simple.get(kind)


def picking_by_row(core: Any, node: Any, batch_rank: int) -> Callable[..., Any] | None:
    """Return the function of a pick by arrays of integers that differ through a batch."""
    has_slice = any(isinstance(entry, slice) for entry in getattr(core, "idx_list", ()))
    if type(core).__name__ not in _PICKS or has_slice:
        return None
    is_masked = any(each.dtype == "bool" for each in node.inputs[1:])
    return None if is_masked else partial(_pick_by_row, batch_rank)


def _by_index(core: Any, inputs: Sequence[Any], batch_rank: int) -> Callable[..., Any]:
    kind = type(core).__name__
    index = partial(_index, tuple(getattr(core, "idx_list", range(len(inputs)))))
    if not batch_rank and all(isinstance(each, Constant) for each in inputs):
        index = partial(_first, fixed := index(*(each.data for each in inputs)))
        if kind in _PICKS:
            return partial(_apply_to_first, itemgetter(fixed))
    if kind in _PICKS:
        return partial(_pick, index, batch_rank)
    is_repeated = kind != "IncSubtensor" and not getattr(core, "ignore_duplicates", False)
    write: Any = _set if core.set_instead_of_inc else np.add.at if is_repeated else _add
    return partial(_place, write, index, batch_rank)


def _first(value: Any, *_: Any) -> Any:
    return value


def _apply_to_first(function: Callable[[Array], Array], array: Array, *_: Any) -> Array:
    return function(array)


def _index(pattern: Sequence[Any], *inputs: Any) -> tuple[Any, ...]:
    """NumPy's index. Each entry of `pattern`, and each part of a slice there, takes an input."""
    values = iter(inputs)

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
    rank = max(each.ndim for each in places)
    rows = np.indices(array.shape[:batch_rank] + (1,) * (rank - batch_rank), sparse=True)
    return array[(*rows[:batch_rank], *(_padded(each, batch_rank, rank) for each in places))]


def _padded(array: Array, batch_rank: int, rank: int) -> Array:
    """With new axes behind the batch's, up to this rank."""
    return array[(slice(None),) * batch_rank + (None,) * (rank - array.ndim)]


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


def _vector(dtype: str | None, *entries: Array) -> Array:
    return np.array(entries, dtype)


def _stack(dtype: str | None, *entries: Array) -> Array:
    return np.stack(np.broadcast_arrays(*entries), axis=-1, dtype=dtype)


def _behind(batch_rank: int, axis: Any) -> int:
    return int(axis) + (batch_rank if axis >= 0 else 0)


def _join(batch_rank: int, dtype: str | None, axis: Any, *parts: Array) -> Array:
    if batch_rank and len(shapes := {each.shape[:batch_rank] for each in parts}) > 1:
        batch = np.broadcast_shapes(*shapes)
        parts = tuple(np.broadcast_to(each, batch + each.shape[batch_rank:]) for each in parts)
    return np.concatenate(parts, _behind(batch_rank, axis), dtype=dtype)


def _split(batch_rank: int, axis: int | None, array: Array, *inputs: Array) -> list[Array]:
    place, lengths = _behind(batch_rank, inputs[0] if axis is None else axis), inputs[-1].tolist()
    if min(lengths) < 0 or sum(lengths) != array.shape[place]:
        raise ValueError(f"An axis of {array.shape[place]} cannot be split into {lengths}.")
    before, ends = (slice(None),) * (place % array.ndim), accumulate(lengths, initial=0)
    return [array[(*before, slice(low, high))] for low, high in pairwise(ends)]


def _on_diagonal(offset: int, axes: tuple[int, int], entries: Array) -> Array:
    places = np.arange(entries.shape[-1])
    matrices = np.zeros(entries.shape[:-1] + (len(places) + abs(offset),) * 2, entries.dtype)
    matrices[..., places + max(0, -offset), places + max(0, offset)] = entries
    return np.moveaxis(matrices, (-2, -1), axes)


def _length(batch_rank: int, axis: int, array: Array) -> Array:
    return np.full(array.shape[:batch_rank], array.shape[batch_rank + axis], np.int64)


def _filled(batch_rank: int, value: Array, *lengths: Array) -> Array:
    result = np.empty((*value.shape[:batch_rank], *lengths), value.dtype)
    result[...] = _padded(value, batch_rank, result.ndim) if batch_rank else value
    return result


def _reshaped(batch_rank: int, array: Array, shape: Array) -> Array:
    return array.reshape((*array.shape[:batch_rank], *shape.tolist()))


def _range(batch_rank: int, dtype: str | None, *ends_and_step: Array) -> Array:
    start, stop, step = (each.item() for each in ends_and_step)
    return np.arange(start, stop, step, dtype=dtype)[(None,) * batch_rank]


def _triangle(batch_rank: int, dtype: Any, rows: Any, columns: Any, offset: Any) -> Array:
    return np.tri(int(rows), int(columns), int(offset), dtype)[(None,) * batch_rank]
