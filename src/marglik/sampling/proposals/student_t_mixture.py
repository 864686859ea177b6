"""Mixtures of multivariate Student-t distributions, and fitting one to weighted points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from marglik.common.arrays import Array, in_batches, jittered_cholesky, log_sum_exp

# A mixture is only ever a proposal, so every number here bears on speed and not on correctness.
#: Degrees of freedom of tails that keep importance weights bounded.
HEAVY_TAILS = 4.0
# Points for each component, in multiples of the dimension + 2, for a usable covariance.
_POINTS_PER_COMPONENT = 5
# Rounds of expectation-maximisation. From k-means++ seeds, more gain little.
_ROUNDS = 6
# The gain in ln likelihood that each further parameter must earn; a little under Akaike's 1.
_PRICE_OF_A_PARAMETER = 0.75
# The share kept by the single Gaussian, which covers the gaps between the components.
_SINGLE_SHARE = 0.1
# With fewer points than this for each dimension, variances grow by _PADDING × dimension / points.
_AMPLE_POINTS, _PADDING = 20, 0.2
# How far from 0 and 1 the mean and spread of standard scores may be, and how many errors more.
_AS_STANDARD, _BY_CHANCE = 0.15, 6.0
# In up to so many dimensions, all draws are transformed at once, whatever their components.
_AT_ONCE = 12
_JITTERS = (1e-13, 1e-9, 1e-5, 1e-2)


@dataclass(frozen=True)
class Mixture:
    """Component i has weight `weights[i]` and scale matrix `factors[i] @ factors[i].T`."""

    weights: Array
    means: Array
    factors: Array
    freedom: Array

    @staticmethod
    def of(weights: Array, means: Array, covariances: Array, freedom: float = 0.0) -> "Mixture":
        """By default the tails are as heavy as the dimension allows at little loss."""
        freedom = freedom or HEAVY_TAILS + means.shape[1] / 2
        return Mixture(
            weights / weights.sum(),
            means,
            jittered_cholesky(covariances, _JITTERS),
            np.full(len(means), freedom),
        )

    @staticmethod
    def blend(*parts: tuple[float, "Mixture"]) -> "Mixture":
        weights = np.concatenate([share * part.weights for share, part in parts])
        rest = [(part.means, part.factors, part.freedom) for _, part in parts]
        return Mixture(weights / weights.sum(), *map(np.concatenate, zip(*rest, strict=True)))

    def widened(self, factor: float, freedom: float = HEAVY_TAILS) -> "Mixture":
        tails = np.full(len(self.weights), freedom)
        return Mixture(self.weights, self.means, self.factors * factor, tails)

    @cached_property
    def whiteners(self) -> Array:
        return np.linalg.inv(self.factors).transpose(0, 2, 1).copy()

    @cached_property
    def _log_peaks(self) -> Array:
        size, freedom = self.means.shape[1], self.freedom
        shape = gammaln((freedom + size) / 2) - gammaln(freedom / 2)
        volume = size / 2 * np.log(np.pi * freedom) + _log_determinants(self.factors)
        return np.log(self.weights) + shape - volume

    def log_density(self, points: Array) -> Array:
        return in_batches(self._log_density, points, 4 * self.means.size)

    def distances(self, points: Array) -> Array:
        """Squared, as (component, point). With the points last, NumPy's loops are long ones."""
        white = self.whiteners.transpose(0, 2, 1) @ (points.T.copy() - self.means[:, :, None])
        return np.einsum("cib,cib->cb", white, white)

    def _log_density(self, points: Array) -> Array:
        freedom = self.freedom[:, None]
        tails = (freedom + points.shape[1]) / 2 * np.log1p(self.distances(points) / freedom)
        return log_sum_exp(self._log_peaks[:, None] - tails, axis=0)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        chosen = rng.choice(len(self.weights), size=count, p=self.weights)
        freedom = self.freedom[chosen]
        points = rng.standard_normal((count, self.means.shape[1]))
        points *= np.sqrt(freedom / rng.chisquare(freedom))[:, None]
        if points.shape[1] <= _AT_ONCE and len(self.weights) > 1:
            return self.means[chosen] + np.einsum("bij,bj->bi", self.factors[chosen], points)
        for index in np.unique(chosen):
            rows = chosen == index
            points[rows] = self.means[index] + points[rows] @ self.factors[index].T
        return points


def broad(dimension: int) -> Mixture:
    """The reference distribution and more, with tails that keep every weight bounded."""
    scales = np.array([1.0, 4.0])[:, None, None] * np.eye(dimension)
    return Mixture.of(np.array([2.0, 1.0]), np.zeros((2, dimension)), scales, freedom=HEAVY_TAILS)


