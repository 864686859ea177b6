"""PyTensor's own evaluation of a graph: compiled where that pays, and as a check on ours."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import ancestors
from pytensor.scan.op import Scan

from marglik.common.arrays import Array
from marglik.common.isolation import EXCLUSIVE
from marglik.pymc_bridge.fallbacks import Fallbacks
from marglik.pymc_bridge.flags import USUAL, interpreted

# Speed: Numba runs a scan's steps 30 times as fast as the C backend. Either may be lacking.
_MODES = ("NUMBA", USUAL["mode"])


class Compiled:
    """Called as a `Program` is. It is compiled on first use, and again in each worker."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], fallbacks: Fallbacks) -> None:
        self._inputs, self._outputs, self._fallbacks = list(inputs), list(outputs), fallbacks

    def __getstate__(self) -> dict[str, Any]:
        return {"_inputs": self._inputs, "_outputs": self._outputs, "_fallbacks": self._fallbacks}

    @cached_property
    def _function(self) -> Any:
        options = {"on_unused_input": "ignore", "trust_input": True}
        build = partial(pytensor.function, self._inputs, self._outputs, **options)
        for mode in _MODES:
            flags = pytensor.config.change_flags(cxx=USUAL["cxx"])
            given_up = f"PyTensor's mode {mode} could not compile the model, so a slower one ran it"
            with interpreted(), flags, self._fallbacks.noting(given_up):
                function = build(mode=mode)
                function(*(np.zeros(each.type.shape) for each in self._inputs))
                return function
        with interpreted():
            return build()

    def __call__(self, *arrays: Array) -> list[Array]:
        with EXCLUSIVE, np.errstate(all="ignore"):  # all calls share the function's storage
            return self._function(*(np.array(each, dtype=float) for each in arrays))


def loops_of(outputs: Sequence[Any]) -> list[Any]:
    """Return every `scan` in a graph, with those that are batched or inside other operations."""
    found = []
    for node in {each.owner for each in ancestors(outputs) if each.owner}:
        op = getattr(node.op, "core_op", node.op)
        if isinstance(op, Scan | OpFromGraph):
            found += [op] * isinstance(op, Scan) + loops_of(op.fgraph.outputs)
    return found
