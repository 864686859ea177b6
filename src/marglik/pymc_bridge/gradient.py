"""The log density of an imported model with its gradient, by PyTensor's differentiation."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.model.targets.abilities import Origin
from marglik.pymc_bridge.compiled import Compiled, loops_of
from marglik.pymc_bridge.fallbacks import CheckFailed
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.graphs import Graphs, flatten
from marglik.pymc_bridge.interpreter import BAD_POINT, BatchProgram, Program, replaced

# Speed: from this many observations, a sampler's run wins back the time of compiling.
_WORTH_COMPILING = 50_000
# Speed: passes over the largest array in one call, and the interpreter's overhead in elements.
_PASSES, _OVERHEAD = 10, 40_000
# Speed: a batch of gradients is quicker than a loop from this many rows, on arrays up to this long.
# With a scan, whose steps cost the same for one row as for many, it always is.
_FEWEST_ROWS, _LONGEST_BATCHED = 8, 500
# Correctness: the step along which a gradient is checked, and the share by which it may differ.
_STEP, _TOLERANCE = 1e-5, 1e-2
# Speed: probes of the prior's curvature, and their step. A reach need only be roughly right.
_PROBES, _CURVATURE_STEP = 3, 1e-4


class Gradient:
    """ln of prior times likelihood at one flat vector, and its gradient.

    The likelihood may be tempered by an inverse temperature, which tells its curvature from the
    prior's.
    """

    def __init__(self, graphs: Graphs, log_prior: Any, log_likelihood: Any) -> None:
        self._pieces = list(zip(graphs.slices, graphs.shapes.values(), strict=True))
        has_loop = bool(loops_of([log_prior, log_likelihood]))
        self._is_long = graphs.size >= _WORTH_COMPILING or has_loop
        self._fewest_rows = 2 if has_loop else _FEWEST_ROWS
        self._is_batchable = (
            graphs.size <= _LONGEST_BATCHED and not graphs.evaluator.compiled_because
        )
        self._trial, self._fallbacks = graphs.trial, graphs.fallbacks
        inverse_temperature = pt.scalar(dtype="float64")
        # The gradient of a form that is not stable stays so, whatever is done to it afterwards.
        (total,) = replaced([log_prior + inverse_temperature * log_likelihood], {})
        gradients = pytensor.grad(total, graphs.parts, disconnected_inputs="ignore")
        self._graph = [*graphs.parts, inverse_temperature], replaced([total, *gradients], {})
        self._program: Program | Compiled = (
            Compiled(*self._graph, self._fallbacks)
            if graphs.evaluator.compiled_because
            else Program(*self._graph)
        )
        self.work = _PASSES * max(graphs.size, self._largest_array()) + _OVERHEAD

    def _largest_array(self) -> int:
        """A covariance is far larger than the data."""
        if isinstance(self._program, Compiled):
            return 0
        return self._program.cost(*(each[0] for each in self._arguments(self._trial, 1.0))).largest

    def __call__(self, values: Array, inverse_temperature: float = 1.0) -> tuple[float, Array]:
        tally.count(1)
        parts = [values[rows].reshape(shape) for rows, shape in self._pieces]
        try:
            total, *gradients = self._program(*parts, np.array(inverse_temperature, dtype=float))
        except BAD_POINT:
            return -np.inf, np.zeros(len(values))
        return float(total) if total < np.inf else -np.inf, np.concatenate(gradients, axis=None)

    @cached_property
    def _batched(self) -> BatchProgram:
        inputs, (_, *gradients) = self._graph
        return BatchProgram(inputs, gradients, self._arguments(self._trial, 1.0), self._fallbacks)

    def _arguments(self, rows: Array, inverse_temperature: float) -> list[Array]:
        parts = [rows[:, at].reshape(len(rows), *shape) for at, shape in self._pieces]
        return [*parts, np.full(len(rows), inverse_temperature)]

    def of_rows(self, rows: Array, inverse_temperature: float = 1.0) -> Array:
        if len(rows) >= self._fewest_rows and self._is_batchable and self._batched.batched:
            tally.count(len(rows))
            return flatten(self._batched(*self._arguments(rows, inverse_temperature)))
        return np.array([self(row, inverse_temperature)[1] for row in rows])

    def for_many_calls(self) -> "Gradient":
        """The same, compiled if tens of thousands of calls would repay that."""
        if isinstance(self._program, Compiled) or not self._is_long:
            return self
        compiled = copy(self)
        compiled._program = Compiled(*self._graph, self._fallbacks)
        return compiled

    def holds_at(self, rows: Sequence[Array]) -> bool:
        """Whether it gives the gradient of its own value at any of these. One may lie at a kink."""
        for row in rows:
            value, gradient = self(row)
            move = _STEP * np.sign(gradient) * np.maximum(np.abs(row), 1.0)
            change = (self(row + move)[0] - self(row - move)[0]) / 2
            if abs(change - gradient @ move) <= _TOLERANCE * abs(change) + 1e-12 * abs(value):
                return True
        return False


def gradient_of(graphs: Graphs, log_prior: Any, log_likelihood: Any) -> Gradient:
    """The density with its checked gradient. It raises if an operation has none, or a wrong one."""
    with interpreted(), np.errstate(all="ignore"):
        gradient = Gradient(graphs, log_prior, log_likelihood)
        if not gradient.holds_at(list(graphs.trial[::2])):
            raise CheckFailed("PyTensor's gradient disagrees with finite differences")
    return gradient


def origin_of(
    graphs: Graphs, gradient: Gradient, start: Array, widest: Array | float = np.inf
) -> Origin:
    """Each coordinate's reach is its prior's width there, from the prior's own curvature."""
    is_transformed = np.repeat(
        [each is not None for each in graphs.snapshot.transforms.values()],
        [rows.stop - rows.start for rows in graphs.slices],
    )
    curvature, here = np.zeros(len(start)), gradient(start, 0.0)[1]
    # Random signs, since a random walk has no curvature when all its entries move together.
    for signs in np.random.default_rng(0).choice([-1, 1], (_PROBES, len(start))):
        for rows in graphs.slices:
            moved = start.copy()
            moved[rows] += _CURVATURE_STEP * signs[rows] * np.maximum(np.abs(start[rows]), 1.0)
            change = (gradient(moved, 0.0)[1] - here)[rows]
            curvature[rows] = np.fmax(curvature[rows], np.abs(change / (moved - start)[rows]))
    with np.errstate(divide="ignore"):
        reach = np.minimum(1 / np.sqrt(curvature), np.where(is_transformed, 1.0, widest))
    return Origin(start, np.where((reach > 0) & (reach < np.inf), reach, 1.0), is_transformed)
