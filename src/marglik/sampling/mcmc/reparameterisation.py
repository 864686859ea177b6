"""Coordinates in which a large posterior is near the standard normal, learnt from its draws.

A few parameters (scales and means) are whitened by their draws, to δ. The many others are Gaussian
given those. Each has the precision of a non-centred effect: a floor from its prior, plus a part
from the data whose logarithm is linear in δ. Its mean shrinks accordingly. That undoes what is left
of a funnel, as partial centring does (Gorinova, Moore and Hoffman 2020).

NUTS moves in these coordinates, and the bridge draws in them. A poor frame biases neither.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import gammaln

from marglik.common.arrays import LOG_2PI, Array
from marglik.spaces.space import Space

# Speed: degrees of freedom of the few in a bridge's proposal.
_FREEDOM = 10.0
# Speed: NUTS does as well without the axes whose width is within this factor of 1.
_ROUND_ENOUGH = 1.35
# Speed: steps for a gradient by differences, in standard deviations.
_STEP = 1e-5
# Speed: products of the few level off this many standard deviations out, beyond the draws.
_LEVEL = 3.0

Density = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class Spread:
    """The root of a covariance: a width for each coordinate, then a stretch along some axes."""

    widths: Array
    axes: Array
    stretches: Array

    @staticmethod
    def diagonal(widths: Array) -> "Spread":
        return Spread(widths, np.empty((len(widths), 0)), np.empty(0))

    def turned(self, rows: Array, power: float = 1.0) -> Array:
        return rows + (rows @ self.axes * (self.stretches**power - 1)) @ self.axes.T

    def covariance_times(self, rows: Array) -> Array:
        return self.turned(rows * self.widths, 2) * self.widths


@dataclass(frozen=True)
class Frame:
    """few = centre + root δ, and many = shrinking × (lean · terms of δ) + width × spread y."""

    few: Array
    many: Array
    centre: Array
    root: Array
    #: The precision of the many, over that at the centre, is floor + (1 − floor) e^(growth δ).
    floor: Array
    growth: Array
    #: A row for each term: 1, then δ, then the products of δ if there are any.
    lean: Array
    spread: Spread

    @staticmethod
    def diagonal(mean: Array, widths: Array) -> "Frame":
        few, many, spread = np.empty(0, dtype=int), np.arange(len(mean)), Spread.diagonal(widths)
        floor, growth = np.zeros(len(mean)), np.empty((0, len(mean)))
        return Frame(few, many, np.empty(0), np.empty((0, 0)), floor, growth, mean[None], spread)

    @cached_property
    def _pairs(self) -> tuple[Array, ...]:
        size = len(self.few)
        return np.triu_indices(size if len(self.lean) > 1 + size else 0)

    @cached_property
    def _log_volume(self) -> float:
        sides = np.concatenate([np.diag(self.root), self.spread.widths, self.spread.stretches])
        return float(np.log(sides).sum())

    def terms(self, few: Array) -> Array:
        (first, second), level = self._pairs, np.tanh(few / _LEVEL)
        ones = np.ones((*few.shape[:-1], 1))
        return np.concatenate([ones, few, level[..., first] * level[..., second]], axis=-1)

    def factors(self, few: Array) -> tuple[Array, Array]:
        """The shrinking of the mean, and the width. Both are 1 at the centre."""
        gain = np.exp(few @ self.growth / 2)
        variance = 1 / (self.floor + (1 - self.floor) * gain**2)
        return gain * variance, np.sqrt(variance)

    def log_jacobian(self, white: Array) -> Array:
        return self._log_volume + np.log(self.factors(white[..., : len(self.few)])[1]).sum(axis=-1)

    def place(self, white: Array) -> Array:
        """From white rows, the few first, to points."""
        few, points = white[..., : len(self.few)], np.empty(white.shape)
        shrinking, width = self.factors(few)
        own = self.spread.turned(white[..., len(self.few) :]) * self.spread.widths
        points[..., self.few] = self.centre + few @ self.root.T
        points[..., self.many] = shrinking * (self.terms(few) @ self.lean) + width * own
        return points

    def white_few(self, points: Array) -> Array:
        return np.linalg.solve(self.root, (points[:, self.few] - self.centre).T).T

    def offsets(self, points: Array) -> Array:
        """The many less their mean, at the width of the centre."""
        few = self.white_few(points)
        shrinking, width = self.factors(few)
        return (points[:, self.many] - shrinking * (self.terms(few) @ self.lean)) / width

    def whiten(self, points: Array) -> Array:
        many = self.spread.turned(self.offsets(points) / self.spread.widths, -1)
        return np.hstack([self.white_few(points), many])

    def carried(self, white: Array, density: Density) -> tuple[float, Array]:
        """A log density and its gradient at one white point: `place`, and the chain rule back."""
        size, spread, point = len(self.few), self.spread, np.empty(len(white))
        few, (first, second) = white[:size], self._pairs
        shrinking, width = self.factors(few)
        mean, scales = shrinking * (self.terms(few) @ self.lean), width * spread.widths
        own = spread.turned(white[size:]) * scales
        point[self.few], point[self.many] = self.centre + self.root @ few, mean + own
        value, slope = density(point)
        by_many, from_data = slope[self.many], 1 - self.floor * width**2
        by_growth = by_many * mean * (0.5 - from_data) - 0.5 * from_data * (by_many * own + 1)
        by_terms = self.lean @ (by_many * shrinking)
        by_few = slope[self.few] @ self.root + self.growth @ by_growth + by_terms[1 : 1 + size]
        if len(first):
            level, products = np.tanh(few / _LEVEL), np.zeros((size, size))
            products[first, second] = by_terms[1 + size :]
            by_few += (products + products.T) @ level * (1 - level**2) / _LEVEL
        value += self._log_volume + np.log(width).sum()
        return value, np.concatenate([by_few, spread.turned(by_many * scales)])

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        white = rng.standard_normal((count, len(self.few) + len(self.many)))
        white[:, : len(self.few)] *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return self.place(white)

    def log_density(self, points: Array) -> Array:
        white, size = self.whiten(points), len(self.few)
        few, many = white[:, :size], white[:, size:]
        peak = gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2)
        peak -= size / 2 * np.log(np.pi * _FREEDOM) + len(self.many) / 2 * LOG_2PI
        tail = (_FREEDOM + size) / 2 * np.log1p(np.vecdot(few, few) / _FREEDOM)
        return peak - tail - 0.5 * np.vecdot(many, many) - self.log_jacobian(white)

    def trimmed(self) -> "Frame":
        spread = self.spread
        kept = np.abs(np.log(spread.stretches)) > np.log(_ROUND_ENOUGH)
        axes = np.ascontiguousarray(spread.axes[:, kept])
        return replace(self, spread=Spread(spread.widths, axes, spread.stretches[kept]))


class Framed(Space):
    """A space in the white coordinates of a frame, for NUTS."""

    def __init__(self, space: Space, frame: Frame) -> None:
        super().__init__(space.target, conditional=False)
        self._space, self.frame = space, frame.trimmed()
        widths = np.empty(self.dimension)
        widths[frame.few], widths[frame.many] = np.diag(frame.root), frame.spread.widths
        self._density = partial(space.gradient, steps=_STEP * widths)

    def log_density(self, points: Array) -> Array:
        return self._space.log_density(self.frame.place(points)) + self.frame.log_jacobian(points)

    def gradient(self, point: Array, steps: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            value, slope = self.frame.carried(point, self._density)
        return (value, slope) if np.isfinite(value + slope.sum()) else (-np.inf, 0 * point)
