"""Starts from a scan along each of a model's axes through one point, in working coordinates.

One parameter moves at a time over its whole prior, both ends included. So the scan meets a second
mode of any one parameter however many others there are, as at the other end of an angle's range.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.fitting.objective import Objective


@dataclass(frozen=True)
class _Tuning:
    #: Correctness: an axis whose cost dips more often than once in so many points is scanned again,
    points_per_dip: int = 10
    #: this many times as finely, up to so many points (correctness).
    growth: int = 4
    most_points: int = 5000
    #: Correctness: the probits that stand for the ends of a prior.
    ends: tuple[float, ...] = (2.8, 3.5)
    #: Correctness: a pseudo-prior is followed for so many scales. Past that its values round away.
    scales: float = 10.0
    #: Correctness: in ln posterior, the rise between two dips that sets them apart.
    barrier: float = 0.1
    #: Speed: the dips of one axis that are narrowed down, and the rounds of that, each by a third.
    most_dips: int = 32
    rounds: int = 3
    #: Correctness: a dip within this of the point's cost is a start. So are the best few others,
    near: float = 15.0
    #: since a mode may need other parameters to move too (correctness).
    others: int = 2


_TUNING = _Tuning()


def along_axes(
    objective: Objective, point: Array, columns: Array, count: int, only_near: bool = False
) -> Array:
    """Return starts, as rows: the point with one of these columns moved to another dip in the cost.

    Each axis gets `count` points, or more if it is rough. With `only_near`, a dip must itself be
    about as low as the point.
    """
    starts = [np.empty((0, len(point)))]
    while len(columns):
        places = np.sort(np.vstack([_places(objective, count), point]), axis=0)[:, columns].T
        costs = _costs(objective, point, columns, places)
        is_rough = np.array([len(_dips(each)) for each in costs]) * _TUNING.points_per_dip > count
        is_rough &= (count := count * _TUNING.growth) <= _TUNING.most_points
        if tally.afford(wanted := count * is_rough.sum(), share=0.8) < wanted:
            raise tally.OutOfCalls
        for at in np.flatnonzero(~is_rough):
            starts.append(_starts(objective, point, columns[at], places[at], costs[at], only_near))
        columns = columns[is_rough]
    return np.vstack(starts)


def prior_points(objective: Objective, probits: Array) -> Array:
    """Return the points at these rows of probits, short of where a pseudo-prior rounds away."""
    points = objective.coordinates.from_probits(probits)
    if prior := objective.target.pseudo_prior:
        reach = _TUNING.scales * prior.scale
        return np.clip(points, prior.centre - reach, prior.centre + reach)
    return objective.coordinates.clip(points)


def _places(objective: Objective, count: int) -> Array:
    """Rows at even quantiles of every prior, and at their ends."""
    coordinates, ends = objective.coordinates, np.array(_TUNING.ends)
    probits = np.concatenate([ndtri((np.arange(count) + 0.5) / count), ends, -ends])
    points = prior_points(objective, np.outer(probits, np.ones(objective.dimension)))
    bounds = np.array([coordinates.lower, coordinates.upper])
    return np.vstack([points, np.where(np.isfinite(bounds), bounds, points[[-1, -3]])])


def _moved(point: Array, columns: Array, places: Array) -> Array:
    """The point with each column in turn at each of its row of `places`, as rows."""
    rows = np.tile(point, (places.size, 1))
    rows[np.arange(places.size), np.repeat(columns, places.shape[1])] = places.ravel()
    return rows


def _costs(objective: Objective, point: Array, columns: Array, places: Array) -> Array:
    return objective.profile(_moved(point, columns, places))[1].reshape(places.shape)


def _dips(costs: Array) -> Array:
    """The indices of the local minima that a barrier sets apart from each other. An end counts."""
    before, after = np.append(np.inf, costs[:-1]), np.append(costs[1:], np.inf)
    kept: list[int] = []
    for at in np.flatnonzero((costs < before) & (costs <= after)).tolist():
        if not kept or costs[kept[-1] : at].max() > costs[[kept[-1], at]].max() + _TUNING.barrier:
            kept.append(at)
        elif costs[at] < costs[kept[-1]]:
            kept[-1] = at
    return np.array(kept, dtype=int)


def _starts(
    objective: Objective, point: Array, column: int, places: Array, costs: Array, only_near: bool
) -> Array:
    """The starts of one axis, from the costs at its sorted `places`."""
    home = int(np.searchsorted(places, point[column]))
    # The highest cost on the way from the point to each place.
    ridge = np.concatenate(
        [np.maximum.accumulate(costs[home::-1])[:0:-1], np.maximum.accumulate(costs[home:])]
    )
    dips = _dips(costs)
    dips = dips[ridge[dips] > np.maximum(costs[dips], costs[home]) + _TUNING.barrier]
    if not len(dips := dips[np.argsort(costs[dips])[: _TUNING.most_dips]]):
        return np.empty((0, len(point)))
    best, lowest, each = places[dips], costs[dips], np.arange(len(dips))
    left, right = places[np.maximum(dips - 1, 0)], places[np.minimum(dips + 1, len(places) - 1)]
    for _ in range(_TUNING.rounds):
        trials = np.linspace(left, right, 7, axis=1)
        found = _costs(objective, point, np.full(len(dips), column), trials[:, 1:-1])
        at = found.argmin(axis=1)
        best = np.where(found[each, at] < lowest, trials[each, at + 1], best)
        lowest, step = np.minimum(lowest, found[each, at]), (right - left) / 6
        left, right = np.maximum(best - step, left), np.minimum(best + step, right)
    is_start = lowest < costs[home] + _TUNING.near
    if not only_near:
        is_start[np.argsort(lowest)[: _TUNING.others]] = True
    chosen = best[is_start]
    if not only_near and len(dips) > _TUNING.others:
        # Where a line's amplitude has the wrong sign, its place is the worst one on a rough axis.
        inner = slice(dips.min(), dips.max())
        chosen = np.append(
            chosen, places[inner][np.nan_to_num(costs[inner], posinf=-np.inf).argmax()]
        )
    return _moved(point, np.array([column]), chosen[None])
