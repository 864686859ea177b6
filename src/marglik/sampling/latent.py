"""Drawing the effects that a reduced model integrated out, and weighing them by the whole density.

The mean weight is the factor by which Laplace's approximation over the effects is off, so samplers
that use a reduced model stay exact, and do not rest on its Hessians.
"""

from dataclasses import dataclass

import numpy as np

from marglik.common import progress
from marglik.common.arrays import Array, log_sum_exp
from marglik.fitting.latent.inner import InnerGaussian
from marglik.fitting.latent.marginal import Reduced
from marglik.sampling.weights import resample
from marglik.spaces.imported import Unconstrained

# Speed: draws of the effects for each solve. Exactly Gaussian ones all have the same weight.
_DRAWS_IF_GAUSSIAN, _DRAWS = 2, 24
# Speed: whole rows kept for each point, for the posterior, and the most numbers kept in all.
_KEPT, _MOST_KEPT = 8, 10_000_000
# Speed: gradients from which the shift of the mean from the mode is found.
_SHIFT_DRAWS = 100


@dataclass(frozen=True)
class Completed:
    #: Laplace's value, and ln of the true integral over it.
    log_z: float
    log_correction: float
    #: Rows of all the parameters, from the effects' true conditional as far as the draws allow.
    rows: Array


class Completer:
    def __init__(self, model: Reduced, rng: np.random.Generator) -> None:
        self.model, self._rng, effects = model, rng, model.effects
        self.count = _DRAWS_IF_GAUSSIAN if effects.is_gaussian else _DRAWS
        self._shift = np.zeros(len(effects.columns))
        typical = None if effects.is_gaussian else effects.given(model.origin.start)
        if typical:
            self._shift = self._mean_pull(typical)

    def _white(self, count: int) -> Array:
        """Standard normal rows in opposite pairs."""
        half = self._rng.standard_normal((count // 2, len(self._shift)))
        return np.vstack([half, -half])

    def _rows(self, found: InnerGaussian, white: Array) -> Array:
        rows = np.tile(found.values, (len(white), 1))
        rows[:, self.model.effects.columns] += found.factor.unwhiten(white.T).T
        return rows

    def _mean_pull(self, found: InnerGaussian) -> Array:
        """Skew puts the mean off the mode. Draws about it have 60% less variance in ln weight."""
        effects = self.model.effects
        with np.errstate(all="ignore"):
            rows = self._rows(found, self._white(_SHIFT_DRAWS))
            slope = np.mean([effects.gradient(row)[1][effects.columns] for row in rows], axis=0)
        return np.clip(np.nan_to_num(found.factor.whiten(slope)), -0.5, 0.5)

    def __call__(self, hyperparameters: Array) -> Completed | None:
        found, whole = self.model.effects.given(hyperparameters), self.model.whole
        if found is None:
            return None
        white = self._white(self.count)
        rows = self._rows(found, white + self._shift)
        log_weights = whole.log_joint(rows) + 0.5 * np.vecdot(white, white) - found.log_peak
        log_mean = float(log_sum_exp(log_weights) - np.log(len(rows)))
        if self.model.effects.is_gaussian:  # more of them need no weighing
            kept = self._rows(found, self._rng.standard_normal((_KEPT, len(self._shift))))
        else:
            kept = rows[resample(log_weights, self._rng, _KEPT)]
        return Completed(found.log_z, log_mean, kept)


class CompletedSpace(Unconstrained):
    """The reduced model with a random weight, whose mean at each point is exact."""

    def __init__(self, model: Reduced, rng: np.random.Generator) -> None:
        super().__init__(model, model.pseudo_prior)
        self._complete = Completer(model, rng)
        self._kept: dict[bytes, Array] = {}
        self._log_volume = np.log(model.pseudo_prior.scale).sum()

    def _at(self, point: Array) -> Completed | None:
        found = self._complete(self.values(point))
        if found and len(self._kept) * found.rows.size < _MOST_KEPT:
            self._kept[point.tobytes()] = found.rows
        return found

    def corrected(self, points: Array) -> tuple[Array, Array]:
        """For each point Laplace's value over the effects, and ln of a draw of its correction."""
        found = np.full((len(points), 2), -np.inf)
        for index, point in enumerate(points):
            if each := self._at(point):
                found[index] = each.log_z, each.log_correction
            progress.report("drawing the effects", index + 1, len(points))
        return found[:, 0], found[:, 1]

    def log_density(self, points: Array) -> Array:
        return np.add(*self.corrected(points)) + self._log_volume

    def whole_values(self, points: Array) -> Array:
        """A row of all the parameters for each point, of those that have a weight."""
        rows, uses = [], dict[bytes, int]()
        for point in points:
            key = point.tobytes()
            uses[key] = uses.get(key, -1) + 1
            kept = self._kept.get(key)
            if kept is None and (found := self._at(point)):
                kept = found.rows
            assert kept is not None
            rows.append(kept[uses[key] % _KEPT])
        return np.array(rows)
