"""A declared model in PyMC's unconstrained coordinates, with PyMC's own density."""

from math import factorial, log

import numpy as np

from marglik.common.arrays import Array
from marglik.model.targets.target import Target
from marglik.pymc_bridge.own_model import OwnLikelihood, OwnPrior
from marglik.spaces.space import Space


class GraphSpace(Space):
    """For NUTS and its bridge, which need the whole density and no split into two factors."""

    is_in_probits = is_shared = False

    def __init__(self, target: Target) -> None:
        super().__init__(target, conditional=False)
        self._prior, self._likelihood = (
            OwnPrior(target.parameters),
            OwnLikelihood(target, trace=True),
        )
        # Counted here afresh, since this space is a check on the others.
        self._log_orders = sum(log(factorial(len(lines))) for lines in target.groups)

    @property
    def gradient_note(self) -> str:
        for cause in self._likelihood.untraced.values():
            return (
                f"NUTS ran on PyMC's priors and noise. A function cannot be traced ({cause}), so "
                "it was called as written and its gradient taken by finite differences."
            )
        return "NUTS ran on PyMC's graph of the model, with its symbolic gradient."

    def values(self, points: Array) -> Array:
        return np.array([self._prior(point)[1] for point in points])

    def log_density(self, points: Array) -> Array:
        found, inside = np.full(len(points), -np.inf), np.flatnonzero(self.ordering.holds(points))
        self.evaluations += len(inside)
        with np.errstate(all="ignore"):
            for at in inside:
                log_prior, values = self._prior(points[at])
                if log_prior > -np.inf:
                    found[at] = log_prior + self._likelihood(values) + self._log_orders
        return np.where(found < np.inf, found, -np.inf)

    def gradient(self, point: Array, steps: Array) -> tuple[float, Array]:
        self.evaluations += 1
        with np.errstate(all="ignore"):
            log_prior, values, gradient, slopes = self._prior.with_slopes(point)
            if not log_prior > -np.inf:
                return -np.inf, np.zeros(len(point))
            log_likelihood, by_values = self._likelihood.with_gradient(values, steps * slopes)
            value, gradient = log_prior + log_likelihood, gradient + by_values * slopes
        return value if value < np.inf else -np.inf, np.where(np.isfinite(gradient), gradient, 0.0)

    def holds_at(self, values: Array) -> bool:
        return self._likelihood.matches(values)

    def unordered_draw(self, rng: np.random.Generator, count: int) -> Array:
        probits = rng.standard_normal((count, self.dimension))
        return self.locate(self.target.parameters.from_probits(probits))

    def locate(self, values: Array) -> Array:
        return np.array([self._prior.unconstrain(row) for row in values])
