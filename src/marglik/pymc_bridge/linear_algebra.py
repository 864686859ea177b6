"""Factorisations and solutions for stacks of matrices, each of which is factorised only once.

A matrix that is singular, or not positive definite where it must be, gives NaN for itself alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy.linalg import lapack

from marglik.common.arrays import Array

# Speed: up to this order, working through a whole stack beats a call of LAPACK for each matrix.
_SMALL = 16
# Speed: LAPACK does about this many multiplications in the time that NumPy takes for an element.
_PRODUCTS_PER_ELEMENT = 15


@dataclass(frozen=True)
class MatrixOperation:
    """A function whose first argument is a stack of matrices."""

    function: Callable[..., Any]
    #: Whether the matrices are factorised, at the cube of their order.
    factorises: bool = True

    def __call__(self, *arrays: Array) -> Any:
        return self.function(*arrays)

    def work(self, arrays: list[Array], results: list[Array]) -> float:
        """Return the cost in array elements, beyond that of writing the results."""
        entries = results[0].size + (arrays[0].size if self.factorises else 0)
        return entries * arrays[0].shape[-1] / _PRODUCTS_PER_ELEMENT


def linear_algebra(core: Any, node: Any) -> MatrixOperation | None:
    """Return the function of `core` on stacks, if it is one of these and in double precision."""
    kind = type(core).__name__
    if any(getattr(each, "dtype", None) != "float64" for each in node.outputs):
        return None
    if kind == "Dot" and min(each.ndim for each in node.inputs) >= 2:
        return MatrixOperation(np.matmul, factorises=False)
    if kind == "Cholesky":
        return MatrixOperation(partial(_cholesky, core.lower))
    if kind in _OF_ONE_MATRIX:
        return MatrixOperation(partial(_in_double, _OF_ONE_MATRIX[kind]))
    if solver := _solver(kind, core):
        return MatrixOperation(partial(_solve, solver, core.b_ndim), kind == "Solve")
    return None


def _solver(kind: str, core: Any) -> Callable[[Array, Array], Array] | None:
    if kind == "SolveTriangular":
        return partial(_triangular, core.lower, core.unit_diagonal)
    if kind == "CholeskySolve":
        return partial(_by_factor, core.lower)
    if kind != "Solve":
        return None
    solvers: dict[str, Callable[[Array, Array], Array]] = {
        "gen": _general,
        "sym": partial(_symmetric, core.lower),
        "pos": partial(_positive, core.lower),
    }
    return solvers.get(core.assume_a)


def _in_double(function: Callable[[Array], Any], matrices: Array) -> Any:
    return function(np.asarray(matrices, float))


def _cholesky(lower: bool, matrices: Array) -> Array:
    """The factors, from the triangle named alone."""
    if not lower:
        return _cholesky(True, matrices.mT).mT
    if 0 < matrices.shape[-1] <= _SMALL or matrices.size == 0:
        try:
            return np.linalg.cholesky(np.asarray(matrices, float))
        except np.linalg.LinAlgError:
            pass
    factors = np.empty(matrices.shape)
    for at in np.ndindex(matrices.shape[:-2]):
        factor, failure = lapack.dpotrf(matrices[at], lower=True)
        factors[at] = np.nan if failure else factor
    return factors


def _solve(solver: Callable[..., Array], side_rank: int, matrices: Array, sides: Array) -> Array:
    """The solutions. All the right-hand sides that share a matrix become its columns.

    `solver` takes (count, order, order) and (count, order, columns).
    """
    sides = sides[..., None] if side_rank == 1 else sides
    rank, order = matrices.ndim - 2, matrices.shape[-1]
    batch = np.broadcast_shapes(matrices.shape[:-2], sides.shape[:-2])
    shared = [axis for axis in range(rank) if matrices.shape[axis] == 1]
    axes = [*(axis for axis in range(rank) if axis not in shared), rank, *shared, rank + 1]
    moved = np.broadcast_to(np.asarray(sides, float), batch + sides.shape[-2:]).transpose(axes)
    if moved.size:
        stack = np.asarray(matrices, float).reshape(prod(matrices.shape[:-2]), order, order)
        moved = solver(stack, moved.reshape(len(stack), sides.shape[-2], -1)).reshape(moved.shape)
    found = moved.transpose(np.argsort(axes))
    return found[..., 0] if side_rank == 1 else found


def _triangular(lower: bool, unit_diagonal: bool, matrices: Array, sides: Array) -> Array:
    if matrices.shape[-1] <= min(_SMALL, len(matrices) // 2):
        return _substitute(lower, unit_diagonal, matrices, sides)
    found = np.empty(sides.shape)
    for at, matrix in enumerate(matrices):
        solution, failure = lapack.dtrtrs(
            matrix.T, sides[at], lower=not lower, trans=1, unitdiag=unit_diagonal
        )
        found[at] = np.nan if failure else solution
    return found


def _substitute(lower: bool, unit_diagonal: bool, matrices: Array, sides: Array) -> Array:
    """One unknown at a time, in every system at once."""
    found, order = np.array(sides, order="C"), matrices.shape[-1]
    for row in range(order) if lower else reversed(range(order)):
        known = slice(row) if lower else slice(row + 1, order)
        found[:, row] -= (matrices[:, row, None, known] @ found[:, known])[:, 0]
        if not unit_diagonal:
            found[:, row] /= matrices[:, row, row, None]
    if not unit_diagonal:
        found[(np.diagonal(matrices, 0, 1, 2) == 0).any(axis=1)] = np.nan
    return found


def _by_factor(lower: bool, factors: Array, sides: Array) -> Array:
    factors = factors if lower else factors.mT
    return _triangular(False, False, factors.mT, _triangular(True, False, factors, sides))


def _positive(lower: bool, matrices: Array, sides: Array) -> Array:
    return _by_factor(lower, _cholesky(lower, matrices), sides)


def _symmetric(lower: bool, matrices: Array, sides: Array) -> Array:
    triangle = np.tril(matrices if lower else matrices.mT)
    return _general(triangle + np.tril(triangle, -1).mT, sides)


def _general(matrices: Array, sides: Array) -> Array:
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(sides.shape, np.nan)
    halves = slice(len(matrices) // 2), slice(len(matrices) // 2, None)
    return np.concatenate([_general(matrices[half], sides[half]) for half in halves])


def _inverse(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        identity = np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape)
        return _solve(_general, 2, matrices, identity)


_OF_ONE_MATRIX: dict[str, Callable[[Array], Any]] = {
    "MatrixInverse": _inverse,
    "Det": np.linalg.det,
    "SLogDet": np.linalg.slogdet,
}
