"""Design matrices with named columns, for `LinearModel` and `search_subsets`."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marglik.common.arrays import Array, as_numbers
from marglik.common.errors import MarglikError, require_count, suggestion

__all__ = ["Design", "by_series", "polynomial", "zernike"]


@dataclass(frozen=True, eq=False)
class Design:
    """A design matrix with a name for each column.

    Parameters
    ----------
    matrix : array_like, shape (points, columns)
    names : sequence of str, optional
        By default ``column 0``, ``column 1`` and so on.

    Examples
    --------
    >>> design = ml.bases.Design(np.eye(3), ("a", "b", "c"))
    >>> design.select(["a", "c"]).names
    ('a', 'c')
    """

    matrix: Array = field(repr=False)
    names: Sequence[str] = ()
    _columns_at: Callable[[Array], Array] | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        matrix = as_numbers("The design", self.matrix)
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or not matrix.size:
            raise MarglikError(f"A design has shape (points, columns), not {matrix.shape}.")
        count = matrix.shape[1]
        names = tuple(map(str, self.names)) or tuple(f"column {at}" for at in range(count))
        if len(set(names)) != count or len(names) != count:
            raise MarglikError(f"The design's {count} columns need {count} different names.")
        vars(self).update(matrix=matrix, names=names)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.matrix, dtype=dtype)

    def select(self, names: Iterable[str]) -> "Design":
        """The design of these columns alone."""
        names = list(names)
        for name in set(names) - set(self.names):
            raise MarglikError(f"There is no column {name!r}. {suggestion(name, self.names)}")
        chosen = [self.names.index(name) for name in names]
        columns_at = self._columns_at and partial(_chosen, self._columns_at, chosen)
        return Design(self.matrix[:, chosen], names, _columns_at=columns_at)


def _chosen(columns_at: Callable[[Array], Array], chosen: list[int], x: Array) -> Array:
    return columns_at(x)[:, chosen]


def as_design(design: Any) -> Design:
    return (
        design
        if isinstance(design, Design)
        else Design(design, list(getattr(design, "columns", [])))
    )


def rows_at(design: Design, x: Array) -> Array:
    """The design at new x. For a bare matrix, `x` must be its new rows."""
    if design._columns_at:
        return design._columns_at(x)
    if x.ndim != 2 or x.shape[1] != len(design.names):
        raise MarglikError(
            f"This design has no formula, so give its new rows, shape (m, {len(design.names)})."
        )
    return x


def polynomial(x: ArrayLike, degree: int, *, centred: bool = False) -> Design:
    """The powers of x from 0 to `degree`, named ``1``, ``x``, ``x^2`` and so on.

    Parameters
    ----------
    x : array_like, shape (n,)
    degree : int
    centred : bool
        Take powers of u, which runs from -1 to 1 over the data. They span the same space, and so
        have the same evidence, but stay independent when x is far from 0.

    Returns
    -------
    Design

    Examples
    --------
    >>> ml.bases.polynomial([0, 1, 2, 3], 2).matrix.shape
    (4, 3)
    """
    x = as_numbers("x", x)
    require_count("degree", degree, least=0)
    if x.ndim != 1 or degree >= max(len(x), 1):
        raise MarglikError(
            f"A polynomial of degree {degree} needs a single predictor with more points than "
            f"that; x has shape {x.shape}."
        )
    middle, half = ((x.max() + x.min()) / 2, np.ptp(x) / 2 or 1.0) if centred else (0.0, 1.0)
    letter = "u" if centred else "x"
    names = ["1", letter, *(f"{letter}^{power}" for power in range(2, degree + 1))]
    columns_at = partial(_powers, degree, middle, half)
    return Design(columns_at(x), names[: degree + 1], _columns_at=columns_at)


def _powers(degree: int, middle: float, half: float, x: Array) -> Array:
    return np.vander((x - middle) / half, degree + 1, increasing=True)


def zernike(
    points: ArrayLike, terms: int | Iterable[tuple[int, int]], *, normalised: bool = False
) -> Design:
    """Zernike polynomials on the unit disc, named ``Z(n,m)``; a negative m means the sine.

    Parameters
    ----------
    points : array_like, shape (n, 2)
        Cartesian coordinates.
    terms : int or iterable of (n, m)
        The highest radial order, or the terms themselves.
    normalised : bool
        Scale each to a mean square of 1 over the disc, not to a radial part of 1 at its rim.

    Returns
    -------
    Design

    Examples
    --------
    >>> points = np.random.default_rng(1).uniform(-0.7, 0.7, (50, 2))
    >>> ml.bases.zernike(points, 2).matrix.shape
    (50, 6)
    """
    if isinstance(terms, Iterable):
        pairs = [(int(n), int(m)) for n, m in terms]
    else:
        require_count("The radial order", terms, least=0)
        pairs = [(n, m) for n in range(terms + 1) for m in range(-n, n + 1, 2)]
    for n, m in pairs:
        if abs(m) > n or (n - m) % 2:
            raise MarglikError(f"Z({n},{m}) does not exist: n - |m| must be even and at least 0.")
    columns_at = partial(_zernike, pairs, normalised)
    names = [f"Z({n},{m})" for n, m in pairs]
    return Design(columns_at(as_numbers("points", points)), names, _columns_at=columns_at)


def _zernike(pairs: list[tuple[int, int]], normalised: bool, points: Array) -> Array:
    if points.ndim != 2 or points.shape[1] != 2:
        raise MarglikError(f"Zernike points have shape (n, 2), not {points.shape}.")
    radius, angle = np.hypot(*points.T), np.arctan2(points[:, 1], points[:, 0])
    if radius.max() > 1 + 1e-9:
        raise MarglikError(
            f"Row {radius.argmax()} lies outside the unit disc, at radius {radius.max():g}. "
            "Divide the coordinates by the aperture's radius."
        )
    columns = []
    for n, m in pairs:
        half = (n - abs(m)) // 2
        radial = sum(
            (-1) ** k * comb(n - k, k) * comb(n - 2 * k, half - k) * radius ** (n - 2 * k)
            for k in range(half + 1)
        )
        norm = np.sqrt((n + 1) * (2 if m else 1)) if normalised else 1.0
        columns.append(norm * radial * (np.sin(-m * angle) if m < 0 else np.cos(m * angle)))
    return np.column_stack(columns)


def by_series(design: Any, series: ArrayLike, shared: Iterable[str] = ()) -> Design:
    """A design for several series, in which each has its own copy of every column not shared.

    Parameters
    ----------
    design : Design or array_like
        The columns, over the points of all the series.
    series : array_like, shape (n,)
        The label of each point's series.
    shared : iterable of str
        Columns with one coefficient for all. ``["1"]`` makes parabolas meet at x = 0.

    Returns
    -------
    Design

    Examples
    --------
    >>> line = ml.bases.polynomial([0, 1, 0, 1], 1)
    >>> ml.bases.by_series(line, ["a", "a", "b", "b"]).matrix.shape
    (4, 4)
    """
    design, labels = as_design(design), np.asarray(series)
    if labels.shape != design.matrix.shape[:1]:
        raise MarglikError(f"series needs a label for each of the {len(design.matrix)} points.")
    shared = [shared] if isinstance(shared, str) else list(shared)
    columns = dict(zip(shared, design.select(shared).matrix.T, strict=True)) if shared else {}
    for label in dict.fromkeys(labels.tolist()):
        for name, column in zip(design.names, design.matrix.T, strict=True):
            if name not in shared:
                columns[f"{name} [{label}]"] = column * (labels == label)
    return Design(np.column_stack(list(columns.values())), list(columns))
