"""The trapezoid rule on a lattice that grows from the modes for as far as the density reaches.

On a smooth integrand its error falls faster than any power of the spacing (Trefethen and Weideman
2014), so a spacing of over a standard deviation will do, and it follows long or curved tails.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from marglik.common import progress
from marglik.common.arrays import Array, log_sum_exp
from marglik.fitting.modes import Mode

#: Speed: the nodes grow about fivefold with each dimension.
MOST_DIMENSIONS = 4
# Correctness: the first spacing in standard deviations, by dimension. A Gaussian is then good to
# 1e-3 or better, and the check below is ten times as strict as it need be.
_SPACINGS = {1: 0.5, 2: 0.9, 3: 1.45, 4: 1.5}
# Correctness: a node's neighbours are taken while it, with a tail beyond it that goes on falling
# as it has, holds this share of the sum so far. A tail counts as no more nodes than the longest.
_FAINT, _LONGEST_TAIL = 3e-4, 1000
# Correctness: in ln Z, how far the two halves of the chequerboard may be from their mean.
_ROUGH = 0.05
# Speed: a lattice that is too rough is made again, this much finer, while it stays under the limit.
_FINER, _MOST_NODES = 0.6, 8000


@dataclass(frozen=True)
class Quadrature:
    points: Array
    #: The steps between neighbours, as columns.
    axes: Array
    #: ln of each node's share of Z, times Z.
    log_weights: Array
    #: The error in ln Z of a lattice with half the nodes, which far exceeds this one's.
    roughness: float
    #: The share of Z in nodes beside one that has no value, or at which the growth was stopped.
    edge_share: float

    @property
    def log_z(self) -> float:
        return float(log_sum_exp(self.log_weights))

    @property
    def is_rough(self) -> bool:
        return not self.roughness <= _ROUGH


def integrate(log_density: Callable[[Array], Array], modes: list[Mode]) -> Quadrature:
    heaviest = max(modes, key=lambda mode: mode.log_mass)
    size = len(heaviest.point)
    axes = _SPACINGS[size] * np.linalg.cholesky(heaviest.gaussian.covariance)
    while True:
        seeds = np.linalg.solve(axes, np.transpose([each.point - heaviest.point for each in modes]))
        found = _grow(log_density, heaviest.point, axes, np.rint(seeds.T).astype(int))
        if not found.is_rough or len(found.points) / _FINER**size > _MOST_NODES:
            return found
        axes = _FINER * axes


def _grow(
    log_density: Callable[[Array], Array], centre: Array, axes: Array, seeds: Array
) -> Quadrature:
    moves = np.vstack([np.eye(len(centre), dtype=int), -np.eye(len(centre), dtype=int)])
    heights: dict[tuple[int, ...], float] = {}
    front = np.unique(seeds, axis=0)
    while len(front) and len(heights) < _MOST_NODES:
        found = log_density(centre + front @ axes.T)
        heights.update(zip(map(tuple, front.tolist()), found.tolist(), strict=True))
        onward = found + _log_tail_lengths(heights, front[:, None] + moves, found)
        bright = front[onward > log_sum_exp(np.array([*heights.values()])) + np.log(_FAINT)]
        beside = np.unique((bright[:, None] + moves).reshape(-1, len(centre)), axis=0)
        front = beside[[tuple(each) not in heights for each in beside.tolist()]]
        progress.report("quadrature", len(heights), len(heights) + 3 * len(front))
    nodes, log_heights = np.array([*heights]), np.array([*heights.values()])
    shares = np.exp(log_heights - log_sum_exp(log_heights))
    lacking = {*map(tuple, front.tolist()), *(k for k, v in heights.items() if v == -np.inf)}
    at_edge = [not lacking.isdisjoint(map(tuple, (each + moves).tolist())) for each in nodes]
    return Quadrature(
        centre + nodes @ axes.T,
        axes,
        log_heights + np.log(np.diag(axes)).sum(),
        float(abs(2 * shares[nodes.sum(axis=1) % 2 == 0].sum() - 1)),
        float(shares[at_edge].sum()),
    )


def _log_tail_lengths(heights: dict[tuple[int, ...], float], around: Array, own: Array) -> Array:
    """For each node, the sum of a geometric series from its fall below its highest neighbour."""
    highest = [max(heights.get(tuple(at), -np.inf) for at in each) for each in around.tolist()]
    with np.errstate(invalid="ignore"):
        return -np.log(np.fmax(-np.expm1(np.fmin(own - highest, 0.0)), 1 / _LONGEST_TAIL))
