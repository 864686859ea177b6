"""A proposal for many hyperparameters, fitted to their lattice over scales.

Every number here bears on speed alone.
"""

import numpy as np

from marglik.common.arrays import Array
from marglik.fitting.latent.over_scales import ScaleLattice
from marglik.fitting.modes import Mode
from marglik.sampling.proposals.student_t_mixture import Mixture, defended, fit_mixture
from marglik.sampling.weights import resample
from marglik.spaces.space import Space

# The draws to which the mixture is fitted, and its most components.
_DRAWS, _COMPONENTS = 6000, 8
# The degrees of freedom for each dimension, and the share of the defensive tails.
_FREEDOM_EACH, _DEFENSIVE_SHARE = 3.0, 0.08


def _draws(lattice: ScaleLattice | None, mode: Mode, rng: np.random.Generator, count: int) -> Array:
    """Rows of hyperparameters from the lattice's Gaussians, or without one the mode's."""
    normal = rng.standard_normal((count, len(mode.point)))
    if lattice is None:
        return mode.point + normal @ np.linalg.cholesky(mode.gaussian.covariance).T
    scales, nodes = lattice.scales, lattice.quadrature
    rest, rows = np.setdiff1d(np.arange(len(mode.point)), scales), np.empty(normal.shape)
    picked = resample(nodes.log_weights, rng, count)
    for at in np.unique(picked):
        conditional, own = lattice.conditionals[at], picked == at
        assert conditional
        offsets = normal[own]
        offsets[:, scales] = 0.35 * offsets[:, scales] @ nodes.axes[at].T  # blurred over a cell
        offsets[:, rest] = offsets[:, rest] @ conditional.factor.T
        rows[own] = conditional.point + offsets
    return rows


def from_scales(
    space: Space, lattice: ScaleLattice | None, mode: Mode, rng: np.random.Generator
) -> Mixture:
    """Return a mixture with defensive tails, fitted to draws of the lattice's Gaussians."""
    points = space.locate(_draws(lattice, mode, rng, _DRAWS))
    core = fit_mixture(points, rng, _COMPONENTS).widened(1.0, _FREEDOM_EACH * space.dimension)
    return defended(core, _DEFENSIVE_SHARE)
