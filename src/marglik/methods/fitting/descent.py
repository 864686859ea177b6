"""Damped Newton (Levenberg-Marquardt) descent from many starts at once, within bounds."""

from dataclasses import dataclass

import numpy as np

from marglik.methods.fitting.objective import Objective
from marglik.model.arrays import EPSILON, Array

# Each iteration tries these multiples of the damping in one batch and keeps the best.
_LADDER = np.array([0.02, 1.0, 50.0])


@dataclass(frozen=True)
class Descent:
    """Where each start ended, with the finite-difference steps that suit the place."""

    points: Array
    costs: Array
    steps: Array

    def take(self, rows: Array) -> "Descent":
        return Descent(self.points[rows], self.costs[rows], self.steps[rows])

    def join(self, other: "Descent") -> "Descent":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Descent(*(np.concatenate(pair) for pair in pairs))


def descend(
    objective: Objective, start: Descent, tolerance: float, iterations: int, polish: bool = False
) -> Descent:
    """Go down until a step promises less than `tolerance`, or several in a row gain less."""
    points, costs, steps = start.points.copy(), start.costs.copy(), start.steps.copy()
    damping = np.full(len(points), 1e-4 if polish else 1e-2)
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
        trials = objective.coordinates.clip(here[:, None] + moves)
        trials, trial_costs = _try(objective, trials, polish)
        each, best = np.arange(len(active)), trial_costs.argmin(axis=1)
        gain = costs[active] - trial_costs[each, best]
        better = gain > 0
        points[active[better]] = trials[each, best][better]
        costs[active[better]] = trial_costs[each, best][better]
        change = np.where(better, _LADDER[best % len(_LADDER)] / 2, 2e3)
        damping[active] = np.clip(damping[active] * change, 1e-14, 1e14)
        enough = tolerance + 4 * EPSILON * np.abs(costs[active])
        stalls[active] = np.where(gain < enough, stalls[active] + 1, 0)
        trusted = (np.abs(np.log(steps[active] / old_steps)) < 4).all(axis=1) | (not polish)
        active = active[~((promise < enough) & trusted) & (stalls[active] < 4)]
        if not polish:  # a start that creeps, far behind a finished one, will not overtake it
            creeping = (stalls[active] > 1) & (costs[active] > costs.min() + 0.05)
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
    scale = free / np.sqrt(np.einsum("bii->bi", hessian) + 1e-2 / frame.width**2)
    gradient = gradient * scale
    hessian = hessian * scale[:, :, None] * scale[:, None, :]
    rungs = np.outer(damping, [*_LADDER, 0.0])
    ridge = rungs[:, :, None] * np.where(objective.solved, 1e-4, 1.0) + 1e-13
    systems = hessian[:, None] + ridge[..., None] * np.eye(points.shape[1])
    moves = -np.linalg.solve(systems, gradient[:, None, :, None])[..., 0]
    promise = -0.5 * np.vecdot(moves[:, -1], gradient)
    return moves[:, :-1] * scale[:, None], promise
