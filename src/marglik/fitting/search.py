"""A global search for the posterior's modes that needs no starting values.

Each round scans the prior, descends from the most promising points, and also retries each feature
of the best mode elsewhere. Rounds grow until independent starts keep finding the same best mode.
The points are a fixed low-discrepancy sequence, so the result does not depend on a seed.
"""

from dataclasses import dataclass
from math import lgamma
from typing import Any

import numpy as np

from marglik.common.arrays import Array, log_sum_exp, spread_scores
from marglik.common.errors import MarglikError
from marglik.common.remarks import Reason
from marglik.fitting.curvature import Curvature, curvature
from marglik.fitting.descent import Descent, descend
from marglik.fitting.least_squares import objective_for
from marglik.fitting.objective import Objective
from marglik.model.curve.lines import sort_keys
from marglik.model.targets.target import Target
from marglik.spaces.space import ordered_columns

_ROUNDS = 5
_GROWTH = 5
_SAME_COST = 0.05
# A mode this far below the best, in ln posterior, is not worth keeping.
_NEGLIGIBLE = 15.0
_MOST_MODES = 64


@dataclass(frozen=True)
class Mode:
    """A local maximum of the posterior, in working coordinates."""

    point: Array
    cost: float
    steps: Array
    #: JᵀJ plus the prior's curvature for curves with Gaussian noise; else the Hessian.
    information: Array
    gaussian: Curvature

    @property
    def log_mass(self) -> float:
        return self.gaussian.log_volume - self.cost

    def holds(self, point: Array, cost: float, width: Array) -> bool:
        """Whether a lower point is close to this mode, or no higher than its own flank."""
        offset = point - self.point
        distance = offset @ self.information @ offset + ((offset / width) ** 2).sum()
        return bool(distance <= 1 + 4 * (cost - self.cost))


@dataclass(frozen=True)
class Search:
    """The distinct modes found, the highest first."""

    objective: Objective
    modes: list[Mode]
    #: Whether more than one start reached the best mode.
    confirmed: bool
    #: Whether it was still finding modes as heavy as the best when it stopped.
    unfinished: bool = False

    @property
    def reasons(self) -> list[Reason]:
        """For the methods whose value rests on having every heavy mode in their proposal."""
        reason = Reason(
            "modes",
            f"There are many equal modes: the search stopped at {len(self.modes)} of them.",
            "If they are labels that can be swapped, order them or use repeat; else run `nested`.",
        )
        return [reason] if self.unfinished else []

    @property
    def log_copies(self) -> float:
        """ln N!: each mode stands for all the orders of its indistinguishable lines."""
        return sum(lgamma(len(lines) + 1) for lines in self.objective.target.groups)


def search(target: Target) -> Search:
    """The model's modes. The search is made once and shared by every method."""
    with np.errstate(all="ignore"):
        return target.memo.recall("search", lambda: _search(objective_for(target)))


def confinement(objective: Objective) -> Array:
    """How wide a mode can be: a bounded prior's width, and in effect no limit otherwise."""
    frame = objective.coordinates
    return np.where(frame.bounded, frame.upper - frame.lower, 100 * frame.width)


