"""The integral of a density in a few dimensions, by the trapezoid rule on a growing lattice.

The lattice is in the coordinates of the modes, and spreads from them as far as the density reaches,
so it follows long or curved tails. On a smooth integrand the error falls faster than any power of
the spacing (Trefethen and Weideman 2014), so a spacing of over a standard deviation will do.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from marglik.common import progress
from marglik.common.arrays import LOG_2PI, Array, log_sum_exp
from marglik.fitting.hessian import LaplaceGaussian
from marglik.fitting.modes import Mode, log_total_mass


@dataclass(frozen=True)
class _Tuning:
    """The spacing and the reach of the lattice."""

    #: Correctness: the first spacing in standard deviations, for 1 to 4 dimensions. A Gaussian is
    #: then good to 1e-3 or better, and `most_roughness` is ten times as strict as it need be.
    spacings: tuple[float, ...] = (0.5, 0.9, 1.45, 1.5)
    #: Correctness: a node's neighbours are taken while it, with a tail beyond it that goes on
    #: falling as it has, holds this share of the sum so far.
    least_share: float = 3e-4
    #: Correctness: a tail counts as no more nodes than this, since a level one would be endless.
    longest_tail: int = 1000
    #: Correctness: in ln Z, how far the two halves of the chequerboard may be from their mean.
    most_roughness: float = 0.05
    #: Speed: a lattice that is too rough is made again, this much finer,
    refinement: float = 0.6
    #: while it stays under this many nodes (speed).
    most_nodes: int = 8000
    #: Correctness: the standard deviations from which two modes have a lattice each,
    apart: float = 5.0
    #: and the degrees of freedom of the bumps by which they share the density (speed).
    degrees_of_freedom: float = 10.0


_TUNING = _Tuning()


@dataclass(frozen=True)
class Quadrature:
    """The nodes and weights of a trapezoid rule, with two measures of its error."""

    #: The nodes, as (nodes, dimensions).
    points: Array
    #: For each node, the steps to its neighbours as columns: (nodes, dimensions, dimensions).
    axes: Array
    #: ln of each node's term in the sum: the density times the volume of a cell.
    log_weights: Array
    #: The error in ln Z of a lattice with half the nodes, which far exceeds this one's.
    roughness: float
    #: The share of Z in nodes beside one that has no value, or at which the growth was stopped.
    edge_share: float

    @property
    def log_z(self) -> float:
        """ln of the integral."""
        return float(log_sum_exp(self.log_weights))

    @property
    def is_rough(self) -> bool:
        """Whether the lattice is too coarse for its integral to be trusted."""
        return not self.roughness <= _TUNING.most_roughness


def integrate(log_density: Callable[[Array], Array], modes: list[Mode]) -> Quadrature:
    """The quadrature of exp(`log_density`), a function of rows of points, about these modes.

    Heavy modes that lie apart each get a lattice of their own spacing, on which the density is
    multiplied by that mode's smooth share of it. The shares add up to 1 everywhere.
    """
    clusters, least = list[list[Mode]](), log_total_mass(modes) + np.log(_TUNING.least_share)
    for mode in sorted(modes, key=lambda each: -each.log_mass):
        gaps = [
            min(_distances(each[0], mode.point), _distances(mode, each[0].point))
            for each in clusters
        ]
        if clusters and (min(gaps) < _TUNING.apart**2 or mode.log_mass < least):
            clusters[int(np.argmin(gaps))].append(mode)
        else:
            clusters.append([mode])

    def part(index: int, points: Array) -> Array:
        logs = np.array([_log_student(each[0], points) for each in clusters])
        return log_density(points) + (logs[index] - log_sum_exp(logs, 0))

    parts = [_on_one_lattice(partial(part, at), each) for at, each in enumerate(clusters)]
    masses = np.array([each.log_z for each in parts])
    shares = np.exp(masses - log_sum_exp(masses))
    return Quadrature(
        np.vstack([each.points for each in parts]),
        np.vstack([each.axes for each in parts]),
        np.concatenate([each.log_weights for each in parts]),
        float(shares @ [each.roughness for each in parts]),
        float(shares @ [each.edge_share for each in parts]),
    )


def mode_of(mode: Mode, places: Array) -> Mode:
    """Return the mode of these coordinates alone, with the marginal Gaussian and the same mass."""
    covariance = mode.gaussian.covariance[np.ix_(places, places)]
    log_volume = (np.linalg.slogdet(covariance)[1] + len(places) * LOG_2PI) / 2
    gaussian = LaplaceGaussian(covariance, log_volume, np.empty(0, int))
    cost, information = log_volume - mode.log_mass, np.linalg.inv(covariance)
    return Mode(mode.point[places], cost, mode.steps[places], information, gaussian)


def _distances(mode: Mode, points: Array) -> Array:
    """The squared Mahalanobis distances of points from a mode."""
    offsets = points - mode.point
    return np.vecdot(offsets @ np.linalg.inv(mode.gaussian.covariance), offsets)


def _log_student(mode: Mode, points: Array) -> Array:
    """ln of a Student-t bump of the mode's height and shape, whose tails keep shares smooth."""
    nu = _TUNING.degrees_of_freedom
    return -mode.cost - (nu + len(mode.point)) / 2 * np.log1p(_distances(mode, points) / nu)


