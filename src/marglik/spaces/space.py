"""The evidence as an integral over scores: Z = ∫ reference(z) weight(z) dz.

The reference is the standard normal, restricted to where indistinguishable lines are in order.
The weight is the likelihood, times a density ratio if linear parameters are drawn from their
conditional. Every sampler works on this one form.
"""

from math import lgamma
from typing import Any

import numpy as np

from marglik.common.arrays import LOG_2PI, Array
from marglik.common.errors import MarglikError
from marglik.model.curve.lines import sort_keys
from marglik.model.targets.target import Target
from marglik.spaces.conditional import conditional_of


class Space:
    """A model in sampling coordinates. All arguments are batches with a row for each point."""

    gradient_note = "NUTS took its gradients by finite differences of the function as written."

    def __init__(self, target: Target, conditional: bool = True) -> None:
        self.target = target
        self.dimension = len(target.parameters)
        self.evaluations = 0
        self._conditional = conditional_of(target) if conditional else None
        self.linear = target.linear_mask & (self._conditional is not None)
        self._ordering = sort_keys(target.groups, self.linear)
        self._log_constant = -0.5 * self.dimension * LOG_2PI + sum(
            lgamma(len(lines) + 1) for lines, _ in self._ordering
        )
        #: Masks of the coordinates that a move may redraw together.
        self.blocks = np.eye(self.dimension, dtype=bool)
        for columns in target.blocks:
            self.blocks = np.vstack([self.blocks, np.isin(np.arange(self.dimension), columns)])

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The log weights, and the parameter values."""
        self.evaluations += len(points)
        values = self.target.parameters.from_scores(points)
        if self._conditional:
            return self._conditional.draw(values, points), values
        return self.target.log_likelihood(values), values

    def log_weight(self, points: Array) -> Array:
        """The log weights; -inf, at no cost, where lines are out of order."""
        inside = self.in_order(points)
        if inside.all():
            return self.evaluate(points)[0]
        log_weight = np.full(len(points), -np.inf)
        if inside.any():
            log_weight[inside] = self.evaluate(points[inside])[0]
        return log_weight

    def log_reference(self, points: Array) -> Array:
        return self._log_constant - 0.5 * np.vecdot(points, points)

    def log_density(self, points: Array) -> Array:
        """ln of the integrand."""
        return self.log_reference(points) + self.log_weight(points)

    def gradient(self, point: Array, steps: Array) -> tuple[float, Array]:
        """ln of the integrand at one point, continued past the ordering, and its gradient."""
        points = np.vstack([point, point + np.diag(steps)])
        log_weight = self.evaluate(points)[0]
        with np.errstate(invalid="ignore"):
            slope = (log_weight[1:] - log_weight[0]) / steps
        value = float(log_weight[0] + self.log_reference(point))
        return value, np.where(np.isfinite(slope), slope, 0.0) - point

    def from_normal(self, normal: Array) -> Array:
        """Points of the reference distribution, from standard normal ones."""
        return np.take_along_axis(normal, ordered_columns(normal, self._ordering), 1)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.from_normal(rng.standard_normal((count, self.dimension)))

    def redraw(self, points: Array, rng: np.random.Generator) -> Array:
        """Draw one block of each point afresh. This move is reversible under the reference."""
        chosen = self.blocks[rng.integers(len(self.blocks), size=len(points))]
        fresh = rng.standard_normal(points.shape) if self._ordering else self.draw(rng, len(points))
        return self.from_normal(np.where(chosen, fresh, points))

    def in_order(self, points: Array) -> Array:
        inside = np.ones(len(points), dtype=bool)
        for lines, key in self._ordering:
            keys = points[:, lines[:, key]]
            inside &= (keys[:, 1:] >= keys[:, :-1]).all(axis=1)
        return inside

    def locate(self, values: Array) -> Array:
        """The points of these parameter values. Linear coordinates are put at their centre."""
        scores = np.clip(self.target.parameters.to_scores(values), -1e6, 1e6)
        return np.where(self.linear, 0.0, scores)

    def read_chains(self, given: Any) -> tuple[Array, dict[str, Array]]:
        """A user's posterior as (chain, draw, coordinate) points, and its sampler statistics."""
        raise MarglikError("Draws that you already have can be used only with a from_pymc model.")


def ordered_columns(rows: Array, order: list[tuple[Array, int]]) -> Array:
    """For each row, its columns in the order that sorts its lines by their key."""
    columns = np.tile(np.arange(rows.shape[1]), (len(rows), 1))
    each_row = np.arange(len(rows))[:, None, None]
    for lines, key in order:
        keys = np.take_along_axis(rows, columns[:, lines[:, key]], 1)
        columns[:, lines] = columns[each_row, lines[np.argsort(keys, axis=1)]]
    return columns
