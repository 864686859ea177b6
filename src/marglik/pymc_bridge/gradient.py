"""The log density of an imported model with its gradient, by PyTensor's differentiation."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.model.targets.abilities import Origin
from marglik.pymc_bridge.compiled import Compiled
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.graphs import Graphs, flatten
from marglik.pymc_bridge.interpreter import BatchProgram, Program, replaced

# Speed: from this many observations, a sampler's run wins back the time of compiling.
_WORTH_COMPILING = 50_000
# Speed: passes over the largest array in one call, and the interpreter's overhead in elements.
_PASSES, _OVERHEAD = 10, 40_000
# Speed: a batch of gradients is quicker than a loop from this many rows, on arrays up to this long.
_FEWEST_ROWS, _LONGEST_BATCHED = 8, 500
# Correctness: the step along which a gradient is checked, and the share by which it may differ.
_STEP, _TOLERANCE = 1e-5, 1e-2
# Speed: probes of the prior's curvature, and their step. A reach need only be roughly right.
_PROBES, _BEND_STEP = 3, 1e-4


class Gradient:
    """ln of prior times likelihood at one flat vector, and its gradient.

    The likelihood may be raised to a power, which tells its curvature from the prior's.
    """

    def __init__(self, graphs: Graphs, log_prior: Any, log_likelihood: Any) -> None:
        self._pieces = list(zip(graphs.slices, graphs.shapes.values(), strict=True))
        self._is_long = graphs.size >= _WORTH_COMPILING
        self._is_batchable = graphs.size <= _LONGEST_BATCHED and not graphs.compiled_because
        self._trial = graphs.trial
        self.work = _PASSES * graphs.size + _OVERHEAD
        inverse_temperature = pt.scalar(dtype="float64")
        # The gradient of a form that is not stable stays so, whatever is done to it afterwards.
        (total,) = replaced([log_prior + inverse_temperature * log_likelihood], {})
        slopes = pytensor.grad(total, graphs.parts, disconnected_inputs="ignore")
        self._graph = [*graphs.parts, inverse_temperature], replaced([total, *slopes], {})
        self._program: Program | Compiled = (
            Compiled(*self._graph) if graphs.compiled_because else Program(*self._graph)
        )

    def __call__(self, values: Array, inverse_temperature: float = 1.0) -> tuple[float, Array]:
        tally.count(1)
        parts = [values[rows].reshape(shape) for rows, shape in self._pieces]
        try:
            total, *slopes = self._program(*parts, np.array(inverse_temperature, dtype=float))
        except (np.linalg.LinAlgError, ValueError):  # a covariance that overflowed, or is singular
            return -np.inf, np.zeros(len(values))
        return float(total) if total < np.inf else -np.inf, np.concatenate(slopes, axis=None)

    @cached_property
    def _batched(self) -> BatchProgram:
        inputs, (_, *slopes) = self._graph
        return BatchProgram(inputs, slopes, self._arguments(self._trial, 1.0))

    def _arguments(self, rows: Array, inverse_temperature: float) -> list[Array]:
        parts = [rows[:, at].reshape(len(rows), *shape) for at, shape in self._pieces]
        return [*parts, np.full(len(rows), inverse_temperature)]

    def of_rows(self, rows: Array, inverse_temperature: float = 1.0) -> Array:
        if len(rows) >= _FEWEST_ROWS and self._is_batchable and self._batched.batched:
            with suppress(np.linalg.LinAlgError, ValueError):
                tally.count(len(rows))
                return flatten(self._batched(*self._arguments(rows, inverse_temperature)))
        return np.array([self(row, inverse_temperature)[1] for row in rows])

    def for_many_calls(self) -> "Gradient":
        """The same, compiled if tens of thousands of calls would repay that."""
        if isinstance(self._program, Compiled) or not self._is_long:
            return self
        compiled = copy(self)
        compiled._program = Compiled(*self._graph)
        return compiled

    def holds_at(self, rows: Sequence[Array]) -> bool:
        """Whether it gives the slope of its own value at any of these. One may lie at a kink."""
        for row in rows:
            value, slope = self(row)
            move = _STEP * np.sign(slope) * np.maximum(np.abs(row), 1.0)
            change = (self(row + move)[0] - self(row - move)[0]) / 2
            if abs(change - slope @ move) <= _TOLERANCE * abs(change) + 1e-12 * abs(value):
                return True
        return False


def gradient_of(graphs: Graphs, log_prior: Any, log_likelihood: Any) -> Gradient | None:
    """None if an operation has no gradient, or a wrong one. Finite differences then take over."""
    try:
        with interpreted(), np.errstate(all="ignore"):
            gradient = Gradient(graphs, log_prior, log_likelihood)
            return gradient if gradient.holds_at(list(graphs.trial[::2])) else None
    except Exception:
        return None


def origin_of(
    graphs: Graphs, gradient: Gradient, start: Array, widest: Array | float = np.inf
) -> Origin:
    """Each coordinate's reach is its prior's width there, from the prior's own curvature."""
    is_transformed = np.repeat(
        [each is not None for each in graphs.snapshot.transforms.values()],
        [rows.stop - rows.start for rows in graphs.slices],
    )
    bend, here = np.zeros(len(start)), gradient(start, 0.0)[1]
    # Random signs, since a random walk does not bend when all its entries move together.
    for signs in np.random.default_rng(0).choice([-1, 1], (_PROBES, len(start))):
        for rows in graphs.slices:
            moved = start.copy()
            moved[rows] += _BEND_STEP * signs[rows] * np.maximum(np.abs(start[rows]), 1.0)
            change = (gradient(moved, 0.0)[1] - here)[rows]
            bend[rows] = np.fmax(bend[rows], np.abs(change / (moved - start)[rows]))
    with np.errstate(divide="ignore"):
        reach = np.minimum(1 / np.sqrt(bend), np.where(is_transformed, 1.0, widest))
    return Origin(start, np.where((reach > 0) & (reach < np.inf), reach, 1.0), is_transformed)
