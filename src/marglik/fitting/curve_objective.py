"""What the costs of all curves share: a Jacobian taken term by term, and lines left out."""

from copy import copy
from functools import cached_property
from itertools import zip_longest
from typing import Self

import numpy as np

from marglik.common.arrays import EPSILON, Array, as_slice, in_batches
from marglik.fitting.objective import Objective
from marglik.model.curve.curves import Curves
from marglik.model.curve.linearity import Term
from marglik.model.targets.target import Target

# Correctness: a share of the prior's width that is smooth and well above rounding.
_PRIOR_STEP = 1e-4


class CurveObjective(Objective):
    """Its Hessians are JᵀJ or the like, which needs first derivatives only."""

    has_jacobian = True

    def __init__(self, target: Target, curves: Curves, with_prior: bool = True) -> None:
        super().__init__(target, with_prior)
        self.curves = curves
        #: Amplitudes that count as 0 whatever a point holds, and the columns that then do nothing.
        self.absent: list[int] = []
        self._idle: list[int] = []

    def without(self, amplitudes: list[int], columns: list[int]) -> Self:
        """The cost with the lines of these amplitudes and columns left out."""
        partial = copy(self)
        partial.absent, partial._idle = amplitudes, amplitudes + columns
        return partial

    def values(self, points: Array) -> Array:
        values = np.array(self.coordinates.to_values(points))
        if self.absent:
            values[..., self.absent] = 0.0
        return values

    def cost(self, points: Array) -> Array:
        self.evaluations += len(points)
        return self.total(self.curves.log_likelihood(self.values(points)), points)

    def jacobian(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The curves, their derivatives (rows, coordinates, points), and better steps."""
        count, size = points.shape
        steps = self.limit_steps(steps, points)
        ahead, behind = self.coordinates.clip(points + steps), self.coordinates.clip(points - steps)
        eye = np.eye(size, dtype=bool)
        moved = [np.where(eye, end[:, None], points[:, None]) for end in (ahead, behind)]
        stencil = self.values(np.concatenate([points[:, None], *moved], axis=1))
        curve = np.zeros((count, len(self.curves.y)))
        jacobian = np.zeros((count, size, len(self.curves.y)))
        # Squared norms of each term, and of its first and second differences.
        heights, slopes, bends = np.zeros((3, count, size))
        spans = ahead - behind
        for term, amplitude, columns, places in self._differenced:
            rows = stencil.take(places, axis=1)
            if amplitude is not None:  # its derivative is the term's shape, at no further cost
                rows[:, :, amplitude] = 1.0
            found = term.evaluate(rows.reshape(count * len(places), size))
            found = found.reshape(count, len(places), -1)
            centre, up, down = found[:, 0], found[:, 1::2], found[:, 2::2]
            factor = 1.0 if amplitude is None else stencil[:, 0, amplitude, None]
            curve[:, term.rows] += factor * centre
            if amplitude is not None:
                jacobian[:, amplitude, term.rows] += centre
            if len(places) > 1:
                first, second = up - down, up + down - 2 * centre[:, None]
                heights[:, columns] += np.vecdot(centre, centre)[:, None]
                slopes[:, columns] += np.vecdot(first, first)
                bends[:, columns] += np.vecdot(second, second)
                first *= (factor / spans[:, columns])[:, :, None]
                jacobian[:, columns, term.rows] += first
        if self._idle:
            jacobian[:, self._idle] = 0.0
        self.evaluations += count * 3
        # Balance rounding error against truncation error, which the second difference shows.
        factor = (EPSILON * np.sqrt(heights * slopes) / bends) ** (1 / 3)
        usable = (slopes > 0) & (np.abs(ahead + behind - 2 * points) < 1e-3 * steps)
        factor = np.where(
            usable & ~np.isnan(factor), np.minimum(np.maximum(factor, 1e-2), 1e2), 1.0
        )
        return curve, jacobian, self.limit_steps(steps * factor, points)

    @cached_property
    def _differenced(self) -> list[tuple[Term, int | None, Array | slice, Array]]:
        """Each term, its amplitude if it has just one, its other columns and their stencil rows."""
        splits = self.curves.linearity.splits if self.curves.linearity else []
        amplitudes = [
            s.linear[0] if len(s.linear) == 1 and not s.has_offset else None for s in splits
        ]
        found = []
        for term, amplitude in zip_longest(self.curves.terms, amplitudes):
            columns = term.columns[term.columns != amplitude]
            pairs = 1 + np.column_stack([columns, columns + self.dimension]).ravel()
            found.append((term, amplitude, as_slice(columns), np.append(0, pairs)))
        return found

    def derivatives(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        gradient, hessian, better = in_batches(
            lambda rows: self.gauss_newton(points[rows], steps[rows]),
            np.arange(len(points)),
            self.dimension * len(self.curves.y),
        )
        if self.with_prior and not self.coordinates.flat.all():
            slope, curvature = self._prior_derivatives(points)
            slope[:, self._idle] = 0.0
            gradient += slope
            np.einsum("bii->bi", hessian)[:] += np.maximum(curvature, 0.0)
        broken = ~(
            np.isfinite(gradient + better).all(axis=1) & np.isfinite(hessian).all(axis=(1, 2))
        )
        gradient[broken], hessian[broken], better[broken] = 0.0, 0.0, 0.0
        return gradient, hessian, self.limit_steps(better, points)

    def gauss_newton(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        """`derivatives` of the likelihood alone."""
        raise NotImplementedError

    def _prior_derivatives(self, points: Array) -> tuple[Array, Array]:
        step = _PRIOR_STEP * self.coordinates.width
        centre = self.coordinates.clip(points, 1.01 * step)
        low, middle, high = (-self.coordinates.log_priors(centre + k * step) for k in (-1, 0, 1))
        curved = ~self.coordinates.flat
        return curved * (high - low) / (2 * step), curved * (high + low - 2 * middle) / step**2
