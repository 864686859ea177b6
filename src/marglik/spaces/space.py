"""The evidence as an integral in probit coordinates: Z = ∫ reference(z) likelihood(z) dz.

A parameter's probit coordinate z is the standard normal number at its prior quantile. The reference
is therefore the standard normal, restricted to where indistinguishable lines are in order and
multiplied by N!. If linear parameters are drawn from their conditional distribution, their z is the
probit under that, and the likelihood includes the ratio of their prior to it.
"""

import numpy as np

from marglik.common.arrays import LOG_2PI, Array, distinct_rows
from marglik.common.differences import forward_differences
from marglik.model.targets.target import Target
from marglik.spaces.conditional import Conditional, approximate_conditional, conditional_of
from marglik.spaces.ordering import Ordering

# Speed: the latest draws whose amplitudes are kept, so that resampling them costs no calls.
_REMEMBERED = 20_000


class Space:
    """A model in sampling coordinates. `points` are always (point, coordinate)."""

    #: Whether the coordinates are probits, so that the reference is the standard normal.
    is_in_probits = True
    #: Whether its density is the model layer's, which other methods use too.
    is_shared = True
    #: About how many calls of the likelihood the density takes at one point.
    calls_per_point = 1

    def __init__(self, target: Target, conditional: bool = True) -> None:
        self.target = target
        self.dimension = len(target.parameters)
        self.evaluations = 0
        self._recent: list[tuple[Array, Array]] = []
        self._log_likelihood = target.quick_log_likelihood if conditional else target.log_likelihood
        self._draw_amplitudes_by(conditional_of(target) if conditional else None)
        #: Sets of coordinates that are nearly independent in the posterior, if any are known.
        self.factors: list[Array] = []
        #: Masks of the coordinates that a move may redraw together: each alone, and each line.
        single = np.eye(self.dimension, dtype=bool)
        self.blocks = np.vstack([single, *(single[each].any(axis=0) for each in target.blocks)])

    def draw_amplitudes_about(self, fit: Array) -> None:
        """Set any approximate conditional, which noise that is not Gaussian has given the fit."""
        target = self.target
        with np.errstate(all="ignore"):
            about = target.memo.recall("about", lambda: approximate_conditional(target, fit))
        if about:
            self._draw_amplitudes_by(about)

    def _draw_amplitudes_by(self, conditional: Conditional | None) -> None:
        self._conditional = conditional
        self.mark_linear(conditional.columns if conditional else np.empty(0))

    def mark_linear(self, columns: Array) -> None:
        """Set `linear`, the mask of the coordinates that are drawn from their conditional."""
        self.linear = np.isin(np.arange(self.dimension), columns)
        #: Whoever knows the fit may replace this, before sampling, by one that suits it better.
        self.ordering = Ordering.sorting(self.target.groups, self.linear)

    @property
    def nonlinear_blocks(self) -> Array:
        """The distinct `blocks` without their linear coordinates, as (block, coordinate)."""
        found = {mask.tobytes(): mask for mask in self.blocks & ~self.linear if mask.any()}
        masks = np.array([found[key] for key in sorted(found)], bool)
        return masks.reshape(len(found), self.dimension)

    @property
    def independent_linear(self) -> Array:
        """Masks that cover the linear coordinates. None in a mask changes another's value."""
        return np.diag(self.linear)[self.linear]

    @property
    def gradient_note(self) -> str:
        """A sentence on where NUTS gets its gradients."""
        return "NUTS took its gradients by finite differences of the function as written."

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Return the log likelihood of each point, in any order of its lines, and its values."""
        self.evaluations += len(points)
        values = self.target.parameters.from_probits(points)
        if self._conditional:
            return self._conditional.draw(values, points), values
        return self._log_likelihood(values), values

    def tune(self, points: Array) -> None:
        """Let a likelihood that is itself estimated set its effort, from these posterior points."""

    def log_likelihood_of(self, values: Array) -> Array:
        """Return ln L at rows of parameter values, by every shortcut that this space takes."""
        conditional = self._conditional
        return conditional.log_likelihood(values) if conditional else self._log_likelihood(values)

    def values(self, points: Array) -> Array:
        """Return the parameter values of the points, in the same shape."""
        if not self.linear.any():
            return self.target.parameters.from_probits(points)
        known, values = map(np.vstack, zip((points[:0],) * 2, *self._recent, strict=True))
        distinct, places = distinct_rows(np.vstack([known, points]))
        found = np.full(distinct.shape, np.nan)
        found[places[: len(known)]] = values
        if (missing := np.isnan(found[:, 0])).any():
            found[missing] = self.evaluate(distinct[missing])[1]
        return found[places[len(known) :]]

    def locate(self, values: Array) -> Array:
        """Return the points of these parameter values, with linear coordinates at their median."""
        probits = np.clip(self.target.parameters.to_probits(values), -1e6, 1e6)
        return np.where(self.linear, 0.0, probits)

    def log_likelihood(self, points: Array) -> Array:
        """Return the log likelihood of each point; -inf, at no cost, if lines are out of order."""
        inside, found = self.ordering.holds(points), np.full(len(points), -np.inf)
        if inside.any():
            found[inside], values = self.evaluate(points := points[inside])
            self.remember(points, values)
        return found

    def remember(self, points: Array, values: Array) -> None:
        """Keep the values of these points for a while, if it takes calls to work them out."""
        if self.linear.any():
            self._recent.append((points, values))
            # As many batches of this size as hold that many draws, but at least three.
            del self._recent[: -max(3, _REMEMBERED // len(points))]

    #: The name under which it was released.
    log_weight = log_likelihood

    def log_reference(self, points: Array) -> Array:
        """Return ln of the reference density at each point, taking its lines to be in order."""
        log_normal = -0.5 * (self.dimension * LOG_2PI + np.vecdot(points, points))
        return log_normal + self.ordering.log_copies

    def log_density(self, points: Array) -> Array:
        """Return ln of reference times likelihood at each point. It integrates to Z."""
        return self.log_reference(points) + self.log_likelihood(points)

    def gradient(self, point: Array, steps: Array) -> tuple[float, Array]:
        """Return `log_density` at one point, continued past the ordering, and its gradient.

        `steps` are for the differences, if there is no symbolic gradient.
        """
        value, gradient = forward_differences(lambda rows: self.evaluate(rows)[0], point, steps)
        gradient = np.where(np.isfinite(gradient), gradient, 0.0) - point
        return float(value + self.log_reference(point)), gradient

    def cost(self, point: Array, widths: Array) -> tuple[float, Array]:
        """Return minus `gradient`, for optimisers, where the posterior has about these widths."""
        value, gradient = self.gradient(point, 1e-6 * widths)
        return -value, -gradient

    def gradients(self, points: Array, widths: Array) -> Array:
        """Return the gradient at each point, where the posterior has about these widths."""
        return -np.array([self.cost(point, widths)[1] for point in points])

    def matches_model_at(self, values: Array) -> bool:
        """Return whether a space with a density of its own has the model's, at these values."""
        return True

    def from_normal(self, normal: Array) -> Array:
        """Return points spread about as the prior is, from standard normal rows."""
        return self.ordering.arranged(normal)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` draws from the reference distribution."""
        return self.from_normal(self.unordered_draw(rng, count))

    def unordered_draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return the independent random numbers that `draw` starts from."""
        return rng.standard_normal((count, self.dimension))

    def redraw(self, points: Array, rng: np.random.Generator) -> Array:
        """Return the points with one block of each drawn afresh: reversible under the reference."""
        chosen = self.blocks[rng.integers(len(self.blocks), size=len(points))]
        return self.from_normal(np.where(chosen, self.unordered_draw(rng, len(points)), points))
