"""The space of a joint model, in which each part draws its own amplitudes."""

import numpy as np

from marglik.common.arrays import Array
from marglik.model.targets.parts import Parts
from marglik.model.targets.target import Target
from marglik.spaces.space import Space


class JointSpace(Space):
    """Its log likelihood is the sum of those of `spaces`, one for each of the `parts`.

    A shared amplitude is not drawn from a conditional, which would tie all the parts together.
    """

    def __init__(self, target: Target, parts: Parts[Target], conditional: bool = True) -> None:
        super().__init__(target, conditional=False)
        self.parts = parts
        self.spaces = [Space(part.factor, conditional) for part in parts.each]
        self._gather_linear()

    def draw_amplitudes_about(self, fit: Array) -> None:
        for part, space in zip(self.parts.each, self.spaces, strict=True):
            space.draw_amplitudes_about(fit[part.columns])
        self._gather_linear()

    def _gather_linear(self) -> None:
        pairs = zip(self.parts.each, self.spaces, strict=True)
        self._linear_columns = [part.columns[space.linear] for part, space in pairs]
        self.mark_linear(np.concatenate(self._linear_columns))

    @property
    def independent_linear(self) -> Array:
        masks = np.zeros((max(map(len, self._linear_columns)), self.dimension), dtype=bool)
        for columns in self._linear_columns:
            masks[np.arange(len(columns)), columns] = True
        return masks

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        self.evaluations += len(points)
        total, values = np.zeros(len(points)), np.empty(points.shape)
        for part, space in zip(self.parts.each, self.spaces, strict=True):
            log_likelihood, values[:, part.columns] = space.evaluate(points[:, part.columns])
            total += log_likelihood
        return total, values

    def log_likelihood_of(self, values: Array) -> Array:
        pairs = zip(self.parts.each, self.spaces, strict=True)
        return np.sum([space.log_likelihood_of(values[:, p.columns]) for p, space in pairs], axis=0)
