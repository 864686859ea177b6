"""The cost of curves with Gaussian noise: Gauss-Newton steps and variable projection."""

from functools import cached_property
from itertools import zip_longest

import numpy as np

from marglik.common.arrays import EPSILON, Array, in_batches
from marglik.fitting.objective import Objective
from marglik.model.curve.curves import Curves
from marglik.model.curve.linearity import Term, residuals
from marglik.model.targets.target import Target
from marglik.spaces.conditional import conditional_of

# Correctness: the Hessian's remainder is a second difference, so it needs longer steps than the
# Jacobian does, though within half a standard deviation.
_LONGER_STEPS, _LONGEST_STEP = 30, 0.5
# Correctness: a share of the prior's width that is smooth and well above rounding.
_PRIOR_STEP = 1e-4
# Correctness: added to a unit diagonal, so that coinciding lines stay solvable.
_RIDGE = 1e-13


class LeastSquares(Objective):
    """Solves for linear parameters and noise scales, and takes JᵀJ for the Hessian."""

    is_least_squares = True

    def __init__(self, target: Target, curves: Curves, with_prior: bool = True) -> None:
        super().__init__(target, with_prior)
        self.curves, self._conditional = curves, conditional_of(target)
        if self._conditional:
            self.solved[self._conditional.columns] = True
        #: For the column of each free noise scale, which points it applies to.
        self._scales: dict[int, Array] = {}
        for rows, slot in curves.scaled_series:
            if isinstance(slot, str):
                column = target.parameters.columns[slot]
                self._scales.setdefault(column, np.zeros(len(curves.y), dtype=bool))[rows] = True
                self.solved[column] = True

    def settle(self, points: Array) -> tuple[Array, Array]:
        self.evaluations += len(points)
        return in_batches(self._settle, points, (self.solved.sum() + 1) * len(self.curves.y))

    def _settle(self, points: Array) -> tuple[Array, Array]:
        points, values = points.copy(), self.coordinates.to_values(points).copy()
        if linear := self._conditional:
            design, gram, constant, finite = linear.system(values)
            precision = linear.precision * self.with_prior
            matrix, vector = gram[:, :-1, :-1] + np.diag(precision), gram[:, -1, :-1]
            solution = solve_bounded(matrix, vector + precision * linear.mean, *linear.bounds)
            points[:, linear.columns] = solution
            misfit = residuals(design, solution)
            constant[~finite] = -np.inf
        else:
            misfit = self.curves.whiten(self.curves.y - self.curves.predict(values))
            constant = self.curves.rescale(misfit, values)
        for column, rows in self._scales.items():
            old = values[:, column].copy()
            values[:, column] *= np.sqrt(np.mean(misfit[:, rows] ** 2, axis=1) + 1e-200)
            points[:, column] = self.coordinates.clip(self.coordinates.from_values(values))[
                :, column
            ]
            ratio = self.coordinates.to_values(points)[:, column] / old
            misfit[:, rows] /= ratio[:, None]
            constant -= rows.sum() * np.log(ratio)
        cost = self.total(constant - 0.5 * np.vecdot(misfit, misfit), points)
        return points, cost

    def misfits(self, point: Array) -> bool:
        if self._scales:
            return True  # with the noise unknown, nothing shows that a fit is good enough
        values = self.coordinates.to_values(point[None])
        misfit = self.curves.per_point("residuals", self.curves.predict(values), values)[0]
        return bool(misfit @ misfit > len(misfit) + 3 * np.sqrt(2 * len(misfit)))

    def jacobian(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The curves, their derivatives (rows, coordinates, points), and better steps."""
        count, size = points.shape
        steps = self.limit_steps(steps, points)
        ahead, behind = self.coordinates.clip(points + steps), self.coordinates.clip(points - steps)
        eye = np.eye(size, dtype=bool)
        moved = [np.where(eye, end[:, None], points[:, None]) for end in (ahead, behind)]
        stencil = self.coordinates.to_values(np.concatenate([points[:, None], *moved], axis=1))
        curve = np.zeros((count, len(self.curves.y)))
        jacobian = np.zeros((count, size, len(self.curves.y)))
        # Squared norms of each term, and of its first and second differences.
        heights, slopes, bends = np.zeros((3, count, size))
        for term, amplitude, columns, places in self._differenced:
            rows, factor = stencil[:, places], np.ones((count, 1))
            if amplitude is not None:  # its derivative is the term's shape, at no further cost
                factor, rows[:, :, amplitude] = points[:, [amplitude]], 1.0
            found = term.evaluate(rows.reshape(count * len(places), size))
            found = found.reshape(count, len(places), -1)
            centre, up, down = found[:, 0], found[:, 1::2], found[:, 2::2]
            curve[:, term.rows] += factor * centre
            if amplitude is not None:
                jacobian[:, amplitude, term.rows] += centre
            if len(columns):
                first, second = up - down, up + down - 2 * centre[:, None]
                heights[:, columns] += np.vecdot(centre, centre)[:, None]
                slopes[:, columns] += np.vecdot(first, first)
                bends[:, columns] += np.vecdot(second, second)
                first *= (factor / (ahead - behind)[:, columns])[:, :, None]
                jacobian[:, columns, term.rows] += first
        self.evaluations += count * 3
        # Balance rounding error against truncation error, which the second difference shows.
        factor = (EPSILON * np.sqrt(heights * slopes) / bends) ** (1 / 3)
        usable = (slopes > 0) & (np.abs(ahead + behind - 2 * points) < 1e-3 * steps)
        factor = np.where(
            usable & ~np.isnan(factor), np.minimum(np.maximum(factor, 1e-2), 1e2), 1.0
        )
        return curve, jacobian, self.limit_steps(steps * factor, points)

    @cached_property
    def _differenced(self) -> list[tuple[Term, int | None, Array, Array]]:
        """Each term, its amplitude if it has just one, its other columns and their stencil rows."""
        splits = self.curves.linearity.splits if self.curves.linearity else []
        amplitudes = [
            s.linear[0] if len(s.linear) == 1 and not s.has_offset else None for s in splits
        ]
        found = []
        for term, amplitude in zip_longest(self.curves.terms, amplitudes):
            columns = term.columns[term.columns != amplitude]
            pairs = 1 + np.column_stack([columns, columns + self.dimension]).ravel()
            found.append((term, amplitude, columns, np.append(0, pairs)))
        return found

    def derivatives(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        gradient, hessian, better = in_batches(
            lambda rows: self._gauss_newton(points[rows], steps[rows]),
            np.arange(len(points)),
            self.dimension * len(self.curves.y),
        )
        broken = ~(
            np.isfinite(gradient + better).all(axis=1) & np.isfinite(hessian).all(axis=(1, 2))
        )
        gradient[broken], hessian[broken], better[broken] = 0.0, 0.0, 0.0
        return gradient, hessian, self.limit_steps(better, points)

    def _gauss_newton(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        values = self.coordinates.to_values(points)
        curve, jacobian, better = self.jacobian(points, steps)
        misfit, jacobian = self.curves.whiten(self.curves.y - curve), self.curves.whiten(jacobian)
        self.curves.rescale(misfit, values)
        self.curves.rescale(jacobian, values)
        gradient = -(jacobian @ misfit[:, :, None])[:, :, 0]
        hessian = jacobian @ jacobian.transpose(0, 2, 1)
        diagonal = np.einsum("bii->bi", hessian)
        for column, rows in self._scales.items():
            slope = self.coordinates.slopes(points)[:, column] / values[:, column]
            gradient[:, column] += (rows.sum() - (misfit[:, rows] ** 2).sum(axis=1)) * slope
            diagonal[:, column] += 2 * rows.sum() * slope**2
        if self.with_prior and not self.coordinates.flat.all():
            slope, curvature = self._prior_derivatives(points)
            gradient += slope
            diagonal += np.maximum(curvature, 0.0)
        return gradient, hessian, better

    def _prior_derivatives(self, points: Array) -> tuple[Array, Array]:
        step = _PRIOR_STEP * self.coordinates.width
        centre = self.coordinates.clip(points, 1.01 * step)
        low, middle, high = (-self.coordinates.log_priors(centre + k * step) for k in (-1, 0, 1))
        curved = ~self.coordinates.flat
        return curved * (high - low) / (2 * step), curved * (high + low - 2 * middle) / step**2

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
        steps = np.minimum(
            _LONGER_STEPS * steps, _LONGEST_STEP / np.sqrt(np.diag(information) + 1e-300)
        )
        for column in self._scales:
            steps[column] = 1e-3 * (values[0] / self.coordinates.slopes(point))[column]
        steps = self.limit_steps(steps, point)
        width = 4 * len(self.curves.y)
        found = self.differences(
            lambda p: in_batches(remainder, p, width), point[None], steps[None]
        )
        return information + found[2][0]


def objective_for(target: Target, with_prior: bool = True) -> Objective:
    if target.curves and target.curves.gaussian:
        return LeastSquares(target, target.curves, with_prior)
    return Objective(target, with_prior)


def solve_bounded(matrices: Array, vectors: Array, lower: Array, upper: Array) -> Array:
    """Minimise ½ aᵀMa − vᵀa within bounds, for each of a batch, by an active set."""
    size = vectors.shape[1]
    eye = np.eye(size)
    diagonal = np.einsum("bii->bi", matrices)
    scale = 1 / np.sqrt(np.where(diagonal > 1e-280, diagonal, 1.0))
    matrices = matrices * scale[:, :, None] * scale[:, None, :] + _RIDGE * eye
    vectors, low, high = vectors * scale, lower / scale, upper / scale
    held = np.zeros(vectors.shape, dtype=bool)
    system, right = matrices, vectors
    for _ in range(size + 3):
        unbounded = np.linalg.solve(system, right[:, :, None])[:, :, 0]
        solution = np.minimum(np.maximum(unbounded, low), high)
        strayed = (solution != unbounded) & ~held
        slope = (matrices @ solution[:, :, None])[:, :, 0] - vectors
        pulled_in = held & np.where(solution <= low, slope < 0, slope > 0)
        pulled_in &= ~strayed.any(axis=1, keepdims=True)
        if not (strayed | pulled_in).any():
            break
        held = (held | strayed) & ~pulled_in
        system = np.where(held[:, :, None], eye, matrices)
        right = np.where(held, solution, vectors)
    at_low, at_high = solution <= low, solution >= high
    return np.where(at_low, lower, np.where(at_high, upper, solution * scale))
