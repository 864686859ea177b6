"""Signs that no candidate describes the data, in which case Bayes factors mislead."""

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr, xlogy

from marglik.common.arrays import Array
from marglik.common.phrases import in_words, named
from marglik.fitting.fit import Fit
from marglik.model.curve.noise import size_of_a_count

SIGNIFICANCE = 1e-3
# Correctness: bins that expect fewer counts do not follow χ², nor the test of correlation.
_FEWEST_COUNTS, _FEWEST_IF_CORRELATED = 5, 0.5
# Outliers past this many are only counted, so that a warning fits a screen.
_MOST_NAMED = 3
# The median size of a standard normal.
_MEDIAN_SIZE = 0.6745


def fit_warnings(name: str, fit: Fit | None) -> list[str]:
    """Warnings from the residuals of the best model."""
    if fit is None or not _has_residuals(fit):
        return []
    correlation = _correlation(fit, SIGNIFICANCE)
    warnings = size_warnings(name, fit, patterned=correlation is not None)
    if correlation is not None:
        warnings.append(
            f"The residuals of the best model, {named(name)}, are correlated "
            f"({correlation:+.2f} between neighbours). Either it lacks a feature or the noise is "
            "correlated; treating correlated noise as independent invents components."
        )
    return warnings


def findings(fit: Fit, significance: float) -> list[str]:
    """Return a noun phrase if the residuals are too large, and another if they are correlated."""
    if not _has_residuals(fit):
        return []
    found, (misfit, freedom) = [], _chi_squared(fit)
    size = _chi_squared_text(misfit, freedom)
    if freedom > 0 and chdtrc(freedom, misfit) < significance:
        found.append(f"{size} (it misfits, or the errors are understated)")
    if (correlation := _correlation(fit, significance)) is not None:
        is_near = abs(correlation) * np.sqrt(fit.degrees_of_freedom or 0) > 2
        reach = f"{correlation:+.2f} between neighbours" if is_near else "over several points"
        found.append(f"correlated residuals ({reach})")
    return found


def overstated_findings(fit: Fit, significance: float) -> list[str]:
    """Return a phrase if the residuals are too small for the errors."""
    misfit, freedom = _chi_squared(fit) if _has_residuals(fit) else (0.0, 0)
    size = f"{_chi_squared_text(misfit, freedom)} (the errors look overstated)"
    return [size] if freedom > 0 and chdtr(freedom, misfit) < significance else []


def outlier_findings(fit: Fit, significance: float = SIGNIFICANCE) -> list[str]:
    """Return a phrase on the points that lie further out than the furthest of so many should."""
    if not _has_residuals(fit) or fit.x is None or fit.residuals is None:
        return []
    sizes, expected = np.abs(fit.residuals), _expected_counts(fit)
    if fit.noise in ("counts", "scaled counts"):  # deviances are near normal even for few counts
        counts = np.maximum(expected + fit.residuals * np.sqrt(expected), 0.0)
        deviances = 2 * (xlogy(counts, counts / np.maximum(expected, 1e-300)) - counts + expected)
        sizes = np.sqrt(np.maximum(deviances, 0.0))
    elif fit.noise == "fitted":  # heavy tails have a scale below the standard deviation
        sizes = sizes / max(1.0, np.median(sizes) / _MEDIAN_SIZE)
    far = np.argsort(-sizes)[: np.sum(2 * len(sizes) * ndtr(-sizes) < significance)]
    places = [f"{x:.5g}" for x in np.sort(fit.x[far[:_MOST_NAMED]])]
    places += [f"{len(far) - _MOST_NAMED} more"] * (len(far) > _MOST_NAMED)
    return (
        [f"{'outliers' if len(far) > 1 else 'an outlier'} at x = {in_words(places)}"]
        if places
        else []
    )


