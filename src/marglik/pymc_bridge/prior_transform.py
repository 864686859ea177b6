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

# Speed: a hint need only be in the basin of its mode. This many place it to 1e-8 in its score.
_BISECTIONS = 30


class ScoreTarget(Target):
    """Normal scores, taken through each variable's inverse CDF given its parents.

    This also undoes the funnel of a centred hierarchy. A variable without an inverse CDF goes
    through its stand-in prior, and the ratio of the two densities joins the likelihood, which is
    exact.
    """

    def __init__(self, density: Density) -> None:
        parameters = Parameters({"scores": Normal(0, 1, shape=len(density.graphs.start))})
        super().__init__(parameters, PriorChanges(parameters))
        self._density = density

    @property
    def work(self) -> int:
        return 2 * self._density.work

    def raw_log_likelihood(self, values: Array) -> Array:
        total = np.add(*_ratios_and_likelihood(self._density, values))
        return np.where(total < np.inf, total, -np.inf)

    def name_draws(self, values: Array) -> dict[str, Array]:
        return self._density.name_draws(_unconstrained(self._density, values)[0])

    def reasons_at(self, values: Array) -> list[Reason]:
        return self._density.rounding_reasons(_unconstrained(self._density, values)[0])

    def failed_shortcut(self, values: Array) -> Shortcut | None:
        holds = self._density.batches_hold(_unconstrained(self._density, values)[0])
        return None if holds else "batches"


def in_scores(imported: Target, density: Density) -> Target:
    """The imported model in scores, with the user's hints carried over."""
    target, hints = ScoreTarget(density), []
    for wanted in imported.hint_rows:
        pairs = zip(
            target.parameters.labels, _scores_of(density, wanted).tolist(), wanted, strict=True
        )
        hints.append({label: score for label, score, value in pairs if not np.isnan(value)})
    return target.with_hints(hints)


def _scores_of(density: Density, wanted: Array) -> Array:
    """By bisection, a variable at a time, since each is monotonic given its parents."""
    scores = np.zeros(len(wanted))
    for rows in density.graphs.slices:
        for step in 4 * 0.5 ** np.arange(_BISECTIONS if np.isfinite(wanted[rows]).any() else 0):
            trials = np.tile(scores, (2, 1))
            trials[1, rows] += step
            here, above = _unconstrained(density, trials)[0][:, rows]
            scores[rows] += step * np.nan_to_num(np.sign((wanted[rows] - here) * (above - here)))
    return scores


def _unconstrained(density: Density, scores: Array) -> tuple[Array, Array]:
    """The unconstrained values, and ln of the stand-in density of those that used it."""
    stand_in = density.stand_in
    values, used = np.tile(stand_in.centre, (len(scores), 1)), np.zeros(len(scores))
    for rows, quantile in zip(density.graphs.slices, density.quantiles, strict=True):
        own = scores[:, rows]
        if quantile:
            values[:, rows] = density.shift[rows] + density.stretch[rows] * quantile(values, own)[0]
        else:
            spread = -np.sign(own) * stdtrit(stand_in.freedom[rows], ndtr(-np.abs(own)))
            values[:, rows] += stand_in.scale[rows] * spread
            used += stand_in.log_densities(values)[:, rows].sum(axis=1)
        lost = ~np.isfinite(values).all(axis=1)  # a quantile too far out to represent
        values[lost], used[lost] = stand_in.centre, np.inf
    return values, used


def _ratios_and_likelihood(density: Density, scores: Array) -> tuple[Array, Array]:
    values, stand_in = _unconstrained(density, scores)
    priors, likelihood = density.densities(values)
    indirect = [quantile is None for quantile in density.quantiles]
    ratios = priors[:, indirect].sum(axis=1) + density.log_factor - stand_in
    return np.where(np.isfinite(stand_in), ratios, np.nan), likelihood


def log_prior_ratios(density: Density, scores: Array) -> Array:
    """ln of the real prior over the one that the scores give; NaN where a value is lost."""
    with np.errstate(all="ignore"):
        return _ratios_and_likelihood(density, scores)[0]


def values_of(density: Density, scores: Array) -> Array:
    """NaN where a quantile is too far out to represent, or in a part that a transform bars."""
    values, stand_in = _unconstrained(density, scores)
    return np.where(np.isfinite(stand_in)[:, None], values, np.nan)


def prior_and_rest(density: Density, values: Array) -> tuple[Array, Array]:
    """ln of the prior that the scores give, and of the rest of the density."""
    priors, likelihood = density.densities(values)
    indirect = np.array([quantile is None for quantile in density.quantiles])
    sizes = [rows.stop - rows.start for rows in density.graphs.slices]
    stand_in = density.stand_in.log_densities(values)[:, np.repeat(indirect, sizes)].sum(axis=1)
    ratios = priors[:, indirect].sum(axis=1) + density.log_factor - stand_in
    return priors[:, ~indirect].sum(axis=1) + stand_in, likelihood + ratios
