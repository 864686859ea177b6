"""The cost of a curve model, whose Hessian can be approximated from the curve's Jacobian J.

With Gaussian noise that is Gauss-Newton's JᵀJ, and linear parameters are profiled out (variable
projection: Golub and Pereyra 1973). With counts or heavy tails it is Fisher scoring. Points are in
working coordinates, and "whitened" means transformed so that the noise is standard normal.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Self

import numpy as np

from marglik.common.arrays import EPSILON, Array, as_slice, in_batches
from marglik.fitting.objective import STEP_CHANGE, Objective
from marglik.model.curve.curves import Curves
from marglik.model.curve.linearity import Term, residuals
from marglik.model.curve.noise import Gaussian
from marglik.model.targets.target import Target
from marglik.spaces.conditional import Conditional


@dataclass(frozen=True)
class _Tuning:
    """The finite-difference steps and tolerances of a curve's cost."""

    #: Correctness: the prior's step, as a share of its width. Smooth, and well above rounding.
    prior_step: float = 1e-4
    #: Correctness: the step for a parameter of the noise, as a share of the way to its limit.
    noise_step: float = 1e-3
    #: Correctness: the Hessian less JᵀJ is a second difference, so needs steps this much longer,
    remainder_step_ratio: float = 30
    #: though within this many standard deviations, with the other parameters held (correctness).
    longest_remainder_step: float = 0.5
    #: Correctness: a profiled parameter's step is at least this share of that longest one.
    solved_share: float = 0.1
    #: Correctness: the step for the Hessian under other noise, in those standard deviations.
    hessian_step: float = 0.02
    #: Speed: from this many data points, or on a reduced basis, a polish stops early,
    many_points: int = 1000
    #: at this decrease in cost, which is 1e-4 of a standard error from the optimum (speed).
    loose_tolerance: float = 5e-9


_TUNING = _Tuning()