def _on_one_lattice(log_density: Callable[[Array], Array], modes: list[Mode]) -> Quadrature:
    """Its axes are the Cholesky factor of the first mode's covariance, scaled."""
    heaviest, size = modes[0], len(modes[0].point)
    axes = _TUNING.spacings[size - 1] * np.linalg.cholesky(heaviest.gaussian.covariance)
    while True:
        seeds = np.linalg.solve(axes, np.transpose([each.point - heaviest.point for each in modes]))
        found = _grow(log_density, heaviest.point, axes, np.rint(seeds.T).astype(int))
        if not found.is_rough or len(found.points) / _TUNING.refinement**size > _TUNING.most_nodes:
            return found
        axes = _TUNING.refinement * axes


def _grow(
    log_density: Callable[[Array], Array], centre: Array, axes: Array, seeds: Array
) -> Quadrature:
    """The quadrature on the nodes centre + axes @ k, for integer k spreading out from `seeds`."""
    moves = np.vstack([np.eye(len(centre), dtype=int), -np.eye(len(centre), dtype=int)])
    heights: dict[tuple[int, ...], float] = {}
    front = np.unique(seeds, axis=0)
    while len(front) and len(heights) < _TUNING.most_nodes:
        found = log_density(centre + front @ axes.T)
        heights.update(zip(map(tuple, front.tolist()), found.tolist(), strict=True))
        onward = found + _log_tail_lengths(heights, front[:, None] + moves, found)
        least = log_sum_exp(np.array([*heights.values()])) + np.log(_TUNING.least_share)
        beside = np.unique((front[onward > least, None] + moves).reshape(-1, len(centre)), axis=0)
        front = beside[[tuple(each) not in heights for each in beside.tolist()]]
        progress.report("quadrature", len(heights), len(heights) + 3 * len(front))
    nodes, log_heights = np.array([*heights]), np.array([*heights.values()])
    shares = np.exp(log_heights - log_sum_exp(log_heights))
    lacking = {*map(tuple, front.tolist()), *(k for k, v in heights.items() if v == -np.inf)}
    at_edge = [not lacking.isdisjoint(map(tuple, (each + moves).tolist())) for each in nodes]
    log_weights = log_heights + np.log(np.diag(axes)).sum()
    roughness = _roughness(nodes, shares)
    edge_share = float(shares[at_edge].sum())
    every = np.broadcast_to(axes, (len(nodes), *axes.shape))
    return Quadrature(centre + nodes @ axes.T, every, log_weights, roughness, edge_share)


def _roughness(nodes: Array, shares: Array) -> float:
    """The error of half the chequerboard, or if larger that which one axis's alternate nodes imply.

    The chequerboard is blind to a cliff across one axis. There, halving the spacing squares half
    the error.
    """
    signs = 1 - 2 * (nodes % 2)
    return float(max(abs(shares @ signs.prod(axis=1)), ((shares @ signs) ** 2).max() / 2))


def _log_tail_lengths(heights: dict[tuple[int, ...], float], around: Array, own: Array) -> Array:
    """For each node, ln Σ rᵏ, where r is the ratio of its density to its highest neighbour's."""
    highest = [max(heights.get(tuple(at), -np.inf) for at in each) for each in around.tolist()]
    with np.errstate(invalid="ignore"):
        return -np.log(np.fmax(-np.expm1(np.fmin(own - highest, 0.0)), 1 / _TUNING.longest_tail))
