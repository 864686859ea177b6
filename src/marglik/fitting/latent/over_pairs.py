"""Laplace's approximation over many hyperparameters, corrected for the shape of each pair of them.

An item's discrimination and difficulty are far from jointly Gaussian, but depend little on other
items'. So each pair gets a lattice of its own, along which the rest follow their regression on it,
as for the marginals of Rue, Martino and Chopin (2009). The corrections are added up.
"""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array
from marglik.fitting.latent.grouped import Grouped
from marglik.fitting.latent.quadrature import Quadrature, integrate, mode_of
from marglik.fitting.modes import Mode

# Speed: two vectors of at least this length are taken to be in pairs.
_FEWEST_PAIRS = 5


@dataclass(frozen=True)
class PairLattices:
    """The corrected ln Z, and the quadrature of each block: a pair, or another entry by itself."""

    log_z: float
    #: The places of each block's hyperparameters.
    blocks: list[Array]
    quadratures: list[Quadrature]
    #: How far the skews of the other blocks move each hyperparameter's mean.
    shifts: Array


def over_pairs(model: Grouped, mode: Mode) -> PairLattices | None:
    """Return the lattices about the highest mode, or None if the hyperparameters have no pairs."""
    if not (blocks := _blocks(model)):
        return None
    covariance, log_z, quadratures = mode.gaussian.covariance, mode.log_mass, []
    tilts, between = np.zeros(len(covariance)), covariance.copy()
    for block in blocks:
        own = mode_of(mode, block)
        slopes = own.information @ covariance[block]

        def log_density(points: Array, own: Mode = own, slopes: Array = slopes) -> Array:
            gains = model.log_marginal(mode.point + (points - own.point) @ slopes) + mode.cost
            return gains - own.cost

        quadratures.append(nodes := integrate(log_density, [own]))
        log_z += nodes.log_z - mode.log_mass
        mean = np.exp(nodes.log_weights - nodes.log_z) @ nodes.points
        tilts[block], between[np.ix_(block, block)] = own.information @ (mean - own.point), 0.0
    # A block's skew tilts the Gaussian, and the tilts of correlated blocks work together.
    shifts = between @ tilts
    return PairLattices(float(log_z + tilts @ shifts / 2), blocks, quadratures, shifts)


def _blocks(model: Grouped) -> list[Array]:
    """Pairs from the two longest variables if they match, the bounded first, and then the rest."""
    parameters, others = model.whole.parameters, model.effects.others
    every = (np.flatnonzero(np.isin(others, parameters.indices([n]))) for n in parameters.priors)
    first, second = sorted(every, key=len)[-2:]
    if not _FEWEST_PAIRS <= len(first) == len(second):
        return []
    is_swapped = model.origin.is_transformed[second].any()
    pairs = np.column_stack([second, first] if is_swapped else [first, second])
    return [*pairs, *np.setdiff1d(np.arange(len(others)), pairs)[:, None]]
