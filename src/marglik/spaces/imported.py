"""Sampling an imported PyMC model in its own unconstrained coordinates.

An imported model's own unconstrained values, with any centred hierarchy made non-centred.
"""

import numpy as np

from marglik.common.arrays import Array
from marglik.model.priors.pseudo_prior import PseudoPrior
from marglik.model.targets.target import Target
from marglik.spaces.space import Space

FROM_THE_GRAPH = "NUTS took its gradients from the PyMC graph."


class Unconstrained(Space):
    """PyMC's own unconstrained values, shifted and scaled. The reference is the stand-in prior."""

    is_in_probits = False

    def __init__(self, target: Target, pseudo_prior: PseudoPrior) -> None:
        super().__init__(target)
        self._pseudo_prior = pseudo_prior

    @property
    def gradient_note(self) -> str:
        return FROM_THE_GRAPH if self.target.gradient else super().gradient_note

    def values(self, points: Array) -> Array:
        return self._pseudo_prior.centre + self._pseudo_prior.scale * points

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        self.evaluations += len(points)
        values = self.values(points)
        return self.target.log_likelihood(values), values

    def log_reference(self, points: Array) -> Array:
        pseudo_prior = self._pseudo_prior
        return (pseudo_prior.log_densities(self.values(points)) + np.log(pseudo_prior.scale)).sum(
            axis=-1
        )

    def gradient(self, point: Array, steps: Array) -> tuple[float, Array]:
        symbolic = self.target.gradient
        if symbolic is None:
            found = self.log_density(np.vstack([point, point + np.diag(steps)]))
            with np.errstate(invalid="ignore"):
                value, slope = found[0], (found[1:] - found[0]) / steps
        else:
            self.evaluations += 1
            value, slope = symbolic(self.values(point))
            slope = slope * self._pseudo_prior.scale
        return float(value) if value < np.inf else -np.inf, np.where(np.isfinite(slope), slope, 0.0)

    def unordered_draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_t(self._pseudo_prior.freedom, (count, self.dimension))

    def locate(self, values: Array) -> Array:
        return (values - self._pseudo_prior.centre) / self._pseudo_prior.scale


class NoncentredSpace(Space):
    """For a model with a gradient. Its reference only gives starts, so it has no `log_weight`."""

    is_in_probits = is_searched = False

    def __init__(self, target: Target, noncentred: bool = True, for_long: bool = False) -> None:
        super().__init__(target)
        self._form = form = target.noncentred if noncentred else None
        source = form or target
        gradient, origin = source.gradient, source.origin
        assert gradient and origin
        self._gradient, self._origin = gradient.for_many_calls() if for_long else gradient, origin

    @property
    def gradient_note(self) -> str:
        return FROM_THE_GRAPH + " The hierarchy was made non-centred." * bool(self._form)

    def values(self, points: Array) -> Array:
        return self._form.to_values(points) if self._form else points

    def locate(self, values: Array) -> Array:
        return self._form.of_values(values) if self._form else values

    def log_density(self, points: Array) -> Array:
        self.evaluations += len(points)
        if self._form:
            return np.array([self._gradient(point)[0] for point in points])
        return self.target.log_joint(points)

    def gradient(self, point: Array, steps: Array) -> tuple[float, Array]:
        self.evaluations += 1
        value, slope = self._gradient(point)
        return (value, slope) if np.isfinite(slope.sum()) else (-np.inf, np.zeros(len(point)))

    def from_normal(self, normal: Array) -> Array:
        return self._origin.start + self._origin.reach * normal
