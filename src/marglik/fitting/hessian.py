"""Sparse Hessians from differences of a gradient, and the Gaussian that a Hessian defines.

Columns that share no row get one colour and are moved together (Coleman and Moré 1984), so that 85
group effects cost three gradients. Everything is in the coordinates of the caller's gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from marglik.common.arrays import LOG_2PI, Array, eigen

#: A function from a point to a gradient, or from rows of points to rows of gradients.
Gradient = Callable[[Array], Array]


@dataclass(frozen=True)
class Pattern:
    """The sparsity pattern of a Hessian, with a colouring of its columns.

    `rows` and `columns` list the entries that are not zero, each symmetric pair once. A matrix with
    this pattern is held as a vector of `entries` in that order.
    """

    rows: Array
    #: The column whose move gives the entry.
    columns: Array
    #: The colour of each coordinate. Those of one colour are moved together.
    colours: Array

    @staticmethod
    def of(gradient: Gradient, point: Array, steps: Array) -> "Pattern":
        """The pattern found by moving each coordinate in turn, at one gradient each.

        The point should be at no special value, such as 0, where an entry may vanish by chance.
        """
        here, found = gradient(point), []
        for column, step in enumerate(steps):
            moved = point.copy()
            moved[column] += step
            found.append(np.flatnonzero(gradient(moved) != here))
        columns = np.repeat(np.arange(len(point)), [len(each) for each in found])
        return _coloured(np.concatenate(found), columns, len(point))

    @staticmethod
    def dense(size: int) -> "Pattern":
        """The pattern of a full matrix, in which every column has its own colour."""
        return Pattern(*np.tril_indices(size), np.arange(size))

    def among(self, kept: Array) -> tuple["Pattern", Array]:
        """The pattern of the coordinates `kept`, and a mask of the entries that it keeps."""
        places = np.full(len(self.colours), -1)
        places[kept] = np.arange(len(kept))
        rows, columns = places[self.rows], places[self.columns]
        inside = (rows >= 0) & (columns >= 0)
        colours = np.unique(self.colours[kept], return_inverse=True)[1]
        return Pattern(rows[inside], columns[inside], colours), inside

    @cached_property
    def masks(self) -> Array:
        """Which coordinates have each colour, as (colours, coordinates). Each costs a gradient."""
        return self.colours == np.arange(self.colours.max() + 1)[:, None]

    def entries(
        self, gradient: Gradient, point: Array, steps: Array, here: Array | None = None
    ) -> Array:
        """The Hessian's entries at a point, from differences of `gradient`.

        They are forward differences if `here`, the gradient at the point, is given; else central.
        """
        return self.entries_at_once(
            lambda rows: np.array([*map(gradient, rows)]), point, steps, here
        )

    def entries_at_once(
        self, gradients: Gradient, point: Array, steps: Array, here: Array | None = None
    ) -> Array:
        """The same as `entries`, from a function that takes a batch of points as rows."""
        ahead, behind = point + steps, point - steps if here is None else point
        changes = gradients(np.where(self.masks, ahead, point))
        if here is None:
            here = gradients(np.where(self.masks, behind, point))
        changes -= here
        return changes[self.colours[self.columns], self.rows] / (ahead - behind)[self.columns]

    def diagonal(self, entries: Array) -> Array:
        """The diagonal of the matrix with these entries."""
        on = self.rows == self.columns
        return np.bincount(self.rows[on], entries[on], len(self.colours))

    def matrix(self, entries: Array) -> Array:
        """The symmetric matrix with these entries, as a dense array."""
        full = np.zeros((len(self.colours),) * 2)
        full[self.rows, self.columns] = full[self.columns, self.rows] = entries
        return full

    def sparse(self, entries: Array) -> Any:
        """The symmetric matrix with these entries, as a SciPy CSR array."""
        from scipy.sparse import csr_array

        off = self.rows != self.columns
        places = np.r_[self.rows, self.columns[off]], np.r_[self.columns, self.rows[off]]
        return csr_array((np.r_[entries, entries[off]], places), (len(self.colours),) * 2)


def _coloured(rows: Array, columns: Array, size: int) -> Pattern:
    """The pattern of these entries with a greedy colouring, the fullest columns first.

    Each entry is read from the earlier of its two columns.
    """
    from scipy.sparse import csr_array, eye_array

    linked = csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
    linked = (linked + linked.T + eye_array(size)).tocsr()
    neighbours = np.split(linked.indices, linked.indptr[1:-1])
    order = np.argsort(-np.diff(linked.indptr), kind="stable")
    rank, colours = np.argsort(order), np.zeros(size, dtype=int)
    owned = [each[rank[each] >= rank[column]] for column, each in enumerate(neighbours)]
    # For each row and colour: whether the colour's move changes that row, and whether it is read.
    touched, read, count = np.zeros((size, 1), dtype=bool), np.zeros((size, 1), dtype=bool), 0
    for column in order:
        if count == touched.shape[1]:
            touched, read = (np.hstack([each, np.zeros_like(each)]) for each in (touched, read))
        clashes = touched[owned[column]].any(axis=0) | read[neighbours[column]].any(axis=0)
        colours[column] = colour = int(clashes.argmin())
        touched[neighbours[column], colour] = read[owned[column], colour] = True
        count = max(count, colour + 1)
    columns = np.repeat(np.arange(size), [len(each) for each in owned])
    return Pattern(np.concatenate(owned), columns, colours)


# Bears only on which parameters a reason names: those with this share in a free direction.
_INVOLVED = 0.05


@dataclass(frozen=True)
class LaplaceGaussian:
    """A Gaussian about a mode, made no wider than the prior in any direction."""

    covariance: Array
    #: ln of the integral of the Gaussian with a peak of 1.
    log_volume: float
    #: Coordinates along which the prior's width, or rounding, set the Gaussian's.
    undetermined: Array


def laplace_gaussian(hessian: Array, width: Array) -> LaplaceGaussian:
    """The Gaussian whose precision is this positive semi-definite Hessian H.

    Its covariance is H⁻¹ and its volume √det(2π H⁻¹), except in directions where it would be wider
    than `width`, the range of each coordinate. There the curvature 2π / width² is used instead.
    """
    least = 2 * np.pi / width**2
    scale = 1 / np.sqrt(np.diag(hessian) + least)
    values, vectors = eigen((hessian + np.diag(least)) * np.outer(scale, scale))
    # Eigenvalues of a matrix with a unit diagonal are good to about 1e-15. Within a hundred times
    # that, rounding has set them.
    values, is_rounding = np.maximum(values, 1e-15), values < 1e-13
    root = scale[:, None] * vectors / np.sqrt(values)
    # In this basis the Hessian is 1 - share and the prior's limit is share.
    share, rotation = eigen(root.T @ (least[:, None] * root))
    kept = np.maximum(1 - share, share)
    axes = root @ rotation / np.sqrt(kept)
    log_volume = np.log(scale).sum() + 0.5 * (LOG_2PI - np.log(values * kept)).sum()
    loose = (axes[:, share > 0.5] ** 2).sum(axis=1) * least > _INVOLVED
    loose |= (vectors[:, is_rounding] ** 2).sum(axis=1) > _INVOLVED
    return LaplaceGaussian(axes @ axes.T, float(log_volume), np.flatnonzero(loose))
