"""A declared model in PyMC's unconstrained coordinates, with PyMC's own density and gradient."""

from math import factorial, log

import numpy as np

from marglik.common.arrays import Array
from marglik.model.targets.target import Target
from marglik.pymc_bridge.own_model import OwnLikelihood, OwnPrior
from marglik.spaces.space import Space


class GraphSpace(Space):
    """A `Space` whose points are in PyMC's unconstrained coordinates, not in probit ones.

    It is for NUTS and its bridge, which need the whole density and no split into two factors.
    """

    is_in_probits = is_shared = False

    def __init__(self, target: Target) -> None:
        super().__init__(target, conditional=False)
        self._prior = OwnPrior(target.parameters)
        self._likelihood = OwnLikelihood(target, trace=True)
        # Counted here afresh, since this space is a check on the others.
        self._log_orders = sum(log(factorial(len(lines))) for lines in target.groups)

    @property
    def gradient_note(self) -> str:
        """A sentence for the user on how the gradient was taken."""
        for cause in self._likelihood.untraced.values():
            return (
                f"NUTS ran on PyMC's priors and noise. A function cannot be traced ({cause}), so "
                "it was called as written and its gradient taken by finite differences."
            )
        return "NUTS ran on PyMC's graph of the model, with its symbolic gradient."

    def values(self, points: Array) -> Array:
        """The parameter values at these points, as (rows, parameters)."""
        return np.array([self._prior(point)[1] for point in points])

    def log_density(self, points: Array) -> Array:
        """ln(likelihood × prior × N!) at each point, or -inf where lines are out of order."""
        found, inside = np.full(len(points), -np.inf), np.flatnonzero(self.ordering.holds(points))
        self.evaluations += len(inside)
        with np.errstate(all="ignore"):
            for at in inside:
                log_prior, values = self._prior(points[at])
                if log_prior > -np.inf:
                    found[at] = log_prior + self._likelihood(values) + self._log_orders
        return np.where(found < np.inf, found, -np.inf)

    def gradient(self, point: Array, steps: Array) -> tuple[float, Array]:
        """ln(likelihood × prior) at one point, in any order of its lines, and its gradient.

        `steps` are for finite differences of the functions that cannot be traced.
        """
        self.evaluations += 1
        with np.errstate(all="ignore"):
            log_prior, values, gradient, jacobian = self._prior.with_jacobian(point)
            if not log_prior > -np.inf:
                return -np.inf, np.zeros(len(point))
            log_likelihood, by_values = self._likelihood.with_gradient(values, steps * jacobian)
            value, gradient = log_prior + log_likelihood, gradient + by_values * jacobian
        return value if value < np.inf else -np.inf, np.where(np.isfinite(gradient), gradient, 0.0)

    def matches_model_at(self, values: Array) -> bool:
        """Whether PyMC's graph agrees with plain calls of the functions at these values."""
        return self._likelihood.matches(values)

    def from_normal(self, normal: Array) -> Array:
        """Draws from the prior, with their lines in order, from standard normal rows."""
        return self.ordering.arranged(self.locate(self.target.parameters.from_probits(normal)))

    def locate(self, values: Array) -> Array:
        """The points of these rows of parameter values."""
        return np.array([self._prior.unconstrain(row) for row in values])
