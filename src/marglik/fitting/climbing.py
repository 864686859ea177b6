"""Climbing to a mode by L-BFGS, and where to start so that a few climbs find most of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array
from marglik.model.parameters import Parameters

#: A cost at one point, and its gradient.
Cost = Callable[[Array], tuple[float, Array]]

# Speed: gradients for one climb. A funnel has no top, and would take any number.
_MOST_CALLS = 600
# Speed: in ln posterior, the gain of a step below which a climb has arrived.
_ARRIVED = 1e-5
# Correctness: in ln posterior, how high a cost of infinity is shown to be, after its logarithm.
_WALL = 1e3
# Speed: of a vector, the entries whose sign is tried by itself.
_MOST_FLIPPED = 8


@dataclass(frozen=True)
class Top:
    point: Array
    cost: float
    #: False if the climb ran out of calls.
    arrived: bool


def climb(
    cost: Cost,
    start: Array,
    scale: Array,
    bounds: tuple[Array, Array] | None = None,
    is_known: Callable[[Array], bool] | None = None,
    most_calls: int = _MOST_CALLS,
) -> Top:
    """`scale` is about the first step. It stops early at a point that `is_known`."""
    from scipy.optimize import Bounds, minimize

    first = cost(start)
    if not np.isfinite(first[0]):
        return Top(start, np.inf, False)
    reached = [first[0]]

    def tamed(steps: Array) -> tuple[float, Array]:
        """Above the start, the logarithm: a line search cannot come back from 1e100."""
        value, slope = cost(start + scale * steps) if steps.any() else first
        rise = value - first[0]
        if not (np.isfinite(rise) and np.isfinite(slope).all()):
            return _WALL, np.zeros(len(start))
        return (rise, slope * scale) if rise <= 0 else (np.log1p(rise), slope * scale / (1 + rise))

    def watch(intermediate_result: object) -> None:
        steps, rise = intermediate_result.x, intermediate_result.fun  # type: ignore[attr-defined]
        reached.append(first[0] + rise)
        is_level = len(reached) > 2 and reached[-3] - reached[-1] < _ARRIVED
        if is_level or (is_known and is_known(start + scale * steps)):
            raise StopIteration

    limits = bounds and Bounds(*((each - start) / scale for each in bounds))
    options = {"maxfun": most_calls, "ftol": 1e-14, "gtol": 1e-6, "maxls": 40}
    end = minimize(
        tamed,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=limits,
        callback=watch,
        options=options,
    )
    return Top(start + scale * end.x, first[0] + float(end.fun), end.nfev < most_calls)


def mirrored(point: Array, parameters: Parameters) -> Array:
    """The point with the sign changed of a variable, of two, or of one entry."""
    variables = [parameters.indices([name]) for name in parameters.priors]
    singles = [[at] for each in variables for at in each[:_MOST_FLIPPED]]
    few = variables[: 2 * _MOST_FLIPPED]
    pairs = [np.r_[first, second] for at, first in enumerate(few) for second in few[:at]]
    wholes = [each for each in variables if len(each) > 1]
    rows = np.tile(point, (len(singles) + len(pairs) + len(wholes), 1))
    for row, columns in zip(rows, [*singles, *wholes, *pairs], strict=True):
        row[columns] *= -1
    return rows
