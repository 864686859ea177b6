"""The sequential search: one local optimisation after another, in working coordinates.

It serves where a whole scan would cost too much. A large model starts from opposite points across
its prior; within a small budget, the starts are the best points of a short scan.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from marglik.common import tally
from marglik.common.arrays import Array, even_probits
from marglik.common.errors import MarglikError
from marglik.common.remarks import Reason
from marglik.fitting.curve_objectives import objective_for
from marglik.fitting.gradient_objective import GradientObjective
from marglik.fitting.modes import Mode, distinct, heavy
from marglik.fitting.objective import Objective
from marglik.fitting.optimise import lbfgs, levenberg_marquardt, profiled, sign_flips
from marglik.fitting.search.result import (
    NOWHERE,
    SAME_COST,
    Search,
    labelled,
    too_many_modes,
)
from marglik.fitting.search.starts import best_points, even_scan, hinted
from marglik.model.targets.target import Target


@dataclass(frozen=True)
class _Tuning:
    #: Speed: the work of one gradient, times the starts that check the first (about 0.05 s).
    checking_work: float = 8e5
    #: Correctness: those starts at most, and at least 2. Each heavy mode earns half as many more.
    checks: int = 12
    #: Speed: the starts after which modes that are still turning up make the result suspect.
    most_starts: int = 40
    #: Speed: a start that is this many times further below the mode than the first is moved in.
    wildest: float = 100.0
    #: Speed: the share of the calls for the short scan, and its most points.
    scan_share: float = 0.1
    most_points: int = 2000
    #: Speed: the share of the calls until two starts agree; after that, half of it.
    share_until_agreed: float = 0.65
    #: Correctness: in ln posterior, how near Newton's method takes a mode.
    tolerance: float = 1e-4


_TUNING = _Tuning()


def multi_start(target: Target) -> Search:
    """Return the modes that L-BFGS reaches from the prior's centre, the hints and a few others."""
    has_gradient = target.gradient or target.function
    search = _Sequence(GradientObjective(target) if has_gradient else Objective(target))
    objective, size = search.objective, len(target.parameters)
    coordinates = objective.coordinates
    # Just off the centre, which is often a saddle between mirror images.
    offset = 0.01 * search.reach * even_probits(1, size, _TUNING.most_starts)[0]
    search.follow(first := coordinates.clip(search.centre + offset))
    cost = objective.cost(first[None])[0]
    worst = cost + _TUNING.wildest * (size + cost - search.lowest_cost) if search.modes else np.inf
    for row in target.hint_rows:
        given = coordinates.clip(coordinates.from_values(row))
        search.follow(np.where(np.isfinite(given), given, search.best_point(first)))
    work = target.gradient.work if target.gradient else target.work * size
    checks = int(np.clip(_TUNING.checking_work / work, 2, _TUNING.checks))
    reasons: tuple[Reason, ...] = ()
    for index in range(_TUNING.most_starts):
        if search.modes and index >= checks + _TUNING.checks // 2 * (len(heavy(search.modes)) - 1):
            break
        search.follow(_across_the_prior(search, index, worst))
    else:
        reasons = (too_many_modes(len(search.modes)),)
    return search.result(len(search.ends), reasons)


