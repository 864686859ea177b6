"""An imported PyMC model by way of its prior transform."""

import numpy as np
from scipy.special import ndtr, stdtrit

from marglik.common.arrays import Array
from marglik.common.remarks import Reason
from marglik.model.parameters import Parameters
from marglik.model.priors.distributions import Normal
from marglik.model.shortcuts import Shortcut
from marglik.model.targets.prior_changes import PriorChanges
from marglik.model.targets.target import Target
from marglik.pymc_bridge.density import Density

# Speed: a hint need only be in the basin of its mode. This many give its probit to 1e-8.
_BISECTIONS = 30
# Correctness: past a probit of 8.3 a probability rounds to 1, and from about here it is coarse.
_FURTHEST = 7.5


class ProbitTarget(Target):
    """Probit coordinates, taken through each variable's inverse CDF given its parents.

    This also undoes the funnel of a centred hierarchy. A variable without an inverse CDF goes
    through its pseudo-prior, and the ratio of the two densities joins the likelihood, which is
    exact.
    """

    def __init__(self, imported: Target, density: Density) -> None:
        parameters = Parameters({"probits": Normal(0, 1, shape=len(density.graphs.start))})
        super().__init__(parameters, PriorChanges(parameters))
        self._imported, self._density = imported, density

    @property
    def work(self) -> int:
        return 2 * self._density.work

    def raw_log_likelihood(self, values: Array) -> Array:
        return self.tempered_log_likelihood(values, 1.0)

    def tempered_log_likelihood(self, values: Array, power: float) -> Array:
        ratios, likelihood = _ratios_and_likelihood(self._density, values)
        total = ratios + power * likelihood if power else ratios
        return np.where(total < np.inf, total, -np.inf)

    @property
    def has_stand_in_prior(self) -> bool:
        return self._imported.has_stand_in_prior

    def name_draws(self, values: Array) -> dict[str, Array]:
        return self._imported.name_draws(_unconstrained(self._density, values)[0])

    def reasons_at(self, values: Array) -> list[Reason]:
        reasons = self._density.rounding_reasons(_unconstrained(self._density, values)[0])
        if (np.abs(values) > _FURTHEST).any(axis=1).mean() > 0.01:
            cause = "The posterior lies further out in a prior's tail than PyMC's quantiles reach."
            reasons.append(Reason("tail", cause, "Widen that prior, or run `importance`."))
        return reasons

    def differs_from_pymc(self, values: Array) -> bool:
        return self._imported.differs_from_pymc(_unconstrained(self._density, values)[0])

    def without(self, shortcut: Shortcut, has_failed: bool = True) -> Target | None:
        return self._imported.without(shortcut, has_failed)


def in_probits(imported: Target, density: Density) -> Target:
    """The imported model in probit coordinates, with the user's hints carried over."""
    target, hints = ProbitTarget(imported, density), []
    for wanted in imported.hint_rows:
        pairs = zip(
            target.parameters.labels, _probits_of(density, wanted).tolist(), wanted, strict=True
        )
        hints.append({label: probit for label, probit, value in pairs if not np.isnan(value)})
    return target.with_hints(hints)


def _probits_of(density: Density, wanted: Array) -> Array:
    """By bisection, a variable at a time, since each is monotonic given its parents."""
    probits = np.zeros(len(wanted))
    for rows in density.graphs.slices:
        for step in 4 * 0.5 ** np.arange(_BISECTIONS if np.isfinite(wanted[rows]).any() else 0):
            trials = np.tile(probits, (2, 1))
            trials[1, rows] += step
            here, above = _unconstrained(density, trials)[0][:, rows]
            probits[rows] += step * np.nan_to_num(np.sign((wanted[rows] - here) * (above - here)))
    return probits


def _unconstrained(density: Density, probits: Array) -> tuple[Array, Array]:
    """The unconstrained values, and ln of the pseudo-prior density of those that used it."""
    pseudo_prior = density.pseudo_prior
    values, used = np.tile(pseudo_prior.centre, (len(probits), 1)), np.zeros(len(probits))
    for rows, quantile in zip(density.graphs.slices, density.quantiles, strict=True):
        own = probits[:, rows]
        if quantile:
            values[:, rows] = density.shift[rows] + density.stretch[rows] * quantile(values, own)[0]
        else:
            standard = -np.sign(own) * stdtrit(
                pseudo_prior.degrees_of_freedom[rows], ndtr(-np.abs(own))
            )
            values[:, rows] += pseudo_prior.scale[rows] * standard
            used += pseudo_prior.log_densities(values)[:, rows].sum(axis=1)
        lost = ~np.isfinite(values).all(axis=1)  # a quantile too far out to represent
        values[lost], used[lost] = pseudo_prior.centre, np.inf
    return values, used


def _ratios_and_likelihood(density: Density, probits: Array) -> tuple[Array, Array]:
    values, pseudo_prior = _unconstrained(density, probits)
    priors, likelihood = density.densities(values)
    indirect = [quantile is None for quantile in density.quantiles]
    ratios = priors[:, indirect].sum(axis=1) + density.log_factor - pseudo_prior
    return np.where(np.isfinite(pseudo_prior), ratios, np.nan), likelihood


def values_of(density: Density, probits: Array) -> Array:
    """NaN where a quantile is too far out to represent, or in a part that a transform bars."""
    values, pseudo_prior = _unconstrained(density, probits)
    return np.where(np.isfinite(pseudo_prior)[:, None], values, np.nan)


def prior_and_rest(density: Density, values: Array) -> tuple[Array, Array]:
    """ln of the prior that the probits give, and of the rest of the density."""
    priors, likelihood = density.densities(values)
    indirect = np.array([quantile is None for quantile in density.quantiles])
    sizes = [rows.stop - rows.start for rows in density.graphs.slices]
    pseudo_prior = density.pseudo_prior.log_densities(values)[:, np.repeat(indirect, sizes)].sum(
        axis=1
    )
    ratios = priors[:, indirect].sum(axis=1) + density.log_factor - pseudo_prior
    return priors[:, ~indirect].sum(axis=1) + pseudo_prior, likelihood + ratios
