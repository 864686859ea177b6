"""A proposal for a few hyperparameters, fitted to the nodes of their quadrature.

Every number here bears on speed alone.
"""

import numpy as np

from marglik.common import steps
from marglik.common.arrays import log_sum_exp
from marglik.fitting.latent.quadrature import Quadrature
from marglik.sampling.proposals.student_t_mixture import Mixture, defended, fit_mixture
from marglik.sampling.weights import relative, resample
from marglik.spaces.space import Space

# The widths and degrees of freedom that are tried.
_SHAPES = (1.0, 40.0), (0.93, 12.0), (0.8, 12.0), (0.8, 5.0)
# The share of the defensive tails. It is small, since the nodes have shown where the mass is.
_DEFENSIVE_SHARE = 0.045


def from_quadrature(space: Space, quadrature: Quadrature, rng: np.random.Generator) -> Mixture:
    """Return the one of a few mixtures whose importance weights vary least over the nodes."""
    steps.record("quadrature-proposal")
    log_weights = quadrature.log_weights
    nodes, shares = space.locate(quadrature.points), relative(log_weights)
    picked = resample(log_weights, rng, 1500)
    # Blurred over half the spacing, the nodes are like draws from the posterior.
    normal = rng.standard_normal((len(picked), 1, space.dimension))
    blurred = space.locate(
        quadrature.points[picked] + 0.5 * np.vecdot(quadrature.axes[picked], normal)
    )
    covariance = np.atleast_2d(np.cov(nodes.T, aweights=shares, ddof=0)) + 1e-3 * np.cov(blurred.T)
    single = Mixture.of(np.ones(1), np.average(nodes, 0, shares)[None], covariance[None])
    lattices = len(np.unique(quadrature.axes[picked], axis=0))
    cores = single, fit_mixture(blurred, rng, most=max(6, 2 * lattices))
    shaped = (core.widened(*shape) for core in cores for shape in _SHAPES)
    proposals = [defended(each, _DEFENSIVE_SHARE) for each in shaped]
    return min(
        proposals, key=lambda each: float(log_sum_exp(2 * log_weights - each.log_density(nodes)))
    )
