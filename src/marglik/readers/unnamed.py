"""Columns without names are x, y and sigma, unless their numbers speak against it."""

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError

# Correctness: points needed to judge errors, their factor over the scatter, and the signal's share.
_FEWEST_JUDGED, _TOO_SMOOTH, _AS_LARGE = 8, 6, 0.25
# Correctness: rows needed to tell an index, and how far the steps of an even axis may differ.
_FEWEST_COUNTED, _EVEN = 5, 0.05
# Correctness: the correlation with y past which errors follow it, or run against it.
_IN_STEP = 0.5
_INDEXED = (
    "Its first column counts the rows and its second is in order, so they may be an index and x"
)
_EITHER = "Give columns=(1, 2) if so (--columns 1,2), or else columns=(0, 1, 2)."


def cannot_be_errors(y: Array, sigma: Array) -> bool:
    """Whether the column is as large as the signal, yet far larger than its scatter."""
    known = np.isfinite(y + sigma)
    y, sigma = y[known], np.abs(sigma[known])
    if len(y) < _FEWEST_JUDGED:
        return False
    return _is_too_smooth(y, sigma) and bool(np.mean(sigma) > _AS_LARGE * np.std(y) > 0)


def _is_too_smooth(y: Array, sigma: Array) -> bool:
    bends = np.abs(np.diff(y, 2)) / np.sqrt(6)
    return bool(np.median(bends - np.abs(sigma[1:-1]) / _TOO_SMOOTH) < 0)


def _counts_rows(column: Array) -> bool:
    return bool(column[0] % 1 == 0 and (np.diff(column) == 1).all())


def _is_even(column: Array) -> bool:
    steps = np.diff(column)
    return bool(np.ptp(steps) < _EVEN * abs(steps[0]))


def index_warnings(numbers: Array) -> tuple[str, ...]:
    """Of three columns: refuse if one is likely to number the rows, and warn if it may."""
    known = np.isfinite(numbers).all(axis=1)
    if known.sum() < _FEWEST_COUNTED:
        return ()
    if _counts_rows(numbers[:, 2]) and numbers[0, 2] in (0, 1):
        raise MarglikError(
            "it has no names, and its third column counts the rows. Give columns=(0, 1) "
            "(--columns 0,1), or columns=(0, 1, 2) if those are the errors."
        )
    _, second, third = numbers[known].T
    is_even = _is_even(second)
    is_axis = is_even or ((np.diff(second) >= 0).all() and np.ptp(second) > 0)
    if not (_counts_rows(numbers[:, 0]) and is_axis and third.any()):
        return ()
    relation = np.corrcoef(second, third)[0, 1] if np.ptp(third) else 0.0
    if np.ptp(third) and _is_signal(second, third, relation):
        raise MarglikError(f"it has no names. {_INDEXED}. {_EITHER}")
    warning = f"The table has no names. {_INDEXED}, but were read as x and y. {_EITHER}"
    return (warning,) if is_even or relation < -_IN_STEP else ()


def _is_signal(second: Array, third: Array, relation: float) -> bool:
    """Whether the third column is unlike errors of the second."""
    is_share = relation > _IN_STEP and np.median(third) < _AS_LARGE * np.median(np.abs(second))
    if is_share and not _is_even(second):
        return False
    is_geometric = (second > 0).all() and _is_even(np.log(second))
    return bool(is_geometric) or _is_too_smooth(second, third)
