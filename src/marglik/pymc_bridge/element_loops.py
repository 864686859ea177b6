"""Running a `ScalarLoop` for all elements at once. The gradients of many CDFs are such series."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.scalar.loop import ScalarLoop
from pytensor.tensor.elemwise import Elemwise

from marglik.common.arrays import Array


def element_loop(node: Any, build: Callable[..., Any]) -> Callable[..., Any] | None:
    """Return the function of such a node. `build` makes a program of inputs and outputs."""
    loop = getattr(node.op, "scalar_op", None)
    if not isinstance(loop, ScalarLoop):
        return None
    vectors = {each: pt.vector(dtype=each.dtype) for each in loop.fgraph.inputs}

    def vector(scalar: Any) -> Any:
        return (
            vectors[scalar] if scalar in vectors else pt.constant([scalar.data], dtype=scalar.dtype)
        )

    for step in loop.fgraph.toposort():
        results = Elemwise(step.op).make_node(*map(vector, step.inputs)).outputs
        vectors.update(zip(step.outputs, results, strict=True))
    program = build([*map(vector, loop.fgraph.inputs)], [*map(vector, loop.fgraph.outputs)])
    return partial(_run, program.run, len(node.outputs) - loop.is_while, loop.is_while)


def _run(step: Callable[..., Any], states: int, stops: bool, *arrays: Array) -> Any:
    """The last states and, if the loop `stops` on a condition, whether that was met.

    The arrays are each element's most steps, its first states, and its constants.
    """
    shape = np.broadcast_shapes(*(each.shape for each in arrays))
    left, *values = (np.broadcast_to(each, shape).flatten() for each in arrays)
    results = [*(each.copy() for each in values[:states]), np.zeros(len(left), bool)]
    going = np.flatnonzero(left > 0)
    left, values = left[going], [each[going] for each in values]
    while len(going):
        found = [a if a.shape == going.shape else np.full(going.shape, a) for a in step(*values)]
        left, values[:states] = left - 1, found[:states]
        ends = (left == 0) | found[-1] if stops else left == 0
        if ends.any():
            for result, each in zip(results, found, strict=False):
                result[going[ends]] = each[ends]
            going, left, *values = (each[~ends] for each in (going, left, *values))
    outputs = [each.reshape(shape) for each in results[: states + stops]]
    return outputs[0] if len(outputs) == 1 else outputs
