"""An imported model's own unconstrained values, with any centred hierarchy made non-centred."""

import numpy as np

from marglik.common.arrays import Array
from marglik.model.targets.target import Target
from marglik.spaces.space import Space
from marglik.spaces.unconstrained import FROM_THE_GRAPH


class FormSpace(Space):
    """For a model with a gradient. Its reference only gives starts, so it has no `log_weight`."""

    is_in_scores = is_searched = False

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
