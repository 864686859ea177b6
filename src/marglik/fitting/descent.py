"""Damped Newton (Levenberg-Marquardt) descent from many starts at once, within bounds."""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import EPSILON, Array
from marglik.fitting.objective import Objective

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
class Descent:
    """Where each start ended, with the finite-difference steps that suit the place."""

    points: Array
    costs: Array
    steps: Array

    def take(self, rows: Array | slice) -> "Descent":
        return Descent(self.points[rows], self.costs[rows], self.steps[rows])

    def join(self, other: "Descent") -> "Descent":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Descent(*(np.concatenate(pair) for pair in pairs))


def descend(
    objective: Objective, start: Descent, tolerance: float, iterations: int, polish: bool = False
) -> Descent:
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
    return Descent(points, costs, steps)


def _try(objective: Objective, trials: Array, polish: bool) -> tuple[Array, Array]:
    shape = trials.shape
    flat = trials.reshape(-1, shape[2])
    settled, costs = objective.settle(flat)
    settled, costs = settled.reshape(shape), costs.reshape(shape[:2])
    if polish and objective.solved.any():
        # Solving loses digits and ignores the noise scale's prior, so the plain step competes.
        plain = objective.cost(flat).reshape(shape[:2])
        return np.hstack([settled, trials]), np.hstack([costs, plain])
    return settled, costs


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


def settled(objective: Objective, points: Array) -> Descent:
    """Starts at these points, with whatever can be solved for at its optimum."""
    points, costs = objective.settle(points) if len(points) else (points, np.empty(0))
    return Descent(points, costs, objective.first_steps(points))


def polish(objective: Objective, start: Descent) -> Descent:
    """Take a mode to full precision."""
    return descend(
        objective, start, max(_FULL_PRECISION, objective.noise), _POLISH_ITERATIONS, polish=True
    )
