"""Maps that make correlated errors independent and 1, each at the cost of its structure."""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError

# Speed: a covariance is taken as banded if it has this many points for each diagonal of its band.
_POINTS_PER_DIAGONAL, _FEWEST_POINTS = 8, 128
# Speed: the least points in a block, and the vectors from which blocks beat LAPACK's band solver.
_BLOCK, _MANY_VECTORS = 24, 12


@dataclass(frozen=True, eq=False)
class Diagonal:
    """For independent points: a factor for each."""

    diagonal: Array

    def __call__(self, values: Array) -> Array:
        return values * self.diagonal


@dataclass(frozen=True, eq=False)
class Dense:
    """The inverse of the covariance's Cholesky factor."""

    inverse: Array

    @property
    def diagonal(self) -> Array:
        return np.diag(self.inverse)

    def __call__(self, values: Array) -> Array:
        return values @ self.inverse.T


@dataclass(frozen=True, eq=False)
class Banded:
    """Forward substitution with a banded Cholesky factor, in time linear in the points."""

    #: In LAPACK's lower band storage: row k is the k-th diagonal below the main one.
    factor: Array
    #: For each block of points: where it starts, and the matrix that whitens it. That takes the
    #: whitened points just before the block, and then the block's own.
    blocks: tuple[tuple[int, Array], ...]

    @staticmethod
    def of(factor: Array) -> "Banded":
        from scipy.linalg import solve_triangular

        width, count, blocks = len(factor) - 1, factor.shape[1], []
        size = max(_BLOCK, width)
        for start in range(0, count, size):
            first, stop = max(start - width, 0), min(start + size, count)
            columns = np.arange(first, stop)
            lag = np.arange(start, stop)[:, None] - columns
            rows = np.where((lag >= 0) & (lag <= width), factor[lag.clip(0, width), columns], 0.0)
            before, own = np.hsplit(rows, [start - first])
            matrix = solve_triangular(own, np.hstack([-before, np.eye(len(own))]), lower=True)
            blocks.append((start, np.ascontiguousarray(matrix.T)))
        return Banded(np.asfortranarray(factor), tuple(blocks))

    @property
    def diagonal(self) -> Array:
        return 1 / self.factor[0]

    def __call__(self, values: Array) -> Array:
        from scipy.linalg import lapack

        found = np.array(values, dtype=float, order="C").reshape(-1, self.factor.shape[1])
        if 0 < len(found) < _MANY_VECTORS:
            found = lapack.dtbtrs(self.factor, found.T, uplo="L", overwrite_b=True)[0].T
        else:
            for start, matrix in self.blocks:
                stop = start + matrix.shape[1]
                found[:, start:stop] = found[:, stop - len(matrix) : stop] @ matrix
        return found.reshape(np.shape(values))


#: Each maps vectors on the points, along the last axis. `diagonal` is that of its matrix.
Whitener = Diagonal | Banded | Dense


def whitener_of(cov: Array, count: int) -> Whitener:
    """Return the quickest exact map for a covariance, or an error that says why it is none.

    Only entries that are exactly 0 count as outside a band.
    """
    from scipy.linalg import lapack

    if cov.shape != (count, count):
        raise MarglikError(f"cov must be {count} by {count} to match y; it has shape {cov.shape}.")
    scale = np.sqrt(np.abs(np.diag(cov)))
    _require_symmetric(cov, scale)
    width = int((np.arange(count) - (cov != 0).argmax(axis=1)).max())
    if width and count < max(_FEWEST_POINTS, _POINTS_PER_DIAGONAL * width):
        factor, failed_at = lapack.dpotrf(cov, lower=True, clean=True)
        _require_definite(np.diag(factor), scale, failed_at)
        return Dense(lapack.dtrtri(factor, lower=True)[0])
    band = np.array([np.pad(np.diag(cov, -lag), (0, lag)) for lag in range(width + 1)])
    factor, failed_at = lapack.dpbtrf(band, lower=True)
    _require_definite(factor[0], scale, failed_at)
    return Banded.of(factor) if width else Diagonal(1 / factor[0])


def _require_symmetric(cov: Array, scale: Array) -> None:
    if np.array_equal(cov, cov.T):
        return
    for row, column in np.argwhere(np.abs(cov - cov.T) > 1e-8 * np.outer(scale, scale)):
        raise MarglikError(
            f"cov is not symmetric: row {row}, column {column} is {cov[row, column]:g} "
            f"but its mirror image is {cov[column, row]:g}."
        )


def _require_definite(pivots: Array, scale: Array, failed_at: int) -> None:
    # Rounding can let a singular matrix through with a tiny pivot.
    tiny = np.flatnonzero(pivots <= 1e-7 * scale)
    if failed_at or len(tiny):
        raise MarglikError(
            f"cov is not positive definite: row {failed_at - 1 if failed_at else tiny[0]} "
            "(counting from 0) has no variance left once the rows before it are known."
        )
