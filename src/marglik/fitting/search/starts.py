"""Starting points for the search for modes, which need only a model's priors and its cost.

All are in working coordinates, with a row for each start. None depends on a seed.
"""

from dataclasses import dataclass
from itertools import chain, combinations, islice, product
from math import prod

import numpy as np

from marglik.common.arrays import Array, even_probits
from marglik.fitting.modes import MOST_MODES, Mode
from marglik.fitting.objective import Objective
from marglik.fitting.optimise import Iterates, profiled

#: Speed: past this, parameters are not varied one by one, and rounds have few starts.
MANY_DIMENSIONS = 20


@dataclass(frozen=True)
class _Tuning:
    """How many starts of each kind are made, and where."""

    #: Correctness: the spread, in decades, of a scan's shrinking towards 0,
    decades: float = 0.6
    #: and its growth with each round (correctness).
    more_decades: float = 0.5
    #: Speed: neighbours in a scan mean something only in so few dimensions,
    neighbour_dimensions: int = 6
    #: among at least so many points (speed),
    neighbour_points: int = 20
    #: and at most so many of the scan's local optima are followed (speed).
    most_local_optima: int = 8
    #: Speed: what a hint leaves open is tried at this many points,
    hint_points: int = 200
    #: of which the best few are followed (speed).
    hint_starts: int = 4
    #: Speed: the most permutations of parameters that are tried.
    most_relabellings: int = 1500
    #: Speed: in ln posterior, how near to a mode's cost that of its permuted copy must be.
    same_cost: float = 1e-3


_TUNING = _Tuning()


def even_scan(objective: Objective, count: int, used: int, round_: int) -> Array:
    """`count` low-discrepancy points over the prior, following the `used` ones of the sequence.

    After round 0, every other point has its plain coordinates shrunk towards 0.
    """
    coordinates = objective.coordinates
    probits = even_probits(count, 2 * objective.dimension, used)
    points = coordinates.from_probits(probits[:, ::2])
    if round_:
        # Under a wide prior the value is often decades smaller than the range, so look there too.
        anchor = coordinates.clip(np.zeros(objective.dimension))
        decades = (_TUNING.decades + _TUNING.more_decades * round_) * (probits[::2, 1::2] + 0.5)
        shrink = np.where(coordinates.plain, 10.0 ** -np.maximum(0.0, decades), 1.0)
        points[::2] = anchor + (points[::2] - anchor) * shrink
    return coordinates.clip(points)


