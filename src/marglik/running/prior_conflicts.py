"""Warnings about posteriors that lie far out in a prior's tail."""

from contextlib import suppress

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.phrases import in_words, named
from marglik.comparison.reference import Row, trusted_draws
from marglik.comparison.results import Results, analysis_of
from marglik.fitting.fit import Fit
from marglik.model.parameters import Parameters
from marglik.model.targets.target import Target
from marglik.running.single import one_thread
from marglik.storage.freshness import few_rows

# Correctness: in probits. A prior that suits the data puts a parameter there once in 2 million.
_FAR_OUT = 5.0
# Beyond this a tail probability may underflow, so no number is quoted.
_LARGEST_QUOTED = 30.0
# Parameters past this many are only counted, so that the warning fits a screen.
_MOST_NAMED = 3


def conflict_warnings(results: Results) -> list[str]:
    """One for each model that could matter, and whose priors and data conflict."""
    analysis, warnings = analysis_of(results), []
    for name, target in analysis.record.targets.items():
        # The prior of a LinearModel takes its width from the data.
        if name in analysis.negligible or target.regression:
            continue
        with suppress(MarglikError), one_thread():  # the methods report a function that fails
            point = _centre(target, results[name], results.fits.get(name))
            if point is not None and (far := _far_entries(target, point)):
                warnings.append(_warning(name, far))
    return warnings


def _centre(target: Target, row: Row, fit: Fit | None) -> Array | None:
    """The median of sound draws, since a hierarchy's mode need not be typical; else the fit."""
    is_sound = any(each.draws and each.status == "ok" for each in row.values())
    if (is_sound or not fit) and len(rows := few_rows(target, trusted_draws(row))):
        return np.median(rows, axis=0)
    if not fit:
        return None
    shift = target.reporting_shift(shown := np.array([[*fit.parameters.values()]]))
    return (shown if shift is None else shown - shift)[0]


def _far_entries(target: Target, point: Array) -> dict[str, float]:
    """By parameter, the size of each probit that is far out in a tail."""
    if target.pseudo_prior:
        from marglik.pymc_bridge.prior_tails import far_entries

        return far_entries(target, point, _FAR_OUT)
    found, labels = {}, target.parameters.labels
    if target.conjugate:  # its parameters are the coefficients, whitened by their prior
        labels = [label.replace("e[", "coefficients[") for label in labels]
    with np.errstate(all="ignore"):
        probits = target.parameters.to_probits(point[None])[0].tolist()
        falls = _falls(target.parameters, point)
    every = zip(labels, target.parameters.scalars, probits, falls, strict=True)
    for label, prior, probit, fall in every:
        # A bound at which the density stays up, as an amplitude's 0, is no tail.
        if abs(probit) > _FAR_OUT and (np.isinf(prior.support[probit > 0]) or fall > _FAR_OUT):
            found[label] = abs(probit)
    return found


def _falls(parameters: Parameters, point: Array) -> Array:
    """How far each prior's ln density at the point lies below that at its middle.

    That of a positive parameter must fall for its logarithm too, since a prior that is flat over
    decades has no tail.
    """
    here, middle = parameters.log_densities(np.array([point, parameters.middle]))
    is_positive = np.array([prior.support[0] >= 0 for prior in parameters.scalars], dtype=bool)
    stretch = np.where(is_positive, np.maximum(point / parameters.middle, 1.0), 1.0)
    return middle - here - np.log(stretch)


def _warning(model: str, far: dict[str, float]) -> str:
    ranked = sorted(far, key=far.__getitem__, reverse=True)
    shown, rest = ranked[:_MOST_NAMED], len(ranked) - _MOST_NAMED
    names = in_words([*shown, f"{rest} more"] if rest > 0 else shown)
    size = far[ranked[0]]
    distance = f"over {_LARGEST_QUOTED:.0f}" if size > _LARGEST_QUOTED else f"about {size:.0f}"
    return (
        f"In {named(model)}, the prior and the data conflict: the posterior of {names} lies "
        f"{'as far as ' * (len(far) > 1)}{distance} standard deviations out in the prior. The "
        "evidence then rests on the prior's tail. Check the units, or widen that prior."
    )
