"""Measured points with their errors."""

from dataclasses import dataclass, field
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marglik.common.arrays import Array, as_numbers, read_only
from marglik.common.errors import MarglikError, require_count
from marglik.model.estimated_noise import shrinkage_covariance, standard_errors
from marglik.model.whitening import Diagonal, Whitener, whitener_of

MAX_POINTS = 2_000_000
MAX_COVARIANCE_POINTS = 10_000
MAX_SHRINKAGE_POINTS = 2_500


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Data:
    """Points with standard errors, a full covariance, or neither. Immutable and checked.

    Parameters
    ----------
    x : array_like, shape (n,) or (n, p)
        The predictor, or one column for each of several. It need not be sorted.
    y : array_like, shape (n,)
        The measured values.
    sigma : float or array_like, optional
        Standard errors of independent points.
    cov : array_like, shape (n, n), optional
        Covariance of the errors, in place of `sigma`. `.sigma` is then the root of its diagonal.
        One that is diagonal or banded costs little more than `sigma`.
    notes, warnings : tuple of str, optional
        How the data were had, and what may mislead in them. Comparisons repeat both.
    x_label, y_label : str, optional
        Each quantity with its unit, such as ``"Time (ns)"``, for tables and figures.
    q : float, optional
        The momentum transfer of a scattering spectrum, in 1/Å. `read` sets it if the file has it.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [1.02, 0.58, 0.38, 0.21, 0.14], sigma=0.02)
    >>> len(data.crop(1, 3))
    3
    """

    x: Array
    y: Array
    sigma: Array | None
    cov: Array | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    x_label: str
    y_label: str
    q: float | None
    _whitener: Whitener = field(init=False)

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        sigma: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        *,
        notes: tuple[str, ...] = (),
        warnings: tuple[str, ...] = (),
        x_label: str | None = "",
        y_label: str | None = "",
        q: float | None = None,
    ) -> None:
        for label in (x_label, y_label):
            if not isinstance(label, str | None):
                raise MarglikError(f'A label must be text, such as "Time (ns)", not {label!r}.')
        x, y = as_numbers("x", x), as_numbers("y", y)
        _check_shapes(x, y)
        if sigma is not None and cov is not None:
            raise MarglikError("Give sigma or cov, not both: cov already holds the variances.")
        whitener: Whitener = Diagonal(np.ones(len(y)))
        if cov is not None:
            if len(y) > MAX_COVARIANCE_POINTS:
                limit = f"the limit of {MAX_COVARIANCE_POINTS:,}"
                raise MarglikError(f"A covariance of {len(y):,} points is past {limit}.")
            cov = as_numbers("cov", cov)
            whitener = whitener_of(cov, len(y))
            sigma = read_only(np.sqrt(np.diag(cov)))
        elif sigma is not None:
            sigma = _checked_sigma(sigma, len(y))
            whitener = Diagonal(1 / sigma)
        vars(self).update(x=x, y=y, sigma=sigma, cov=cov, _whitener=whitener)
        vars(self).update(notes=tuple(notes), warnings=tuple(warnings))
        vars(self).update(x_label=x_label or "", y_label=y_label or "", q=_checked_q(q))

    @staticmethod
    def from_runs(x: ArrayLike, runs: ArrayLike, *, correlated: bool = False) -> "Data":
        """The mean of repeated runs (one in each row), with its standard error.

        With `correlated` it has a covariance instead, shrunk towards smooth variances and
        correlations, so that it is sound even with fewer runs than points.
        """
        x, runs = as_numbers("x", x), as_numbers("runs", runs)
        least = 3 if correlated else 2
        if runs.ndim != 2 or len(runs) < least:
            raise MarglikError(f"This needs {least} or more runs, as rows; there are {runs.shape}.")
        mean = f"y is the mean of {len(runs)} runs"
        note = f"{mean}, and sigma its standard error."
        plain = Data(x, runs.mean(axis=0), standard_errors(runs), notes=(note,))
        if not correlated:
            return plain
        if x.ndim > 1 or not 5 <= len(x) <= MAX_SHRINKAGE_POINTS:
            raise MarglikError(
                f"A shrinkage covariance needs one predictor and from 5 to "
                f"{MAX_SHRINKAGE_POINTS:,} points, not shape {x.shape}."
            )
        cov, weight = shrinkage_covariance(x, runs)
        note = f"{mean}. Its covariance is theirs, shrunk by {weight:.0%} towards a smooth one."
        return Data(x, plain.y, cov=cov, notes=(note,))

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        errors = "no errors" if self.sigma is None else "standard errors"
        return f"Data({len(self)} points, {errors if self.cov is None else 'covariance'})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays lose their read-only flag on the way to another process.
        for name, value in state.items():
            vars(self)[name] = read_only(value) if isinstance(value, np.ndarray) else value

    def crop(self, lo: float, hi: float) -> "Data":
        """The points with ``lo <= x <= hi``."""
        if self.x.ndim > 1:
            raise MarglikError("crop needs a single predictor; select the rows yourself.")
        keep = is_within(self.x, lo, hi)
        if not keep.any():
            raise MarglikError(
                f"The range {lo:g} to {hi:g} is empty: x runs from {self.x.min():g} "
                f"to {self.x.max():g}."
            )
        if keep.all():
            return self
        cov = None if self.cov is None else self.cov[np.ix_(keep, keep)]
        sigma = self.sigma[keep] if self.sigma is not None and cov is None else None
        x, y = self.x[keep], self.y[keep]
        return Data(x, y, sigma, cov, **self._description)

    def rebin(self, size: int, *, total: bool = False) -> "Data":
        """The means of x and y over every `size` neighbouring points, with errors to match.

        A curve is then taken at a bin's middle, so keep the bins well inside its narrowest feature.

        Parameters
        ----------
        size : int
            Points in a bin. Any that are left over at the highest x are dropped, with a note.
        total : bool
            Add up y instead, so that counts stay counts.
        """
        require_count("size", size)
        if self.x.ndim > 1:
            raise MarglikError("rebin needs a single predictor.")
        count, spare = divmod(len(self), size)
        if not count:
            raise MarglikError(f"There are {len(self)} points, too few for a bin of {size}.")
        bins = np.argsort(self.x, kind="stable")[: count * size].reshape(count, size)
        share, sigma, cov = 1 if total else 1 / size, None, None
        if self.cov is not None:
            blocks = self.cov[np.ix_(bins.ravel(), bins.ravel())].reshape(*bins.shape, *bins.shape)
            cov = share**2 * blocks.sum(axis=(1, 3))
        elif self.sigma is not None:
            sigma = share * np.linalg.norm(self.sigma[bins], axis=1)
        note = f"Every {size} points were {'added' if total else 'averaged'}"
        note += f", and the last {spare} dropped." if spare else "."
        kept: dict[str, Any] = self._description | {"notes": (*self.notes, note)}
        return Data(self.x[bins].mean(axis=1), share * self.y[bins].sum(axis=1), sigma, cov, **kept)

    @property
    def _description(self) -> dict[str, Any]:
        names = "notes", "warnings", "x_label", "y_label", "q"
        return {name: vars(self)[name] for name in names}