def short_scan(target: Target, calls: float) -> Search:
    """Return the modes reached from the hints and the best points of a scan, within these calls."""
    search = _Sequence(objective := objective_for(target))
    scanned = int(np.clip(_TUNING.scan_share * calls, 1, _TUNING.most_points))
    is_finished = False
    with tally.counting() as spent, suppress(tally.OutOfCalls):
        starts = best_points(
            profiled(objective, even_scan(objective, scanned, 0, 0)), _TUNING.checks
        )
        for row in target.hint_rows:
            starts = hinted(objective, row, [], scanned // 4).take(np.s_[:2]).join(starts)
        for index, start in enumerate(starts.points):
            is_due = search.reached < 2 or index < 2 * len(target.hints)
            share = _TUNING.share_until_agreed / (1 if is_due else 2)
            with tally.counting(share * calls - spent.calls):
                search.follow(start)
        is_finished = True
    if not (is_finished or search.modes):
        raise tally.OutOfCalls
    # If most starts ended elsewhere, the scan may have missed the best basin.
    is_rough = 2 * search.reached < len(search.ends)
    reasons: tuple[Reason, ...] = ()
    if search.modes and (is_rough or _has_narrow_feature(objective, search.modes[0])):
        cause = "The budget cut the search short on a rough likelihood, so a higher mode may exist."
        reasons = (Reason("modes", cause, "Raise the budget."),)
    return search.result(scanned, reasons)


class _Sequence:
    """The modes found so far, and the cost at which each optimisation ended."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        coordinates, origin = objective.coordinates, objective.target.origin
        median = coordinates.from_probits(np.zeros((1, objective.dimension)))[0]
        #: The middle of the prior, and how far each coordinate can go from there.
        self.centre = origin.start if origin else median
        self.reach = origin.reach if origin else coordinates.width / 2
        self.modes: list[Mode] = []
        self.ends: list[float] = []

    @property
    def lowest_cost(self) -> float:
        return self.modes[0].cost if self.modes else np.inf

    @property
    def reached(self) -> int:
        """How many optimisations ended as high as the highest mode."""
        return sum(cost < self.lowest_cost + SAME_COST for cost in self.ends)

    def best_point(self, otherwise: Array) -> Array:
        return self.modes[0].point if self.modes else otherwise

    def result(self, tried: int, reasons: tuple[Reason, ...]) -> Search:
        if not self.modes:
            raise MarglikError(NOWHERE.format(tried))
        modes = labelled(self.objective, self.modes)
        return Search(self.objective, modes, self.reached > 1, reasons)

    def follow(self, start: Array) -> None:
        """Optimise from one start, and keep its mode if that is new."""
        objective, coordinates, scale = self.objective, self.objective.coordinates, self.reach
        if objective.has_jacobian:  # Gauss-Newton steps are as cheap as gradients
            return self._add(start, iterations=60)
        if self.modes:  # the shape of the highest mode, at the size of the prior
            widths = 1 / np.sqrt(np.diag(self.modes[0].information) + 1 / scale**2)
            scale = widths * np.min(scale / widths)
        bounds = coordinates.lower, coordinates.upper
        end = lbfgs(objective.cost_and_gradient, start, scale, bounds, self._is_known)
        known = self._mode_around(end.point)
        if known and end.cost > known.cost - SAME_COST:
            self.ends.append(known.cost)
        elif np.isfinite(end.cost) and (end.converged or not self.modes):
            self._add(end.point)
        else:
            self.ends.append(np.inf)

    def _mode_around(self, point: Array) -> Mode | None:
        """A known mode from which the point is under two standard deviations away."""
        near = (m for m in self.modes if (point - m.point) @ m.information @ (point - m.point) < 4)
        return next(near, None)

    def _is_known(self, point: Array) -> bool:
        return self._mode_around(point) is not None

    def _add(self, point: Array, iterations: int = 8) -> None:
        """Finish by Newton's method. A new highest mode is also tried with its signs changed."""
        objective, before = self.objective, self.lowest_cost
        start = profiled(objective, point[None])
        end = levenberg_marquardt(objective, start, _TUNING.tolerance, iterations)
        self.modes = distinct(objective, end, self.modes)
        self.ends.append(end.costs[0])
        if end.costs[0] < before - SAME_COST:
            best = self.modes[0]
            images = objective.coordinates.clip(sign_flips(best.point, objective.target.parameters))
            images = images[[not self._is_known(image) for image in images]]
            for image, cost in zip(
                images, objective.cost(images) if len(images) else (), strict=True
            ):
                if abs(cost - best.cost) < SAME_COST and not self._is_known(image):
                    self._add(image)


def _across_the_prior(search: _Sequence, index: int, worst_cost: float) -> Array:
    """Return a start. They come in opposite pairs, which fall on both sides of a sign or label."""
    objective = search.objective
    probits = (-1) ** index * even_probits(1, objective.dimension, index // 2)
    if objective.target.origin:
        offset = search.reach * np.clip(1.5 * probits[0], -4, 4)
    else:
        offset = objective.coordinates.from_probits(probits)[0] - search.centre
    for halvings in range(12):
        start = search.centre + offset / 2**halvings
        if objective.cost(start[None])[0] < worst_cost:
            break
    return start


def _has_narrow_feature(objective: Objective, mode: Mode) -> bool:
    """Whether a step of a tenth of a prior leaves a term of a curve under half like itself.

    That is so of a peak or a wave, which a short scan may well have missed.
    """
    if not (curves := objective.target.curves):
        return False
    here = ndtr(curves.parameters.to_probits(objective.coordinates.to_values(mode.point[None])))
    moves = np.diag(np.where(here[0] < 0.5, 0.1, -0.1))[~objective.is_profiled]
    rows = curves.parameters.from_probits(
        ndtri(np.vstack([here, here + moves]).clip(1e-9, 1 - 1e-9))
    )
    for term in curves.terms:
        shapes = term.evaluate(rows)
        shapes = shapes / (np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300)
        if shapes[0].any() and (np.abs(shapes @ shapes[0]) < 0.5).any():
            return True
    return False
