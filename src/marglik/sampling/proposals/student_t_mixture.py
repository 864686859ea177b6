"""Mixtures of multivariate Student-t distributions, and fitting one to points.

A mixture is only ever a proposal, so every number here bears on speed and none on correctness.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from marglik.common.arrays import Array, in_batches, jittered_cholesky, log_sum_exp


@dataclass(frozen=True)
class _Tuning:
    #: Degrees of freedom of tails that keep importance weights bounded.
    heavy_tails: float = 4.0
    #: How much wider than its core a proposal's defensive tails are.
    wider: float = 2.5
    #: Points for each component, in multiples of the dimension + 2, for a usable covariance.
    points_each: int = 5
    #: Rounds of expectation-maximisation. From k-means++ seeds, more gain little.
    rounds: int = 6
    #: The gain in ln likelihood that each further parameter must earn; a little under Akaike's 1.
    penalty: float = 0.75
    #: The share kept by the single Gaussian, which covers the gaps between the components.
    single_share: float = 0.1
    #: With fewer points than this for each dimension, variances are padded.
    ample_points: int = 20


_TUNING = _Tuning()


@dataclass(frozen=True)
class Mixture:
    """Component i has the weight `weights[i]` and the scale matrix `factors[i] @ factors[i].T`."""

    weights: Array
    #: As (component, coordinate), and (component, coordinate, coordinate).
    means: Array
    factors: Array
    degrees_of_freedom: Array

    @staticmethod
    def of(weights: Array, means: Array, covariances: Array) -> "Mixture":
        """Return a mixture whose tails are as heavy as the dimension allows at little loss."""
        factors = jittered_cholesky(covariances, (1e-13, 1e-9, 1e-5, 1e-2))
        tails = np.full(len(means), _TUNING.heavy_tails + means.shape[1] / 2)
        return Mixture(weights / weights.sum(), means, factors, tails)

    @staticmethod
    def blend(*parts: tuple[float, "Mixture"]) -> "Mixture":
        """Return one mixture of several, each with its share. The shares need not add up to 1."""
        weights = np.concatenate([share * part.weights for share, part in parts])
        rest = [(part.means, part.factors, part.degrees_of_freedom) for _, part in parts]
        return Mixture(weights / weights.sum(), *map(np.concatenate, zip(*rest, strict=True)))

    def widened(self, factor: float, degrees_of_freedom: float = _TUNING.heavy_tails) -> "Mixture":
        """Return the mixture with every component this much wider, and with these tails."""
        tails = np.full(len(self.weights), degrees_of_freedom)
        return Mixture(self.weights, self.means, self.factors * factor, tails)

    @cached_property
    def whiteners(self) -> Array:
        """For each component, the matrix that takes rows less its mean to standard ones."""
        return np.linalg.inv(self.factors).transpose(0, 2, 1).copy()

    @cached_property
    def log_determinants(self) -> Array:
        """ln of the determinant of each component's factor."""
        return np.log(np.einsum("bii->bi", self.factors)).sum(axis=1)

    @cached_property
    def _log_constants(self) -> Array:
        size, nu = self.means.shape[1], self.degrees_of_freedom
        volume = size / 2 * np.log(np.pi * nu) + self.log_determinants
        return np.log(self.weights) + (gammaln((nu + size) / 2) - gammaln(nu / 2)) - volume

    def distances(self, points: Array) -> Array:
        """Return squared Mahalanobis distances, as (component, point), which makes long loops."""
        white = self.whiteners.transpose(0, 2, 1) @ (points.T.copy() - self.means[:, :, None])
        return np.einsum("cib,cib->cb", white, white)

    def log_density(self, points: Array) -> Array:
        """Return ln of the density at each row."""

        def of_batch(rows: Array) -> Array:
            nu = self.degrees_of_freedom[:, None]
            tails = (nu + rows.shape[1]) / 2 * np.log1p(self.distances(rows) / nu)
            return log_sum_exp(self._log_constants[:, None] - tails, axis=0)

        return in_batches(of_batch, points, 4 * self.means.size)

    def draw(self, rng: Generator, count: int) -> Array:
        """Return independent draws, as (draw, coordinate)."""
        chosen = rng.choice(len(self.weights), size=count, p=self.weights)
        nu = self.degrees_of_freedom[chosen]
        points = rng.standard_normal((count, self.means.shape[1]))
        points *= np.sqrt(nu / rng.chisquare(nu))[:, None]
        if points.shape[1] <= 12 and len(self.weights) > 1:  # small factors are quick to copy
            return self.means[chosen] + np.einsum("bij,bj->bi", self.factors[chosen], points)
        for index in np.unique(chosen):
            rows = chosen == index
            points[rows] = self.means[index] + points[rows] @ self.factors[index].T
        return points


