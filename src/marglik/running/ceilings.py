"""The highest likelihood of the models that are far behind, which shows if they can matter."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from marglik.common import tally
from marglik.common.errors import MarglikError
from marglik.comparison.analysis import Record
from marglik.comparison.reference import Row
from marglik.comparison.relevance import bars
from marglik.fitting.search.result import Search
from marglik.methods.shared import maximum_likelihood, modes_of
from marglik.model.targets.target import Target
from marglik.running.single import one_thread

# Speed: a PyMC model whose maximum takes more calls than this gets no ceiling, and so matters.
_MOST_CALLS = 1000


def with_ceilings(record: Record, budget: int | None) -> Record:
    """The record with a `Summary.ceiling` wherever one can be trusted and could be low enough."""
    summaries, bar = dict(record.summaries), bars(record.rows, record.prior_odds)
    for name, summary in record.summaries.items():
        if summary.fit and summary.fit.log_likelihood < bar[name]:
            # Under the budget, so that the search is that of the runs.
            limit = tally.budgeted(budget)
            with suppress(MarglikError, tally.OutOfCalls), one_thread(), limit:
                ceiling = _ceiling(record.targets[name], record.rows[name])
                summaries[name] = replace(summary, ceiling=ceiling)
    return replace(record, summaries=summaries)


def _ceiling(target: Target, row: Row) -> float | None:
    if target.regression:
        return maximum_likelihood(target).fit.log_likelihood
    found = modes_of(target)
    if target.reasons or _is_in_doubt(found, row):
        return None
    at_modes = target.data_log_likelihood(found.values)
    # A prior in conflict with the data holds a mode far below the likelihood's maximum.
    freed = (
        _climbed(found) if target.pseudo_prior else maximum_likelihood(target).fit.log_likelihood
    )
    highest = float(np.max([freed, *at_modes]))
    return highest if np.isfinite(highest) else None


def _is_in_doubt(found: Search, row: Row) -> bool:
    """Whether a higher mode may well have been missed."""
    is_short = any("short-scan" in each.route for each in row.values())
    is_denied = any("modes" in each.reason_kinds for each in row.values())
    return bool(found.reasons) or not found.confirmed or is_short or is_denied


def _climbed(found: Search) -> float:
    """The maximum of the data's own ln L, where the model's likelihood also holds its prior."""
    from scipy.optimize import minimize

    start, scale = found.values[0], found.modes[0].errors

    def cost(shift: np.ndarray) -> float:
        return -float(found.target.data_log_likelihood((start + scale * shift)[None])[0])

    with np.errstate(all="ignore"):
        end = minimize(cost, 0 * start, method="L-BFGS-B", options={"maxfun": _MOST_CALLS})
    return -float(end.fun) if end.success else np.inf
