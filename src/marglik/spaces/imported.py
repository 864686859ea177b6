"""The coordinates of a model imported from PyMC, whose priors need not be independent."""

import numpy as np

from marglik.common import steps
from marglik.common.arrays import Array
from marglik.common.differences import forward_differences
from marglik.model.priors.pseudo_prior import PseudoPrior
from marglik.model.targets.target import Target
from marglik.spaces.space import Space

_FROM_THE_GRAPH = "NUTS took its gradients from the PyMC graph."


class Unconstrained(Space):
    """PyMC's unconstrained values, standardised by the pseudo-prior, which is the reference."""

    is_in_probits = False

    def __init__(self, target: Target, pseudo_prior: PseudoPrior) -> None:
        super().__init__(target)
        self._prior = pseudo_prior

    @property
    def gradient_note(self) -> str:
        return _FROM_THE_GRAPH if self.target.gradient else super().gradient_note

    def values(self, points: Array) -> Array:
        return self._prior.centre + self._prior.scale * points

    def locate(self, values: Array) -> Array:
        return (values - self._prior.centre) / self._prior.scale

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        self.evaluations += len(points)
        values = self.values(points)
        return self.target.log_likelihood(values), values

    def log_reference(self, points: Array) -> Array:
        log_densities = self._prior.log_densities(self.values(points))
        return (log_densities + np.log(self._prior.scale)).sum(axis=-1)

    def gradient(self, point: Array, steps: Array) -> tuple[float, Array]:
        if symbolic := self.target.gradient:
            self.evaluations += 1
            value, by_values = symbolic(self.values(point))
            value, gradient = value + np.log(self._prior.scale).sum(), by_values * self._prior.scale
        else:
            value, gradient = forward_differences(self.log_density, point, steps)  # type: ignore[assignment]
        value = float(value) if value < np.inf else -np.inf
        return value, np.where(np.isfinite(gradient), gradient, 0.0)

    def unordered_draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_t(self._prior.degrees_of_freedom, (count, self.dimension))


class NoncentredSpace(Space):
    """PyMC's unconstrained values, with any centred hierarchy made non-centred.

    The model must have a gradient. There is only the whole density, with no split into reference
    and likelihood. `many_calls` says that compiling the gradient may be worth its time.
    """

    is_in_probits = False

    def __init__(self, target: Target, many_calls: bool = False) -> None:
        super().__init__(target)
        self._form = form = target.noncentred
        if form:
            steps.record("non-centring", "a variable's location or scale depends on others")
        gradient, origin = (form or target).gradient, (form or target).origin
        assert gradient and origin
        self._gradient, self._origin = gradient.for_many_calls() if many_calls else gradient, origin

    @property
    def gradient_note(self) -> str:
        return _FROM_THE_GRAPH + " The hierarchy was made non-centred." * bool(self._form)

    def values(self, points: Array) -> Array:
        return self._form.to_values(points) if self._form else points

    def locate(self, values: Array) -> Array:
        return self._form.of_values(values) if self._form else values

    def log_density(self, points: Array) -> Array:
        if self._form:
            return np.array([self._gradient(point)[0] for point in points])
        return self.target.log_joint(points)

    def gradient(self, point: Array, steps: Array) -> tuple[float, Array]:
        value, gradient = self._gradient(point)
        return (value, gradient) if np.isfinite(gradient.sum()) else (-np.inf, np.zeros(len(point)))

    def from_normal(self, normal: Array) -> Array:
        return self._origin.start + self._origin.reach * normal
