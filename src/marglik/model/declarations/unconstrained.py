"""A model's density over all real vectors, with its derivatives, for outside code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit

from marglik.common.arrays import EPSILON, Array
from marglik.model.targets.target import Target


@dataclass(frozen=True)
class _Tuning:
    """Steps of central differences, in widths of the density along their axis."""

    #: Correctness: for first derivatives, and for second ones by differences of the density.
    first: float = 1e-4
    second: float = 1e-2
    #: Speed: a step is kept if it is within this factor of what the curvature asks, which is tried
    #: this many times. The first is the share given of the prior's width.
    slack: float = 30.0
    tries: int = 5
    start: float = 1e-5


_TUNING = _Tuning()


class Densities(Protocol):
    """What is needed of a `Flat`."""

    names: list[str]
    lower: Array
    upper: Array

    def log_prior(self, values: ArrayLike) -> Any: ...

    def log_likelihood(self, values: ArrayLike) -> Any: ...


class Unconstrained:
    """A model in coordinates that have no bounds. Each function takes one point, or rows of them.

    A value with one bound is carried by the logarithm of its distance from it, and one with two by
    the log odds of its place between them. A PyMC model's vector is unconstrained as it is.

    Attributes
    ----------
    names : list of str
        The parameter behind each coordinate.
    """

    def __init__(
        self, target: Target, flat: Densities, as_rows: Callable[[ArrayLike], Array]
    ) -> None:
        self._target, self._flat, self._rows, self.names = target, flat, as_rows, flat.names
        has_lower, has_upper = np.isfinite(flat.lower), np.isfinite(flat.upper)
        self._two, self._one = has_lower & has_upper, has_lower ^ has_upper
        self._bound = np.where(has_lower, flat.lower, flat.upper)[self._one]
        self._side = np.where(has_lower, 1.0, -1.0)[self._one]
        self._low, self._high = flat.lower[self._two], flat.upper[self._two]
        quantiles = target.parameters.from_probits(np.outer([-0.5, 0.5], np.ones(len(self.names))))
        self._widths = np.abs(np.subtract(*self.from_values(quantiles)))

    def to_values(self, points: ArrayLike) -> Array:
        """The parameter values, as `Flat` takes them, in the same shape."""
        values = self._rows(points).copy()
        odds, span = values[:, self._two], self._high - self._low
        with np.errstate(over="ignore"):
            values[:, self._one] = self._bound + self._side * np.exp(values[:, self._one])
        # From the nearer end, so that a value close to either keeps its precision.
        near = span * expit(-np.abs(odds))
        values[:, self._two] = np.where(odds > 0, self._high - near, self._low + near)
        return values.reshape(np.shape(points))

    def from_values(self, values: ArrayLike) -> Array:
        """The inverse of `to_values`. It is infinite on a bound, and NaN past it."""
        points = self._rows(values).copy()
        between = points[:, self._two]
        with np.errstate(divide="ignore", invalid="ignore"):
            points[:, self._one] = np.log(self._side * (points[:, self._one] - self._bound))
            points[:, self._two] = np.log(between - self._low) - np.log(self._high - between)
        return points.reshape(np.shape(values))

    def log_jacobian(self, points: ArrayLike) -> Any:
        """ln of the determinant of the derivative of `to_values`."""
        return _shaped(self._log_slopes(self._rows(points)).sum(axis=1), points)

    def _log_slopes(self, rows: Array) -> Array:
        slopes, odds = np.where(self._one, rows, 0.0), rows[:, self._two]
        slopes[:, self._two] = np.log(self._high - self._low) + log_expit(odds) + log_expit(-odds)
        return slopes

    def log_density(self, points: ArrayLike) -> Any:
        """ln(likelihood × prior × Jacobian), whose integral over all the points is Z."""
        values = self.to_values(rows := self._rows(points))
        with np.errstate(invalid="ignore"):
            total = self._flat.log_prior(values) + self._flat.log_likelihood(values)
            total += self.log_jacobian(rows)
        return _shaped(np.where(total < np.inf, total, -np.inf), points)

    def gradient(self, points: ArrayLike) -> Array:
        """The gradient of `log_density`, in the shape of the points.

        For a PyMC model it is that of the graph. Otherwise it is by central differences, whose
        steps suit the curvature, and takes about two calls for each coordinate.
        """
        rows = self._rows(points)
        if exact := self._target.gradient:
            return np.reshape(exact.of_rows(rows), np.shape(points))
        steps, forward, backward = self._along_axes(rows, _TUNING.first)
        with np.errstate(invalid="ignore"):
            return ((forward - backward) / (2 * steps)).reshape(np.shape(points))

    def hessian(self, points: ArrayLike) -> Array:
        """The second derivatives of `log_density`, as (..., coordinate, coordinate).

        They are central differences: for a PyMC model of its exact gradient, good to about eight
        digits, and otherwise of the density, good to about four.
        """
        found = [self._hessian_at(row) for row in self._rows(points)]
        return np.reshape(found, (*np.shape(points), len(self.names)))

    def _hessian_at(self, point: Array) -> Array:
        exact = self._target.gradient
        (steps,), (forward,), (backward,) = self._along_axes(point[None], _TUNING.second)
        with np.errstate(invalid="ignore"):
            if exact:
                moves = np.diag(steps := steps * _TUNING.first / _TUNING.second)
                changes = exact.of_rows(point + moves) - exact.of_rows(point - moves)
                return (changes / steps[:, None] + changes.T / steps) / 4
            moves, (first, second) = np.diag(steps), np.triu_indices(len(point), 1)
            both = np.vstack([0 * point, moves[first] + moves[second]])
            ahead, behind = (self.log_density(point + sign * both) for sign in (1, -1))
            along = forward + backward
            mixed = (ahead + behind)[1:] - 2 * ahead[0] - along[first] - along[second]
            hessian = np.diag(along)
            hessian[first, second] = hessian[second, first] = mixed / 2
            return hessian / np.outer(steps, steps)

    def _along_axes(self, rows: Array, share: float) -> tuple[Array, Array, Array]:
        """Steps of about this share of the density's width, and its change ahead and behind.

        Each is (row, coordinate). The width is from the second difference, or else the prior's.
        """
        here, changes = self.log_density(rows), np.zeros((2, *rows.shape))
        steps, rounding = np.tile(_TUNING.start * self._widths, (len(rows), 1)), EPSILON * abs(here)
        # A large log density hides a small change, so the step must then be longer. So it must
        # where a width is only so many times the least change in a coordinate or in its value.
        root = 1 / 3 if share == _TUNING.first else 1 / 4
        shares = np.maximum(share, 10 * rounding**root)
        with np.errstate(all="ignore"):
            least = np.spacing(np.abs(self.to_values(rows))) / np.exp(self._log_slopes(rows))
        least = np.fmax(np.spacing(np.abs(rows)), np.where(least < self._widths, least, 0.0))
        is_open = np.ones(rows.shape, dtype=bool)
        for left in reversed(range(_TUNING.tries)):
            at, axes = np.nonzero(is_open)
            steps = (rows + np.maximum(steps, 4 * least)) - rows
            moves = np.eye(rows.shape[1])[axes] * steps[at, axes, None]
            with np.errstate(all="ignore"):
                changes[:, at, axes] = (
                    self.log_density([rows[at] + moves, rows[at] - moves]) - here[at]
                )
                widths = steps / np.sqrt(np.abs(changes.sum(axis=0)) + 4 * rounding[:, None])
                widths = np.fmin(widths, self._widths)
                wanted = widths * np.fmax(shares[:, None], (least / widths) ** root)
            wanted = np.where(np.isfinite(changes).all(axis=0), wanted, steps / _TUNING.slack**2)
            slack = _TUNING.slack if share == _TUNING.first else 3.0
            is_open = ((steps > slack * wanted) | (wanted > slack * steps)) & np.isfinite(here)[
                :, None
            ]
            if not (left and is_open.any()):
                break
            steps = np.where(is_open, wanted, steps)
        return steps, changes[0], changes[1]

    def __repr__(self) -> str:
        return f"Unconstrained({', '.join(self.names)})"


def _shaped(found: Array, points: ArrayLike) -> Any:
    return float(found[0]) if np.ndim(points) == 1 else found.reshape(np.shape(points)[:-1])
