"""An imported model's density as PyMC itself evaluates it: the check on ours, and its fallback.

PyTensor runs the graph that PyMC built, one point at a time. A summed variable is given each of its
values in turn. Neither marglik's interpreter nor its batches have a part in it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from marglik.common.arrays import Array, log_sum_exp
from marglik.pymc_bridge.compiled import Compiled, loops_of
from marglik.pymc_bridge.fallbacks import Fallbacks
from marglik.pymc_bridge.flags import AS_WRITTEN, interpreted
from marglik.pymc_bridge.internals import with_failed_checks_as_zero
from marglik.pymc_bridge.interpreter import BAD_POINT

# Speed: the points of one check, on a small model. Uncompiled, each takes a few milliseconds.
_POINTS = 24
# Speed: there are fewer on long data, where a call costs as much again at this many elements, and a
# loop counts as this many calls. There are never fewer than the last.
_LONG, _LOOP, _FEWEST = 10_000, 4, 3


class PymcEvaluation:
    """From rows of unconstrained values to each free variable's log prior, and ln L.

    `parts` are the symbols of the free variables, and `outputs` the graphs of those two results.
    `summed` is the symbol of a discrete variable, and its values.
    """

    def __init__(
        self,
        parts: Sequence[Any],
        outputs: Sequence[Any],
        summed: tuple[Any, Array | None],
        size: int,
        fallbacks: Fallbacks,
    ) -> None:
        symbol, value = summed[0], pt.tensor(dtype="float64", shape=())
        self._inputs, self._values = (
            [*parts, value],
            np.zeros(1) if summed[1] is None else summed[1],
        )
        self._outputs = clone_replace(list(outputs), {symbol: value.astype(symbol.dtype)})
        self._fallbacks = fallbacks
        calls = len(self._values) * (_LOOP if loops_of(outputs) else 1) + size // _LONG
        #: At how many points a check is quick.
        self.points = max(_POINTS // calls, _FEWEST)

    def __getstate__(self) -> dict[str, Any]:
        return {key: each for key, each in vars(self).items() if key != "_uncompiled"}

    @cached_property
    def _uncompiled(self) -> Callable[..., list[Array]]:
        outputs = with_failed_checks_as_zero(self._outputs)
        return pytensor.function(self._inputs, outputs, AS_WRITTEN, on_unused_input="ignore")

    @cached_property
    def _compiled(self) -> Compiled:
        with interpreted():
            outputs = with_failed_checks_as_zero(self._outputs)
        return Compiled(self._inputs, outputs, self._fallbacks)

    def uncompiled(self, rows: Array) -> tuple[Array, Array]:
        """Return the results at once, but without the stable forms that compiling brings."""
        with interpreted():
            return self._at(self._uncompiled, rows)

    def compiled(self, rows: Array) -> tuple[Array, Array]:
        """Return the results as `pm.sample` has them. The first call takes seconds."""
        return self._at(self._compiled, rows)

    def _at(self, function: Callable[..., list[Array]], rows: Array) -> tuple[Array, Array]:
        shapes = [part.type.shape for part in self._inputs[:-1]]
        ends = np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1]
        priors = np.full((len(rows), len(shapes)), -np.inf)
        by_value = np.full((len(rows), len(self._values)), -np.inf)
        with np.errstate(all="ignore"):
            for at, row in enumerate(rows):
                parts = list(map(np.reshape, np.split(row, ends), shapes))
                for place, value in enumerate(self._values):
                    try:
                        priors[at], by_value[at, place] = function(*parts, np.array(float(value)))
                    except BAD_POINT:
                        continue
            return priors, log_sum_exp(np.where(by_value < np.inf, by_value, -np.inf), 1)
