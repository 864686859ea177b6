"""The cost of curves with Gaussian noise: Gauss-Newton steps and variable projection."""

import numpy as np

from marglik.common.arrays import Array, in_batches
from marglik.fitting.curve_objective import CurveObjective
from marglik.model.curve.curves import Curves
from marglik.model.curve.linearity import residuals
from marglik.model.targets.target import Target
from marglik.spaces.conditional import Conditional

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

    def settle(self, points: Array) -> tuple[Array, Array]:
        self.evaluations += len(points)
        return in_batches(self._settle, points, (self.solved.sum() + 1) * len(self.curves.y))

    def _settle(self, points: Array) -> tuple[Array, Array]:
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
            slope = self.coordinates.slopes(points)[:, column] / values[:, column]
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
            steps[column] = 1e-3 * (values[0] / self.coordinates.slopes(point))[column]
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
