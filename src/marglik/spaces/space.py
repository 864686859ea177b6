"""The evidence as an integral over scores: Z = ∫ reference(z) weight(z) dz.

The reference is the standard normal, restricted to where indistinguishable lines are in order.
The weight is the likelihood, times a density ratio if linear parameters are drawn from their
conditional. Every sampler works on this one form.
"""

from collections import deque

import numpy as np

from marglik.common import tally
from marglik.common.arrays import LOG_2PI, Array, distinct_rows
from marglik.model.targets.target import Target
from marglik.spaces.conditional import Conditional, conditional_of
from marglik.spaces.ordering import Ordering

# Speed: the latest batches, whose amplitudes are kept. Under a budget all are.
_REMEMBERED = 3


class Space:
    """A model in sampling coordinates. All arguments are batches with a row for each point."""

    #: Whether the coordinates are scores, so that the reference is the standard normal.
    is_in_probits = True
    #: Whether its density is the model layer's, which other methods use too.
    is_shared = True
    #: Whether its users have searched for modes, so that checks may use them at no further cost.
    is_searched = True

    def __init__(self, target: Target, conditional: bool = True) -> None:
        self.target = target
        self.dimension = len(target.parameters)
        self.evaluations = 0
        self._conditional = conditional_of(target) if conditional else None
        self._recent: deque[tuple[Array, Array]] = deque(
            maxlen=None if tally.budget() else _REMEMBERED
        )
        self._log_likelihood = target.quick_log_likelihood if conditional else target.log_likelihood
        self.linear = target.linear_mask & (self._conditional is not None)
        #: Whoever knows the fit may replace this, before sampling, by one that suits it better.
        self.ordering = Ordering.sorting(target.groups, self.linear)
        #: Sets of coordinates that are nearly independent in the posterior, if any are known.
        self.factors: list[Array] = []
        #: Masks of the coordinates that a move may redraw together.
        single = np.eye(self.dimension, dtype=bool)
        self.blocks = np.vstack([single, *(single[each].any(axis=0) for each in target.blocks)])

    def draw_amplitudes_by(self, conditional: Conditional) -> None:
        """For noise whose conditional is known only once there is a fit."""
        self._conditional = conditional
        self.linear = np.isin(np.arange(self.dimension), conditional.columns)
        self.ordering = Ordering.sorting(self.target.groups, self.linear)

    @property
    def other_blocks(self) -> Array:
        """The distinct `blocks`, less the linear coordinates."""
        found = {mask.tobytes(): mask for mask in self.blocks & ~self.linear if mask.any()}
        return np.array([found[key] for key in sorted(found)], bool).reshape(
            len(found), self.dimension
        )

    @property
    def gradient_note(self) -> str:
        return "NUTS took its gradients by finite differences of the function as written."

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The log weights, and the parameter values."""
        self.evaluations += len(points)
        values = self.target.parameters.from_probits(points)
        if self._conditional:
            return self._conditional.draw(values, points), values
        return self._log_likelihood(values), values

    def values(self, points: Array) -> Array:
        if not self._conditional:
            return self.target.parameters.from_probits(points)
        # Most are resampled from the latest draws, and need not be evaluated again.
        known, values = map(np.vstack, zip((points[:0],) * 2, *self._recent, strict=True))
        distinct, places = distinct_rows(np.vstack([known, points]))
        found = np.full(distinct.shape, np.nan)
        found[places[: len(known)]] = values
        if (missing := np.isnan(found[:, 0])).any():
            found[missing] = self.evaluate(distinct[missing])[1]
        return found[places[len(known) :]]

    def log_likelihood(self, points: Array) -> Array:
        """The log weights; -inf, at no cost, where lines are out of order."""
        inside = self.ordering.holds(points)
        if inside.all():
            return self._noted(points)
        log_likelihood = np.full(len(points), -np.inf)
        if inside.any():
            log_likelihood[inside] = self._noted(points[inside])
        return log_likelihood

    #: The name under which it was released.
    log_weight = log_likelihood

    def _noted(self, points: Array) -> Array:
        log_likelihood, values = self.evaluate(points)
        if self._conditional:
            self._recent.append((points.copy(), values))
        return log_likelihood

    def log_reference(self, points: Array) -> Array:
        log_normal = -0.5 * (self.dimension * LOG_2PI + np.vecdot(points, points))
        return log_normal + self.ordering.log_copies

    def log_density(self, points: Array) -> Array:
        """ln of the integrand."""
        return self.log_reference(points) + self.log_likelihood(points)

    def gradient(self, point: Array, steps: Array) -> tuple[float, Array]:
        """ln of the integrand at one point, continued past the ordering, and its gradient."""
        points = np.vstack([point, point + np.diag(steps)])
        log_likelihood = self.evaluate(points)[0]
        with np.errstate(invalid="ignore"):
            slope = (log_likelihood[1:] - log_likelihood[0]) / steps
        value = float(log_likelihood[0] + self.log_reference(point))
        return value, np.where(np.isfinite(slope), slope, 0.0) - point

    def holds_at(self, values: Array) -> bool:
        """For a space with a density of its own: whether that is the model's, at these values."""
        return True

    def from_normal(self, normal: Array) -> Array:
        """Points of the reference distribution, from standard normal ones."""
        return self.ordering.arranged(normal)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.from_normal(self.unordered_draw(rng, count))

    def unordered_draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_normal((count, self.dimension))

    def redraw(self, points: Array, rng: np.random.Generator) -> Array:
        """Draw one block of each point afresh. This move is reversible under the reference."""
        chosen = self.blocks[rng.integers(len(self.blocks), size=len(points))]
        fresh = self.unordered_draw(rng, len(points))
        return self.from_normal(np.where(chosen, fresh, points))

    def locate(self, values: Array) -> Array:
        """The points of these parameter values. Linear coordinates are put at their centre."""
        probits = np.clip(self.target.parameters.to_probits(values), -1e6, 1e6)
        return np.where(self.linear, 0.0, probits)
