"""A NumPy log density of one vector, as a PyTensor operation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from marglik.common.arrays import Array


class BlackBox(Op):
    """Outputs the value and the gradient that `function` returns; the value is differentiable."""

    def __init__(self, function: Callable[[Array], tuple[float, Array]]) -> None:
        self.function = function

    def make_node(self, point: Any) -> Any:
        point = pt.as_tensor_variable(point)
        return Apply(self, [point], [pt.dscalar(), point.type()])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        value, gradient = self.function(np.array(inputs[0], dtype=float))
        outputs[0][0], outputs[1][0] = np.asarray(value), gradient

    def L_op(self, inputs: list[Any], outputs: list[Any], output_gradients: list[Any]) -> list[Any]:
        return [output_gradients[0] * outputs[1]]

    pullback = L_op  # its name from PyTensor 3
