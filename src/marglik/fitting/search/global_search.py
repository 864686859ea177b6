"""The way in to the search: it runs the algorithm of a route, and checks the model's shortcuts."""

from contextlib import suppress
from functools import partial

import numpy as np

from marglik.common import steps, tally
from marglik.common.arrays import Array, jittered_cholesky
from marglik.fitting.search.joint import ByParts
from marglik.fitting.search.multistart import multi_start, short_scan
from marglik.fitting.search.other_modes import with_other_modes
from marglik.fitting.search.result import Search, SearchRoute
from marglik.fitting.search.scan import Scan
from marglik.model.targets.target import Target


def search(target: Target, route: SearchRoute) -> Search:
    """Return the model's modes, or raise `MarglikError` if there are none.

    The search uses no seed. It is made once and shared by every method. If a shortcut fails at
    the modes, it is made again without that, so use the result's `target` from there on.
    """
    with np.errstate(all="ignore"):
        return target.memo.recall("search", lambda: _verified(target, route))


def _verified(target: Target, route: SearchRoute) -> Search:
    model = (None if route.uses_basis else target.without("basis", has_failed=False)) or target
    if model.parts and route.by_parts:
        found: Search = ByParts(model, partial(search, route=route)).run()
    else:
        model = (model.parts and model.without("parts", has_failed=False)) or model
        found = with_other_modes(_run(model, route))
    failed = found.target.failed_shortcut(_typical(found))
    target.memo.witness = found.values[:1], target.raw_log_likelihood(found.values[:1])
    plainer = failed and found.target.without(failed)
    return search(plainer, route) if plainer else found


def _typical(found: Search) -> Array:
    """The values at the highest modes, and at two opposite points of the highest one's Gaussian.

    At a mode alone, ln L is level in every direction, and so hides a small error in the curve.
    """
    mode, coordinates = found.modes[0], found.objective.coordinates
    if not len(mode.point):
        return found.values
    factor = jittered_cholesky(mode.gaussian.covariance)
    offset = factor @ np.random.default_rng(0).choice([-1.0, 1.0], len(factor))
    offset = np.clip(offset, -coordinates.width / 2, coordinates.width / 2)
    points = coordinates.clip(mode.point + np.array([offset, -offset]), 1e-3 * np.abs(offset))
    return np.vstack([found.values[:2], coordinates.to_values(points)])


def _run(target: Target, route: SearchRoute) -> Search:
    steps.record(route.algorithm, route.why)
    if route.algorithm == "multi-start":
        return multi_start(target)
    if route.algorithm == "scan":
        with suppress(tally.OutOfCalls), tally.counting(route.calls):
            return Scan(target, route.scanned_shapes).run()
        steps.record("short-scan", "the scan needed more than its share of the budget")
    return short_scan(target, route.calls)