def broad(dimension: int) -> Mixture:
    """Return a mixture that covers the standard normal, with tails that bound every weight."""
    scales = np.array([1.0, 4.0])[:, None, None] * np.eye(dimension)
    return Mixture.of(np.array([2.0, 1.0]), np.zeros((2, dimension)), scales).widened(1.0)


def defended(core: Mixture, share: float) -> Mixture:
    """Return the mixture with this share given to defensive tails (Hesterberg 1995).

    Two thirds of them are the core made wider and heavy-tailed, and the rest covers the prior.
    """
    tails = (2 * share / 3, core.widened(_TUNING.wider)), (share / 3, broad(core.means.shape[1]))
    return Mixture.blend((1 - share, core), *tails)


def fit_nonlinear(points: Array, linear: Array, rng: Generator, most: int = 20) -> Mixture:
    """Return `fit_mixture` of the other columns alone, if the `linear` ones are standard normal.

    They usually are, and a few hundred points then do what thousands would in all the coordinates.
    """
    probits, slack = points[:, linear], 0.15 + 6 / np.sqrt(len(points))  # six standard errors
    is_standard = np.abs([probits.mean(axis=0), probits.std(axis=0) - 1]).max(initial=0) < slack
    if linear.all() or not (linear.any() and is_standard):
        return fit_mixture(points, rng, most)
    found, others = fit_mixture(points[:, ~linear], rng, most), np.flatnonzero(~linear)
    count, size = len(found.weights), len(linear)
    means, factors = np.zeros((count, size)), np.tile(np.eye(size), (count, 1, 1))
    means[:, others], factors[:, others[:, None], others] = found.means, found.factors
    return Mixture(found.weights, means, factors, found.degrees_of_freedom + 1.5 * linear.sum())


def fit_mixture(points: Array, rng: Generator, most: int = 20) -> Mixture:
    """Return a mixture for rows of points, by Gaussian expectation-maximisation.

    It has one component unless more, up to `most`, earn their parameters.
    """
    # Repeated points, which resampling and rejected moves leave, count as one with more weight.
    _, first, weights = np.unique(points.sum(axis=1), return_index=True, return_counts=True)
    points, weights = points[first], weights / weights.sum()
    size, single, effective = (
        points.shape[1],
        _maximise(points, weights[None]),
        1 / (weights @ weights),
    )
    count = min(most, int(effective / (_TUNING.points_each * (size + 2))))
    if count < 2:
        return single
    centre, factor = single.means[0], single.factors[0]
    white = (points - centre) @ single.whiteners[0]
    memberships = _seed_clusters(white, weights, count, rng)
    for _ in range(_TUNING.rounds):
        mass = memberships * weights
        if not len(mass := mass[_effective_counts(mass) > size + 1]):
            return single
        several = _maximise(white, mass)
        log_constants = np.log(several.weights) - several.log_determinants
        log_shares = log_constants[:, None] - 0.5 * several.distances(white)
        total = log_sum_exp(log_shares, axis=0)
        memberships = np.exp(log_shares - total)
    gain = effective * weights @ (total + 0.5 * np.vecdot(white, white))
    if gain < _TUNING.penalty * (len(mass) - 1) * (size + 1) * (size + 2) / 2:
        return single
    means, factors = centre + several.means @ factor.T, factor @ several.factors
    several = Mixture(several.weights, means, factors, several.degrees_of_freedom)
    return Mixture.blend((1 - _TUNING.single_share, several), (_TUNING.single_share, single))


def _seed_clusters(points: Array, weights: Array, count: int, rng: Generator) -> Array:
    """Memberships, as (cluster, point), by k-means++ (Arthur and Vassilvitskii 2007)."""
    distances, chance = np.empty((count, len(points))), weights
    for index in range(count):
        total = np.cumsum(chance)
        offsets = points - points[np.searchsorted(total, rng.random() * total[-1])]
        distances[index] = np.vecdot(offsets, offsets)
        chance = weights * distances[: index + 1].min(axis=0)
    return (distances == distances.min(axis=0)).astype(float)


def _effective_counts(mass: Array) -> Array:
    return mass.sum(axis=1) ** 2 / (np.vecdot(mass, mass) + 1e-300)


def _maximise(points: Array, mass: Array) -> Mixture:
    """The M step, given each point's mass in each component as (component, point)."""
    size, totals, counts = points.shape[1], mass.sum(axis=1), _effective_counts(mass)
    mass = mass / totals[:, None]
    means = mass @ points
    offsets = points.T.copy() - means[:, :, None]
    covariances = (offsets * mass[:, None]) @ offsets.transpose(0, 2, 1)
    # A covariance from few points is too narrow in some direction, so pad it.
    diagonal = np.einsum("bii->bi", covariances)
    diagonal *= (
        1 + np.where(counts > _TUNING.ample_points * size, 1e-9, 0.2 * size / counts)[:, None]
    )
    diagonal += (1e-13 * (1 + np.abs(means))) ** 2
    return Mixture.of(totals, means, covariances * (1 + size / counts)[:, None, None])
