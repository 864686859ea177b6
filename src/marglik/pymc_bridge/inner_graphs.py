"""Operations that hold a graph of their own, which is run once for a whole batch."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply
from pytensor.tensor import TensorType

from marglik.common.arrays import Array
from marglik.pymc_bridge.loops import Layout, is_plain_loop, run_loop
from marglik.pymc_bridge.operations import core_of


class InnerGraph:
    """A `scan` or an `OpFromGraph`. Its batch axes, if it has any, become one while it runs.

    `varies` says which arguments have that axis, and a `layout` makes `program` a loop's step.
    """

    def __init__(self, node: Any, program: Any, varies: list[bool], layout: Layout | None) -> None:
        self.program, self._varies, self._layout = program, varies, layout
        self._batch_rank = core_of(node)[1]
        self._ranks = [each.ndim - self._batch_rank for each in node.outputs]

    def __call__(self, *arrays: Array) -> Any:
        return self.run(self.program.run, *arrays)

    def run(self, program: Callable[..., list[Array]], *arrays: Array) -> Any:
        """Return the output, or a list of several, with `program` for the inner graph."""
        rank = self._batch_rank
        if rank:
            batch = np.broadcast_shapes(*(each.shape[:rank] for each in arrays))
            pairs = zip(arrays, self._varies, strict=True)
            arrays = tuple(_flat(a, batch) if varies else a[(0,) * rank] for a, varies in pairs)
        found = run_loop(self._layout, program, *arrays) if self._layout else program(*arrays)
        if rank:
            found = [_unflat(a, batch, n) for a, n in zip(found, self._ranks, strict=True)]
        return found[0] if len(found) == 1 else found


def _flat(array: Array, batch: tuple[int, ...]) -> Array:
    core = array.shape[len(batch) :]
    return np.broadcast_to(array, batch + core).reshape(prod(batch), *core)


def _unflat(array: Array, batch: tuple[int, ...], rank: int) -> Array:
    core = array.shape[array.ndim - rank :]
    return np.broadcast_to(array, (prod(batch), *core)).reshape(batch + core)


def inner_graph(node: Any, build: Callable[..., Any]) -> InnerGraph | None:
    """Return the function of a node that holds a graph, if it is of a kind that is run here.

    `build` makes a program of inputs, outputs, and which of the inputs have a batch axis.
    """
    core, batch_rank = core_of(node)
    if not (is_plain_loop(core) or _is_plain_graph(core)):
        return None
    varies = [not all(each.type.broadcastable[:batch_rank]) for each in node.inputs]
    if isinstance(core, OpFromGraph):
        return InnerGraph(node, build(*_copied(core.fgraph), varies), varies, None)
    layout = Layout(core, varies)
    return InnerGraph(node, build(*_copied(core.fgraph), layout.step_varies), layout.varies, layout)


def _is_plain_graph(op: Any) -> bool:
    """Whether it is nothing but its graph, and that is one of arrays."""
    if not isinstance(op, OpFromGraph) or type(op).perform is not OpFromGraph.perform:
        return False
    return all(isinstance(v.type, TensorType) for v in (*op.fgraph.inputs, *op.fgraph.outputs))


def _copied(graph: Any) -> tuple[Sequence[Any], Sequence[Any]]:
    """Inputs and outputs of a copy. PyTensor 3 freezes inner graphs, which then do not clone."""
    copies = {each: each.type() for each in graph.inputs}
    for node in graph.toposort():
        inputs = [copies.get(each, each) for each in node.inputs]
        copy = Apply(node.op, inputs, [each.type() for each in node.outputs])
        copies.update(zip(node.outputs, copy.outputs, strict=True))
    return [copies[v] for v in graph.inputs], [copies.get(v, v) for v in graph.outputs]
