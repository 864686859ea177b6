"""From a curve as read to `Data`: choosing its errors, and counting the points that are dropped."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, require_positive, suggestion
from marglik.common.remarks import Note, sentences
from marglik.model.data import Data, is_within
from marglik.model.estimated_noise import scatter_errors, standard_errors
from marglik.readers.counts import as_counted
from marglik.readers.raw import Raw

ERRORS = ("file", "shrinkage", "scatter", "counts", "none")
_SINGLE_CURVE = (
    "This is a single curve, so its errors were estimated from the scatter of neighbouring points "
    "and taken as independent. Noise that is correlated, as in FCS, escapes that estimate and can "
    "invent components. Measure repeated runs."
)


def to_data(
    raw: Raw,
    errors: str | float,
    cov: Array | None,
    limits: tuple[float, float] | None = None,
    gaps: Sequence[Sequence[float]] = (),
) -> Data:
    """`limits` crop, and `gaps` are left out, before errors are estimated from the points."""
    if not isinstance(errors, str):
        require_positive("errors", errors)
    elif errors not in ERRORS:
        raise MarglikError(f"errors cannot be {errors!r}. {suggestion(errors, ERRORS)}")
    raw, errors = _prepared(raw, errors)
    keep, dropped = _usable(raw, errors)
    if limits:
        inside = Data(raw.x[keep], np.flatnonzero(keep)).crop(*limits).y
        keep = np.isin(np.arange(len(keep)), inside)
    for gap in gaps:
        inside = keep & _within(raw.x, gap)
        text = f"x from {gap[0]:g} to {gap[1]:g} was left out, with {inside.sum()} of the points."
        keep, dropped = keep & ~inside, [*dropped, Note("dropped", text)]
    if not keep.any():
        raise MarglikError("No point is left outside the stretches that are excluded.")
    x, y, sigma = raw.x[keep], raw.y[keep], None if raw.sigma is None else raw.sigma[keep]
    notes, warnings, matrix = sentences([*raw.notes, *dropped]), raw.warnings, None
    if cov is not None:
        own = raw.sigma if isinstance(errors, str) else errors
        sigma, matrix = None, _covariance(cov, len(keep), own)[np.ix_(keep, keep)]
    elif errors == "scatter":
        if len(y) < 12:
            raise MarglikError("Errors from a curve's own scatter need 12 or more points.")
        sigma, warnings = scatter_errors(x, y), (*warnings, _SINGLE_CURVE)
    elif errors not in ("file", "shrinkage"):
        sigma = None if isinstance(errors, str) else np.full(len(y), errors)
    elif raw.runs is not None:
        mean = Data.from_runs(x, raw.runs[:, keep], correlated=errors == "shrinkage")
        sigma, matrix, notes = sigma if mean.cov is None else None, mean.cov, notes + mean.notes
    elif errors == "shrinkage":
        raise MarglikError("A shrinkage covariance needs repeated runs, and this is one curve.")
    labels = {"x_label": raw.x_label, "y_label": raw.y_label}
    q = raw.q if raw.q is not None and np.isfinite(raw.q) else None
    return Data(x, y, sigma, matrix, notes=notes, warnings=warnings, q=q, **labels)


def _within(x: Array, gap: Sequence[float]) -> Array:
    if len(gap) != 2 or not gap[0] <= gap[1]:
        raise MarglikError(f"A stretch to exclude is two numbers, the lower first, not {gap}.")
    return is_within(x, *gap)


def reading_notes(raw: Raw, errors: str | float) -> list[Note]:
    """What the reader noted, and which points `to_data` drops."""
    return [*raw.notes, *_usable(*_prepared(raw, errors))[1]]


def _prepared(raw: Raw, errors: str | float) -> tuple[Raw, str | float]:
    """With the errors that its counts or its runs give, which then count as the file's."""
    if errors == "counts":
        return as_counted(raw), "file"
    with np.errstate(all="ignore"):
        return raw if raw.runs is None else replace(raw, sigma=standard_errors(raw.runs)), errors


def _usable(raw: Raw, errors: str | float) -> tuple[Array, list[Note]]:
    needs_sigma = errors in ("file", "shrinkage")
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
    note = Note("dropped", f"Dropped {(~keep).sum()} of {len(keep)} points: {counted}.")
    return keep, [note] if counted else []


def _covariance(matrix: Array, count: int, sigma: Any) -> Array:
    if matrix.shape[0] == count + 1 and (np.diff(matrix[0, -count:]) == 1).all():
        matrix = matrix[1:]  # its columns are numbered
    if matrix.shape[1] == count + 1 and (np.diff(matrix[:, 0]) == 1).all():
        matrix = matrix[:, 1:]
    if matrix.shape != (count, count):
        raise MarglikError(
            f"The covariance has shape {matrix.shape}, but there are {count} points."
        )
    if sigma is not None and np.allclose(np.diag(matrix), 1):  # a correlation matrix
        return matrix * np.outer(sigma, sigma)
    return matrix