class CurveObjective(Objective):
    """The `Objective` of a curve, whose `derivatives` need only the curve's Jacobian."""

    has_jacobian = True

    def __init__(self, target: Target, curves: Curves, with_prior: bool = True) -> None:
        super().__init__(target, with_prior)
        self.curves = curves
        #: Amplitudes that count as 0 whatever a point holds, and the columns that then do nothing.
        self._absent: list[int] = []
        self._idle: list[int] = []

    def without(self, amplitudes: list[int], columns: list[int]) -> Self:
        """A copy of the objective that leaves out the lines with these amplitudes and columns."""
        partial = copy(self)
        partial._absent, partial._idle = amplitudes, amplitudes + columns
        return partial

    def values(self, points: Array) -> Array:
        """The parameter values at these points, with the amplitudes of absent lines at 0."""
        values = np.array(self.coordinates.to_values(points))
        values[..., self._absent] = 0.0
        return values

    def cost(self, points: Array) -> Array:
        """The cost of each point, without the absent lines."""
        self.evaluations += len(points)
        return self.cost_from(self.curves.log_likelihood(self.values(points)), points)

    def _jacobian(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The curves (rows, data), their Jacobians (rows, parameters, data), and better steps.

        Each term of a sum is differenced only in its own parameters.
        """
        count, size = points.shape
        steps = self.limit_steps(steps, points)
        ahead, behind = self.coordinates.clip(points + steps), self.coordinates.clip(points - steps)
        eye = np.eye(size, dtype=bool)
        moved = [np.where(eye, end[:, None], points[:, None]) for end in (ahead, behind)]
        stencil = self.values(np.concatenate([points[:, None], *moved], axis=1))
        curve = np.zeros((count, len(self.curves.y)))
        jacobian = np.zeros((count, size, len(self.curves.y)))
        # Squared norms of each term, and of its first and second differences.
        term_norms, first_norms, second_norms = np.zeros((3, count, size))
        for term, amplitude, columns, places in self._term_stencils:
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
                term_norms[:, columns] += np.vecdot(centre, centre)[:, None]
                first_norms[:, columns] += np.vecdot(first, first)
                second_norms[:, columns] += np.vecdot(second, second)
                first *= (factor / (ahead - behind)[:, columns])[:, :, None]
                jacobian[:, columns, term.rows] += first
        jacobian[:, self._idle] = 0.0
        self.evaluations += count * 3
        # Balance rounding error against truncation error, which the second difference shows.
        change = (EPSILON * np.sqrt(term_norms * first_norms) / second_norms) ** (1 / 3)
        is_central = np.abs(ahead + behind - 2 * points) < 1e-3 * steps
        usable = (first_norms > 0) & is_central & ~np.isnan(change)
        change = np.where(usable, change.clip(1 / STEP_CHANGE, STEP_CHANGE), 1.0)
        return curve, jacobian, self.limit_steps(steps * change, points)

    @cached_property
    def _term_stencils(self) -> list[tuple[Term, int | None, Array | slice, Array]]:
        """Each term, its amplitude if it has just one, its other columns and their stencil rows."""
        splits = self.curves.linearity.splits if self.curves.linearity else []
        found = []
        for term, split in zip_longest(self.curves.terms, splits):
            is_scaled = split and len(split.linear) == 1 and not split.has_offset
            amplitude = split.linear[0] if is_scaled else None
            columns = term.columns[term.columns != amplitude]
            pairs = 1 + np.column_stack([columns, columns + self.dimension]).ravel()
            found.append((term, amplitude, as_slice(columns), np.append(0, pairs)))
        return found

    def derivatives(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The gradients, JᵀJ or the like plus the prior's curvature, and the next steps."""
        gradient, hessian, better = in_batches(
            lambda rows: self._gauss_newton(points[rows], steps[rows]),
            np.arange(len(points)),
            self._jacobian_size,
        )
        prior_gradient, curvature = self.prior_derivatives(points)
        gradient += prior_gradient
        np.einsum("bii->bi", hessian)[:] += np.maximum(curvature, 0.0)
        finite = np.isfinite(gradient + better).all(axis=1) & np.isfinite(hessian).all(axis=(1, 2))
        gradient[~finite] = hessian[~finite] = better[~finite] = 0.0
        return gradient, hessian, self.limit_steps(better, points)

    @property
    def _jacobian_size(self) -> int:
        return self.dimension * len(self.curves.y)

    def prior_derivatives(self, points: Array) -> tuple[Array, Array]:
        """The first and second derivatives of the prior's part of the cost, by each coordinate."""
        if not self.with_prior or self.coordinates.flat.all():
            return np.zeros(points.shape), np.zeros(points.shape)
        step, curved = _TUNING.prior_step * self.coordinates.width, ~self.coordinates.flat
        centre = self.coordinates.clip(points, 1.01 * step)
        low, middle, high = (-self.coordinates.log_priors(centre + k * step) for k in (-1, 0, 1))
        gradient = curved * (high - low) / (2 * step)
        gradient[:, self._idle] = 0.0
        return gradient, curved * (high + low - 2 * middle) / step**2

    def _gauss_newton(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The `derivatives` of -ln L alone."""
        raise NotImplementedError

    def _score_noise(
        self, columns: Iterable[int], points: Array, curve: Array, gradient: Array, hessian: Array
    ) -> None:
        """Fill in the gradient and information of these parameters of the noise.

        The information is the sum of products of scores: the derivatives of each datum's ln L.
        """
        if not len(own := np.array([*columns], dtype=int)):
            return
        values = self.values(points)
        is_correlation = np.isin(own, self.curves.correlation_columns)
        steps = _TUNING.noise_step * np.where(
            is_correlation, 1 - abs(values[:, own]), values[:, own]
        )
        moves = steps[:, :, None] * np.eye(self.dimension)[own]
        rows = (values[:, None] + np.array([moves, -moves])).reshape(-1, self.dimension)
        means = np.broadcast_to(curve[:, None], (2, *steps.shape, curve.shape[1]))
        terms = self.curves.per_point("terms", means.reshape(len(rows), -1), rows)
        scores = np.subtract(*terms.reshape(means.shape))
        scores *= (self.coordinates.jacobian(points)[:, own] / (2 * steps))[:, :, None]
        gradient[:, own] = -scores.sum(axis=2)
        hessian[:, own[:, None], own] = scores @ scores.mT


class LeastSquares(CurveObjective):
    """The cost under Gaussian noise, with linear parameters and noise scales profiled out."""

    def __init__(self, target: Target, curves: Curves, with_prior: bool = True) -> None:
        super().__init__(target, curves, with_prior)
        self._conditional = curves.linearity and Conditional(target, curves, curves.linearity)
        self.is_cheap = bool(curves.whiteners)
        if self.is_cheap or len(curves.y) > _TUNING.many_points:
            self.polish_tolerance = _TUNING.loose_tolerance
        if self._conditional:
            self.is_profiled[self._conditional.columns] = True
        #: For the column of each free noise scale, its entries and how many data they stand for.
        self._scales: dict[int, tuple[Array, int]] = {}
        for rows, slot, count in curves.scaled_series:
            if isinstance(slot, str):
                column = target.parameters.columns[slot]
                mask, others = self._scales.get(column, (np.zeros(len(curves.y), dtype=bool), 0))
                mask[rows], self.is_profiled[column] = True, slot not in curves.membership.held
                self._scales[column] = mask, others + count

    def _whitened(self, vectors: Array, values: Array) -> Array:
        """Vectors (rows, ..., data) in units of the noise, as each row of `values` scales it."""
        vectors = self.curves.whiten(vectors)
        self.curves.rescale(vectors, values)
        return vectors

    def profile(self, points: Array) -> tuple[Array, Array]:
        """The points with linear parameters and noise scales at their optima, and their costs."""
        self.evaluations += len(points)
        return in_batches(self._profile, points, (self.is_profiled.sum() + 1) * len(self.curves.y))

    def _profile(self, points: Array) -> tuple[Array, Array]:
        """`profile` of one batch."""
        coordinates, points, values = self.coordinates, points.copy(), self.values(points)
        if linear := self._conditional:
            design, gram, constant, finite = linear.system(values)
            precision = linear.precision * self.with_prior
            matrix, vector = gram[:, :-1, :-1] + np.diag(precision), gram[:, -1, :-1]
            present = np.array([column not in self._absent for column in linear.columns.tolist()])
            bounds = np.where(present, linear.bounds, 0.0)
            solution = _solve_bounded(matrix, vector + precision * linear.mean, *bounds)
            points[:, linear.columns[present]] = solution[:, present]
            misfit = residuals(design, solution)
            constant[~finite] = -np.inf
        else:
            misfit = self.curves.whiten(self.curves.y - self.curves.predict(values))
            constant = self.curves.rescale(misfit, values)
        for column, (rows, count) in self._scales.items():
            if not self.is_profiled[column]:
                continue
            old = values[:, column].copy()
            values[:, column] *= np.sqrt(np.sum(misfit[:, rows] ** 2, axis=1) / count + 1e-200)
            points[:, column] = coordinates.clip(coordinates.from_values(values))[:, column]
            ratio = coordinates.to_values(points)[:, column] / old
            misfit[:, rows] /= ratio[:, None]
            constant -= count * np.log(ratio)
        return points, self.cost_from(constant - 0.5 * np.vecdot(misfit, misfit), points)

    def may_misfit(self, point: Array) -> bool:
        """Whether χ² at this point is over three standard deviations above the number of data."""
        if self._scales:
            return True  # with the noise unknown, nothing shows that a fit is good enough
        values = self.coordinates.to_values(point[None])
        (misfit,) = self._whitened(self.curves.y - self.curves.predict(values), values)
        count = sum(len(each.data) for each in self.curves.series)
        return bool(misfit @ misfit > count + 3 * np.sqrt(2 * count))

    def linearised(self, point: Array) -> tuple[Array, Array, Array]:
        """The whitened residuals and Jacobian (parameters, data), and 1 / each datum's scale.

        They only guide a search, and leave any autocorrelation in.
        """
        curve, jacobian, _ = self._jacobian(point[None], self.first_steps(point[None]))
        weights = np.ones(curve.shape)
        self.curves.divide_by_scales(weights, self.values(point[None]))
        misfit = self.curves.whiten(self.curves.y - curve[0])
        return misfit * weights[0], self.curves.whiten(jacobian[0]) * weights[0], weights[0]

    def _gauss_newton(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        """-Jᵀr and JᵀJ for residuals r, with the exact terms of noise scales, and better steps."""
        values = self.values(points)
        curve, jacobian, better = self._jacobian(points, steps)
        misfit = self._whitened(self.curves.y - curve, values)
        jacobian = self._whitened(jacobian, values)
        gradient, hessian = -(jacobian @ misfit[:, :, None])[:, :, 0], jacobian @ jacobian.mT
        if correlations := self.curves.correlation_columns:
            # The data tell these poorly from the scales, so their cross terms matter.
            self._score_noise([*correlations, *self._scales], points, curve, gradient, hessian)
            return gradient, hessian, better
        for column, (rows, count) in self._scales.items():
            log_derivative = self.coordinates.jacobian(points)[:, column] / values[:, column]
            gradient[:, column] += (count - (misfit[:, rows] ** 2).sum(axis=1)) * log_derivative
            hessian[:, column, column] += 2 * count * log_derivative**2
        return gradient, hessian, better

    def hessian(self, point: Array, steps: Array) -> Array:
        """The cost's Hessian: JᵀJ, which is accurate, plus differences of the small remainder."""
        values = self.coordinates.to_values(point[None])
        curve, jacobian, _ = self._jacobian(point[None], steps[None])
        (jacobian,) = self._whitened(jacobian, values)

        def remainder(points: Array) -> Array:
            moved = self.curves.predict(self.coordinates.to_values(points))
            shift = self._whitened(moved - curve, values)
            return self.cost(points) - 0.5 * np.vecdot(shift, shift)

        information = jacobian @ jacobian.T
        longest = _TUNING.longest_remainder_step / np.sqrt(np.diag(information) + 1e-300)
        steps = np.minimum(_TUNING.remainder_step_ratio * steps, longest)
        # An amplitude's derivative takes no step, so none was adapted, and rounding would rule.
        steps[self.is_profiled] = np.maximum(steps, _TUNING.solved_share * longest)[
            self.is_profiled
        ]
        steps[self.curves.correlation_columns] = _TUNING.noise_step
        scales = list(self._scales)
        steps[scales] = _TUNING.noise_step * (values[0] / self.coordinates.jacobian(point))[scales]
        steps, width = self.limit_steps(steps, point)[None], 4 * len(self.curves.y)
        found = self.differences(lambda p: in_batches(remainder, p, width), point[None], steps)
        return information + found[2][0]


def _solve_bounded(matrices: Array, vectors: Array, lower: Array, upper: Array) -> Array:
    """The a that minimises ½ aᵀMa − vᵀa within bounds, for each of a batch, by an active set."""
    eye, diagonal = np.eye(len(lower)), np.einsum("bii->bi", matrices)
    scale = 1 / np.sqrt(np.where(diagonal > 1e-280, diagonal, 1.0))
    # A ridge on the unit diagonal keeps coinciding lines solvable.
    matrices = matrices * scale[:, :, None] * scale[:, None, :] + 1e-13 * eye
    vectors, low, high = vectors * scale, lower / scale, upper / scale
    unbounded = np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]
    solution = np.minimum(np.maximum(unbounded, low), high)
    rows = np.flatnonzero((held := solution != unbounded).any(axis=1))
    held = held[rows]
    for _ in range(len(lower) + 2):  # each pass only for the rows that are not yet settled
        if not len(rows):
            break
        matrix, vector, least, most = matrices[rows], vectors[rows], low[rows], high[rows]
        right = np.where(held, solution[rows], vector)[:, :, None]
        unbounded = np.linalg.solve(np.where(held[:, :, None], eye, matrix), right)[:, :, 0]
        solution[rows] = found = np.minimum(np.maximum(unbounded, least), most)
        strayed = (found != unbounded) & ~held
        gradient = (matrix @ found[:, :, None])[:, :, 0] - vector
        released = held & np.where(found <= least, gradient < 0, gradient > 0)
        released &= ~strayed.any(axis=1, keepdims=True) & (least < most)
        changed = (strayed | released).any(axis=1)
        rows, held = rows[changed], ((held | strayed) & ~released)[changed]
    return np.where(solution <= low, lower, np.where(solution >= high, upper, solution * scale))


class FisherScoring(CurveObjective):
    """The cost under counts or heavy-tailed noise, minimised by reweighted least squares.

    A step costs one Jacobian, where Newton's would cost k² evaluations for k parameters.
    """

    def _gauss_newton(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The gradient of -ln L, Fisher's information JᵀWJ, and better steps."""
        values = self.values(points)
        curve, jacobian, better = self._jacobian(points, steps)
        weights = self.curves.per_point("weights", curve, values)
        jacobian = self.curves.whiten(jacobian) * weights[:, None]
        misfit = self.curves.whiten(self.curves.y - curve) * weights
        for each in (jacobian, misfit):
            self.curves.decorrelate(each, values)
        gradient, hessian = -(jacobian @ misfit[:, :, None])[:, :, 0], jacobian @ jacobian.mT
        own = np.setdiff1d(np.arange(self.dimension), self.curves.curve_columns)
        self._score_noise(own, points, curve, gradient, hessian)
        return gradient, hessian, better

    def hessian(self, point: Array, steps: Array) -> Array:
        """The cost's Hessian by central differences, with steps set by Fisher's information."""
        information = np.diag(self.derivatives(point[None], steps[None])[1][0])
        steps = self.limit_steps(_TUNING.hessian_step / np.sqrt(information + 1e-300), point)
        return super().hessian(point, steps)


def objective_for(target: Target) -> Objective:
    """The objective that suits a model: least squares, Fisher scoring or finite differences."""
    if not (curves := target.quick_curves):
        return Objective(target)
    return (LeastSquares if curves.gaussian else FisherScoring)(target, curves)


def least_squares_for(target: Target, objective: Objective) -> LeastSquares | None:
    """A least-squares approximation to the objective, or None if the model is not a curve.

    It has the same working coordinates, and modes in about the same places.
    """
    if not target.curves:
        return None
    if isinstance(objective, LeastSquares):
        return objective
    series = []
    for each in target.curves.series:
        data, slots = each.noise.as_gaussian(each.data), {"scale": each.slots.get("scale", 1.0)}
        series.append(replace(each, data=data, noise=Gaussian(), slots=slots))
    curves = target.curves.with_series(tuple(series))
    # Profiling out an amplitude needs its plain value as the coordinate.
    if curves.linearity and not objective.coordinates.plain[curves.linearity.columns].all():
        curves = curves.without("linearity")
    return LeastSquares(target, curves)
