"""The look for other modes with which every search ends, and every sampler that made no search.

From the highest known mode it scans along the axes, scans each small independent block by itself,
and combines what it finds. So its promise depends neither on the route nor on what else is in the
model. All is in working coordinates.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array, even_probits
from marglik.common.errors import MarglikError
from marglik.common.remarks import Note, Reason, unfinished
from marglik.fitting.modes import MOST_MODES, Mode, distinct, heavy, log_total_mass
from marglik.fitting.objective import Objective
from marglik.fitting.optimise import levenberg_marquardt, polish, profiled
from marglik.fitting.search.axes import along_axes, prior_points
from marglik.fitting.search.blocks import Slice, independent_blocks
from marglik.fitting.search.result import SAME_COST, Search, labelled, too_many_modes
from marglik.fitting.search.scan import Scan
from marglik.fitting.search.starts import MANY_DIMENSIONS, local_optima


@dataclass(frozen=True)
class _Tuning:
    #: Speed: the array elements for all the axes (about 20 ms), which set the points on each,
    work: float = 2e6
    #: between these two (correctness, and speed). A budget may leave as few as the third.
    fewest_points: int = 48
    most_points: int = 512
    fewest_affordable: int = 16
    #: Speed: the points where templates cover a curve: twice the shapes that it can have.
    covered_points: int = 24
    #: Speed: where even those take this much, only global and bounded parameters are scanned.
    most_work: float = 3e7
    #: Correctness: a variable with fewer entries than this is global.
    global_size: int = 5
    #: Speed: the shares of the calls left that the axes may take, and the whole look.
    share: float = 0.5
    whole_share: float = 0.5
    #: Correctness: a reduced model of so few dimensions is also scanned jointly. As many swaps of
    #: two parameters are followed.
    few: int = 4
    #: Correctness: it starts afresh from a higher mode, at most this often.
    rounds: int = 5
    #: Speed: in ln posterior, how near an optimisation goes to its mode, and its iterations.
    tolerance: float = 0.005
    iterations: int = 30


_TUNING = _Tuning()


@dataclass(frozen=True)
class Look:
    """Starts that may lead to other modes, as rows, and what the look could and could not see."""

    starts: Array
    note: Note
    reasons: tuple[Reason, ...] = ()
    #: Whether every block was scanned by itself, which is finer than any search of the whole.
    is_complete: bool = False


def look_around(objective: Objective, point: Array, found: Search | None = None) -> Look:
    """Return the look from one point. What a search has `found` to be covered is left out.

    It raises `OutOfCalls` if the budget does not allow it.
    """
    target, is_covered = objective.target, bool(found and found.is_exhaustive)
    columns = _columns(objective)
    if found and is_covered and found.lines:  # the matched filter has tried those everywhere
        columns = np.setdiff1d(columns, np.concatenate(found.lines))
    work = (target.work + target.overhead) * max(len(columns), 1)
    wanted = int(np.clip(_TUNING.work / work, _TUNING.fewest_points, _TUNING.most_points))
    wanted = _TUNING.covered_points if is_covered else wanted
    count = tally.afford(wanted * len(columns), _TUNING.share) // max(len(columns), 1)
    if len(columns) and count < _TUNING.fewest_affordable:
        raise tally.OutOfCalls
    starts = along_axes(objective, point, columns, count, is_covered)
    look = Look(starts, _note(count, len(columns), int((~objective.is_profiled).sum())))
    if target.curves:  # its scan has moved, swapped and relabelled its lines
        return look
    more = [starts, _swapped(objective, point, starts)]
    if target.overhead and 1 < len(columns) <= _TUNING.few:
        scan = profiled(objective, prior_points(objective, even_probits(2 * count, len(columns))))
        more.append(local_optima(scan, []).points[: len(columns)])
    look = replace(look, starts=np.vstack(more))
    is_whole = not target.overhead and 2 < len(columns) == objective.dimension
    return _by_blocks(objective, point, look) if is_whole else look


def _swapped(objective: Objective, point: Array, starts: Array) -> Array:
    """The best few of the points in which two parameters with other dips have changed places."""
    columns = np.flatnonzero((starts != point).any(axis=0))[:MANY_DIMENSIONS]
    pairs = np.array([*combinations(columns, 2)], dtype=int).reshape(-1, 2)
    rows = np.tile(point, (len(pairs), 1))
    np.put_along_axis(rows, pairs, point[pairs[:, ::-1]], axis=1)
    rows = rows[(objective.coordinates.clip(rows) == rows).all(axis=1)]
    return rows[np.argsort(objective.cost(rows))[: _TUNING.few]] if len(rows) else rows


def _by_blocks(objective: Objective, point: Array, look: Look) -> Look:
    """The look with the modes of each small independent block, from a scan of that block alone."""
    if len(blocks := independent_blocks(objective, point)) < 2:
        return look
    starts, reasons, coordinates = [look.starts], list[Reason](), objective.coordinates
    is_complete = max(map(len, blocks)) <= MANY_DIMENSIONS
    for block in (each for each in blocks if 1 < len(each) <= MANY_DIMENSIONS):
        part = Slice(objective.target, block, coordinates.to_values(point))
        try:
            scan = Scan(part, np.inf).run()
        except MarglikError:  # the likelihood is zero at every point that it tried
            is_complete = False
            continue
        starts.append(coordinates.from_values(part.completed(scan.values)))
        reasons += scan.reasons
    return Look(np.vstack(starts), look.note, tuple(reasons), is_complete)


def _columns(objective: Objective) -> Array:
    """The axes to scan: all that are not profiled out, or on a costly model the likeliest few."""
    target, parameters = objective.target, objective.target.parameters
    columns = np.flatnonzero(~objective.is_profiled)
    each = _TUNING.fewest_points * (target.work + objective.dimension)
    if len(columns) * each <= _TUNING.most_work:
        return columns
    sizes = np.concatenate(
        [np.full(np.size(at), np.size(at)) for at in parameters.columns.values()]
    )
    is_few = sizes[columns] < _TUNING.global_size
    is_bounded = target.bounded[columns]
    ranked = columns[np.lexsort([~is_bounded, ~is_few])][: (is_few | is_bounded).sum()]
    return np.sort(ranked[:MANY_DIMENSIONS])


def _note(count: int, scanned: int, explored: int) -> Note:
    some = f"{scanned} of the {explored} parameters, the global and then the bounded ones"
    axes = "each parameter" if scanned == explored else some
    return Note(
        "search",
        f"Other modes were sought from across the prior, and at {count} or more points along {axes}"
        ". One that stands out only between those points, or only when several parameters move "
        "together, could have escaped. Model.near names one that you know of.",
    )


def with_other_modes(found: Search) -> Search:
    """Return the search with the modes that the look adds, and with its note."""
    if not (~found.objective.is_profiled).any():
        return found
    try:
        with tally.counting(_TUNING.whole_share * tally.left()):
            for _ in range(_TUNING.rounds):
                before, found = found.modes[0].cost, _looked_once(found)
                if found.modes[0].cost > before - SAME_COST:
                    return found
        cause = "The search was still finding higher modes when it stopped."
        reason = Reason("modes", cause, "Run `nested`.")
    except tally.OutOfCalls:
        reason = unfinished("the check for other modes")
    return replace(found, reasons=(*found.reasons, reason))


def _looked_once(found: Search) -> Search:
    objective, first = found.objective, found.modes[0]
    look = look_around(objective, first.point, found)
    if found.is_exhaustive and not len(look.starts):
        return found
    modes = _combined(objective, _followed(objective, look.starts, found.modes))
    if modes[0] is not first:
        best = polish(objective, profiled(objective, modes[0].point[None]))
        modes = labelled(objective, distinct(objective, best, modes))
    reasons = [*look.reasons, *(() if look.is_complete else found.reasons)]
    if _overflow(modes) and not (reasons or found.is_exhaustive):
        reasons.append(too_many_modes(MOST_MODES))
    notes = () if found.is_exhaustive else (look.note,)
    unique = tuple(dict.fromkeys(reasons))
    return replace(found, modes=modes, reasons=unique, notes=notes)


def _overflow(modes: list[Mode]) -> bool:
    """Whether the list is full, and its lighter half has enough mass for more like it to matter.

    Any number of modes lie along a ridge, and there a few stand for the rest, so those don't count.
    """
    lighter = sorted(modes, key=lambda mode: mode.log_mass)[: MOST_MODES // 2]
    is_sharp = sum(bool(len(each.gaussian.undetermined)) for each in lighter) < len(lighter) / 2
    share = np.exp(log_total_mass(lighter) - log_total_mass(modes))
    return bool(len(modes) == MOST_MODES and is_sharp and share > 1e-4)


def _followed(objective: Objective, starts: Array, known: list[Mode]) -> list[Mode]:
    """The known modes, and those that the starts lead to."""
    if not len(starts := starts[~_is_known(starts, known)]):
        return known
    start = profiled(objective, objective.coordinates.clip(starts))
    ends = levenberg_marquardt(objective, start, _TUNING.tolerance, _TUNING.iterations)
    return distinct(objective, ends.take(~_is_known(ends.points, known)), known)


def _is_known(points: Array, modes: list[Mode]) -> Array:
    """Which points are within a standard deviation of a mode."""
    offsets = ((points - mode.point, mode) for mode in modes)
    distances = [
        np.vecdot(each @ mode.information, each) + ((each / mode.errors) ** 2).max(axis=1) / 4
        for each, mode in offsets
    ]
    return np.min(distances, axis=0) < 1


def _combined(objective: Objective, modes: list[Mode]) -> list[Mode]:
    """The modes with their combinations.

    If B and C differ from the highest mode A in independent parameters, B + C - A is a mode whose
    cost follows in the same way; and if B has C's difference already, so is B - C + A.
    """
    while 2 < len(chosen := heavy(modes)) < MOST_MODES:
        rows = np.array([[*mode.point, mode.cost] for mode in chosen])
        first, second = 1 + np.array(np.triu_indices(len(chosen) - 1, 1))
        apart = rows[first] - rows[second]
        new = np.vstack([rows[first] + rows[second] - rows[0], rows[0] + apart, rows[0] - apart])
        new = new[~_is_known(new[:, :-1], modes)]
        points = objective.coordinates.clip(new[:, :-1])
        if len(points):
            points = points[np.abs(objective.cost(points) - new[:, -1]) < 1]
        distinct_points = np.unique(np.round(points / modes[0].errors), axis=0, return_index=True)
        before = log_total_mass(modes)
        modes = _followed(objective, points[distinct_points[1][: 2 * MOST_MODES]], modes)
        if log_total_mass(modes) < before + 1e-3:
            break
    return modes
