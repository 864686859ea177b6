"""Sampling an imported PyMC model in its own unconstrained coordinates."""

import numpy as np

from marglik.common.arrays import Array
from marglik.model.priors.stand_in import StandIn
from marglik.model.targets.target import Target
from marglik.spaces.space import Space

FROM_THE_GRAPH = "NUTS took its gradients from the PyMC graph."


class Unconstrained(Space):
    """PyMC's own unconstrained values, shifted and scaled. The reference is the stand-in prior."""

    is_in_scores = False

    def __init__(self, target: Target, stand_in: StandIn) -> None:
        super().__init__(target)
        self._stand_in = stand_in

    @property
    def gradient_note(self) -> str:
        return FROM_THE_GRAPH if self.target.gradient else super().gradient_note

    def values(self, points: Array) -> Array:
        return self._stand_in.centre + self._stand_in.scale * points

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        self.evaluations += len(points)
        values = self.values(points)
        return self.target.log_likelihood(values), values

    def log_reference(self, points: Array) -> Array:
        stand_in = self._stand_in
        return (stand_in.log_densities(self.values(points)) + np.log(stand_in.scale)).sum(axis=-1)

    def gradient(self, point: Array, steps: Array) -> tuple[float, Array]:
        symbolic = self.target.gradient
        if symbolic is None:
            found = self.log_density(np.vstack([point, point + np.diag(steps)]))
            with np.errstate(invalid="ignore"):
                value, slope = found[0], (found[1:] - found[0]) / steps
        else:
            self.evaluations += 1
            value, slope = symbolic(self.values(point))
            slope = slope * self._stand_in.scale
        return float(value) if value < np.inf else -np.inf, np.where(np.isfinite(slope), slope, 0.0)

    def unordered_draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_t(self._stand_in.freedom, (count, self.dimension))

    def locate(self, values: Array) -> Array:
        return (values - self._stand_in.centre) / self._stand_in.scale
