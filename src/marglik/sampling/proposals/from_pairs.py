"""A proposal for hyperparameters in pairs: the mode's Student-t, bent to each pair's lattice.

The bending is a triangular map for each block. Every number here bears on speed alone.
"""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array
from marglik.fitting.latent.over_pairs import PairLattices
from marglik.fitting.modes import Mode
from marglik.sampling.proposals.student_t_mixture import Mixture, defended
from marglik.sampling.weights import relative
from marglik.spaces.space import Space

# The degrees of freedom for each dimension, and the share of the defensive tails.
_FREEDOM_EACH, _DEFENSIVE_SHARE = 2.0, 0.08
# The degree of a pair's second mean in its first entry, and the deviations to which that is taken.
_DEGREE, _REACH = 3, 3.5


@dataclass(frozen=True)
class _Bend:
    """One coordinate as mean + width × a standard one, which is stretched on either side of 0.

    The mean and ln width are polynomials in the pair's first standard coordinate, or constants.
    """

    mean: Array
    log_width: Array
    stretches: Array

    @staticmethod
    def fitted(values: Array, first: Array, shares: Array, degree: int) -> "_Bend":
        """The bend for these values at a lattice's nodes, with the first coordinate there."""
        first, roots = first.clip(-_REACH, _REACH), np.sqrt(shares)
        mean = np.polyfit(first, values, degree, w=roots) if degree else (shares @ values)[None]
        residuals = values - np.polyval(mean, first)
        # The mean of the first coordinate, weighted by squares, is twice the slope of ln width.
        slope = np.average(first, weights=shares * residuals**2) / 2
        residuals = residuals * np.exp(-slope * first)
        sides = [np.sqrt(2 * shares @ np.maximum(s * residuals, 0) ** 2) for s in (-1, 1)]
        return _Bend(mean, np.array([slope, 0.0]), np.array(sides))

    def _at(self, first: Array, is_above: Array) -> Array:
        return np.exp(np.polyval(self.log_width, first)) * self.stretches[1 * is_above]

    def forward(self, standard: Array, first: Array) -> Array:
        first = first.clip(-_REACH, _REACH)
        return np.polyval(self.mean, first) + standard * self._at(first, standard > 0)

    def backward(self, values: Array, first: Array) -> tuple[Array, Array]:
        """The standard coordinate, and the derivative of `forward` there."""
        first = first.clip(-_REACH, _REACH)
        residuals = values - np.polyval(self.mean, first)
        widths = self._at(first, residuals > 0)
        return residuals / widths, widths


@dataclass(frozen=True)
class Bent:
    """A `Proposal`: draws of `base`, in standard coordinates, with each block bent."""

    base: Mixture
    blocks: list[Array]
    bends: list[list[_Bend]]

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        standard = self.base.draw(rng, count)
        points = np.empty(standard.shape)
        for block, bends in zip(self.blocks, self.bends, strict=True):
            first = np.zeros(count)
            for at, bend in zip(block, bends, strict=True):
                points[:, at], first = bend.forward(standard[:, at], first), standard[:, at]
        return points

    def log_density(self, points: Array) -> Array:
        standard, widths = np.empty((2, *points.shape))
        for block, bends in zip(self.blocks, self.bends, strict=True):
            first = np.zeros(len(points))
            for at, bend in zip(block, bends, strict=True):
                first, widths[:, at] = bend.backward(points[:, at], first)
                standard[:, at] = first
        return self.base.log_density(standard) - np.log(widths).sum(axis=1)


def from_pairs(space: Space, lattices: PairLattices, mode: Mode) -> Bent:
    """Return the proposal, in the space's coordinates."""
    covariance, bends = mode.gaussian.covariance, []
    whitener = np.zeros(covariance.shape)
    for block, nodes in zip(lattices.blocks, lattices.quadratures, strict=True):
        both = np.ix_(block, block)
        whitener[both] = np.linalg.inv(np.linalg.cholesky(covariance[both]))
        rows = np.tile(mode.point, (len(nodes.points), 1))
        rows[:, block] = nodes.points
        bends.append(_bends(space.locate(rows)[:, block], relative(nodes.log_weights)))
    mean, correlations = whitener @ lattices.shifts, whitener @ covariance @ whitener.T
    core = Mixture.of(np.ones(1), mean[None], correlations[None])
    base = defended(core.widened(1.0, _FREEDOM_EACH * space.dimension), _DEFENSIVE_SHARE)
    return Bent(base, lattices.blocks, bends)


def _bends(points: Array, weights: Array) -> list[_Bend]:
    """One for each coordinate of a block, from its weighted nodes."""
    first, bends = np.zeros(len(points)), list[_Bend]()
    for values in points.T:
        bends.append(_Bend.fitted(values, first, weights / weights.sum(), _DEGREE * len(bends)))
        first = bends[-1].backward(values, first)[0]
    return bends
