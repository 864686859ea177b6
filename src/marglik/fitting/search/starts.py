"""Starts for the search that need to know nothing of a model but its priors and its cost."""

from itertools import chain, combinations, islice, product
from math import prod

import numpy as np

from marglik.common.arrays import Array, even_probits
from marglik.fitting.modes import MOST_MODES, Mode
from marglik.fitting.objective import Objective
from marglik.fitting.optimise import Iterates, profiled

#: Speed: past this, parameters are not varied one by one, and rounds have few starts.
MANY_DIMENSIONS = 20
# Correctness: the spread, in decades, of the shrinking towards 0, and its growth with each round.
_DECADES, _MORE_DECADES = 0.6, 0.5
# Speed: neighbours mean something only among enough points, and in few dimensions.
_FEWEST_POINTS, _MOST_DIMENSIONS, _MOST_SURPRISES = 20, 6, 8
# Speed: what a hint leaves open is tried at this many points, and the best few are followed.
_HINT_POINTS, _HINT_STARTS = 200, 4
# Speed: swaps of parameters that are tried, and in ln posterior how near a mode's copy must be.
_MOST_RELABELLINGS, _AS_HIGH = 1500, 1e-3


def even_scan(objective: Objective, count: int, used: int, round_: int) -> Array:
    frame = objective.coordinates
    probits = even_probits(count, 2 * objective.dimension, used)
    points = frame.from_probits(probits[:, ::2])
    if round_:
        # Under a wide prior the value is often decades smaller than the range, so look there too.
        anchor = frame.clip(np.zeros(objective.dimension))
        shrink = 10.0 ** -np.maximum(
            0.0, (_DECADES + _MORE_DECADES * round_) * (probits[::2, 1::2] + 0.5)
        )
        shrink = np.where(frame.plain, shrink, 1.0)
        points[::2] = anchor + (points[::2] - anchor) * shrink
    return frame.clip(points)


def promising(tried: Iterates, count: int) -> Iterates:
    """The best points of the scan, and others from further down for variety."""
    ranked = np.argsort(tried.costs)[: np.isfinite(tried.costs).sum()]
    if len(ranked) > count:
        leaders = count // 2 + 1
        last = max(count, len(ranked) // 2)
        others = np.geomspace(leaders, last, count - leaders + 1)[1:].astype(int)
        ranked = ranked[np.unique([*range(leaders), *others])]
    return tried.take(ranked)


def surprising(scan: Iterates, modes: list[Mode]) -> Iterates:
    """The points that stand highest above their neighbours, away from the known modes."""
    from scipy.spatial import KDTree

    scan = scan.take(np.flatnonzero(np.isfinite(scan.costs)))
    if len(scan.costs) < _FEWEST_POINTS or scan.points.shape[1] > _MOST_DIMENSIONS:
        return scan.take(np.arange(0))
    ranks = scan.points.argsort(axis=0).argsort(axis=0)
    neighbours = KDTree(ranks).query(ranks, 4 * scan.points.shape[1] + 3)[1][:, 1:]
    tops = np.flatnonzero(scan.costs < scan.costs[neighbours].min(axis=1))
    for mode in modes:
        offsets = scan.points[tops] - mode.point
        tops = tops[np.vecdot(offsets @ mode.information, offsets) > 4]
    return scan.take(tops[np.argsort(scan.costs[tops])[:_MOST_SURPRISES]])


def variations(objective: Objective, scan: Array, mode: Mode) -> Iterates:
    """For each feature of the best mode, the best other place for it with the rest held."""
    columns = np.arange(objective.dimension)
    blocks = objective.target.blocks
    if len(blocks) < 2:
        blocks = list(columns[:, None]) if objective.dimension <= MANY_DIMENSIONS else [columns]
    masks = np.unique([np.isin(columns, block) & ~objective.solved for block in blocks], axis=0)
    masks = masks[masks.any(axis=1)]
    scan = scan[: max(1, len(scan) // len(masks))]
    candidates = np.where(masks[:, None], scan, mode.point)
    tried = profiled(objective, candidates.reshape(-1, len(columns)))
    spread = np.sqrt(np.diag(mode.gaussian.covariance))
    elsewhere = (
        np.abs(candidates - mode.point) > np.minimum(3 * spread, 0.1 * objective.coordinates.width)
    ).any(axis=2)
    costs = np.where(elsewhere, tried.costs.reshape(len(masks), -1), np.inf)
    return tried.take(costs.argmin(axis=1) + len(scan) * np.arange(len(masks)))


def hinted(
    objective: Objective, hint: Array, known: list[Mode], most: int = _HINT_POINTS
) -> Iterates:
    """Starts at a user's values. Those that are NaN come from the best mode, and from a scan."""
    frame = objective.coordinates
    rest = even_scan(
        objective, max(1, min(most, _HINT_POINTS)) if np.isnan(hint).any() else 1, 0, 0
    )
    rest = np.vstack([*(mode.point for mode in known[:1]), rest])
    given = frame.clip(frame.from_values(hint))
    tried = profiled(objective, np.where(np.isfinite(given), given, rest))
    return tried.take(np.unique([0, *np.argsort(tried.costs)[:_HINT_STARTS]]))


def relabelled(objective: Objective, mode: Mode) -> Iterates:
    """The mode with parameters of equal priors swapped, in each way that leaves it as high.

    This finds lines or components that are indistinguishable inside one function.
    """
    grouped = {at for lines in objective.target.groups for at in lines.flat}
    alike = (
        [at for at in columns.tolist() if at not in grouped]
        for _, columns in objective.target.parameters.alike
    )
    choices = [_swaps(each) for each in alike if 1 < len(each) <= MANY_DIMENSIONS]
    if prod(map(len, choices)) > _MOST_RELABELLINGS:
        choices = [[swap for swap in each if len(swap) < 2] for each in choices]
    every = list(islice(product(*choices), 1, _MOST_RELABELLINGS))
    orders = np.tile(np.arange(objective.dimension), (len(every), 1))
    for order, swaps in zip(orders, every, strict=True):
        for first, second in chain(*swaps):
            order[[first, second]] = second, first
    points = objective.coordinates.clip(mode.point[orders])
    costs = objective.cost(points) if every else np.empty(0)
    kept = np.flatnonzero(np.abs(costs - mode.cost) < _AS_HIGH)[:MOST_MODES]
    return Iterates(points, costs, mode.steps[orders]).take(kept)


def _swaps(columns: list[int]) -> list[tuple[tuple[int, int], ...]]:
    """No pair, each pair, and each two pairs, since a line may use one prior twice."""
    pairs = list(combinations(columns, 2))
    two = [(a, b) for a, b in combinations(pairs, 2) if not {*a} & {*b}]
    return [(), *((pair,) for pair in pairs), *two]
