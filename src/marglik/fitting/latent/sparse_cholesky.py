"""The Cholesky factor of a sparse Hessian, which SciPy does not provide.

Each round eliminates an independent set of coordinates, whose block is diagonal: all subjects, or
every other step of a random walk. What is left at the end is small or full, and goes to LAPACK.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # which loads scipy.linalg on first use, so that importing marglik stays quick

from marglik.common.arrays import Array
from marglik.fitting.hessian import Pattern


@dataclass(frozen=True)
class _Tuning:
    """Which coordinates are eliminated sparsely. None of this bears on the result."""

    #: Speed: LAPACK is quicker up to this size.
    dense_size: int = 320
    #: Speed: a round must eliminate this share of the coordinates to be worth it.
    least_share: float = 0.15
    #: Speed: a coordinate with this many times the usual neighbours would fill the rest in,
    hub_ratio: int = 3
    #: and one with more than this many takes longer than LAPACK would (speed).
    most_neighbours: int = 80


_TUNING = _Tuning()


@dataclass(frozen=True)
class Factor:
    """The factor L of H = L Lᵀ. Its methods take a vector, or a matrix of them as columns."""

    #: For each round: which coordinates it takes, the root of their diagonal, and L's block below.
    rounds: list[tuple[Array, Array, Any]]
    #: The dense factor of what is left, in the lower triangle.
    tail: Array

    @property
    def log_determinant(self) -> float:
        """ln det H."""
        roots = np.concatenate([*(root for _, root, _ in self.rounds), np.diag(self.tail)])
        return float(2 * np.log(roots).sum())

    def least_pivot(self, diagonal: Array) -> float:
        """The least ratio of a pivot to its entry on H's `diagonal`. The rest cancelled out."""
        shares = []
        for pivots, root, _ in self.rounds:
            shares.append(root**2 / diagonal[pivots])
            diagonal = diagonal[~pivots]
        return float(np.concatenate([*shares, np.diag(self.tail) ** 2 / diagonal]).min())

    def whiten(self, vectors: Array) -> Array:
        """L⁻¹ g for vectors g such as gradients, in the order of elimination."""
        done = []
        for pivots, root, below in self.rounds:
            done.append((vectors[pivots].T / root).T)
            vectors = vectors[~pivots] - below @ done[-1]
        return np.concatenate([*done, scipy.linalg.lapack.dtrtrs(self.tail, vectors, lower=1)[0]])

    def unwhiten(self, white: Array) -> Array:
        """L⁻ᵀ z, which has the covariance H⁻¹ if z is standard normal."""
        found = scipy.linalg.lapack.dtrtrs(self.tail, white[-len(self.tail) :], lower=1, trans=1)[0]
        for pivots, root, below in reversed(self.rounds):
            rest, found = found, white[-len(pivots) :].copy()
            found[pivots] = ((found[: len(root)] - below.T @ rest).T / root).T
            found[~pivots] = rest
        return found


class _Round:
    """One round of elimination, with the place of each entry worked out once for a pattern."""

    def __init__(self, rows: Array, columns: Array, pivots: Array) -> None:
        places = np.where(pivots, np.cumsum(pivots), np.cumsum(~pivots)) - 1
        self.pivots = pivots
        self._shape = size, count = int((~pivots).sum()), int(pivots.sum())
        rows, columns = np.where(pivots[rows], [columns, rows], [rows, columns])
        entries = np.flatnonzero(pivots[columns])
        entries = entries[np.argsort(places[columns[entries]], kind="stable")]
        is_diagonal = pivots[rows[entries]]
        self._diagonal, self._below = entries[is_diagonal], entries[~is_diagonal]
        self._kept = np.flatnonzero(~pivots[columns])
        self._rows, self._owners = places[rows[self._below]], places[columns[self._below]]
        self._starts = np.searchsorted(self._owners, np.arange(count + 1))
        # Each entry below a pivot meets itself and those before it in the same column.
        partners = np.arange(len(self._below)) - self._starts[self._owners] + 1
        self._first = np.repeat(np.arange(len(partners)), partners)
        back = np.repeat(np.cumsum(partners), partners) - 1 - np.arange(len(self._first))
        self._second = self._first - back
        left = np.r_[places[rows[self._kept]], self._rows[self._first]]
        right = np.r_[places[columns[self._kept]], self._rows[self._second]]
        ends = np.sort([left, right], axis=0)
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
    """The order of elimination for a sparsity pattern, which serves every matrix that has it."""

    def __init__(self, pattern: Pattern) -> None:
        self._rounds: list[_Round] = []
        rows, columns = np.sort([pattern.rows, pattern.columns], axis=0)[::-1]
        self._size = len(pattern.colours)
        while self._size > _TUNING.dense_size:
            pivots = _independent_set(rows, columns, self._size)
            if pivots.mean() < _TUNING.least_share:
                break
            self._rounds.append(_Round(rows, columns, pivots))
            rows, columns = self._rounds[-1].rows, self._rounds[-1].columns
            self._size -= int(pivots.sum())
        self._cells = columns * self._size + rows
        #: About how many array elements a factor costs.
        self.work = 3 * sum(each.work for each in self._rounds) + self._size**3 // 100

    def factor(self, entries: Array) -> Factor | None:
        """The factor of the matrix with these entries, or None unless it is positive definite."""
        rounds = []
        for eliminate in self._rounds:
            with np.errstate(all="ignore"):
                root, below, entries = eliminate(entries)
            if not (root > 0).all():
                return None
            rounds.append((eliminate.pivots, root, below))
        rest = np.zeros(self._size**2)
        rest[self._cells] = entries
        square = rest.reshape(self._size, -1).T
        tail, failure = scipy.linalg.lapack.dpotrf(square, lower=1, overwrite_a=1, clean=0)
        found = Factor(rounds, tail)
        return None if failure or not np.isfinite(found.log_determinant) else found


def _independent_set(rows: Array, columns: Array, size: int) -> Array:
    """A mask of coordinates no two of which meet, those with the fewest neighbours first."""
    ends, others = np.r_[rows, columns], np.r_[columns, rows]
    degrees = np.bincount(ends, minlength=size)
    neighbours = np.split(others[np.argsort(ends, kind="stable")], np.cumsum(degrees)[:-1])
    free = degrees <= min(_TUNING.hub_ratio * np.median(degrees), _TUNING.most_neighbours)
    chosen = np.zeros(size, dtype=bool)
    for at in np.argsort(degrees, kind="stable")[:-1]:  # LAPACK takes no empty matrix
        if free[at]:
            chosen[at], free[neighbours[at]] = True, False
    return chosen