def is_within(x: Array, low: float, high: float) -> Array:
    """Return which x lie from `low` to `high`, ends included."""
    # An end typed as 0.11 must keep a point stored as 0.11000000000000001.
    slack = 8 * np.spacing(np.abs(x))
    return (x + slack >= low) & (x - slack <= high)


def whiten(data: Data, values: Any) -> Any:
    """Map values on the points (the last axis) to where the errors are independent and 1."""
    return data._whitener(values)


def is_independent(data: Data) -> bool:
    """Return whether the points' errors are independent, as a diagonal covariance's are too."""
    return isinstance(data._whitener, Diagonal)


def log_normalisation(data: Data) -> float:
    """ln of the determinant of the whitening map."""
    return float(np.log(data._whitener.diagonal).sum())


def require_data(data: Any) -> Data:
    """Refuse anything that is not `Data`."""
    if not isinstance(data, Data):
        raise MarglikError(f"Expected ml.Data(x, y, sigma), not {type(data).__name__}.")
    return data


def _check_shapes(x: Array, y: Array) -> None:
    if y.ndim != 1 or x.ndim not in (1, 2):
        raise MarglikError(
            f"y must have shape (n,) and x (n,) or (n, p); y has {y.shape} and x {x.shape}."
        )
    if len(x) != len(y):
        raise MarglikError(f"x and y have unequal lengths: {len(x)} and {len(y)}.")
    if not len(y):
        raise MarglikError("The data are empty.")
    if len(y) > MAX_POINTS:
        raise MarglikError(f"{len(y):,} points are past the limit of {MAX_POINTS:,}. Bin them.")


def _checked_q(q: Any) -> float | None:
    if q is not None and (isinstance(q, bool) or not isinstance(q, Real) or not isfinite(q)):
        raise MarglikError(f"q must be one finite number, in 1/Å, not {q!r:.40}.")
    return None if q is None else float(q)


def _checked_sigma(values: ArrayLike, count: int) -> Array:
    sigma = as_numbers("sigma", values)
    if sigma.ndim == 0:
        sigma = read_only(np.full(count, sigma))
    if sigma.shape != (count,):
        raise MarglikError(
            f"sigma and y have unequal lengths: shapes {sigma.shape} and ({count},)."
        )
    bad = np.flatnonzero(sigma <= 0)
    if len(bad):
        raise MarglikError(
            f"sigma must be positive, but is {sigma[bad[0]]:g} in row {bad[0]} (counting from 0); "
            f"{len(bad)} of {count} errors are zero or negative."
        )
    return sigma
