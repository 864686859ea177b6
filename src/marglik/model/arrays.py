"""Small array helpers shared by every layer."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from marglik.model.errors import MarglikError

Array = NDArray[Any]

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
    view.flags.writeable = False
    return view


def in_batches(function: Callable[[Array], Array], rows: Array, values_per_row: int) -> Array:
    """Apply a batched function to as many rows at a time as keeps its temporaries small."""
    size = max(1, _BATCH_VALUES // max(1, values_per_row))
    if len(rows) <= size:
        return function(rows)
    return np.concatenate([function(rows[at : at + size]) for at in range(0, len(rows), size)])


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    """SciPy's `logsumexp` without its overhead, which dominates in the samplers' inner loops."""
    top = np.max(values, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + np.squeeze(top, axis)


def spread_scores(count: int, dimension: int, start: int = 0) -> Array:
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
