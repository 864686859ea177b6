"""The posterior's modes in working coordinates, and telling new ones from those already known.

A mode's mass is Laplace's approximation to its share of the evidence (Tierney and Kadane 1986).
"""

from dataclasses import dataclass, replace

import numpy as np

from marglik.common.arrays import Array, log_sum_exp
from marglik.fitting.hessian import LaplaceGaussian, laplace_gaussian
from marglik.fitting.objective import Objective
from marglik.fitting.optimise import Iterates, polish, profiled
from marglik.spaces.ordering import Ordering

#: Speed: the most modes that a search keeps.
MOST_MODES = 64
# Correctness: a mode this far below the best, in ln of both height and mass, is not worth keeping.
_NEGLIGIBLE = 15.0
# Speed: ends that are further below in height, which may yet be broad and heavy, tried in one call.
_MOST_LOW_ENDS = 3
# Correctness: without a Jacobian, steps follow the curvature. Ends whose steps differ by this
# factor throughout are different modes however close they are, as a spike on a slab is.
_OTHER_WIDTH = 3.0


@dataclass(frozen=True, eq=False)
class Mode:
    """A local maximum of the posterior in working coordinates, with the Gaussian about it."""

    point: Array
    cost: float
    #: The finite-difference steps that suit this point.
    steps: Array
    #: For curves JᵀJ, or Fisher's information, plus the prior's curvature; else the Hessian.
    information: Array
    gaussian: LaplaceGaussian

    @property
    def log_mass(self) -> float:
        """ln of the integral of likelihood × prior about this mode, by Laplace's approximation."""
        return self.gaussian.log_volume - self.cost

    @property
    def errors(self) -> Array:
        """The Gaussian's standard deviation in each working coordinate."""
        return np.sqrt(np.diag(self.gaussian.covariance))

    def reordered(self, columns: Array) -> "Mode":
        """The same mode with its coordinates permuted by `columns`, as when lines swap labels."""
        both, old = np.ix_(columns, columns), self.gaussian
        undetermined = np.flatnonzero((columns[:, None] == old.undetermined).any(axis=1))
        gaussian = replace(old, covariance=old.covariance[both], undetermined=undetermined)
        point, steps = self.point[columns], self.steps[columns]
        return Mode(point, self.cost, steps, self.information[both], gaussian)


def greatest_widths(objective: Objective) -> Array:
    """The greatest width that a mode can have in each working coordinate: the prior's range."""
    span = objective.coordinates.upper - objective.coordinates.lower
    # A hundred widths of an unbounded prior are in effect no limit, but keep the volume finite.
    return np.where(np.isfinite(span), span, 100 * objective.coordinates.width)


def log_total_mass(modes: list[Mode]) -> float:
    """ln of the sum of the modes' masses, which is -inf if there are none."""
    return float(log_sum_exp(np.array([-np.inf, *(mode.log_mass for mode in modes)])))


def heavy(modes: list[Mode]) -> list[Mode]:
    """The highest mode, and each other that holds about a thousandth of the mass or more."""
    least = log_total_mass(modes) + np.log(1e-3)
    return [modes[0], *(mode for mode in modes[1:] if mode.log_mass > least)]


def ordering_around(objective: Objective, mode: Mode) -> Ordering:
    """The ordering that labels indistinguishable lines as they are labelled in this mode."""
    return Ordering.around(objective.target.groups, objective.is_profiled, mode.point, mode.errors)


def in_order(modes: list[Mode], ordering: Ordering) -> list[Mode]:
    """The modes, each with its indistinguishable lines relabelled by `ordering`."""
    if not modes or not ordering.rules:
        return modes
    every = ordering.columns(np.array([mode.point for mode in modes]))
    return [mode.reordered(columns) for mode, columns in zip(modes, every, strict=True)]


def distinct(objective: Objective, ends: Iterates, known: list[Mode]) -> list[Mode]:
    """The distinct modes among the end points of descents and those `known`, the highest first.

    All have their lines labelled as the highest has. Negligible ones are left out.
    """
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
    low_ends = 0
    for point, cost, step, mode in sorted(waiting, key=lambda each: each[1]):
        if any(_belongs_to(objective, each, point, cost, step) for each in modes):
            continue
        is_low = cost > known[0].cost + _NEGLIGIBLE
        low_ends += is_low and not mode
        if mode or low_ends <= _MOST_LOW_ENDS:
            mode = mode or _mode_at(objective, point, cost, step)
            if not is_low or mode.log_mass > log_total_mass(modes) - _NEGLIGIBLE:
                modes.append(mode)
    lightest = sorted(modes[1:], key=lambda mode: -mode.log_mass)[MOST_MODES - 1 :]
    return [mode for mode in modes if mode not in lightest]


def true_modes(objective: Objective, modes: list[Mode], more: Array | None = None) -> list[Mode]:
    """The distinct optima that these modes, and any more points, descend to at full precision.

    A search stops its descents early, so in a long curved valley it leaves several for one optimum.
    """
    points = np.vstack([[mode.point for mode in modes], *([] if more is None else [more])])
    return distinct(objective, polish(objective, profiled(objective, points)), [])


def _belongs_to(objective: Objective, mode: Mode, point: Array, cost: float, steps: Array) -> bool:
    """Whether a lower point is close to a mode, or no higher than the mode's own flank."""
    offset, drop = point - mode.point, cost - mode.cost
    if drop > 1 and not objective.has_jacobian and (steps > _OTHER_WIDTH * mode.steps).all():
        # It is a broader mode if within a standard deviation of an optimum: a descent may also
        # stall at an inflection.
        (gradient,), (hessian,), _ = objective.derivatives(point[None], steps[None])
        if (gradient**2 <= np.diag(hessian)).all():
            return False
    distance = (
        offset @ mode.information @ offset + ((offset / greatest_widths(objective)) ** 2).sum()
    )
    return bool(distance <= 1 + 4 * drop)


def _mode_at(objective: Objective, point: Array, cost: float, steps: Array) -> Mode:
    """The `Mode` at a local optimum, for the price of one call for derivatives."""
    information = np.zeros((0, 0))
    if objective.dimension:
        _, (information,), (steps,) = objective.derivatives(point[None], steps[None])
    gaussian = laplace_gaussian(information, greatest_widths(objective))
    return Mode(point, float(cost), steps, information, gaussian)
