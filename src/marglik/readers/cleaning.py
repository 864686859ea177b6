"""From a curve as read to `Data`: choosing its errors, and counting the points that are dropped."""

from dataclasses import replace

import numpy as np

from marglik.model.arrays import Array
from marglik.model.data import Data
from marglik.model.errors import MarglikError, require_positive, suggestion
from marglik.model.estimated_noise import scatter_errors, standard_errors
from marglik.readers.raw import Raw

ERRORS = ("file", "shrinkage", "scatter", "none")
DROPPED = "Dropped"


def to_data(
    raw: Raw, errors: str | float, cov: Array | None, limits: tuple[float, float] | None = None
) -> Data:
    """`limits` crops before errors are estimated, so that points outside do not sway them."""
    if not isinstance(errors, str):
        require_positive("errors", errors)
    elif errors not in ERRORS:
        raise MarglikError(f"errors cannot be {errors!r}. {suggestion(errors, ERRORS)}")
    if raw.runs is not None:
        with np.errstate(all="ignore"):
            raw = replace(raw, sigma=standard_errors(raw.runs))
    keep, notes = _usable(raw, needs_sigma=errors in ("file", "shrinkage"))
    if limits:
        inside = Data(raw.x[keep], np.flatnonzero(keep)).crop(*limits).y
        keep = np.isin(np.arange(len(keep)), inside)
    x, y, sigma = raw.x[keep], raw.y[keep], None if raw.sigma is None else raw.sigma[keep]
    notes = (*raw.notes, *notes)
    if cov is not None:
        return Data(x, y, cov=_covariance(cov, raw)[np.ix_(keep, keep)], notes=notes)
    if errors == "scatter":
        return _with_scatter(x, y, notes)
    if errors not in ("file", "shrinkage"):
        return Data(x, y, None if isinstance(errors, str) else errors, notes=notes)
    if raw.runs is not None:
        mean = Data.from_runs(x, raw.runs[:, keep], correlated=errors == "shrinkage")
        sigma = mean.sigma if mean.cov is None else None
        return Data(x, y, sigma, mean.cov, notes=notes + mean.notes)
    if errors == "shrinkage":
        raise MarglikError("A shrinkage covariance needs repeated runs, and this is one curve.")
    return Data(x, y, sigma, notes=notes)


def _usable(raw: Raw, needs_sigma: bool) -> tuple[Array, tuple[str, ...]]:
    missing = ~(np.isfinite(raw.x) & np.isfinite(raw.y))
    bad = np.zeros(len(missing), dtype=bool)
    if raw.sigma is not None:
        missing |= needs_sigma & ~np.isfinite(raw.sigma)
        # A negative error marks a missing point even where errors are not wanted.
        bad = ~missing & (raw.sigma <= 0 if needs_sigma else raw.sigma < 0)
    causes = {"a missing value": missing.sum(), "an error of 0 or less": bad.sum()}
    counted = " and ".join(f"{count} with {cause}" for cause, count in causes.items() if count)
    keep = ~(missing | bad)
    if not keep.any():
        raise MarglikError(
            f"No point is left: there are {counted or 'none'}. To do without the errors, set "
            'errors="none" (--errors none).'
        )
    if (
        raw.sigma is not None
        and needs_sigma
        and np.mean(raw.sigma < 0) > 0.2
        and len(np.unique(raw.sigma[raw.sigma < 0])) > 2
    ):
        raise MarglikError(
            f"{(raw.sigma < 0).sum()} of {len(keep)} errors are negative, so that column is hardly "
            "errors. Choose the columns with columns= (--columns)."
        )
    return keep, (
        f"{DROPPED} {(~keep).sum()} of {len(keep)} points: {counted}.",
    ) if counted else ()


def _covariance(matrix: Array, raw: Raw) -> Array:
    count = len(raw.y)
    if matrix.shape == (count + 1, count + 1):  # numbered rows and columns
        matrix = matrix[1:, 1:]
    elif matrix.shape == (count, count + 1):
        matrix = matrix[:, 1:]
    if matrix.shape != (count, count):
        raise MarglikError(
            f"The covariance has shape {matrix.shape}, but there are {count} points."
        )
    if raw.sigma is not None and (np.diag(matrix) == 1).all():  # a correlation matrix
        return matrix * np.outer(raw.sigma, raw.sigma)
    return matrix


def _with_scatter(x: Array, y: Array, notes: tuple[str, ...]) -> Data:
    if len(y) < 12:
        raise MarglikError("Errors from a curve's own scatter need 12 or more points.")
    warning = (
        "This is a single curve, so its errors were estimated from the scatter of neighbouring "
        "points and taken as independent. Noise that is correlated, as in FCS, escapes that "
        "estimate and can invent components. Measure repeated runs."
    )
    return Data(x, y, scatter_errors(x, y), notes=notes, warnings=(warning,))
