"""The cost of a model that has a gradient, with Hessians from differences of that gradient.

Points are in working coordinates. Large Hessians are taken as sparse (Coleman and Moré 1984).
"""

from functools import cached_property
from typing import Any

import numpy as np

from marglik.common.arrays import Array, even_probits
from marglik.fitting.hessian import Pattern
from marglik.fitting.objective import Objective, without_negative_curvature

# Speed: from this many coordinates, finding the pattern of zeros is worth a Hessian's cost.
_SPARSE_FROM = 100
# Correctness: forward steps, in standard deviations. Rounding and skew each cost about 1e-6.
_STEP = 1e-5
# Correctness: a Hessian whose steps were off by more than this factor is taken again.
_STEP_SLACK = 300


class GradientObjective(Objective):
    """An `Objective` that uses PyMC's gradient: of an imported model, or of a traced function."""

    #: The latest point with its gradient and Hessian, since a mode's are asked for three times.
    _last: tuple[bytes, Array, Array] | None = None

    @cached_property
    def _traced(self) -> Any:
        """The declared log likelihood as a PyMC graph."""
        from marglik.pymc_bridge.own_model import OwnLikelihood

        return OwnLikelihood(self.target, trace=True)

    def cost_and_gradient(self, point: Array) -> tuple[float, Array]:
        """The cost at one point, and its gradient in working coordinates."""
        self.evaluations += 1
        if self.target.gradient:
            log_density, gradient = self.target.gradient(point)
            return -log_density, -gradient
        coordinates, steps = self.coordinates, self.first_steps(point)
        centre, jacobian = coordinates.clip(point, steps), coordinates.jacobian(point)
        stencil = np.array([point, centre + steps, centre - steps])
        here, ahead, behind = coordinates.log_priors(stencil)
        value_steps = np.where(point + steps > coordinates.upper, -steps, steps) * jacobian / 100
        value, gradient = self._traced.with_gradient(coordinates.to_values(point), value_steps)
        cost, prior_gradient = -value - here.sum(), (ahead - behind) / (2 * steps)
        return cost if np.isfinite(cost) else np.inf, -gradient * jacobian - prior_gradient

    def _gradient(self, point: Array) -> Array:
        """The cost's gradient at one point."""
        return self.cost_and_gradient(point)[1]

    @cached_property
    def _pattern(self) -> Pattern:
        """The Hessian's sparsity pattern, found at an ordinary point near the prior's centre."""
        if self.dimension < _SPARSE_FROM:
            return Pattern.dense(self.dimension)
        probits = 0.1 * even_probits(1, self.dimension)
        if origin := self.target.origin:
            point, width = origin.start + origin.reach * probits[0], origin.reach
        else:
            point, width = self.coordinates.from_probits(probits)[0], self.coordinates.width
        return Pattern.of(self._gradient, point, 1e-3 * width)

    def _gradient_and_hessian(self, point: Array, steps: Array) -> tuple[Array, Array]:
        """The gradient at one point, and the Hessian by forward differences of it."""
        if self._last is None or self._last[0] != point.tobytes():
            gradient = self._gradient(point)
            for _ in range(2):
                signed = np.where(point + steps > self.coordinates.upper, -steps, steps)
                entries = self._pattern.entries(self._gradient, point, signed, gradient)
                used, steps = steps, self._steps_for(point, self._pattern.diagonal(entries))
                if np.abs(np.log(steps / used)).max() < np.log(_STEP_SLACK):
                    break
            self._last = point.tobytes(), gradient, self._pattern.matrix(entries)
        return self._last[1:]

    def _steps_for(self, point: Array, curvature: Array) -> Array:
        """The finite-difference steps that suit this diagonal of the Hessian."""
        # The differenced gradient of a function that cannot be traced is noisier.
        step = _STEP if self.target.gradient else np.sqrt(_STEP)
        return self.limit_steps(step / np.sqrt(np.nan_to_num(np.abs(curvature)) + 1e-300), point)

    def derivatives(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The gradients, Hessians and next steps of `Objective.derivatives`, point by point."""
        found = map(self._derivatives_at, points, self.limit_steps(steps, points))
        gradients, hessians, better = map(np.array, zip(*found, strict=True))
        return gradients, hessians, better

    def _derivatives_at(self, point: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The gradient, a positive semi-definite Hessian and better steps, at one point."""
        gradient, hessian = self._gradient_and_hessian(point, steps)
        if not (np.abs(hessian) < 1e150).all():  # off an edge, or deep in a funnel's neck
            return np.zeros(len(point)), np.zeros(hessian.shape), steps / 10
        better = self._steps_for(point, np.diag(hessian))
        try:
            np.linalg.cholesky(hessian)
        except np.linalg.LinAlgError:
            hessian = without_negative_curvature(hessian)
        return gradient, hessian, better

    def hessian(self, point: Array, steps: Array) -> Array:
        """The cost's Hessian at one point, as a dense matrix."""
        return self._gradient_and_hessian(point, steps)[1]