def fit_beside(points: Array, linear: Array, rng: np.random.Generator, most: int = 20) -> Mixture:
    """Fitted to the other columns alone if the `linear` ones are standard normal, as is usual.

    A few hundred points then do what thousands would in all the coordinates.
    """
    probits, slack = points[:, linear], _AS_STANDARD + _BY_CHANCE / np.sqrt(len(points))
    is_standard = np.abs([probits.mean(axis=0), probits.std(axis=0) - 1]).max(initial=0) < slack
    if linear.all() or not (linear.any() and is_standard):
        return fit_mixture(points, rng, most)
    found, others = fit_mixture(points[:, ~linear], rng, most), np.flatnonzero(~linear)
    count, size = len(found.weights), len(linear)
    means, factors = np.zeros((count, size)), np.tile(np.eye(size), (count, 1, 1))
    means[:, others], factors[:, others[:, None], others] = found.means, found.factors
    return Mixture(found.weights, means, factors, found.freedom + 1.5 * linear.sum())


def fit_mixture(points: Array, rng: np.random.Generator, most: int = 20) -> Mixture:
    """Gaussian expectation-maximisation, with one component unless more earn their parameters."""
    # Repeated points, which resampling and rejected moves leave, count as one with more weight.
    _, first, weights = np.unique(points.sum(axis=1), return_index=True, return_counts=True)
    points, weights = points[first], weights / weights.sum()
    size = points.shape[1]
    single = _maximise(points, weights[None])
    effective = 1 / (weights @ weights)
    count = min(most, int(effective / (_POINTS_PER_COMPONENT * (size + 2))))
    if count < 2:
        return single
    centre, factor = single.means[0], single.factors[0]
    white = (points - centre) @ single.whiteners[0]
    share = _seed_clusters(white, weights, count, rng)
    for _ in range(_ROUNDS):
        mass = share * weights
        mass = mass[_effective_counts(mass) > size + 1]
        if not len(mass):
            return single
        several = _maximise(white, mass)
        log_share = _gaussian_log_shares(several, white)
        total = log_sum_exp(log_share, axis=0)
        share = np.exp(log_share - total)
    gain = effective * weights @ (total + 0.5 * np.vecdot(white, white))
    if gain < _PRICE_OF_A_PARAMETER * (len(mass) - 1) * (size + 1) * (size + 2) / 2:
        return single
    means, factors = centre + several.means @ factor.T, factor @ several.factors
    return Mixture.blend(
        (1 - _SINGLE_SHARE, Mixture(several.weights, means, factors, several.freedom)),
        (_SINGLE_SHARE, single),
    )


def _seed_clusters(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Memberships of clusters whose centres are picked far from each other (k-means++)."""
    distances = np.empty((count, len(points)))
    chance = weights
    for index in range(count):
        total = np.cumsum(chance)
        offsets = points - points[np.searchsorted(total, rng.random() * total[-1])]
        distances[index] = np.vecdot(offsets, offsets)
        chance = weights * distances[: index + 1].min(axis=0)
    return (distances == distances.min(axis=0)).astype(float)


def _effective_counts(mass: Array) -> Array:
    return mass.sum(axis=1) ** 2 / (np.vecdot(mass, mass) + 1e-300)


def _maximise(points: Array, mass: Array) -> Mixture:
    size, totals, counts = points.shape[1], mass.sum(axis=1), _effective_counts(mass)
    mass = mass / totals[:, None]
    means = mass @ points
    offsets = points.T.copy() - means[:, :, None]
    covariances = (offsets * mass[:, None]) @ offsets.transpose(0, 2, 1)
    # A covariance from few points is too narrow in some direction, so pad it.
    diagonal = np.einsum("bii->bi", covariances)
    diagonal *= 1 + np.where(counts > _AMPLE_POINTS * size, 1e-9, _PADDING * size / counts)[:, None]
    diagonal += (1e-13 * (1 + np.abs(means))) ** 2
    return Mixture.of(totals, means, covariances * (1 + size / counts)[:, None, None])


def _gaussian_log_shares(mixture: Mixture, points: Array) -> Array:
    peaks = np.log(mixture.weights) - _log_determinants(mixture.factors)
    return peaks[:, None] - 0.5 * mixture.distances(points)


def _log_determinants(factors: Array) -> Array:
    return np.log(np.einsum("bii->bi", factors)).sum(axis=1)
