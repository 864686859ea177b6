"""Cholesky's factor of a sparse matrix, with coordinates that do not meet eliminated together.

Each round takes a set whose block is diagonal: all subjects, or every other step of a walk. What is
left at the end is small or full, and goes to LAPACK. SciPy has no sparse Cholesky.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # which loads scipy.linalg on first use, so that importing marglik stays quick

from marglik.common.arrays import Array
from marglik.fitting.hessian import Pattern

# Speed: LAPACK is quicker up to this size, and a round must eliminate this share to be worth it.
_DENSE, _LEAST_SHARE = 320, 0.15
# Speed: a coordinate with this many times the usual number of neighbours would fill the rest in,
# and one with more than the most takes longer than LAPACK would.
_HUB, _MOST_NEIGHBOURS = 3, 80


@dataclass(frozen=True)
class Factor:
    """H = L Lᵀ. Vectors may be the columns of a matrix."""

    #: For each round: which coordinates it takes, the root of their diagonal, and L's block below.
    rounds: list[tuple[Array, Array, Any]]
    tail: Array

    @property
    def log_determinant(self) -> float:
        roots = np.concatenate([*(root for _, root, _ in self.rounds), np.diag(self.tail)])
        return float(2 * np.log(roots).sum())

    def least_pivot(self, diagonal: Array) -> float:
        """As a share of its entry on the matrix's diagonal. The rest was lost to cancelling."""
        shares = []
        for apart, root, _ in self.rounds:
            shares.append(root**2 / diagonal[apart])
            diagonal = diagonal[~apart]
        return float(np.concatenate([*shares, np.diag(self.tail) ** 2 / diagonal]).min())

    def whiten(self, slopes: Array) -> Array:
        """L⁻¹ g, in the order of elimination."""
        done = []
        for apart, root, below in self.rounds:
            done.append((slopes[apart].T / root).T)
            slopes = slopes[~apart] - below @ done[-1]
        return np.concatenate([*done, scipy.linalg.lapack.dtrtrs(self.tail, slopes, lower=1)[0]])

    def unwhiten(self, white: Array) -> Array:
        """L⁻ᵀ z, which has the covariance H⁻¹ if z is standard normal."""
        found = scipy.linalg.lapack.dtrtrs(self.tail, white[-len(self.tail) :], lower=1, trans=1)[0]
        for apart, root, below in reversed(self.rounds):
            rest, found = found, white[-len(apart) :].copy()
            found[apart] = ((found[: len(root)] - below.T @ rest).T / root).T
            found[~apart] = rest
        return found


class _Round:
    """Where each entry goes when some coordinates are eliminated, worked out once."""

    def __init__(self, rows: Array, columns: Array, apart: Array) -> None:
        places = np.where(apart, np.cumsum(apart), np.cumsum(~apart)) - 1
        self.apart = apart
        self._shape = size, count = int((~apart).sum()), int(apart.sum())
        rows, columns = np.where(apart[rows], [columns, rows], [rows, columns])
        entries = np.flatnonzero(apart[columns])
        entries = entries[np.argsort(places[columns[entries]], kind="stable")]
        is_diagonal = apart[rows[entries]]
        self._diagonal, self._below = entries[is_diagonal], entries[~is_diagonal]
        self._kept = np.flatnonzero(~apart[columns])
        self._rows, self._owners = places[rows[self._below]], places[columns[self._below]]
        self._starts = np.searchsorted(self._owners, np.arange(count + 1))
        # Each entry below a pivot meets itself and those before it in the same column.
        partners = np.arange(len(self._below)) - self._starts[self._owners] + 1
        self._first = np.repeat(np.arange(len(partners)), partners)
        back = np.repeat(np.cumsum(partners), partners) - 1 - np.arange(len(self._first))
        self._second = self._first - back
        ends = np.sort(
            [
                np.r_[places[rows[self._kept]], self._rows[self._first]],
                np.r_[places[columns[self._kept]], self._rows[self._second]],
            ],
            axis=0,
        )
        cells, self._targets = np.unique(ends[1] * size + ends[0], return_inverse=True)
        #: The pattern of what is left.
        self.rows, self.columns = np.divmod(cells, size)
        self.work = len(self._targets)

    def __call__(self, entries: Array) -> tuple[Array, Any, Array]:
        """The root of the diagonal, the block of L below it, and the entries that are left."""
        from scipy.sparse import csc_array

        root = np.sqrt(entries[self._diagonal])
        below = entries[self._below] / root[self._owners]
        products = (-below).take(self._first) * below.take(self._second)
        terms = np.concatenate([entries[self._kept], products])
        block = csc_array((below, self._rows, self._starts), self._shape)
        return root, block, np.bincount(self._targets, terms)


class Elimination:
    """The order of elimination for a pattern."""

    def __init__(self, pattern: Pattern) -> None:
        self._rounds: list[_Round] = []
        rows, columns = np.sort([pattern.rows, pattern.columns], axis=0)[::-1]
        self._size = len(pattern.colours)
        while self._size > _DENSE:
            apart = _unlinked(rows, columns, self._size)
            if apart.mean() < _LEAST_SHARE:
                break
            self._rounds.append(_Round(rows, columns, apart))
            rows, columns = self._rounds[-1].rows, self._rounds[-1].columns
            self._size -= int(apart.sum())
        self._cells = columns * self._size + rows
        #: About how many array elements a factor costs.
        self.work = 3 * sum(each.work for each in self._rounds) + self._size**3 // 100

    def factor(self, entries: Array) -> Factor | None:
        """None unless the matrix is positive definite."""
        rounds = []
        for eliminate in self._rounds:
            with np.errstate(all="ignore"):
                root, below, entries = eliminate(entries)
            if not (root > 0).all():
                return None
            rounds.append((eliminate.apart, root, below))
        rest = np.zeros(self._size**2)
        rest[self._cells] = entries
        tail, failure = scipy.linalg.lapack.dpotrf(
            rest.reshape(self._size, -1).T, lower=1, overwrite_a=1, clean=0
        )
        found = Factor(rounds, tail)
        return None if failure or not np.isfinite(found.log_determinant) else found


def _unlinked(rows: Array, columns: Array, size: int) -> Array:
    """A mask of coordinates no two of which meet, those with the fewest neighbours first."""
    ends, others = np.r_[rows, columns], np.r_[columns, rows]
    degrees = np.bincount(ends, minlength=size)
    neighbours = np.split(others[np.argsort(ends, kind="stable")], np.cumsum(degrees)[:-1])
    free = degrees <= min(_HUB * np.median(degrees), _MOST_NEIGHBOURS)
    chosen = np.zeros(size, dtype=bool)
    for at in np.argsort(degrees, kind="stable")[:-1]:  # LAPACK takes no empty matrix
        if free[at]:
            chosen[at], free[neighbours[at]] = True, False
    return chosen
