"""Running the steps of a `scan`, each for a whole batch of points at once."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import numpy as np
from pytensor.graph import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor import TensorType

from marglik.common.arrays import Array

# Speed: along a last axis up to this short, NumPy's inner loop costs more to start than to run.
_SHORT = 8


def is_plain_loop(op: Any) -> bool:
    """Whether it is a `scan` of arrays alone, with no `until` and no updates."""
    if not isinstance(op, Scan) or op.info.as_while:
        return False
    info, variables = op.info, (*op.fgraph.inputs, *op.fgraph.outputs)
    traced = info.n_mit_mot_outs + info.n_mit_sot + info.n_sit_sot + info.n_nit_sot
    is_arrays = all(isinstance(each.type, TensorType) for each in variables)
    return is_arrays and traced == len(op.fgraph.outputs)


class Layout:
    """Where a scan's step reads and writes.

    Its arguments are the number of steps, the sequences, a history for each state, the length of
    each further output, and the constants. A step takes an entry of each sequence, entries of the
    histories, and the constants. `varies` says which arguments have a batch axis.
    """

    def __init__(self, op: Any, varies: Sequence[bool]) -> None:
        info = op.info
        self.first_state = 1 + info.n_seqs
        self.first_length = self.first_state + len(info.tap_array)
        self.first_constant = self.first_length + info.n_nit_sot
        #: A gradient's states come first, and are added to in several places at each step.
        self.rewritten = info.n_mit_mot
        #: For each state, the entries that precede the first step.
        self.depths = [-min(taps) for taps in info.tap_array]
        written = [*info.mit_mot_out_slices, *[(0,)] * (len(self.depths) - self.rewritten)]
        #: The state, and the offset from the step's number, of each entry read or written.
        self.reads, self.writes = self._offsets(info.tap_array), self._offsets(written)
        #: The rank and type of each further output of one step at one point.
        self.further = [(each.ndim, each.dtype) for each in op.fgraph.outputs[len(self.writes) :]]
        self.varies = list(varies)
        while self._spread(op.fgraph):
            pass

    def _offsets(self, taps: Sequence[Sequence[int]]) -> list[tuple[int, int]]:
        return [(at, self.depths[at] + tap) for at, each in enumerate(taps) for tap in each]

    @property
    def step_varies(self) -> list[bool]:
        """Which inputs of a step have a batch axis."""
        states = [self.varies[self.first_state + state] for state, _ in self.reads]
        return [*self.varies[1 : self.first_state], *states, *self.varies[self.first_constant :]]

    def _spread(self, step: Any) -> bool:
        """Give a batch axis to each state that is computed from one. Return whether any was new."""
        varying = {v for v, varies in zip(step.inputs, self.step_varies, strict=True) if varies}
        before = list(self.varies)
        for (state, _), output in zip(self.writes, step.outputs, strict=False):
            self.varies[self.first_state + state] |= not varying.isdisjoint(ancestors([output]))
        return before != self.varies


def run_loop(layout: Layout, step: Callable[..., list[Array]], *arguments: Array) -> list[Array]:
    """Return the history of each output. The batch axis, where there is one, is the first."""
    arguments = tuple(
        _batch_innermost(a) if varies else a
        for a, varies in zip(arguments, layout.varies, strict=True)
    )
    count, pairs = _common(arguments[0]), list(zip(arguments, layout.varies, strict=True))
    by_step = [a.swapaxes(0, 1) if varies else a for a, varies in pairs[1 : layout.first_length]]
    sequences, given = by_step[: layout.first_state - 1], by_step[layout.first_state - 1 :]
    if count < 0 or any(len(each) < count for each in sequences):
        raise ValueError(f"A scan cannot take {count} steps along its sequences.")
    histories = [_with_room(each, n + count) for each, n in zip(given, layout.depths, strict=True)]
    further = _steps(layout, step, count, sequences, histories, arguments[layout.first_constant :])
    results = []
    for state, history in enumerate(histories):
        if state >= layout.rewritten:
            history = _fitted(history[: layout.depths[state] + count], len(given[state]))
        results.append(
            history.swapaxes(0, 1) if layout.varies[layout.first_state + state] else history
        )
    lengths = arguments[layout.first_length : layout.first_constant]
    for entries, (rank, dtype), length in zip(further, layout.further, lengths, strict=True):
        history = np.array(entries, dtype) if count else np.empty((0,) * (rank + 1), dtype)
        history = _fitted(history, _common(length))
        results.append(history.swapaxes(0, 1) if history.ndim > rank + 1 else history)
    return results


def _batch_innermost(array: Array) -> Array:
    """The same values, laid out so that NumPy's inner loop runs along the batch."""
    is_short = array.ndim <= 2 or array.shape[-1] <= min(len(array), _SHORT)
    return np.moveaxis(np.moveaxis(array, 0, -1).copy(), -1, 0) if is_short else array


def _common(lengths: Array) -> int:
    if lengths.min() != lengths.max():
        raise ValueError("The rows of a batch take different numbers of steps.")
    return int(lengths.max())


def _steps(
    layout: Layout,
    step: Callable[..., list[Array]],
    count: int,
    sequences: list[Array],
    histories: list[Array],
    constants: Sequence[Array],
) -> list[list[Array]]:
    """Fill the histories in. Return each further output's entries."""
    reads = [(each, 0) for each in sequences] + [(histories[s], at) for s, at in layout.reads]
    writes = [(histories[state], at) for state, at in layout.writes]
    further: list[list[Array]] = [[] for _ in layout.further]
    for now in range(count):
        entries = [array[now + offset] for array, offset in reads]
        if layout.rewritten:  # a result may be a view of an entry that is about to change
            entries = [each.copy() for each in entries]
        found = step(*entries, *constants)
        for (array, offset), value in zip(writes, found, strict=False):
            array[now + offset] = value
        for kept, value in zip(further, islice(found, len(writes), None), strict=True):
            kept.append(value)
    return further


def _with_room(history: Array, length: int) -> Array:
    """A copy with at least this many entries, the new ones zero."""
    longer = np.zeros_like(history, shape=(max(length, len(history)), *history.shape[1:]))
    longer[: len(history)] = history
    return longer


def _fitted(history: Array, length: int) -> Array:
    """The last entries, or all of them and then zeros, as PyTensor fills its storage."""
    excess = len(history) - length
    return history[excess:] if excess >= 0 else _with_room(history, length)
