"""What the costs of all curves share: a Jacobian taken term by term, and lines left out.

The cost of curves with Gaussian noise: Gauss-Newton steps and variable projection.

The cost of curves with counts or heavy-tailed noise, by reweighted least squares.

The cost that suits a model.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import zip_longest
from typing import Self

import numpy as np

from marglik.common.arrays import EPSILON, Array, as_slice, in_batches
from marglik.fitting.objective import Objective
from marglik.model.curve.curves import Curves
from marglik.model.curve.linearity import Term, residuals
from marglik.model.curve.noise import Gaussian
from marglik.model.targets.target import Target
from marglik.spaces.conditional import Conditional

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


# Correctness: the Hessian's remainder is a second difference, so it needs longer steps than the
# Jacobian does, though within half a standard deviation. An amplitude takes a share of that.
_LONGER_STEPS, _LONGEST_STEP, _LEAST_SHARE = 30, 0.5, 0.1
# Correctness: added to a unit diagonal, so that coinciding lines stay solvable.
_RIDGE = 1e-13
# Speed: on a reduced basis, or past so many points, a fit is taken to 1e-4 of its errors.
_ENOUGH, _LONG = 5e-9, 1000


class LeastSquares(CurveObjective):
    """Solves for linear parameters and noise scales, and takes JᵀJ for the Hessian."""

    def __init__(self, target: Target, curves: Curves, with_prior: bool = True) -> None:
        super().__init__(target, curves, with_prior)
        self._conditional = (
            Conditional(target, curves, curves.linearity) if curves.linearity else None
        )
        self.is_cheap = bool(curves.whiteners)
        self.noise = _ENOUGH if curves.whiteners or len(curves.y) > _LONG else 0.0
        if self._conditional:
            self.solved[self._conditional.columns] = True
        #: For the column of each free noise scale, its entries and how many points they stand for.
        self._scales: dict[int, tuple[Array, int]] = {}
        for rows, slot, count in curves.scaled_series:
            if isinstance(slot, str):
                column = target.parameters.columns[slot]
                mask, others = self._scales.get(column, (np.zeros(len(curves.y), dtype=bool), 0))
                mask[rows] = self.solved[column] = True
                self._scales[column] = mask, others + count

    def profile(self, points: Array) -> tuple[Array, Array]:
        self.evaluations += len(points)
        return in_batches(self._profile, points, (self.solved.sum() + 1) * len(self.curves.y))

    def _profile(self, points: Array) -> tuple[Array, Array]:
        points, values = points.copy(), self.values(points)
        if linear := self._conditional:
            design, gram, constant, finite = linear.system(values)
            precision = linear.precision * self.with_prior
            matrix, vector = gram[:, :-1, :-1] + np.diag(precision), gram[:, -1, :-1]
            present = np.array([column not in self.absent for column in linear.columns.tolist()])
            bounds = np.where(present, linear.bounds, 0.0)
            solution = solve_bounded(matrix, vector + precision * linear.mean, *bounds)
            points[:, linear.columns[present]] = solution[:, present]
            misfit = residuals(design, solution)
            constant[~finite] = -np.inf
        else:
            misfit = self.curves.whiten(self.curves.y - self.curves.predict(values))
            constant = self.curves.rescale(misfit, values)
        for column, (rows, count) in self._scales.items():
            old = values[:, column].copy()
            values[:, column] *= np.sqrt(np.sum(misfit[:, rows] ** 2, axis=1) / count + 1e-200)
            points[:, column] = self.coordinates.clip(self.coordinates.from_values(values))[
                :, column
            ]
            ratio = self.coordinates.to_values(points)[:, column] / old
            misfit[:, rows] /= ratio[:, None]
            constant -= count * np.log(ratio)
        cost = self.total(constant - 0.5 * np.vecdot(misfit, misfit), points)
        return points, cost

    def misfits(self, point: Array) -> bool:
        if self._scales:
            return True  # with the noise unknown, nothing shows that a fit is good enough
        values = self.coordinates.to_values(point[None])
        misfit = self.curves.whiten(self.curves.y - self.curves.predict(values))
        self.curves.rescale(misfit, values)
        count = sum(len(each.data) for each in self.curves.series)
        return bool(misfit[0] @ misfit[0] > count + 3 * np.sqrt(2 * count))

    def linearised(self, point: Array) -> tuple[Array, Array, Array]:
        """Residuals and Jacobian in units of the noise, and what the noise scales multiply by."""
        curve, jacobian, _ = self.jacobian(point[None], self.first_steps(point[None]))
        weights = np.ones(curve.shape)
        self.curves.rescale(weights, self.values(point[None]))
        whitened = self.curves.whiten(self.curves.y - curve[0]), self.curves.whiten(jacobian[0])
        return whitened[0] * weights[0], whitened[1] * weights[0], weights[0]

    def gauss_newton(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        values = self.values(points)
        curve, jacobian, better = self.jacobian(points, steps)
        misfit, jacobian = self.curves.whiten(self.curves.y - curve), self.curves.whiten(jacobian)
        self.curves.rescale(misfit, values)
        self.curves.rescale(jacobian, values)
        gradient = -(jacobian @ misfit[:, :, None])[:, :, 0]
        hessian = jacobian @ jacobian.transpose(0, 2, 1)
        diagonal = np.einsum("bii->bi", hessian)
        for column, (rows, count) in self._scales.items():
            slope = self.coordinates.jacobian(points)[:, column] / values[:, column]
            gradient[:, column] += (count - (misfit[:, rows] ** 2).sum(axis=1)) * slope
            diagonal[:, column] += 2 * count * slope**2
        return gradient, hessian, better

    def hessian(self, point: Array, steps: Array) -> Array:
        """JᵀJ, which is accurate as it is, plus differences of the small remainder."""
        values = self.coordinates.to_values(point[None])

        def whitened(curves: Array) -> Array:
            curves = self.curves.whiten(curves)
            self.curves.rescale(curves, values)
            return curves

        curve, jacobian, _ = self.jacobian(point[None], steps[None])
        jacobian = whitened(jacobian)[0]

        def remainder(points: Array) -> Array:
            shift = whitened(self.curves.predict(self.coordinates.to_values(points)) - curve)
            return self.cost(points) - 0.5 * np.vecdot(shift, shift)

        information = jacobian @ jacobian.T
        longest = _LONGEST_STEP / np.sqrt(np.diag(information) + 1e-300)
        steps = np.minimum(_LONGER_STEPS * steps, longest)
        # An amplitude's derivative takes no step, so none was adapted, and rounding would rule.
        steps[self.solved] = np.maximum(steps, _LEAST_SHARE * longest)[self.solved]
        for column in self._scales:
            steps[column] = 1e-3 * (values[0] / self.coordinates.jacobian(point))[column]
        steps = self.limit_steps(steps, point)
        width = 4 * len(self.curves.y)
        found = self.differences(
            lambda p: in_batches(remainder, p, width), point[None], steps[None]
        )
        return information + found[2][0]


def solve_bounded(matrices: Array, vectors: Array, lower: Array, upper: Array) -> Array:
    """Minimise ½ aᵀMa − vᵀa within bounds, for each of a batch, by an active set."""
    size = vectors.shape[1]
    eye = np.eye(size)
    diagonal = np.einsum("bii->bi", matrices)
    scale = 1 / np.sqrt(np.where(diagonal > 1e-280, diagonal, 1.0))
    matrices = matrices * scale[:, :, None] * scale[:, None, :] + _RIDGE * eye
    vectors, low, high = vectors * scale, lower / scale, upper / scale
    unbounded = np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]
    solution = np.minimum(np.maximum(unbounded, low), high)
    rows = np.flatnonzero((held := solution != unbounded).any(axis=1))
    held = held[rows]
    for _ in range(size + 2):  # each pass only for the rows that are not yet settled
        if not len(rows):
            break
        own, pull, least, most = matrices[rows], vectors[rows], low[rows], high[rows]
        right = np.where(held, solution[rows], pull)[:, :, None]
        unbounded = np.linalg.solve(np.where(held[:, :, None], eye, own), right)[:, :, 0]
        solution[rows] = found = np.minimum(np.maximum(unbounded, least), most)
        strayed = (found != unbounded) & ~held
        slope = (own @ found[:, :, None])[:, :, 0] - pull
        pulled_in = held & np.where(found <= least, slope < 0, slope > 0)
        pulled_in &= ~strayed.any(axis=1, keepdims=True) & (least < most)
        changed = (strayed | pulled_in).any(axis=1)
        rows, held = rows[changed], ((held | strayed) & ~pulled_in)[changed]
    at_low, at_high = solution <= low, solution >= high
    return np.where(at_low, lower, np.where(at_high, upper, solution * scale))


# Correctness: the step for the noise's own parameters, as a share of their values.
_NOISE_STEP = 1e-3
# Correctness: the step for the exact Hessian, in standard deviations with the others held.
_HESSIAN_STEP = 0.02


class FisherScoring(CurveObjective):
    """Fisher scoring: a step costs a Jacobian, where Newton's would cost k² evaluations."""

    def gauss_newton(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        values = self.values(points)
        curve, jacobian, better = self.jacobian(points, steps)
        weights = self.curves.per_point("weights", curve, values)
        jacobian = self.curves.whiten(jacobian) * weights[:, None]
        misfit = self.curves.whiten(self.curves.y - curve) * weights
        gradient = -(jacobian @ misfit[:, :, None])[:, :, 0]
        hessian = jacobian @ jacobian.transpose(0, 2, 1)
        for column in np.setdiff1d(np.arange(self.dimension), self.curves.curve_columns):
            slopes = self._noise_slopes(curve, values, column)
            slopes *= self.coordinates.jacobian(points)[:, [column]]
            gradient[:, column] = -slopes.sum(axis=1)
            hessian[:, column, column] = np.vecdot(slopes, slopes)
        return gradient, hessian, better

    def _noise_slopes(self, curve: Array, values: Array, column: int) -> Array:
        """The derivative of each point's ln L by a parameter of the noise, which is positive."""
        step = _NOISE_STEP * values * (np.arange(self.dimension) == column)
        high, low = (self.curves.per_point("terms", curve, values + k * step) for k in (1, -1))
        return (high - low) / (2 * step[:, [column]])

    def hessian(self, point: Array, steps: Array) -> Array:
        information = np.diag(self.derivatives(point[None], steps[None])[1][0])
        steps = self.limit_steps(_HESSIAN_STEP / np.sqrt(information + 1e-300), point)
        return super().hessian(point, steps)


def objective_for(target: Target, with_prior: bool = True) -> Objective:
    if not (curves := target.quick_curves):
        return Objective(target, with_prior)
    return (LeastSquares if curves.gaussian else FisherScoring)(target, curves, with_prior)


def guide_for(target: Target, objective: Objective) -> LeastSquares | None:
    """Least squares in the objective's own coordinates, with its modes in about the same places."""
    if not target.curves:
        return None
    if isinstance(objective, LeastSquares):
        return objective
    series = tuple(
        replace(
            each,
            data=each.noise.as_gaussian(each.data),
            noise=Gaussian(),
            slots={"scale": each.slots.get("scale", 1.0)},
        )
        for each in target.curves.series
    )
    curves = Curves(series, target.curves.names)
    # Solving for an amplitude needs its plain value as the coordinate.
    if curves.linearity and not objective.coordinates.plain[curves.linearity.columns].all():
        curves = curves.without("linearity")
    return LeastSquares(target, curves)
