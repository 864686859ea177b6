"""A map from white coordinates, in which a posterior is near the standard normal, to a space's.

The few global parameters, such as scales and means, are a linear function of their white
coordinates δ. The local ones are Gaussian given those. Each has the precision of a non-centred
effect: a floor from its prior, plus a part from the data whose logarithm is linear in δ. Its mean
shrinks accordingly. That undoes what is left of a funnel, as partial centring does (Gorinova, Moore
and Hoffman 2020). With no global parameters the map is affine, and stands for a dense mass matrix.

NUTS moves in white coordinates, and the bridge draws in them. A poor map biases neither.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from marglik.common.arrays import LOG_2PI, Array, eigen

# Speed: degrees of freedom of the global parameters, when the map serves as a proposal.
_DEGREES_OF_FREEDOM = 10.0
# Speed: NUTS does as well without the axes whose stretch is within this factor of 1.
_ROUND_ENOUGH = 1.35
# Speed: products of δ level off this many standard deviations out, beyond the draws.
_LEVEL = 3.0

#: A log density at one point, and its gradient.
Density = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class CovarianceRoot:
    """A stretch along some orthonormal axes (the columns), then a width for each coordinate."""

    widths: Array
    axes: Array
    stretches: Array

    @staticmethod
    def diagonal(widths: Array) -> "CovarianceRoot":
        """Return the root of a diagonal covariance with these standard deviations."""
        return CovarianceRoot(widths, np.empty((len(widths), 0)), np.empty(0))

    @staticmethod
    def of_precision(precision: Array) -> "CovarianceRoot":
        """Return the root of a matrix's inverse, whatever the signs of its eigenvalues."""
        widths = 1 / np.sqrt(np.abs(np.diag(precision)))
        values, axes = eigen(precision * np.outer(widths, widths))
        return CovarianceRoot(widths, axes, 1 / np.sqrt(np.maximum(np.abs(values), 1e-12)))

    def stretched(self, rows: Array, exponent: float = 1.0) -> Array:
        """Return the rows stretched along the axes. An exponent of -1 undoes that."""
        return rows + (rows @ self.axes * (self.stretches**exponent - 1)) @ self.axes.T


