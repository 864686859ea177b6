"""Where chains start: about the search's modes, across the prior, or from tempering.

Every number here bears on speed alone: the diagnostics judge whatever chains come out.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator

from marglik.common import steps
from marglik.common.arrays import Array, jittered_cholesky, standard_deviations
from marglik.fitting.optimise import lbfgs
from marglik.fitting.search.result import Search
from marglik.sampling.mcmc.independence import IndependenceSteps
from marglik.sampling.mcmc.learning import global_and_local
from marglik.sampling.mcmc.reparameterisation import CovarianceRoot, Reparameterisation
from marglik.sampling.proposals.from_modes import by_mass, gaussians_in
from marglik.sampling.proposals.student_t_mixture import Mixture
from marglik.spaces.space import Space

# Starts are this much wider than their mode, as R-hat needs, and modes with this share get one.
_DISPERSION, _HEAVY = 2.0, 0.02
# Gradients of the optimisation from a start in the prior. More would take it out to a mode.
_FIRST_GRADIENTS = 20


@dataclass(frozen=True)
class Start:
    """The chains' first points, as (chain, coordinate), and what else is known beforehand."""

    points: Array
    white: Reparameterisation | None = None
    independence: IndependenceSteps | None = None


def at_modes(space: Space, found: Search, count: int, rng: Generator) -> Start:
    """Return starts about the heavy modes in turn, and the Gaussian of the heaviest."""
    steps.record("starts-at-modes")
    modes, shares = by_mass(found)
    means, covariances = gaussians_in(space, found, modes[: max(1, (shares > _HEAVY).sum())])
    factors, turns = jittered_cholesky(covariances), np.arange(count) % len(means)
    offsets = (factors[turns] @ rng.standard_normal((count, space.dimension, 1)))[..., 0]
    # A start far down a cliff, or over it, would spend its tuning on the way back.
    lowest = space.log_density(means)[turns] - _DISPERSION**2 * (space.dimension + 10)
    for _ in range(20):
        points = space.ordering.arranged(means[turns] + _DISPERSION * offsets)
        if not (too_low := ~(space.log_density(points) > lowest)).any():
            break
        offsets[too_low] /= 2
    inverse = np.linalg.inv(factors[0])
    root = CovarianceRoot.of_precision(inverse.T @ inverse)
    return Start(points, Reparameterisation.affine(means[0], root))


def from_prior(space: Space, count: int, rng: Generator) -> Start:
    """Return opposite pairs from across the prior, which fall on both sides of a sign or label."""
    steps.record("starts-from-prior")
    global_, local = global_and_local(space.target.parameters)
    normal = rng.standard_normal((count, space.dimension)).clip(-2, 2) / 2
    normal[1::2] = -normal[: count - 1 : 2]
    # Effects that start at random explain nothing, and an optimiser would switch their scale off.
    normal[:, local] *= 0.05 if len(global_) else 1.0
    points, centre = space.from_normal(normal), space.from_normal(0 * normal[:1])
    for _ in range(20):  # those a thousand times as bad as the best are moved halfway in
        costs = np.abs(space.log_density(np.vstack([points, centre])))
        if not (is_wild := ~(costs[:-1] < 1e3 * (costs.min() + 1))).any():
            break
        points[is_wild] = (points[is_wild] + centre) / 2
    for point in points:
        widths = balanced_widths(space, point[None], rng)
        point[:] = lbfgs(
            partial(space.cost, widths=widths), point, widths, most_calls=_FIRST_GRADIENTS
        ).point
    return Start(points)


def guided(points: Array, mixture: Mixture, independence: IndependenceSteps) -> Start:
    """Return starts at tempered points, with the mean precision of the mixture's components.

    A leapfrog step that suits that precision is stable in all of them.
    """
    precision = np.einsum("c,cij,ckj->ik", mixture.weights, mixture.whiteners, mixture.whiteners)
    white = Reparameterisation.affine(points.mean(axis=0), CovarianceRoot.of_precision(precision))
    return Start(points, white, independence)


def balanced_widths(space: Space, points: Array, rng: Generator) -> Array:
    """Return widths that give each row of the Hessian at the points the length 1.

    They come from four rounds of four random products with it (Bradley 2010), and are no wider
    than the prior.
    """
    widths = widest = standard_deviations(space.draw(rng, 10))
    points, step = np.resize(points, (4, space.dimension)), 1e-4
    here = space.gradients(points, widths)
    for _ in range(4):
        moved = points + step * widths * rng.choice([-1, 1], points.shape)
        curvature = np.mean((space.gradients(moved, widths) - here) ** 2, axis=0) ** 0.5 / step
        widths = np.fmin(np.sqrt(widths / (curvature + 1e-300)), widest)
    return widths
