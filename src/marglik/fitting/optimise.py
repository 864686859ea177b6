"""Local minimisers of a cost, within bounds.

`levenberg_marquardt` (Marquardt 1963) descends from a batch of starts at once, in working
coordinates. `lbfgs` (L-BFGS-B: Byrd et al. 1995) descends from one start, needs no Hessian, and
works in the coordinates of whatever function it is given.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from marglik.common.arrays import EPSILON, Array
from marglik.fitting.objective import Objective
from marglik.model.parameters import Parameters


@dataclass(frozen=True)
class _Tuning:
    """The damping and the stopping rules of the minimisers. Costs are in ln posterior."""

    #: Speed: each iteration tries the damping, and this factor less and more, and keeps the best.
    damping_factor: float = 50.0
    #: Speed: where more trials cost nothing, also these multiples of the least damped step.
    step_multiples: tuple[float, ...] = (0.35, 0.7, 1.4, 2.5)
    #: Speed: the damping of a unit diagonal, at a start that may be far from its mode.
    first_damping: float = 1e-2
    #: Speed: a damping that hardly shortens a step. A polish starts with it, being near the mode,
    #: and it scales that of profiled coordinates, which are set afresh after each step.
    slight_damping: float = 1e-4
    #: Correctness: steps in a row without a decrease before giving up. One or two only retune.
    most_stalls: int = 4
    #: Correctness: a polish goes on while ln of a finite-difference step changes by this much.
    unsteady_steps: float = 4
    #: Correctness: the predicted decrease under which one step can be taken to reach the mode.
    nearby: float = 1.0
    #: Speed: how far above the lowest cost a stalling start is dropped.
    behind: float = 0.05
    #: Correctness: in units of the prior's width, a curvature that bounds steps in flat directions.
    least_curvature: float = 1e-2
    #: Correctness: what NIST's certified fits need.
    polish_iterations: int = 300
    #: Speed: gradients for one run of L-BFGS. A funnel has no optimum, and would take any number.
    most_gradients: int = 600
    #: Speed: L-BFGS has converged when two steps lower the cost by less than this.
    lbfgs_tolerance: float = 1e-5
    #: Speed: how many entries of a vector `sign_flips` flips singly.
    most_flipped: int = 8


_TUNING = _Tuning()


@dataclass(frozen=True)
class Iterates:
    """A batch of points in working coordinates, with their costs and finite-difference steps.

    `points` and `steps` have shape (rows, parameters), and `costs` has shape (rows,).
    """

    points: Array
    costs: Array
    steps: Array

    def take(self, rows: Array | slice) -> "Iterates":
        """The batch of these rows alone."""
        return Iterates(self.points[rows], self.costs[rows], self.steps[rows])

    def join(self, other: "Iterates") -> "Iterates":
        """One batch of these rows followed by the other's."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Iterates(*map(np.concatenate, pairs))


def levenberg_marquardt(
    objective: Objective, start: Iterates, tolerance: float, iterations: int, polish: bool = False
) -> Iterates:
    """The point at which damped Newton descent ends, for each start.

    A start stops when the predicted decrease in cost is under `tolerance`, or the actual one has
    been for several steps. With `polish`, no start is cut short for speed.
    """
    points, costs, steps = start.points.copy(), start.costs.copy(), start.steps.copy()
    damping = np.full(len(points), _TUNING.slight_damping if polish else _TUNING.first_damping)
    factors = np.array([1 / _TUNING.damping_factor, 1.0, _TUNING.damping_factor])
    stalls, active = np.zeros(len(points)), np.flatnonzero(np.isfinite(costs))
    for _ in range(iterations):
        if not len(active):
            break
        here, old_steps = points[active], steps[active]
        gradient, hessian, steps[active] = objective.derivatives(here, old_steps)
        dampings = np.outer(damping[active], [*factors, 0.0])
        moves, predicted = _newton_moves(objective, here, gradient, hessian, dampings)
        if not polish and (predicted < tolerance / 10).all() and hessian.any(axis=(1, 2)).all():
            break
        if objective.is_cheap and not polish:
            moves = np.hstack([moves, moves[:, :1] * np.array(_TUNING.step_multiples)[:, None]])
        trials = objective.coordinates.clip(here[:, None] + moves)
        trials, trial_costs = _evaluate_trials(objective, trials, polish)
        each, best = np.arange(len(active)), trial_costs.argmin(axis=1)
        decrease = costs[active] - trial_costs[each, best]
        better = decrease > 0
        points[active[better]] = trials[each, best][better]
        costs[active[better]] = trial_costs[each, best][better]
        chosen = best % len(factors) if polish else np.where(best < len(factors), best, 0)
        # When every trial fails, the next dampings start just below where these ended.
        change = np.where(better, factors[chosen] / 2, 0.8 * _TUNING.damping_factor**2)
        damping[active] = np.clip(damping[active] * change, 1e-14, 1e14)  # the range of rounding
        enough = tolerance + 4 * EPSILON * np.abs(costs[active])
        stalls[active] = np.where(decrease < enough, stalls[active] + 1, 0)
        # Near a mode, a step that did as predicted has left about the square of the discrepancy.
        as_predicted = (decrease - predicted) ** 2 < enough * predicted / 4
        done = (predicted < enough) | ((predicted < _TUNING.nearby) & as_predicted)
        if polish:
            done &= (np.abs(np.log(steps[active] / old_steps)) < _TUNING.unsteady_steps).all(axis=1)
        else:  # a start that creeps, far behind a finished one, will not overtake it
            done |= (stalls[active] > 1) & (costs[active] > costs.min() + _TUNING.behind)
        active = active[~done & (stalls[active] < _TUNING.most_stalls)]
    return Iterates(points, costs, steps)


