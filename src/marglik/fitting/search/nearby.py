"""A local search: the modes that lie next to the fit of a similar model."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.fitting.curve_objectives import least_squares_for, objective_for
from marglik.fitting.modes import distinct
from marglik.fitting.objective import Objective
from marglik.fitting.optimise import Iterates, levenberg_marquardt, profiled
from marglik.fitting.search.matched_filter import MatchedFilter
from marglik.fitting.search.result import NOWHERE, Search, SearchRoute, labelled
from marglik.fitting.search.starts import even_scan
from marglik.model.targets.target import Target

# Speed: what a start leaves open is tried at this many points, and so many starts are followed.
_POINTS, _FOLLOWED = 24, 3
# Correctness: it is also tried at these probits. The neighbour's own shape, in the middle of the
# prior, is often a saddle, as a slight asymmetry only shifts a peak. So both sides are followed.
_PROBITS = (0.0, -0.25, 0.25)
# Speed: in ln posterior, how near a descent goes to its mode, and its most iterations.
_TOLERANCE, _ITERATIONS = 0.05, 40


def modes_near(target: Target, starts: Sequence[Mapping[str, float]], route: SearchRoute) -> Search:
    """Return the modes reached from the best of these starts, which give values by label.

    A line for which a start has no values is placed where the residuals need it most. The others
    are not tried elsewhere, so the result is never `confirmed`.
    """
    objective = objective_for(target.without("basis", has_failed=False) or target)
    rows = [[start.get(label, np.nan) for label in target.parameters.labels] for start in starts]
    with np.errstate(all="ignore"):
        every = reduce(Iterates.join, (_completed(objective, np.array(row), route) for row in rows))
        best = every.take(np.argsort(every.costs)[:_FOLLOWED])
        modes = distinct(
            objective, levenberg_marquardt(objective, best, _TOLERANCE, _ITERATIONS), []
        )
        if not modes:
            raise MarglikError(NOWHERE.format(len(rows) * _POINTS))
        return Search(objective, labelled(objective, modes), confirmed=False, reasons=())


def _completed(objective: Objective, values: Array, route: SearchRoute) -> Iterates:
    """The starts at these values, with the best of a scan or a matched filter for each NaN."""
    coordinates = objective.coordinates
    given = coordinates.clip(coordinates.from_values(values))
    near_middle = coordinates.from_probits(np.outer(_PROBITS, np.ones(objective.dimension)))
    if not np.isnan(given[~objective.is_profiled]).any():
        return profiled(objective, np.where(np.isnan(given), near_middle[:1], given))
    scan = np.vstack([near_middle, even_scan(objective, _POINTS, 0, 0)])
    tried = profiled(objective, np.where(np.isnan(given), scan, given))
    ranked = np.argsort(tried.costs)
    lines = [line for group in objective.target.groups for line in group]
    is_new = any(np.isnan(given[line]).all() for line in lines)
    if is_new and (guide := least_squares_for(objective.target, objective)):
        finder = MatchedFilter(guide, route.scanned_shapes)
        placed = finder.with_line_added(tried.points[ranked[0]], np.isnan(given))
        return tried.take(ranked[:_FOLLOWED]).join(profiled(objective, placed))
    return tried.take(np.unique([ranked[0], 1, 2]))
