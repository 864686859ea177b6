"""How far a point lies in the tails of an imported model's priors, from their densities alone.

Quantile functions are dear to build, and many distributions have none. Far out, a probit is close
to √(2 × the fall in ln density from the peak), and exactly that for a Gaussian.
"""

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.model.targets.target import Target
from marglik.pymc_bridge.density import Density
from marglik.pymc_bridge.imported import PymcTarget

# Correctness: shares of the reach at which a prior's peak is sought, on either side. A ratio of √2
# finds a Gaussian's probit to 2%. The nearest are for a prior that its parents make narrow.
_LADDER = np.outer([-1, 1], 0.5 ** np.append(np.arange(0, 4, 0.5), np.arange(4, 11))).ravel()
# Correctness: over an unconstrained step this long, a transform to a bound has all but reached it.
_LONG_STEP = 10.0


def far_entries(target: Target, point: Array, least: float) -> dict[str, float]:
    """The size of each probit over `least`, given the parents, on a side that has no bound.

    Of a vector, only the highest and the lowest entry are looked at.
    """
    assert isinstance(target, PymcTarget)
    density, found = target.density, {}
    distances = (point - density.pseudo_prior.centre) / density.pseudo_prior.scale
    with np.errstate(all="ignore"), tally.uncounted():  # ln L comes with the priors, unasked
        for variable, rows in enumerate(density.graphs.slices):
            name, own = density.graphs.free_names[variable], distances[rows]
            for entry in sorted({int(own.argmin()), int(own.argmax())} if own.size else ()):
                column = rows.start + entry
                probit = _probit(density, point, variable, column)
                if abs(probit) > least and _is_open(density, point, name, column, np.sign(probit)):
                    index = target.parameters.labels[column].partition("[")[1:]
                    found[name + "".join(index) if len(own) > 1 else name] = abs(probit)
    return found


def _probit(density: Density, point: Array, variable: int, column: int) -> float:
    centre, scale = density.pseudo_prior.centre[column], density.pseudo_prior.scale[column]
    offsets = np.append(0.0, 2 * max(abs(point[column] - centre), scale) * _LADDER)
    logs = density.densities(_moved(point, column, offsets))[0][:, variable]
    peak = int(np.argmax(np.where(logs < np.inf, logs, -np.inf)))
    return float(-np.sign(offsets[peak]) * np.sqrt(2 * (logs[peak] - logs[0])))


def _is_open(density: Density, point: Array, name: str, column: int, side: float) -> bool:
    """Whether the variable goes on moving as its unconstrained value does, towards that side."""
    values = density.name_draws(_moved(point, column, side * _LONG_STEP * np.arange(3)))[name]
    first, second = np.abs(np.diff(values, axis=0)).reshape(2, -1).max(axis=1)
    return bool(second > first / 2)


def _moved(point: Array, column: int, offsets: Array) -> Array:
    rows = np.tile(point, (len(offsets), 1))
    rows[:, column] += offsets
    return rows
