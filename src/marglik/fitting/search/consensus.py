"""Starts for a joint model from the modes that its parts have, each by itself.

The parts' Gaussians in the shared parameters are multiplied, as in consensus Monte Carlo (Scott et
al. 2016). That also serves where one part fixes only a combination of them, as under a law.
"""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array, thinned
from marglik.fitting.joint_objective import JointObjective
from marglik.fitting.modes import MOST_MODES
from marglik.fitting.optimise import Iterates
from marglik.fitting.search.result import Search
from marglik.model.targets.parts import Part
from marglik.model.targets.target import Target


@dataclass(frozen=True)
class _Tuning:
    #: Correctness: the parts whose highest mode is tried, and those whose every mode is.
    parts: int = 32
    whole_parts: int = 3
    #: Correctness: the few best places are followed, and any other this near in ln posterior.
    best: int = 3
    near: float = 15.0
    #: Speed: a weak Gaussian, with this precision in units of the prior's, keeps products proper.
    weak: float = 1e-6


_TUNING = _Tuning()


@dataclass(frozen=True)
class _Modes:
    """One part's modes. Its shared parameters are in units of their priors' widths."""

    #: For each mode its values, and how far it is below the highest in ln posterior.
    values: Array
    drops: Array
    #: As (mode, shared), and (mode, shared, shared). It has no precision in those that it lacks.
    means: Array
    precisions: Array

    def nearest(self, places: Array) -> Array:
        """Return for each place the mode whose Gaussian is the highest there."""
        offsets = places[:, None] - self.means
        squares = np.einsum("pmi,mij,pmj->pm", offsets, self.precisions, offsets)
        return (self.drops + squares / 2).argmin(axis=1)


def consensus_starts(objective: JointObjective, alone: tuple[Search, ...]) -> Iterates:
    """Return starts in working coordinates, in which each part has the nearest of its modes."""
    parameters, parts, shared = objective.target.parameters, objective.parts, objective.parts.shared
    low, below, above, high = parameters.from_probits(
        np.outer([-7.0, -1, 1, 7], np.ones(len(parameters)))
    )
    middle, scale = parameters.middle[shared], (above - below)[shared]
    each = [
        _modes_of(part, found, shared, middle, scale)
        for part, found in zip(parts.each, alone, strict=True)
    ]
    seeds = [modes.means[:1] for modes in each[:: -(-len(each) // _TUNING.parts)]]
    seeds += [each[at].means for at in thinned(np.arange(len(each)), _TUNING.whole_parts)]
    places = np.vstack(seeds)
    # Parts that have missed a line would pull the product off it, so the seeds are kept too.
    places = np.unique(np.vstack([places, _products(each, _products(each, places))]), axis=0)
    rows = np.tile(parameters.middle, (len(places), 1))
    chosen = np.column_stack([modes.nearest(places) for modes in each])
    for part, modes, nearest in zip(parts.each, each, chosen.T, strict=True):
        rows[:, part.columns] = modes.values[nearest]
    rows[:, shared] = np.clip(middle + scale * places, low[shared], high[shared])
    coordinates = objective.coordinates
    points, costs = objective.profile(coordinates.clip(coordinates.from_values(rows)))
    # Places at which every part has the same mode lead to one mode of the whole, unless on a ridge.
    order = np.argsort(costs)
    is_new = np.isin(order, order[np.unique(chosen[order], axis=0, return_index=True)[1]])
    is_kept = is_new & (costs[order] < costs.min() + _TUNING.near)
    is_kept[np.flatnonzero(is_new)[: _TUNING.best]] = is_kept[0] = True
    kept = order[is_kept][:MOST_MODES]
    return Iterates(points[kept], costs[kept], objective.first_steps(points[kept]))


def _modes_of(
    part: Part[Target], found: Search, shared: Array, middle: Array, scale: Array
) -> _Modes:
    is_shared, count = ~part.is_own, len(found.modes)
    at = np.searchsorted(shared, part.columns[is_shared])
    means, precisions = np.zeros((count, len(shared))), np.zeros((count, *[len(shared)] * 2))
    means[:, at] = (found.values[:, is_shared] - middle[at]) / scale[at]
    for mode, precision in zip(found.modes, precisions, strict=True):
        stretch = found.objective.coordinates.jacobian(mode.point)[is_shared] / scale[at]
        block = mode.gaussian.covariance[np.ix_(is_shared, is_shared)] * np.outer(stretch, stretch)
        precision[np.ix_(at, at)] = np.linalg.pinv(block, 1e-14, hermitian=True)
    drops = np.array([mode.cost - found.modes[0].cost for mode in found.modes])
    return _Modes(found.values, drops, means, precisions)


def _products(each: list[_Modes], places: Array) -> Array:
    """For each place, the peak of the product of the Gaussians of the parts' nearest modes."""
    precision = np.tile(_TUNING.weak * np.eye(places.shape[1]), (len(places), 1, 1))
    shift = np.zeros((*places.shape, 1))
    for modes in each:
        nearest = modes.nearest(places)
        precision += modes.precisions[nearest]
        shift += modes.precisions[nearest] @ modes.means[nearest, :, None]
    return (np.linalg.pinv(precision, 1e-15, hermitian=True) @ shift)[:, :, 0]
