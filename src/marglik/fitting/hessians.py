"""Sparse Hessians from differences of a gradient, by colouring (Coleman and Moré 1984).

Columns that share no row are moved together, so that 85 group effects cost three gradients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from marglik.common.arrays import Array

Slope = Callable[[Array], Array]


@dataclass(frozen=True)
class Pattern:
    """The entries of a symmetric matrix that are not zero. Each pair is listed once."""

    rows: Array
    #: The column whose move gives the entry.
    columns: Array
    colours: Array

    @staticmethod
    def of(slope: Slope, point: Array, steps: Array) -> "Pattern":
        """From a move of each coordinate. The point should be at no special value, such as 0."""
        here, found = slope(point), []
        for column, step in enumerate(steps):
            moved = point.copy()
            moved[column] += step
            found.append(np.flatnonzero(slope(moved) != here))
        columns = np.repeat(np.arange(len(point)), [len(each) for each in found])
        return _coloured(np.concatenate(found), columns, len(point))

    @staticmethod
    def dense(size: int) -> "Pattern":
        rows, columns = np.tril_indices(size)
        return Pattern(rows, columns, np.arange(size))

    def among(self, kept: Array) -> tuple["Pattern", Array]:
        """The pattern of some coordinates, and which entries it keeps."""
        places = np.full(len(self.colours), -1)
        places[kept] = np.arange(len(kept))
        rows, columns = places[self.rows], places[self.columns]
        inside = (rows >= 0) & (columns >= 0)
        colours = np.unique(self.colours[kept], return_inverse=True)[1]
        return Pattern(rows[inside], columns[inside], colours), inside

    @cached_property
    def masks(self) -> Array:
        """A row for each colour, and so for each gradient that a Hessian costs."""
        return self.colours == np.arange(self.colours.max() + 1)[:, None]

    def entries(self, slope: Slope, point: Array, steps: Array, here: Array | None = None) -> Array:
        """By forward differences from the slope `here`, and by central ones without it."""
        return self.entries_at_once(lambda rows: np.array([*map(slope, rows)]), point, steps, here)

    def entries_at_once(
        self, slopes: Slope, point: Array, steps: Array, here: Array | None = None
    ) -> Array:
        """The same, from a function of rows."""
        ahead, behind = point + steps, point - steps if here is None else point
        changes = slopes(np.where(self.masks, ahead, point))
        if here is None:
            here = slopes(np.where(self.masks, behind, point))
        changes -= here
        return changes[self.colours[self.columns], self.rows] / (ahead - behind)[self.columns]

    def diagonal(self, entries: Array) -> Array:
        on = self.rows == self.columns
        return np.bincount(self.rows[on], entries[on], len(self.colours))

    def matrix(self, entries: Array) -> Array:
        full = np.zeros((len(self.colours),) * 2)
        full[self.rows, self.columns] = full[self.columns, self.rows] = entries
        return full

    def sparse(self, entries: Array) -> Any:
        from scipy.sparse import csr_array

        off = self.rows != self.columns
        places = np.r_[self.rows, self.columns[off]], np.r_[self.columns, self.rows[off]]
        return csr_array((np.r_[entries, entries[off]], places), (len(self.colours),) * 2)


def _coloured(rows: Array, columns: Array, size: int) -> Pattern:
    """The fullest columns go first, and each entry is read from the earlier of its two."""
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
