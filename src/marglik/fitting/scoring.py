"""The cost of curves with counts or heavy-tailed noise, by reweighted least squares."""

import numpy as np

from marglik.common.arrays import Array
from marglik.fitting.curve_objective import CurveObjective

# Correctness: the step for the noise's own parameters, as a share of their values.
_NOISE_STEP = 1e-3
# Correctness: the step for the exact Hessian, in standard deviations with the others held.
_HESSIAN_STEP = 0.02


class Scoring(CurveObjective):
    """Fisher scoring: a step costs a Jacobian, where Newton's would cost k² evaluations."""

    def gauss_newton(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        values = self.values(points)
        curve, jacobian, better = self.jacobian(points, steps)
        weights = self.curves.per_point("weights", curve, values)
        jacobian = self.curves.whiten(jacobian) * weights[:, None]
        misfit = self.curves.whiten(self.curves.y - curve) * weights
        gradient = -(jacobian @ misfit[:, :, None])[:, :, 0]
        hessian = jacobian @ jacobian.transpose(0, 2, 1)
        for column in np.setdiff1d(np.arange(self.dimension), self.curves.curve_columns):
            slopes = self._noise_slopes(curve, values, column)
            slopes *= self.coordinates.slopes(points)[:, [column]]
            gradient[:, column] = -slopes.sum(axis=1)
            hessian[:, column, column] = np.vecdot(slopes, slopes)
        return gradient, hessian, better

    def _noise_slopes(self, curve: Array, values: Array, column: int) -> Array:
        """The derivative of each point's ln L by a parameter of the noise, which is positive."""
        step = _NOISE_STEP * values * (np.arange(self.dimension) == column)
        high, low = (self.curves.per_point("terms", curve, values + k * step) for k in (1, -1))
        return (high - low) / (2 * step[:, [column]])

    def hessian(self, point: Array, steps: Array) -> Array:
        information = np.diag(self.derivatives(point[None], steps[None])[1][0])
        steps = self.limit_steps(_HESSIAN_STEP / np.sqrt(information + 1e-300), point)
        return super().hessian(point, steps)