@dataclass(frozen=True)
class Reparameterisation:
    """global = centre + root δ, and local = shrinkage × (terms of δ) @ coefficients + width × S y.

    White points are (δ, y), and S is `local_root`. All arrays of points have a row for each.
    """

    #: The columns of the global and of the local parameters in the space.
    globals: Array
    locals: Array
    centre: Array
    root: Array
    #: A local precision, over that at the centre, is floor + (1 − floor) exp(δ @ growth).
    floor: Array
    growth: Array
    #: A row for each term: 1, then δ, then the products of δ if there are any.
    coefficients: Array
    local_root: CovarianceRoot

    @staticmethod
    def affine(mean: Array, root: CovarianceRoot) -> "Reparameterisation":
        """Return the map that takes the standard normal to a Gaussian."""
        every, none = np.arange(len(mean)), np.empty((0, len(mean)))
        return Reparameterisation(
            every[:0], every, mean[:0], none[:, :0], 0.0 * every, none, mean[None], root
        )

    @cached_property
    def _pairs(self) -> tuple[Array, ...]:
        size = len(self.globals)
        return np.triu_indices(size if len(self.coefficients) > 1 + size else 0)

    @cached_property
    def _log_volume(self) -> float:
        sides = np.r_[np.diag(self.root), self.local_root.widths, self.local_root.stretches]
        return float(np.log(sides).sum())

    @property
    def conditional_widths(self) -> Array:
        """Each of the space's coordinates' standard deviation, with the others held."""
        widths = np.empty(len(self.globals) + len(self.locals))
        widths[self.globals] = 1 / np.linalg.norm(np.linalg.inv(self.root), axis=0)
        widths[self.locals] = self.local_root.widths
        return widths

    def terms(self, delta: Array) -> Array:
        """Return the regressors of the local means: 1, δ, and any products of δ."""
        (first, second), level = self._pairs, np.tanh(delta / _LEVEL)
        ones = np.ones((*delta.shape[:-1], 1))
        return np.concatenate([ones, delta, level[..., first] * level[..., second]], axis=-1)

    def scaling(self, delta: Array) -> tuple[Array, Array]:
        """Return the shrinkage of each local mean, and its width. Both are 1 at the centre."""
        gain = np.exp(delta @ self.growth / 2)
        variance = 1 / (self.floor + (1 - self.floor) * gain**2)
        return gain * variance, np.sqrt(variance)

    def place(self, white: Array) -> Array:
        """Return the space's points for white ones."""
        (delta, own), points = np.split(white, [len(self.globals)], -1), np.empty(white.shape)
        shrinkage, width = self.scaling(delta)
        own = self.local_root.stretched(own) * self.local_root.widths
        points[..., self.globals] = self.centre + delta @ self.root.T
        points[..., self.locals] = shrinkage * (self.terms(delta) @ self.coefficients) + width * own
        return points

    def delta(self, points: Array) -> Array:
        """Return the white coordinates of the points' global parameters."""
        return np.linalg.solve(self.root, (points[:, self.globals] - self.centre).T).T

    def residuals(self, points: Array) -> Array:
        """Return the local parameters less their means given δ, scaled to their width at δ = 0."""
        shrinkage, width = self.scaling(delta := self.delta(points))
        return (
            points[:, self.locals] - shrinkage * (self.terms(delta) @ self.coefficients)
        ) / width

    def whiten(self, points: Array) -> Array:
        """Return the white points for the space's: the inverse of `place`."""
        own = self.local_root.stretched(self.residuals(points) / self.local_root.widths, -1)
        return np.hstack([self.delta(points), own])

    def pulled_back(self, white: Array, density: Density) -> tuple[float, Array]:
        """Return a space's log density at one white point, with the Jacobian, and its gradient."""
        size, root, point = len(self.globals), self.local_root, np.empty(len(white))
        delta, (first, second) = white[:size], self._pairs
        shrinkage, width = self.scaling(delta)
        mean, scales = shrinkage * (self.terms(delta) @ self.coefficients), width * root.widths
        own = root.stretched(white[size:]) * scales
        point[self.globals], point[self.locals] = self.centre + self.root @ delta, mean + own
        value, gradient = density(point)
        by_local, from_data = gradient[self.locals], 1 - self.floor * width**2
        by_growth = by_local * mean * (0.5 - from_data) - 0.5 * from_data * (by_local * own + 1)
        by_terms = self.coefficients @ (by_local * shrinkage)
        by_delta = (
            gradient[self.globals] @ self.root + self.growth @ by_growth + by_terms[1 : 1 + size]
        )
        if len(first):
            level, products = np.tanh(delta / _LEVEL), np.zeros((size, size))
            products[first, second] = by_terms[1 + size :]
            by_delta += (products + products.T) @ level * (1 - level**2) / _LEVEL
        value += self._log_volume + np.log(width).sum()
        return value, np.concatenate([by_delta, root.stretched(by_local * scales)])

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return points whose δ is Student-t and whose y is standard normal."""
        white, nu = (
            rng.standard_normal((count, len(self.globals) + len(self.locals))),
            _DEGREES_OF_FREEDOM,
        )
        white[:, : len(self.globals)] *= np.sqrt(nu / rng.chisquare(nu, (count, 1)))
        return self.place(white)

    def log_density(self, points: Array) -> Array:
        """Return ln of the density of `draw` at each point. It shares no code with `Mixture`."""
        size, nu = len(self.globals), _DEGREES_OF_FREEDOM
        delta, own = np.split(self.whiten(points), [size], axis=1)
        constant = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(np.pi * nu)
        tail = (nu + size) / 2 * np.log1p(np.vecdot(delta, delta) / nu)
        normal = -0.5 * (np.vecdot(own, own) + len(self.locals) * LOG_2PI)
        return constant - tail + normal - self._log_volume - np.log(self.scaling(delta)[1]).sum(1)

    def trimmed(self) -> "Reparameterisation":
        """Return the map without the axes that hardly stretch, which makes a gradient cheaper."""
        root = self.local_root
        kept = np.abs(np.log(root.stretches)) > np.log(_ROUND_ENOUGH)
        axes = np.ascontiguousarray(root.axes[:, kept])
        return replace(self, local_root=CovarianceRoot(root.widths, axes, root.stretches[kept]))
