"""Signs that no candidate describes the data, in which case Bayes factors mislead."""

import numpy as np
from scipy.special import chdtr, chdtrc

from marglik.common.arrays import Array
from marglik.common.phrases import named
from marglik.fitting.fit import Fit
from marglik.model.curve.noise import size_of_a_count

_SIGNIFICANCE = 1e-3
# Correctness: bins that expect fewer counts do not follow χ², nor the test of correlation.
_FEWEST_COUNTS, _FEWEST_IF_CORRELATED = 5, 0.5


def fit_warnings(name: str, fit: Fit | None) -> list[str]:
    """Warnings from the residuals of the best model."""
    if fit is None or fit.residuals is None or (fit.degrees_of_freedom or 0) < 1:
        return []
    order = np.argsort(fit.x, kind="stable") if fit.x is not None and fit.x.ndim == 1 else None
    if order is not None:
        order = order[_expected_counts(fit)[order] > _FEWEST_IF_CORRELATED]
    correlation = None if order is None else _correlation(fit.residuals[order])
    warnings = _size_warnings(name, fit, patterned=correlation is not None)
    if correlation is not None:
        warnings.append(
            f"The residuals of the best model, {named(name)}, are correlated "
            f"({correlation:+.2f} between neighbours). Either it lacks a feature or the noise is "
            "correlated; treating correlated noise as independent invents components."
        )
    return warnings


def bound_note(fit: Fit) -> str:
    names = ", ".join(fit.on_bounds)
    return names and f"On a bound of the prior, where an error means little: {names}."


def _expected_counts(fit: Fit) -> Array:
    assert fit.curve is not None and fit.y is not None
    if fit.noise == "scaled counts" and fit.sigma is not None:
        return fit.curve / size_of_a_count(fit.y, fit.sigma)
    is_counted = fit.noise in ("counts", "overdispersed counts")
    return fit.curve if is_counted else np.full(len(fit.y), np.inf)


def _size_warnings(name: str, fit: Fit, patterned: bool) -> list[str]:
    assert fit.residuals is not None and fit.curve is not None and fit.degrees_of_freedom
    used = _expected_counts(fit) > _FEWEST_COUNTS
    misfit, freedom = (
        float((fit.residuals[used] ** 2).sum()),
        fit.degrees_of_freedom - (~used).sum(),
    )
    if fit.noise == "fitted" or freedom < 1:
        return []
    found = f"χ² = {misfit:.1f} on {freedom} degrees of freedom"
    factor = np.sqrt(misfit / freedom)
    if chdtrc(freedom, misfit) < _SIGNIFICANCE:
        cause = "A feature is missing" if patterned else "A feature may be missing"
        return [
            f"Even the best model, {named(name)}, misfits: {found}. {cause}, or the errors are "
            f"understated by a factor of {factor:.2f}; both exaggerate Bayes factors. Add "
            "candidates, or give the noise scale a prior."
        ]
    if chdtr(freedom, misfit) < _SIGNIFICANCE:
        return [
            f"The errors look overstated: {named(name)} has {found}, so the scatter is "
            f"{factor:.2f} of them. That favours too simple a model. Check them, or give the "
            "noise scale a prior."
        ]
    return []


def _correlation(residuals: Array) -> float | None:
    """The lag-1 autocorrelation, if it or Ljung and Box's test over more lags is significant."""
    count = len(residuals)
    if count < 12 or not np.isfinite(residuals).all() or np.ptp(residuals) == 0:
        return None
    limit = 4 * np.percentile(np.abs(residuals), 68) or np.inf  # outliers must not decide it
    centred = np.clip(residuals, -limit, limit)
    centred = centred - centred.mean()
    lags = np.arange(1, min(20, count // 5) + 1)
    found = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    statistics = np.cumsum(count * (count + 2) * found**2 / (count - lags))
    chance = min(chdtrc(1, statistics[0]), chdtrc(len(lags), statistics[-1]))
    return float(found[0]) if chance < _SIGNIFICANCE / 2 else None
