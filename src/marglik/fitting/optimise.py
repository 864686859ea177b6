"""Damped Newton (Levenberg-Marquardt) descent from many starts at once, within bounds.

Climbing to a mode by L-BFGS, and where to start so that a few climbs find most of them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import EPSILON, Array
from marglik.fitting.objective import Objective
from marglik.model.parameters import Parameters

# Speed: each iteration tries these multiples of the damping in one batch and keeps the best.
_LADDER = np.array([0.02, 1.0, 50.0])
# Speed: where more trials cost nothing, also these multiples of the boldest move.
_STRETCHES = np.array([[0.35], [0.7], [1.4], [2.5]])
# Speed: a polish starts near the mode, where a Newton step needs little damping.
_FIRST_DAMPING, _FIRST_POLISH_DAMPING = 1e-2, 1e-4
# Speed: when every rung fails, the next ladder starts about where this one ended.
_AFTER_FAILURE = 2e3
_LEAST_DAMPING, _MOST_DAMPING = 1e-14, 1e14
# Speed: solved coordinates are set afresh after each step, so damping them only slows the rest.
_SOLVED_DAMPING = 1e-4
# Correctness: steps in a row without gain before giving up. One or two only retune the damping.
_MOST_STALLS = 4
# Correctness: derivatives are not trusted while their steps still change by more than e⁴.
_LARGEST_STEP_CHANGE = 4
# Correctness: in ln posterior, how near its mode a start must be for one step to reach it.
_NEARBY = 1.0
# Speed: in ln posterior, how far behind the best a stalling start is dropped.
_BEHIND = 0.05
# Correctness: in units of the prior's width, a curvature that bounds moves in flat directions.
_LEAST_CURVATURE = 1e-2
# Correctness: added to a unit diagonal, so that the undamped system is solvable.
_RIDGE = 1e-13
# Correctness: what NIST's certified fits need, in ln posterior and in iterations.
_FULL_PRECISION, _POLISH_ITERATIONS = 1e-13, 300


@dataclass(frozen=True)
class Iterates:
    """Where each start ended, with the finite-difference steps that suit the place."""

    points: Array
    costs: Array
    steps: Array

    def take(self, rows: Array | slice) -> "Iterates":
        return Iterates(self.points[rows], self.costs[rows], self.steps[rows])

    def join(self, other: "Iterates") -> "Iterates":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Iterates(*(np.concatenate(pair) for pair in pairs))


def levenberg_marquardt(
    objective: Objective, start: Iterates, tolerance: float, iterations: int, polish: bool = False
) -> Iterates:
    """Go down until a step promises less than `tolerance`, or several in a row gain less."""
    points, costs, steps = start.points.copy(), start.costs.copy(), start.steps.copy()
    damping = np.full(len(points), _FIRST_POLISH_DAMPING if polish else _FIRST_DAMPING)
    stalls = np.zeros(len(points))
    active = np.flatnonzero(np.isfinite(costs))
    for _ in range(iterations):
        if not len(active):
            break
        here, old_steps = points[active], steps[active]
        gradient, hessian, steps[active] = objective.derivatives(here, old_steps)
        moves, promise = _newton_moves(objective, here, gradient, hessian, damping[active])
        if not polish and (promise < tolerance / 10).all() and hessian.any(axis=(1, 2)).all():
            break
        if objective.is_cheap and not polish:
            moves = np.hstack([moves, moves[:, :1] * _STRETCHES])
        trials = objective.coordinates.clip(here[:, None] + moves)
        trials, trial_costs = _try(objective, trials, polish)
        each, best = np.arange(len(active)), trial_costs.argmin(axis=1)
        gain = costs[active] - trial_costs[each, best]
        better = gain > 0
        points[active[better]] = trials[each, best][better]
        costs[active[better]] = trial_costs[each, best][better]
        rungs = best % len(_LADDER) if polish else np.where(best < len(_LADDER), best, 0)
        change = np.where(better, _LADDER[rungs] / 2, _AFTER_FAILURE)
        damping[active] = np.clip(damping[active] * change, _LEAST_DAMPING, _MOST_DAMPING)
        enough = tolerance + 4 * EPSILON * np.abs(costs[active])
        stalls[active] = np.where(gain < enough, stalls[active] + 1, 0)
        steady = (np.abs(np.log(steps[active] / old_steps)) < _LARGEST_STEP_CHANGE).all(axis=1)
        trusted = steady if polish else True
        # A step that gained what it promised has left about the square of their difference.
        landed = (promise < _NEARBY) & ((gain - promise) ** 2 < enough * promise / 4)
        arrived = (promise < enough) | landed
        active = active[~(arrived & trusted) & (stalls[active] < _MOST_STALLS)]
        if not polish:  # a start that creeps, far behind a finished one, will not overtake it
            creeping = (stalls[active] > 1) & (costs[active] > costs.min() + _BEHIND)
            active = active[~creeping]
    return Iterates(points, costs, steps)


def _try(objective: Objective, trials: Array, polish: bool) -> tuple[Array, Array]:
    shape = trials.shape
    flat = trials.reshape(-1, shape[2])
    profiled, costs = objective.profile(flat)
    profiled, costs = profiled.reshape(shape), costs.reshape(shape[:2])
    if polish and objective.solved.any():
        # Solving loses digits and ignores the noise scale's prior, so the plain step competes.
        plain = objective.cost(flat).reshape(shape[:2])
        return np.hstack([profiled, trials]), np.hstack([costs, plain])
    return profiled, costs


def _newton_moves(
    objective: Objective, points: Array, gradient: Array, hessian: Array, damping: Array
) -> tuple[Array, Array]:
    """A move for each rung of the ladder, and the gain that an undamped one promises."""
    frame = objective.coordinates
    free = ~(
        ((points <= frame.lower) & (gradient > 0)) | ((points >= frame.upper) & (gradient < 0))
    )
    scale = free / np.sqrt(np.einsum("bii->bi", hessian) + _LEAST_CURVATURE / frame.width**2)
    gradient = gradient * scale
    hessian = hessian * scale[:, :, None] * scale[:, None, :]
    rungs = np.outer(damping, [*_LADDER, 0.0])
    ridge = rungs[:, :, None] * np.where(objective.solved, _SOLVED_DAMPING, 1.0) + _RIDGE
    systems = hessian[:, None] + ridge[..., None] * np.eye(points.shape[1])
    moves = -np.linalg.solve(systems, gradient[:, None, :, None])[..., 0]
    promise = -0.5 * np.vecdot(moves[:, -1], gradient)
    return moves[:, :-1] * scale[:, None], promise


def profiled(objective: Objective, points: Array) -> Iterates:
    """Starts at these points, with whatever can be solved for at its optimum."""
    points, costs = objective.profile(points) if len(points) else (points, np.empty(0))
    return Iterates(points, costs, objective.first_steps(points))


def polish(objective: Objective, start: Iterates) -> Iterates:
    """Take a mode to full precision."""
    return levenberg_marquardt(
        objective, start, max(_FULL_PRECISION, objective.noise), _POLISH_ITERATIONS, polish=True
    )


#: A cost at one point, and its gradient.
CostAndGradient = Callable[[Array], tuple[float, Array]]

# Speed: gradients for one climb. A funnel has no top, and would take any number.
_MOST_CALLS = 600
# Speed: in ln posterior, the gain of a step below which a climb has arrived.
_ARRIVED = 1e-5
# Correctness: in ln posterior, how high a cost of infinity is shown to be, after its logarithm.
_WALL = 1e3
# Speed: of a vector, the entries whose sign is tried by itself.
_MOST_FLIPPED = 8


@dataclass(frozen=True)
class LocalOptimum:
    point: Array
    cost: float
    #: False if the climb ran out of calls.
    arrived: bool


def lbfgs(
    cost: CostAndGradient,
    start: Array,
    scale: Array,
    bounds: tuple[Array, Array] | None = None,
    is_known: Callable[[Array], bool] | None = None,
    most_calls: int = _MOST_CALLS,
) -> LocalOptimum:
    """`scale` is about the first step. It stops early at a point that `is_known`."""
    from scipy.optimize import Bounds, minimize

    first = cost(start)
    if not np.isfinite(first[0]):
        return LocalOptimum(start, np.inf, False)
    reached = [first[0]]

    def tamed(steps: Array) -> tuple[float, Array]:
        """Above the start, the logarithm: a line search cannot come back from 1e100."""
        value, slope = cost(start + scale * steps) if steps.any() else first
        rise = value - first[0]
        if not (np.isfinite(rise) and np.isfinite(slope).all()):
            return _WALL, np.zeros(len(start))
        return (rise, slope * scale) if rise <= 0 else (np.log1p(rise), slope * scale / (1 + rise))

    def watch(intermediate_result: object) -> None:
        steps, rise = intermediate_result.x, intermediate_result.fun  # type: ignore[attr-defined]
        reached.append(first[0] + rise)
        is_level = len(reached) > 2 and reached[-3] - reached[-1] < _ARRIVED
        if is_level or (is_known and is_known(start + scale * steps)):
            raise StopIteration

    limits = bounds and Bounds(*((each - start) / scale for each in bounds))
    options = {"maxfun": most_calls, "ftol": 1e-14, "gtol": 1e-6, "maxls": 40}
    end = minimize(
        tamed,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=limits,
        callback=watch,
        options=options,
    )
    return LocalOptimum(start + scale * end.x, first[0] + float(end.fun), end.nfev < most_calls)


def mirrored(point: Array, parameters: Parameters) -> Array:
    """The point with the sign changed of a variable, of two, or of one entry."""
    variables = [parameters.indices([name]) for name in parameters.priors]
    singles = [[at] for each in variables for at in each[:_MOST_FLIPPED]]
    few = variables[: 2 * _MOST_FLIPPED]
    pairs = [np.r_[first, second] for at, first in enumerate(few) for second in few[:at]]
    wholes = [each for each in variables if len(each) > 1]
    rows = np.tile(point, (len(singles) + len(pairs) + len(wholes), 1))
    for row, columns in zip(rows, [*singles, *wholes, *pairs], strict=True):
        row[columns] *= -1
    return rows
