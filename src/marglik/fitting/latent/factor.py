"""Cholesky's factor of a sparse matrix, with coordinates that do not meet eliminated together.

Each round takes a set whose block is diagonal: all subjects, or every other step of a walk. What is
left at the end is small or full, and goes to LAPACK. SciPy has no sparse Cholesky.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from marglik.common.arrays import Array
from marglik.fitting.hessians import Pattern

# Speed: LAPACK is quicker up to this size, and a round must eliminate this share to be worth it.
_DENSE, _LEAST_SHARE = 320, 0.15
# Speed: a coordinate with this many times the usual number of neighbours would fill the rest in.
_HUB = 3


@dataclass(frozen=True)
class Factor:
    """H = L Lᵀ. Vectors may be the columns of a matrix."""

    order: Array
    #: For each round, the root of its diagonal and the block of L below it.
    rounds: list[tuple[Array, Any]]
    tail: Array

    @property
    def log_determinant(self) -> float:
        roots = np.concatenate([*(root for root, _ in self.rounds), np.diag(self.tail)])
        return float(2 * np.log(roots).sum())

    def whiten(self, slopes: Array) -> Array:
        """L⁻¹ g."""
        rest, done = slopes[self.order], []
        for root, below in self.rounds:
            done.append((rest[: len(root)].T / root).T)
            rest = rest[len(root) :] - below @ done[-1]
        return np.concatenate([*done, dtrtrs(self.tail, rest, lower=1)[0]])

    def colour(self, white: Array) -> Array:
        """L⁻ᵀ z, which has the covariance H⁻¹ if z is standard normal."""
        end = len(white) - len(self.tail)
        found = dtrtrs(self.tail, white[end:], lower=1, trans=1)[0]
        for root, below in reversed(self.rounds):
            first = ((white[end - len(root) : end] - below.T @ found).T / root).T
            found, end = np.concatenate([first, found]), end - len(root)
        result = np.empty_like(found)
        result[self.order] = found
        return result


class Elimination:
    """The order of elimination for a pattern."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, self._counts = pattern, list[int]()
        left, taken = np.arange(len(pattern.colours)), []
        linked = pattern.sparse(np.ones(len(pattern.rows)))
        while len(left) > _DENSE:
            apart = _unlinked(linked)
            apart[-1] &= not apart.all()  # LAPACK takes no empty matrix
            if apart.mean() < _LEAST_SHARE:
                break
            between = linked[~apart][:, apart]
            linked = (linked[~apart][:, ~apart] + between @ between.T).sign().tocsr()
            taken.append(left[apart])
            self._counts.append(len(taken[-1]))
            left = left[~apart]
        self._order = np.concatenate([*taken, left])
        #: About how many array elements a factor costs.
        self.work = 100 * len(pattern.rows) * bool(taken) + len(left) ** 3 // 100

    @cached_property
    def _places(self) -> Any:
        """The matrix in the order of elimination, holding each entry's place plus 1."""
        numbered = self._pattern.sparse(np.arange(1, len(self._pattern.rows) + 1))
        return numbered[self._order][:, self._order].tocsr()

    def factor(self, entries: Array) -> Factor | None:
        """None unless the matrix is positive definite."""
        if not np.isfinite(entries).all():
            return None
        rounds = []
        if self._counts:
            matrix = self._places.astype(float)
            matrix.data = entries[self._places.data - 1]
        for count in self._counts:
            diagonal, lower = matrix.diagonal()[:count], matrix[count:]
            if not (diagonal > 0).all():
                return None
            root, below = np.sqrt(diagonal), lower[:, :count]
            below.data /= root[below.indices]
            rounds.append((root, below))
            matrix = lower[:, count:] - below @ below.T
        rest = matrix.toarray() if rounds else self._pattern.matrix(entries)
        tail, failure = dpotrf(rest.T, lower=1, overwrite_a=1)
        return None if failure else Factor(self._order, rounds, tail)


def _unlinked(linked: Any) -> Array:
    """A mask of coordinates no two of which meet, those with the fewest neighbours first."""
    degrees = np.diff(linked.indptr)
    free, chosen = degrees <= _HUB * np.median(degrees), np.zeros(len(degrees), dtype=bool)
    for at in np.argsort(degrees, kind="stable"):
        if free[at]:
            chosen[at] = True
            free[linked.indices[linked.indptr[at] : linked.indptr[at + 1]]] = False
    return chosen