def _evaluate_trials(objective: Objective, trials: Array, polish: bool) -> tuple[Array, Array]:
    """The trial points (rows, trials, parameters) after profiling, and their costs."""
    flat = trials.reshape(-1, objective.dimension)
    points, costs = objective.profile(flat)
    points, costs = points.reshape(trials.shape), costs.reshape(len(trials), -1)
    if polish and objective.is_profiled.any():
        # Profiling loses digits and ignores the noise scale's prior, so the plain step competes.
        plain = objective.cost(flat).reshape(costs.shape)
        return np.hstack([points, trials]), np.hstack([costs, plain])
    return points, costs


def _newton_moves(
    objective: Objective, points: Array, gradient: Array, hessian: Array, dampings: Array
) -> tuple[Array, Array]:
    """The moves -(H + λ diag H)⁻¹ g for each λ but the last, and the last one's predicted decrease.

    `dampings` has a row of λ for each point, ending in 0. Coordinates that the gradient presses
    against a bound do not move.
    """
    lower, upper = objective.coordinates.lower, objective.coordinates.upper
    free = ~(((points <= lower) & (gradient > 0)) | ((points >= upper) & (gradient < 0)))
    least = _TUNING.least_curvature / objective.coordinates.width**2
    scale = free / np.sqrt(np.einsum("bii->bi", hessian) + least)
    gradient, hessian = gradient * scale, hessian * scale[:, :, None] * scale[:, None, :]
    # The least ridge keeps the undamped system solvable.
    ridge = (
        dampings[:, :, None] * np.where(objective.is_profiled, _TUNING.slight_damping, 1.0) + 1e-13
    )
    systems = hessian[:, None] + ridge[..., None] * np.eye(points.shape[1])
    moves = -np.linalg.solve(systems, gradient[:, None, :, None])[..., 0]
    return moves[:, :-1] * scale[:, None], -0.5 * np.vecdot(moves[:, -1], gradient)


def profiled(objective: Objective, points: Array) -> Iterates:
    """Starts at these points, with the linear parameters and noise scales profiled out."""
    points, costs = objective.profile(points) if len(points) else (points, np.empty(0))
    return Iterates(points, costs, objective.first_steps(points))


def polish(objective: Objective, start: Iterates) -> Iterates:
    """The modes that these starts are already near, to full precision."""
    tolerance = objective.polish_tolerance
    return levenberg_marquardt(objective, start, tolerance, _TUNING.polish_iterations, polish=True)


#: A function from one point to its cost and the cost's gradient.
CostAndGradient = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class LocalOptimum:
    """Where a run of L-BFGS ended, in the coordinates of its cost function."""

    point: Array
    cost: float
    #: False if it ran out of calls, or the cost at its start was not finite.
    converged: bool


def lbfgs(
    cost: CostAndGradient,
    start: Array,
    scale: Array,
    bounds: tuple[Array, Array] | None = None,
    is_known: Callable[[Array], bool] | None = None,
    most_calls: int = _TUNING.most_gradients,
) -> LocalOptimum:
    """The local minimum of `cost` that L-BFGS-B reaches from one start.

    `scale` is about the first step in each coordinate, and `bounds` holds the lower and the upper
    ones. The run stops early at a point for which `is_known` is true.
    """
    from scipy.optimize import Bounds, minimize

    first = cost(start)
    if not np.isfinite(first[0]):
        return LocalOptimum(start, np.inf, False)
    history = [first[0]]

    def compressed(steps: Array) -> tuple[float, Array]:
        """The rise in cost since the start, or ln(1 + rise) if positive, and its gradient."""
        # A line search cannot come back from 1e100.
        value, gradient = cost(start + scale * steps) if steps.any() else first
        rise = value - first[0]
        if not (np.isfinite(rise) and np.isfinite(gradient).all()):
            return 1e3, np.zeros(len(start))  # above the logarithm of any finite number
        gradient = gradient * scale
        return (rise, gradient) if rise <= 0 else (np.log1p(rise), gradient / (1 + rise))

    def stop_early(intermediate_result: Any) -> None:
        history.append(first[0] + intermediate_result.fun)
        is_level = len(history) > 2 and history[-3] - history[-1] < _TUNING.lbfgs_tolerance
        if is_level or (is_known and is_known(start + scale * intermediate_result.x)):
            raise StopIteration

    end = minimize(
        compressed,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds and Bounds(*((each - start) / scale for each in bounds)),
        callback=stop_early,
        options={"maxfun": most_calls, "ftol": 1e-14, "gtol": 1e-6, "maxls": 40},
    )
    return LocalOptimum(start + scale * end.x, first[0] + float(end.fun), end.nfev < most_calls)


def sign_flips(point: Array, parameters: Parameters) -> Array:
    """Copies of a point, as rows, with the sign changed of one entry, one variable or two.

    They are starts from which to find the modes that a symmetry of signs makes.
    """
    variables = [parameters.indices([name]) for name in parameters.priors]
    few = variables[: 2 * _TUNING.most_flipped]
    flips: list[Any] = [at for each in variables for at in each[: _TUNING.most_flipped]]
    flips += [each for each in variables if len(each) > 1]
    flips += [np.r_[first, second] for at, first in enumerate(few) for second in few[:at]]
    rows = np.tile(point, (len(flips), 1))
    for row, columns in zip(rows, flips, strict=True):
        row[columns] *= -1
    return rows
