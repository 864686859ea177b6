"""Coordinates in which a large posterior is near the standard normal, learnt from its draws.

A few parameters (scales and means) are whitened by their draws. The many others are Gaussian given
those, with a mean and a log width that are linear in them. The widths undo what is left of a
funnel, as partial centring does (Gorinova, Moore and Hoffman 2020). NUTS moves in these
coordinates, and the bridge draws in them. A poor frame costs time, but biases neither.
"""

from dataclasses import dataclass, replace
from functools import cached_property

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
    """Of white δ, y: few = centre + root δ, many = e^(growth δ)(mean + lean δ + spread y)."""

    few: Array
    many: Array
    centre: Array
    root: Array
    growth: Array
    mean: Array
    lean: Array
    spread: Spread

    @staticmethod
    def diagonal(mean: Array, widths: Array) -> "Frame":
        none, empty = np.empty(0, dtype=int), np.empty((len(mean), 0))
        every, spread = np.arange(len(mean)), Spread.diagonal(widths)
        return Frame(none, every, np.empty(0), np.empty((0, 0)), empty, mean, empty, spread)

    @cached_property
    def _total_growth(self) -> Array:
        return self.growth.sum(axis=0)

    @cached_property
    def _log_volume(self) -> float:
        sides = np.concatenate([np.diag(self.root), self.spread.widths, self.spread.stretches])
        return float(np.log(sides).sum())

    def log_jacobian(self, white: Array) -> Array:
        return self._log_volume + white[..., : len(self.few)] @ self._total_growth

    def place(self, white: Array) -> Array:
        """From white rows, the few first, to points."""
        few, points = white[..., : len(self.few)], np.empty(white.shape)
        own = self.spread.turned(white[..., len(self.few) :]) * self.spread.widths
        points[..., self.few] = self.centre + few @ self.root.T
        points[..., self.many] = np.exp(few @ self.growth.T) * (self.mean + few @ self.lean.T + own)
        return points

    def white_few(self, points: Array) -> Array:
        return np.linalg.solve(self.root, (points[:, self.few] - self.centre).T).T

    def whiten(self, points: Array) -> Array:
        few = self.white_few(points)
        own = points[:, self.many] * np.exp(-few @ self.growth.T) - self.mean - few @ self.lean.T
        return np.hstack([few, self.spread.turned(own / self.spread.widths, -1)])

    def pull(self, white: Array, point: Array, slope: Array) -> Array:
        """The gradient by the white coordinates, the Jacobian's included, at one point."""
        by_many = slope[self.many]
        by_own = by_many * np.exp(self.growth @ white[: len(self.few)])
        by_few = slope[self.few] @ self.root + by_own @ self.lean + self._total_growth
        by_few += (by_many * point[self.many]) @ self.growth
        return np.concatenate([by_few, self.spread.turned(by_own * self.spread.widths)])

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
        self._steps = np.empty(self.dimension)
        self._steps[frame.few], self._steps[frame.many] = np.diag(frame.root), frame.spread.widths
        self._steps *= _STEP

    def log_density(self, points: Array) -> Array:
        return self._space.log_density(self.frame.place(points)) + self.frame.log_jacobian(points)

    def gradient(self, point: Array, steps: Array) -> tuple[float, Array]:
        frame = self.frame
        with np.errstate(all="ignore"):
            placed = frame.place(point)
            value, slope = self._space.gradient(placed, self._steps)
            return value + float(frame.log_jacobian(point)), frame.pull(point, placed, slope)
