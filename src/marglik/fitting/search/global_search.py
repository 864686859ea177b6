"""The way in to the search: it runs the algorithm of a route, and checks the model's shortcuts."""

from contextlib import suppress

import numpy as np

from marglik.common import steps, tally
from marglik.fitting.search.multistart import multi_start, short_scan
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
    plain = None if route.uses_basis else target.without("basis", has_failed=False)
    found = _run(plain or target, route)
    failed = found.target.failed_shortcut(found.values[:4])
    target.memo.witness = found.values[:1], target.raw_log_likelihood(found.values[:1])
    plainer = failed and found.target.without(failed)
    return search(plainer, route) if plainer else found


def _run(target: Target, route: SearchRoute) -> Search:
    steps.record(route.algorithm, route.why)
    if route.algorithm == "multi-start":
        return multi_start(target)
    if route.algorithm == "scan":
        with suppress(tally.OutOfCalls), tally.counting(route.calls):
            return Scan(target, route.scanned_shapes).run()
        steps.record("short-scan", "the scan needed more than its share of the budget")
    return short_scan(target, route.calls)