def uneven_findings(fit: Fit) -> list[str]:
    """Return a phrase if the residuals grow with the curve, which a fitted noise level would hide.

    The test is Spearman's, between their sizes and the curve's distance from its median.
    """
    if fit.noise != "fitted" or fit.residuals is None or fit.curve is None:
        return []
    pair = np.abs([fit.residuals, fit.curve - np.median(fit.curve)])
    if not np.ptp(pair, axis=1).all():
        return []
    strength = np.corrcoef(*pair.argsort(axis=1).argsort(axis=1))[0, 1] * np.sqrt(len(fit.curve))
    return ["residuals that are largest where the signal is"] * bool(ndtr(-strength) < SIGNIFICANCE)


def _has_residuals(fit: Fit) -> bool:
    return fit.residuals is not None and (fit.degrees_of_freedom or 0) > 0


def bound_note(fit: Fit) -> str:
    names = ", ".join(fit.on_bounds)
    return names and f"On a bound of the prior, where an error means little: {names}."


def _expected_counts(fit: Fit) -> Array:
    assert fit.curve is not None and fit.y is not None
    if fit.noise == "scaled counts" and fit.sigma is not None:
        return fit.curve / size_of_a_count(fit.y, fit.sigma)
    is_counted = fit.noise in ("counts", "overdispersed counts")
    return fit.curve if is_counted else np.full(len(fit.y), np.inf)


def _chi_squared(fit: Fit) -> tuple[float, int]:
    """χ² and its degrees of freedom, of which there are none if the noise's size was fitted."""
    assert fit.residuals is not None and fit.degrees_of_freedom
    used = _expected_counts(fit) > _FEWEST_COUNTS
    freedom = 0 if fit.noise == "fitted" else fit.degrees_of_freedom - int((~used).sum())
    return float((fit.residuals[used] ** 2).sum()), freedom


def _chi_squared_text(chi_squared: float, freedom: int) -> str:
    return f"χ² = {chi_squared:.1f} on {freedom} degrees of freedom"


def size_warnings(name: str, fit: Fit, patterned: bool) -> list[str]:
    """Return a warning if χ² is too large or too small for the errors."""
    misfit, freedom = _chi_squared(fit)
    if freedom < 1:
        return []
    found = _chi_squared_text(misfit, freedom)
    factor = np.sqrt(misfit / freedom)
    if chdtrc(freedom, misfit) < SIGNIFICANCE:
        cause = "A feature is missing" if patterned else "A feature may be missing"
        return [
            f"Even the best model, {named(name)}, misfits: {found}. {cause}, or the errors are "
            f"understated by a factor of {factor:.2f}; both exaggerate Bayes factors. Add "
            "candidates, or give the noise scale a prior."
        ]
    if chdtr(freedom, misfit) < SIGNIFICANCE:
        return [
            f"The errors look overstated: {named(name)} has {found}, so the scatter is "
            f"{factor:.2f} of them. That favours too simple a model. Check them, or give the "
            "noise scale a prior."
        ]
    return []


def _correlation(fit: Fit, significance: float) -> float | None:
    """The lag-1 autocorrelation, if it or Ljung and Box's test over more lags is significant."""
    if fit.residuals is None or fit.x is None or fit.x.ndim > 1:
        return None
    order = np.argsort(fit.x, kind="stable")
    residuals = fit.residuals[order[_expected_counts(fit)[order] > _FEWEST_IF_CORRELATED]]
    count = len(residuals)
    if count < 12 or not np.isfinite(residuals).all() or np.ptp(residuals) == 0:
        return None
    limit = 4 * np.percentile(np.abs(residuals), 68) or np.inf  # outliers must not decide it
    centred = np.clip(residuals, -limit, limit)
    centred = centred - centred.mean()
    lags = np.arange(1, min(20, count // 5) + 1)
    found = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    statistics = np.cumsum(count * (count + 2) * found**2 / (count - lags))
    # On few points the statistic scatters more than χ² does (Ljung and Box 1978).
    excess = max(1 + (2 * len(lags) - 5) / count, 1.0)
    chance = min(chdtrc(1, statistics[0]), chdtrc(len(lags) / excess, statistics[-1] / excess))
    return float(found[0]) if chance < significance / 2 else None