def best_points(tried: Iterates, count: int) -> Iterates:
    """At most `count` starts: the best points of a scan, and some lower ones for variety."""
    ranked = np.argsort(tried.costs)[: np.isfinite(tried.costs).sum()]
    if len(ranked) > count:
        leaders = count // 2 + 1
        last = max(count, len(ranked) // 2)
        others = np.geomspace(leaders, last, count - leaders + 1)[1:].astype(int)
        ranked = ranked[np.unique([*range(leaders), *others])]
    return tried.take(ranked)


def local_optima(scan: Iterates, modes: list[Mode]) -> Iterates:
    """The points of a scan that cost less than all their neighbours, away from known modes.

    Neighbours are the nearest by the ranks of each coordinate. The best points come first.
    """
    from scipy.spatial import KDTree

    scan = scan.take(np.flatnonzero(np.isfinite(scan.costs)))
    if (
        len(scan.costs) < _TUNING.neighbour_points
        or scan.points.shape[1] > _TUNING.neighbour_dimensions
    ):
        return scan.take(np.arange(0))
    ranks = scan.points.argsort(axis=0).argsort(axis=0)
    neighbours = KDTree(ranks).query(ranks, 4 * scan.points.shape[1] + 3)[1][:, 1:]
    optima = np.flatnonzero(scan.costs < scan.costs[neighbours].min(axis=1))
    for mode in modes:
        offsets = scan.points[optima] - mode.point
        optima = optima[np.vecdot(offsets @ mode.information, offsets) > 4]
    return scan.take(optima[np.argsort(scan.costs[optima])[: _TUNING.most_local_optima]])


def variations(objective: Objective, scan: Array, mode: Mode) -> Iterates:
    """Copies of a mode, each with one block of parameters moved to its best other place.

    The places tried are the rows of `scan`, with the other parameters held or profiled out.
    """
    columns = np.arange(objective.dimension)
    blocks = objective.target.blocks
    if len(blocks) < 2:
        blocks = list(columns[:, None]) if objective.dimension <= MANY_DIMENSIONS else [columns]
    # The parameters of the noise are in no curve's block, and may be all that is not profiled.
    blocks = [*blocks, np.setdiff1d(columns, np.concatenate(blocks))]
    masks = np.unique(
        [np.isin(columns, block) & ~objective.is_profiled for block in blocks], axis=0
    )
    masks = masks[masks.any(axis=1)]
    scan = scan[: max(1, len(scan) // len(masks))]
    candidates = np.where(masks[:, None], scan, mode.point)
    tried = profiled(objective, candidates.reshape(-1, len(columns)))
    least_move = np.minimum(3 * mode.errors, 0.1 * objective.coordinates.width)
    moved = (np.abs(candidates - mode.point) > least_move).any(axis=2)
    costs = np.where(moved, tried.costs.reshape(len(masks), -1), np.inf)
    return tried.take(costs.argmin(axis=1) + len(scan) * np.arange(len(masks)))


def hinted(objective: Objective, hint: Array, known: list[Mode], most: float = np.inf) -> Iterates:
    """Starts at a user's parameter values, `hint`, in which NaN marks those not given.

    These are filled in from the best `known` mode, and from a scan of at `most` so many points.
    """
    count = int(np.clip(most, 1, _TUNING.hint_points)) if np.isnan(hint).any() else 1
    rest = np.vstack([*(mode.point for mode in known[:1]), even_scan(objective, count, 0, 0)])
    given = objective.coordinates.clip(objective.coordinates.from_values(hint))
    tried = profiled(objective, np.where(np.isfinite(given), given, rest))
    return tried.take(np.unique([0, *np.argsort(tried.costs)[: _TUNING.hint_starts]]))


def relabelled(objective: Objective, mode: Mode) -> Iterates:
    """The copies of a mode, with parameters of equal priors swapped, that cost the same as it.

    This finds lines or components that are indistinguishable inside one function.
    """
    target = objective.target
    grouped = {at for lines in target.groups for at in lines.flat}
    alike = ([at for at in each if at not in grouped] for _, each in target.parameters.alike)
    choices = [_swaps(each) for each in alike if 1 < len(each) <= MANY_DIMENSIONS]
    if prod(map(len, choices)) > _TUNING.most_relabellings:
        choices = [[swap for swap in each if len(swap) < 2] for each in choices]
    every = list(islice(product(*choices), 1, _TUNING.most_relabellings))
    orders = np.tile(np.arange(objective.dimension), (len(every), 1))
    for order, swaps in zip(orders, every, strict=True):
        for first, second in chain(*swaps):
            order[[first, second]] = second, first
    points = objective.coordinates.clip(mode.point[orders])
    costs = objective.cost(points) if every else np.empty(0)
    kept = np.flatnonzero(np.abs(costs - mode.cost) < _TUNING.same_cost)[:MOST_MODES]
    return Iterates(points, costs, mode.steps[orders]).take(kept)


def _swaps(columns: list[int]) -> list[tuple[tuple[int, int], ...]]:
    """The ways to swap no pair, one pair or two pairs of columns. A line may use a prior twice."""
    pairs = list(combinations(columns, 2))
    two = [(a, b) for a, b in combinations(pairs, 2) if not {*a} & {*b}]
    return [(), *((pair,) for pair in pairs), *two]
