"""Drawing the effects that a reduced model integrated out, and weighing them by the whole density.

Given hyperparameters θ, effects are drawn from their Laplace approximation. Their mean importance
weight is the factor by which that approximation of p(y, θ) is off. A sampler that multiplies by it
is exact, as in importance sampling squared (Tran et al. 2013), and does not rest on the Hessians.
"""

from dataclasses import replace

import numpy as np

from marglik.common import progress, steps
from marglik.common.arrays import Array, log_sum_exp
from marglik.common.remarks import Note
from marglik.fitting.latent.inner import InnerGaussian
from marglik.fitting.latent.marginal import Reduced
from marglik.sampling.estimate import Estimate
from marglik.sampling.weights import resample
from marglik.spaces.choice import space_for
from marglik.spaces.imported import Unconstrained

# Speed: draws of the effects for each θ. If they are exactly Gaussian, one pair will do.
_DRAWS = 24
# Speed: the calls that a budget allows for finding the effects' mode at one θ.
_NEWTON_CALLS = 12
# Speed: rows of all the parameters kept for each θ, for the posterior, and the most numbers in all.
_KEPT, _MOST_KEPT = 8, 10_000_000


class CorrectedSpace(Unconstrained):
    """The reduced model with a random density, whose mean at each point is the exact p(y, θ)."""

    def __init__(self, model: Reduced, rng: np.random.Generator) -> None:
        super().__init__(model, model.pseudo_prior)
        self._model, self._effects, self._rng = model, model.effects, rng
        self.calls_per_point = _NEWTON_CALLS + (2 if model.effects.is_gaussian else _DRAWS)
        self._kept: dict[bytes, Array] = {}
        #: The effects' mean less their mode, in standard deviations.
        self._shift = np.zeros(len(model.effects.columns))
        if not model.effects.is_gaussian and (typical := model.effects.given(model.origin.start)):
            # Skew puts the mean off the mode, and the mean gradient says how far. Draws about the
            # mean have 60% less variance in their log weights.
            with np.errstate(all="ignore"):
                rows = self._rows(typical, self._antithetic(100))
                gradients = [model.effects.gradient(row)[1][model.effects.columns] for row in rows]
            self._shift = np.nan_to_num(typical.factor.whiten(np.mean(gradients, 0))).clip(
                -0.5, 0.5
            )

    def _antithetic(self, count: int) -> Array:
        half = self._rng.standard_normal((count // 2, len(self._shift)))
        return np.vstack([half, -half])

    def _rows(self, inner: InnerGaussian, normal: Array) -> Array:
        """Rows of all the parameters, with effects that are these standard normal rows coloured."""
        rows = np.tile(inner.values, (len(normal), 1))
        rows[:, self._effects.columns] += inner.factor.unwhiten(normal.T).T
        return rows

    def complete(self, hyperparameters: Array) -> tuple[float, float, Array]:
        """Return Laplace's ln p(y, θ), ln of a draw of its correction, and whole rows.

        θ is one vector of unconstrained values. The rows, as (row, parameter), are unconstrained
        too, with effects from their true conditional as far as the draws allow. There are none if
        the effects have no mode.
        """
        effects, whole = self._effects, self._model.whole
        if (inner := effects.given(hyperparameters)) is None:
            return -np.inf, -np.inf, np.empty((0, len(whole.parameters)))
        normal = self._antithetic(2 if effects.is_gaussian else _DRAWS)
        rows = self._rows(inner, normal + self._shift)
        log_weights = whole.log_joint(rows) + 0.5 * np.vecdot(normal, normal) - inner.log_peak
        if effects.is_gaussian:  # more of them need no weighing
            rows = self._rows(inner, self._rng.standard_normal((_KEPT, len(self._shift))))
        else:
            rows = rows[resample(log_weights, self._rng, _KEPT)]
        return inner.log_z, float(log_sum_exp(log_weights) - np.log(len(normal))), rows

    def corrected(self, points: Array) -> tuple[Array, Array]:
        """Return the first two results of `complete` for each point, and keep its rows."""
        steps.record("effects-drawn", "they correct Laplace's approximation")
        found = np.empty((2, len(points)))
        for index, point in enumerate(points):
            found[0, index], found[1, index], rows = self.complete(self.values(point))
            if len(self._kept) * rows.size < _MOST_KEPT:
                self._kept[point.tobytes()] = rows
            progress.report("drawing the effects", index + 1, len(points))
        return found[0], found[1]

    def log_density(self, points: Array) -> Array:
        return np.add(*self.corrected(points)) + np.log(self._model.pseudo_prior.scale).sum()

    def whole_estimate(self, estimate: Estimate) -> Estimate:
        """Return the estimate as one of the whole model: with effects beside each draw of θ."""
        rows, uses = [], dict[bytes, int]()
        for point in estimate.points:
            key = point.tobytes()
            uses[key] = uses.get(key, -1) + 1
            kept = self._kept[key] if key in self._kept else self.complete(self.values(point))[2]
            rows.append(kept[uses[key] % _KEPT])
        space, note = space_for(self._model.whole), reduction_note(self._model, is_corrected=True)
        chains, notes = space.locate(np.array([rows])), [note, *estimate.notes]
        return replace(estimate, space=space, chains=chains, notes=notes)


def reduction_note(model: Reduced, is_corrected: bool = False) -> Note:
    """Return the note that names the effects, and says how they were integrated out."""
    effects = model.effects
    how = "exactly" if effects.is_gaussian else "by Laplace's approximation"
    corrected = " Draws of the effects, weighed by the whole density, correct its error."
    text = (
        f"The {len(effects.columns)} effects in {', '.join(effects.names)} were integrated out "
        f"{how}, which leaves {', '.join(model.parameters.labels)}."
    )
    return Note("evaluation", text + corrected * (is_corrected and not effects.is_gaussian))
