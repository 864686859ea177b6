"""Drawing the effects that a reduced model integrated out, and weighing them by the whole density.

Given hyperparameters θ, effects are drawn about their conditional mode. Their mean importance
weight is an unbiased estimate of p(y, θ). A sampler that uses it is exact, as in importance
sampling squared (Tran et al. 2013), and rests on neither the Hessians nor the quadrature.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from marglik.common import progress, steps
from marglik.common.arrays import Array, log_sum_exp, thinned
from marglik.common.remarks import Note
from marglik.fitting.latent.grouped import Grouped, group_reasons
from marglik.fitting.latent.inner import InnerGaussian
from marglik.fitting.latent.marginal import Reduced
from marglik.sampling.estimate import Estimate
from marglik.sampling.group_draws import GroupDraws
from marglik.sampling.weights import resample
from marglik.spaces.choice import space_for
from marglik.spaces.imported import Unconstrained

# Speed: draws of the effects for each θ. If they are exactly Gaussian, one pair will do.
_DRAWS = 24
# Speed: the calls that a budget allows for finding the effects' mode at one θ.
_NEWTON_CALLS = 12
# Speed: rows of all the parameters kept for each θ, for the posterior, and the most numbers in all.
_KEPT, _MOST_KEPT = 8, 10_000_000
#: Correctness: posterior values of θ at which groups are checked. They meet a fault over a third of
#: the posterior 99 times in 100.
CHECKED = 12


class GaussianDraws:
    """Estimates of p(y, θ) from draws of Laplace's Gaussian, each with rows of all parameters."""

    def __init__(self, model: Reduced, rng: np.random.Generator) -> None:
        self._model, self._effects, self._rng = model, model.effects, rng
        #: About how many calls of the density one estimate takes.
        self.calls = _NEWTON_CALLS + (2 if model.effects.is_gaussian else _DRAWS)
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

    def __call__(
        self, hyperparameters: Array, kept: int
    ) -> tuple[InnerGaussian | None, float, Array]:
        """Return the Gaussian at θ, ln of a draw whose mean is p(y, θ), and `kept` whole rows."""
        effects, whole = self._effects, self._model.whole
        if (inner := effects.given(hyperparameters)) is None:
            return None, -np.inf, np.empty((0, len(whole.parameters)))
        normal = self._antithetic(2 if effects.is_gaussian else _DRAWS)
        rows = self._rows(inner, normal + self._shift)
        log_weights = whole.log_joint(rows) + 0.5 * np.vecdot(normal, normal) - inner.log_peak
        if effects.is_gaussian:  # more of them need no weighing
            rows = self._rows(inner, self._rng.standard_normal((kept, len(self._shift))))
        else:
            rows = rows[resample(log_weights, self._rng, kept)]
        return inner, inner.log_z + float(log_sum_exp(log_weights) - np.log(len(normal))), rows


class CorrectedSpace(Unconstrained):
    """The reduced model with a random density, whose mean at each point is the exact p(y, θ)."""

    def __init__(self, model: Reduced | Grouped, rng: np.random.Generator) -> None:
        super().__init__(model, model.pseudo_prior)
        self._model, self._kept = model, dict[bytes, Array]()
        self._draw = (
            GroupDraws(model, rng) if isinstance(model, Grouped) else GaussianDraws(model, rng)
        )
        self.calls_per_point = self._draw.calls

    def complete(self, hyperparameters: Array) -> tuple[float, Array]:
        """Return ln of a draw of the factor that corrects the reduced model, and whole rows.

        θ is one vector of unconstrained values. The rows, as (row, parameter), are unconstrained
        too, with effects from their true conditional as far as the draws allow. There are none if
        the effects have no mode.
        """
        inner, log_estimate, rows = self._draw(hyperparameters, _KEPT)
        return log_estimate - inner.log_z if inner else -np.inf, rows

    def corrections(self, points: Array) -> Array:
        """Return the first result of `complete` for each point, and keep its rows."""
        return self._at_each(points, self.complete)

    def log_density(self, points: Array) -> Array:
        log_estimates = self._at_each(points, lambda values: self._draw(values, _KEPT)[1:])
        return log_estimates + np.log(self._model.pseudo_prior.scale).sum()

    def _at_each(self, points: Array, draw: Callable[[Array], tuple[float, Array]]) -> Array:
        steps.record("effects-drawn", "they correct the integral over the effects")
        found = np.empty(len(points))
        for index, point in enumerate(points):
            found[index], rows = draw(self.values(point))
            if len(self._kept) * rows.size < _MOST_KEPT:
                self._kept[point.tobytes()] = rows
            progress.report("drawing the effects", index + 1, len(points))
        return found

    def whole_estimate(self, estimate: Estimate) -> Estimate:
        """Return the estimate as one of the whole model: with effects beside each draw of θ."""
        model, rows, uses = self._model, [], dict[bytes, int]()
        for point in estimate.points:
            key = point.tobytes()
            uses[key] = uses.get(key, -1) + 1
            kept = self._kept[key] if key in self._kept else self.complete(self.values(point))[1]
            rows.append(kept[uses[key] % _KEPT])
        if isinstance(model, Grouped):
            typical = self.values(thinned(estimate.points, CHECKED))
            estimate = estimate.adding(group_reasons(model, typical))
        space, note = space_for(model.whole), reduction_note(model, is_corrected=True)
        chains, notes = space.locate(np.array([rows])), [note, *estimate.notes]
        return replace(estimate, space=space, chains=chains, notes=notes)


def reduction_note(model: Reduced | Grouped, is_corrected: bool = False) -> Note:
    """Return the note that names the effects, and says how they were integrated out."""
    if isinstance(model, Grouped):
        count, nodes = len(model.effects.partition.columns), len(model.effects.rule.nodes)
        how = f"in {count} groups, each by adaptive Gauss-Hermite quadrature on {nodes} nodes"
        correction = " Draws of each group's effects correct its error."
    elif model.effects.is_gaussian:
        how, correction = "exactly", ""
    else:
        how = "by Laplace's approximation"
        correction = " Draws of the effects, weighed by the whole density, correct its error."
    effects = model.effects
    text = (
        f"The {len(effects.columns)} effects in {', '.join(effects.names)} were integrated out "
        f"{how}, which leaves {', '.join(model.parameters.labels)}."
    )
    return Note("evaluation", text + correction * is_corrected)
