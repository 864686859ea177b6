"""Gauss-Hermite rules in one or two dimensions, and their adaptation to many integrands at once.

A rule is centred and scaled for each integrand (Naylor and Smith 1982; Liu and Pierce 1994). Its
Gaussian is the variational one (Opper and Archambeau 2009), which needs neither derivatives nor
concavity, and is found in one step if the integrand is Gaussian.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.special import roots_hermitenorm

from marglik.common.arrays import LOG_2PI, Array, eigen


@dataclass(frozen=True)
class _Tuning:
    #: Speed: a node whose weight is under the order to minus this power is left out. So a finer
    #: rule also reaches further: from 4.6 standard deviations at order 5, to 7.9 at 150.
    pruning: float = 6.0
    #: Speed: adaptation ends with a step this small, in standard deviations and in ln precision,
    settled: float = 0.3
    #: or after this many (speed). Only values far from the posterior need more.
    most_steps: int = 25
    #: Correctness: from this step on they are halved, which stops them from going to and fro.
    damped_from: int = 6
    #: Correctness: the least curvature, so that one step widens a Gaussian fivefold at most.
    least_curvature: float = 0.04
    #: Correctness: a step that lowers the variational bound by more than this is taken back,
    slack: float = 0.5
    #: all but this share of it (speed).
    retreat: float = 0.25


_TUNING = _Tuning()


@dataclass(frozen=True)
class Rule:
    """∫ f(x) dx is about Σ exp(`log_weights`) f(`nodes`), with nodes as (node, dimension)."""

    order: int
    nodes: Array
    log_weights: Array


@cache
def hermite_rule(order: int, dimension: int) -> Rule:
    """Return the product rule without its lightest nodes. It is exact for the standard normal."""
    roots, weights = roots_hermitenorm(order)
    places = np.array([*product(range(order), repeat=dimension)])
    nodes, weights = roots[places], weights[places].prod(axis=1)
    squares = np.vecdot(nodes, nodes)
    kept = squares / 2 <= 1 + _TUNING.pruning * np.log(order)
    log_weights = np.log(weights[kept] / weights[kept].sum())
    return Rule(order, nodes[kept], log_weights + (squares[kept] + dimension * LOG_2PI) / 2)


@dataclass(frozen=True)
class Gaussians:
    """One for each group, with the covariance factor @ factor.T."""

    #: As (group, dimension), and (group, dimension, dimension).
    centres: Array
    factors: Array

    @property
    def log_volumes(self) -> Array:
        """ln of each factor's determinant."""
        return np.linalg.slogdet(self.factors)[1]

    def place(self, standard: Array) -> Array:
        """Return points as (node, group, dimension), from standard ones that may be shared."""
        standard = standard[:, None] if standard.ndim == 2 else standard
        axes = range(standard.shape[2])
        return sum((self.factors[:, :, at] * standard[:, :, at, None] for at in axes), self.centres)

    def distances(self, points: Array) -> Array:
        """Return how many standard deviations each group's one point is from its centre."""
        white = np.linalg.solve(self.factors, (points - self.centres)[..., None])
        return np.linalg.norm(white[..., 0], axis=1)

    def towards(self, other: "Gaussians", shares: Array) -> "Gaussians":
        """Return the Gaussians that lie each group's share of the way to the others."""
        kept, taken = 1 - shares[:, None], shares[:, None]
        factors = kept[..., None] * self.factors + taken[..., None] * other.factors
        return Gaussians(kept * self.centres + taken * other.centres, factors)


@cache
def stencil(dimension: int) -> tuple[Array, Array]:
    """Return the fewest points, and their weights, that have a normal's moments up to the fifth."""
    if dimension == 1:
        return np.sqrt(3) * np.array([[0.0], [-1.0], [1.0]]), np.array([4, 1, 1]) / 6
    angles = np.arange(6) * np.pi / 3
    hexagon = 2 * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.vstack([np.zeros(2), hexagon]), np.array([6, 1, 1, 1, 1, 1, 1]) / 12


def adapted(log_integrands: Callable[[Array], Array], start: Gaussians) -> Gaussians | None:
    """Return each integrand's Gaussian, or None if one of them was zero wherever it was tried.

    `log_integrands` takes points as (node, group, dimension), and gives (node, group).
    """
    points, weights = stencil(start.centres.shape[1])
    trial, best, bounds = start, start, np.full(len(start.centres), -np.inf)
    for step in range(_TUNING.most_steps):
        heights = log_integrands(trial.place(points))
        found = weights @ heights + trial.log_volumes
        is_kept = found > bounds - _TUNING.slack
        if not np.isfinite(heights).any() and not np.isfinite(bounds).any():
            return None
        best, bounds = best.towards(trial, 1.0 * is_kept), np.where(is_kept, found, bounds)
        aim, sizes = _newton(trial, np.where(is_kept, heights - heights[0], 0.0))
        if is_kept.all() and sizes.max() < _TUNING.settled:
            return aim
        if not is_kept.all():  # a group that has had no value yet shrinks to its centre
            point = Gaussians(best.centres, best.factors * np.isfinite(bounds)[:, None, None])
            back = point.towards(trial, np.full(len(bounds), _TUNING.retreat))
            aim = back.towards(aim, 1.0 * is_kept)
        trial = trial.towards(aim, np.where(is_kept & (step >= _TUNING.damped_from), 0.5, 1.0))
    return best if np.isfinite(bounds).all() else None


def _newton(gaussians: Gaussians, heights: Array) -> tuple[Gaussians, Array]:
    """The Gaussians after one step from the heights on the stencil, and each step's size.

    Stein's identities give the mean gradient and Hessian under each Gaussian.
    """
    points, weights = stencil(dimension := gaussians.centres.shape[1])
    squares = np.eye(dimension) - points[:, :, None] * points[:, None]
    weighted = heights.clip(-1e100, 1e100).T * weights
    gradients, precisions = weighted @ points, np.tensordot(weighted, squares, 1)
    values, vectors = eigen(precisions)
    values = np.maximum(np.abs(values), _TUNING.least_curvature)
    roots = (vectors / np.sqrt(values)[:, None]) @ vectors.mT
    white, factors = np.vecdot(roots, gradients[:, None]), gaussians.factors @ roots
    sizes = np.maximum(np.abs(white), np.abs(np.log(values))).max(axis=1)
    return Gaussians(gaussians.centres + np.vecdot(factors, white[:, None]), factors), sizes


def laplace_log_integrals(log_integrands: Callable[[Array], Array], modes: Gaussians) -> Array:
    """Return Laplace's approximation to each ln integral, from Gaussians centred on the modes."""
    # Over a hundredth of a standard deviation, the stencil gives the curvature at the mode.
    points, narrowing = stencil(modes.centres.shape[1])[0], 0.01
    heights = log_integrands(modes.place(narrowing * points))
    found = _newton(modes, (heights - heights[0]) / narrowing**2)[0]
    return heights[0] + found.log_volumes + points.shape[1] * LOG_2PI / 2