def _search(objective: Objective) -> Search:
    size, explored = objective.dimension, int((~objective.solved).sum())
    costs = np.empty(0)
    modes: list[Mode] = []
    count = least = 24 * explored + 8
    used = 0
    # A good χ² shows that no much better mode exists. Without one, look harder for a narrow mode.
    blind = not objective.is_least_squares
    if blind and explored <= 8:
        count = int(np.clip(2_000_000 // objective.target.work, count, 20_000))
    for round_ in range(_ROUNDS):
        scan = _settled(objective, _scan(objective, count, used, round_))
        fresh = _promising(scan, _start_count(objective, round_) * (3 if _crowded(modes) else 1))
        starts = fresh
        if modes:
            starts = fresh.join(_variations(objective, scan.points, modes[0]))
            starts = starts.join(_surprising(scan, modes)) if blind else starts
        ended = descend(objective, starts, 0.015, 80) if size else starts
        before, costs = _log_total(modes), np.append(costs, ended.costs)
        modes = _distinct(objective, ended, modes)
        ends = ended.costs[: len(fresh.costs)]
        if modes and (not explored or _settles(objective, modes, ends, before if round_ else None)):
            break
        used, count = used + count, max(count, min(least * _GROWTH ** (round_ + 1), 40_000))
    if not modes:
        raise MarglikError(
            f"The likelihood is zero at all {used:,} points tried across the prior. "
            "Narrow the priors to where the model can explain the data."
        )
    reached = (costs < modes[0].cost + _SAME_COST).sum()
    growing = _log_total(modes) > before + 0.01 or len(modes) == _MOST_MODES
    if size:
        best = Descent(modes[0].point[None], np.array([modes[0].cost]), modes[0].steps[None])
        # Where the data leave a direction free there are no further digits to find.
        loose = len(modes[0].gaussian.undetermined) and not objective.misfits(modes[0].point)
        best = descend(objective, best, 1e-3, 4) if loose else polish(objective, best)
        modes = _distinct(objective, best, modes[1:])
    return Search(objective, modes, bool(reached > 1 or not explored), growing and _crowded(modes))


def _settles(objective: Objective, modes: list[Mode], ends: Array, before: float | None) -> bool:
    """Whether to stop, given the costs at which fresh starts ended and the earlier mass."""
    above = ends - modes[0].cost
    if before is not None:
        return bool(
            (above < _SAME_COST).sum() >= 3
            and _log_total(modes) < before + (0.01 if _crowded(modes) else 0.1)
        )
    if len(modes[0].gaussian.undetermined):
        # A superfluous term makes a flat valley, whose many shallow dips are all one answer.
        agreed = np.mean(above < 1) > 0.6
    else:
        alone = _log_total(modes[1:]) < modes[0].log_mass - 5
        agreed = (np.mean(above < _SAME_COST) > 0.5) & alone
    return bool(agreed and not objective.misfits(modes[0].point))


def _crowded(modes: list[Mode]) -> bool:
    """Whether there are several sharp modes of much the same height, as symmetry makes."""
    return sum(m.cost < modes[0].cost + 1 and not len(m.gaussian.undetermined) for m in modes) > 3


def polish(objective: Objective, start: Descent) -> Descent:
    """Take a mode to full precision."""
    return descend(objective, start, 1e-13, 300, polish=True)


def _log_total(modes: list[Mode]) -> float:
    return float(log_sum_exp(np.array([-np.inf, *(mode.log_mass for mode in modes)])))


def _start_count(objective: Objective, round_: int) -> int:
    if objective.dimension > 20:
        return 4
    # Small data sets can afford more starts, since overhead then sets the cost of a batch.
    observed = objective.target.observed
    small = objective.solved.any() and observed is not None and len(observed) < 300
    return (12 if small else 6) + (16 if small else 6) * round_


def _scan(objective: Objective, count: int, used: int, round_: int) -> Array:
    frame = objective.coordinates
    scores = spread_scores(count, 2 * objective.dimension, used)
    points = frame.from_scores(scores[:, ::2])
    if round_:
        # Under a wide prior the value is often decades smaller than the range, so look there too.
        anchor = frame.clip(np.zeros(objective.dimension))
        shrink = 10.0 ** -np.maximum(0.0, (0.6 + 0.5 * round_) * (scores[::2, 1::2] + 0.5))
        shrink = np.where(frame.plain, shrink, 1.0)
        points[::2] = anchor + (points[::2] - anchor) * shrink
    return frame.clip(points)


def _settled(objective: Objective, points: Array) -> Descent:
    points, costs = objective.settle(points)
    return Descent(points, costs, objective.first_steps(points))


def _promising(tried: Descent, count: int) -> Descent:
    """The best points of the scan, and others from further down for variety."""
    ranked = np.argsort(tried.costs)[: np.isfinite(tried.costs).sum()]
    if len(ranked) > count:
        leaders = count // 2 + 1
        last = max(count, len(ranked) // 2)
        others = np.geomspace(leaders, last, count - leaders + 1)[1:].astype(int)
        ranked = ranked[np.unique([*range(leaders), *others])]
    return tried.take(ranked)


def _surprising(scan: Descent, modes: list[Mode]) -> Descent:
    """The points that stand highest above their neighbours, away from the known modes."""
    from scipy.spatial import KDTree

    scan = scan.take(np.flatnonzero(np.isfinite(scan.costs)))
    if len(scan.costs) < 20 or scan.points.shape[1] > 6:  # in more dimensions nothing is near
        return scan.take(np.arange(0))
    ranks = scan.points.argsort(axis=0).argsort(axis=0)
    neighbours = KDTree(ranks).query(ranks, 4 * scan.points.shape[1] + 3)[1][:, 1:]
    tops = np.flatnonzero(scan.costs < scan.costs[neighbours].min(axis=1))
    for mode in modes:
        offsets = scan.points[tops] - mode.point
        tops = tops[np.vecdot(offsets @ mode.information, offsets) > 4]
    return scan.take(tops[np.argsort(scan.costs[tops])[:8]])


def _variations(objective: Objective, scan: Array, mode: Mode) -> Descent:
    """For each feature of the best mode, the best other place for it with the rest held."""
    columns = np.arange(objective.dimension)
    blocks = objective.target.blocks
    if len(blocks) < 2:
        blocks = list(columns[:, None]) if objective.dimension <= 20 else [columns]
    masks = np.unique([np.isin(columns, block) & ~objective.solved for block in blocks], axis=0)
    masks = masks[masks.any(axis=1)]
    scan = scan[: max(1, len(scan) // len(masks))]
    candidates = np.where(masks[:, None], scan, mode.point)
    tried = _settled(objective, candidates.reshape(-1, len(columns)))
    spread = np.sqrt(np.diag(mode.gaussian.covariance))
    elsewhere = (
        np.abs(candidates - mode.point) > np.minimum(3 * spread, 0.1 * objective.coordinates.width)
    ).any(axis=2)
    costs = np.where(elsewhere, tried.costs.reshape(len(masks), -1), np.inf)
    return tried.take(costs.argmin(axis=1) + len(scan) * np.arange(len(masks)))


def _distinct(objective: Objective, found: Descent, known: list[Mode]) -> list[Mode]:
    """The modes among new end points and those already known."""
    lowest = min([found.costs.min(initial=np.inf), *(mode.cost for mode in known)])
    found = found.take(np.flatnonzero(found.costs < lowest + _NEGLIGIBLE))
    columns = ordered_columns(found.points, sort_keys(objective.target.groups, objective.solved))
    points, steps = (np.take_along_axis(each, columns, 1) for each in (found.points, found.steps))
    ends: list[Any] = [*zip(points, found.costs.tolist(), steps, strict=True), *known]
    width = confinement(objective)
    modes: list[Mode] = []
    for end in sorted(ends, key=lambda end: end.cost if isinstance(end, Mode) else end[1]):
        point, cost = (end.point, end.cost) if isinstance(end, Mode) else end[:2]
        if cost > lowest + _NEGLIGIBLE or len(modes) == _MOST_MODES:
            break
        if not any(mode.holds(point, cost, width) for mode in modes):
            modes.append(end if isinstance(end, Mode) else _mode_at(objective, *end))
    return modes


def _mode_at(objective: Objective, point: Array, cost: float, steps: Array) -> Mode:
    information = np.zeros((0, 0))
    if objective.dimension:
        _, (information,), (steps,) = objective.derivatives(point[None], steps[None])
    return Mode(point, cost, steps, information, curvature(information, confinement(objective)))
