"""Small array helpers shared by every layer."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from marglik.common.errors import MarglikError

Array = NDArray[Any]
Result = TypeVar("Result", bound=Array | tuple[Array, ...])

LOG_2PI = float(np.log(2 * np.pi))
EPSILON = float(np.finfo(float).eps)

# Values held at once by a batched evaluation: it stays in cache and memory stays flat.
_BATCH_VALUES = 400_000

# glibc hands large blocks back to the system after each use, and faulting them in again can triple
# the cost of a batch. Freeing one larger block, never touched, makes it keep them.
np.empty(10 * _BATCH_VALUES)


def as_numbers(name: str, values: Any) -> Array:
    """A read-only copy as floats, with every entry finite."""
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise MarglikError(f"{name} must hold real numbers: {error}.") from None
    bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    if len(bad):
        value = np.atleast_1d(array)[tuple(bad[0])]
        more = f" and in {len(bad) - 1} more" if len(bad) > 1 else ""
        raise MarglikError(
            f"{name} is {'NaN' if np.isnan(value) else value} in row {bad[0][0]} "
            f"(counting from 0){more}. Remove or correct such points."
        )
    return read_only(array)


def read_only(array: Array) -> Array:
    """A view that a user's function cannot change in place."""
    view = array.view()
    view.setflags(write=False)
    return view


def in_batches(function: Callable[[Array], Result], rows: Array, values_per_row: int) -> Result:
    """Apply a batched function to as many rows at a time as keeps its temporaries small.

    It returns an array with a row for each row, or a tuple of them.
    """
    if len(rows) <= 1 or len(rows) * values_per_row <= _BATCH_VALUES:
        return function(rows)
    parts: list[Any] = [function(rows[at]) for at in batch_slices(len(rows), values_per_row)]
    if isinstance(parts[0], tuple):
        return cast(Result, tuple(map(np.concatenate, zip(*parts, strict=True))))
    return cast(Result, np.concatenate(parts))


def batch_slices(count: int, values_per_row: int) -> list[slice]:
    """Return the batches in which `in_batches` takes so many rows. There is at least one."""
    size = max(1, _BATCH_VALUES // max(1, values_per_row))
    return [slice(at, at + size) for at in range(0, max(count, 1), size)]


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    """SciPy's `logsumexp` without its overhead, which dominates in the samplers' inner loops."""
    top = np.max(values, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + np.squeeze(top, axis)


def jittered_cholesky(matrices: Array, jitters: tuple[float, ...] = (1e-12, 1e-8, 1e-4)) -> Array:
    """Factors, after raising the diagonals by the first of these shares that works."""
    diagonal = matrices * np.eye(matrices.shape[-1])
    for jitter in jitters:
        try:
            return np.linalg.cholesky(matrices + jitter * diagonal)
        except np.linalg.LinAlgError:
            continue
    return np.sqrt(diagonal)


def even_probits(count: int, dimension: int, start: int = 0) -> Array:
    """Standard normal points spread evenly and without randomness (a Kronecker sequence)."""
    index = np.arange(start + 1, start + count + 1)[:, None]
    return ndtri(np.clip((0.5 + index * _irrational_steps(dimension)) % 1.0, 1e-12, 1 - 1e-12))


@cache
def _irrational_steps(dimension: int) -> Array:
    # Square roots of primes are independent over the rationals, so no two columns align.
    primes: list[int] = []
    candidate = 2
    while len(primes) < dimension:
        if all(candidate % prime for prime in primes):
            primes.append(candidate)
        candidate += 1
    return np.sqrt(primes) % 1.0


def thinned(rows: Array, count: int) -> Array:
    return rows[:: -(-len(rows) // count)]


def standard_deviations(rows: Array) -> Array:
    """Return each column's standard deviation, raised by its rounding so that it is never 0."""
    return rows.std(axis=0) + np.spacing(np.abs(rows[0])) + 1e-100


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Each row once, and where each of the rows is among those."""
    # Sorting one number a row is far quicker, and is checked to have parted them all.
    keys = np.einsum("ij,j->i", rows, _irrational_steps(rows.shape[1]))
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    if np.array_equal(rows[first][places], rows):
        return rows[first], places
    distinct, places = np.unique(rows, axis=0, return_inverse=True)
    return distinct, places.ravel()  # NumPy 2.0.0 gives a column


def as_slice(places: Array) -> Array | slice:
    """A slice if they are evenly spaced, as indexing by one is several times as quick."""
    steps = set(np.diff(places).tolist()) or {1}
    if not len(places) or len(steps) > 1 or min(steps) < 1:
        return places
    return slice(int(places[0]), int(places[-1]) + 1, min(steps))


def eigen(matrices: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, rising, and the eigenvectors of one or more symmetric matrices.

    NumPy's divide-and-conquer routine fails on a few well-conditioned ones, which QR solves.
    """
    try:
        values, vectors = np.linalg.eigh(matrices)
    except np.linalg.LinAlgError:
        from scipy.linalg import eigh

        flat = matrices.reshape(-1, *matrices.shape[-2:])
        pairs = [eigh(each, driver="ev", check_finite=False) for each in flat]
        values = np.reshape([pair[0] for pair in pairs], matrices.shape[:-1])
        vectors = np.reshape([pair[1] for pair in pairs], matrices.shape)
    return values, vectors
