"""Modes, and telling new ones from those already known."""

from dataclasses import dataclass, replace

import numpy as np

from marglik.common.arrays import Array, log_sum_exp
from marglik.fitting.hessian import LaplaceGaussian, curvature
from marglik.fitting.objective import Objective
from marglik.fitting.optimise import Iterates
from marglik.spaces.ordering import Ordering

MOST_MODES = 64
# Correctness: a mode this far below the best, in ln of both height and mass, is not worth keeping.
_NEGLIGIBLE = 15.0
# Speed: ends that are further below in height, which may yet be broad and heavy, tried in one call.
_MOST_LOW_ENDS = 3
# Correctness: without a Jacobian, steps follow the curvature. Ends whose steps differ by this
# factor throughout are different modes however close they are, as a spike on a slab is.
_OTHER_WIDTH = 3.0
# An unbounded prior confines a mode to this many of its widths, which in effect is no limit.
_UNBOUNDED = 100


@dataclass(frozen=True, eq=False)
class Mode:
    """A local maximum of the posterior, in working coordinates."""

    point: Array
    cost: float
    steps: Array
    #: For curves JᵀJ, or Fisher's information, plus the prior's curvature; else the Hessian.
    information: Array
    gaussian: LaplaceGaussian

    @property
    def log_mass(self) -> float:
        return self.gaussian.log_volume - self.cost

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.gaussian.covariance))

    def reordered(self, columns: Array) -> "Mode":
        """The same mode with its lines labelled otherwise."""
        both, old = np.ix_(columns, columns), self.gaussian
        undetermined = np.flatnonzero((columns[:, None] == old.undetermined).any(axis=1))
        gaussian = replace(old, covariance=old.covariance[both], undetermined=undetermined)
        return Mode(
            self.point[columns], self.cost, self.steps[columns], self.information[both], gaussian
        )


def confinement(objective: Objective) -> Array:
    """How wide a mode can be."""
    frame = objective.coordinates
    return np.where(frame.bounded, frame.upper - frame.lower, _UNBOUNDED * frame.width)


def log_total(modes: list[Mode]) -> float:
    return float(log_sum_exp(np.array([-np.inf, *(mode.log_mass for mode in modes)])))


def ordering_around(objective: Objective, mode: Mode) -> Ordering:
    return Ordering.around(objective.target.groups, objective.solved, mode.point, mode.errors)


def in_order(modes: list[Mode], ordering: Ordering) -> list[Mode]:
    if not modes or not ordering.rules:
        return modes
    every = ordering.columns(np.array([mode.point for mode in modes]))
    return [mode.reordered(columns) for mode, columns in zip(modes, every, strict=True)]


def distinct(objective: Objective, ends: Iterates, known: list[Mode]) -> list[Mode]:
    """The modes among new end points and those known: the highest first, and labelled as it is."""
    ends = ends.take(np.argsort(ends.costs, kind="stable")[: np.isfinite(ends.costs).sum()])
    if len(ends.costs) and (not known or ends.costs[0] < known[0].cost):
        known = [_mode_at(objective, ends.points[0], ends.costs[0], ends.steps[0]), *known]
        known, ends = in_order(known, ordering_around(objective, known[0])), ends.take(np.s_[1:])
    if not known:
        return []
    columns = ordering_around(objective, known[0]).columns(ends.points)
    points, steps = (np.take_along_axis(each, columns, 1) for each in (ends.points, ends.steps))
    waiting: list[tuple[Array, float, Array, Mode | None]] = [
        *((mode.point, mode.cost, mode.steps, mode) for mode in known),
        *((*end, None) for end in zip(points, ends.costs.tolist(), steps, strict=True)),
    ]
    modes: list[Mode] = []
    low_ends, width = 0, confinement(objective)
    for point, cost, step, mode in sorted(waiting, key=lambda each: each[1]):
        if any(_holds(objective, each, point, cost, step, width) for each in modes):
            continue
        is_low = cost > known[0].cost + _NEGLIGIBLE
        low_ends += is_low and not mode
        if mode or low_ends <= _MOST_LOW_ENDS:
            mode = mode or _mode_at(objective, point, cost, step)
            if not is_low or mode.log_mass > log_total(modes) - _NEGLIGIBLE:
                modes.append(mode)
    lightest = sorted(modes[1:], key=lambda mode: -mode.log_mass)[MOST_MODES - 1 :]
    return [mode for mode in modes if mode not in lightest]


def _holds(
    objective: Objective, mode: Mode, point: Array, cost: float, steps: Array, width: Array
) -> bool:
    """Whether a lower point is close to a mode, or no higher than its own flank."""
    offset, drop = point - mode.point, cost - mode.cost
    is_broader = not objective.has_jacobian and (steps > _OTHER_WIDTH * mode.steps).all()
    if drop > 1 and is_broader and _is_level(objective, point, steps):
        return False
    return bool(offset @ mode.information @ offset + ((offset / width) ** 2).sum() <= 1 + 4 * drop)


def _is_level(objective: Objective, point: Array, steps: Array) -> bool:
    """Whether a top is within a standard deviation. A descent may also stall at an inflection."""
    (gradient,), (hessian,), _ = objective.derivatives(point[None], steps[None])
    return bool((gradient**2 <= np.diag(hessian)).all())


def _mode_at(objective: Objective, point: Array, cost: float, steps: Array) -> Mode:
    information = np.zeros((0, 0))
    if objective.dimension:
        _, (information,), (steps,) = objective.derivatives(point[None], steps[None])
    gaussian = curvature(information, confinement(objective))
    return Mode(point, float(cost), steps, information, gaussian)
