"""Posterior medians and intervals. Unlike a fit's errors, they hold on a bound and when skewed."""

from collections.abc import Callable, Mapping

import numpy as np

from marglik.common.arrays import Array, thinned
from marglik.comparison.matching import matched_draws
from marglik.comparison.reference import Row
from marglik.fitting.fit import Fit
from marglik.model.targets.target import Target

#: A median, and the ends of a central 95% interval.
Interval = tuple[float, float, float]
Derived = Mapping[str, Callable[[dict[str, float]], float]]

_PERCENTILES = 50, 2.5, 97.5
# Speed: vectors are left out once there are this many entries, and draws for a derived value.
_MOST_ENTRIES, _FOR_DERIVED = 60, 500


def intervals(
    row: Row, fit: Fit | None, derived: Derived, target: Target | None = None
) -> dict[str, Interval]:
    """Return each parameter's and derived value's interval; none unless a sampler is ok.

    Given the `target`, its indistinguishable lines are named in each draw as they are in the fit.
    """
    if not any(each.draws and each.status == "ok" for each in row.values()):
        return {}
    if not (columns := _columns(matched_draws(row, target, fit), fit)):
        return {}
    table = np.column_stack(list(columns.values()))
    found = dict(zip(columns, _summaries(table), strict=True))
    if derived:
        points = [
            dict(zip(columns, each, strict=True)) for each in thinned(table, _FOR_DERIVED).tolist()
        ]
        values = np.array([[function(each) for function in derived.values()] for each in points])
        found |= dict(zip(derived, _summaries(values), strict=True))
    return {name: each for name, each in found.items() if np.isfinite(each).all()}


def _summaries(table: Array) -> list[Interval]:
    return [(a, b, c) for a, b, c in np.percentile(table, _PERCENTILES, axis=0).T.tolist()]


def _columns(draws: Mapping[str, Array], fit: Fit | None) -> dict[str, Array]:
    names = list(fit.parameters) if fit else []
    is_regression = np.shape(draws.get("coefficients", ()))[2:] == (len(names),)
    if is_regression and not {*draws, "coefficients[0]"} & set(names):
        return dict(zip(names, np.concatenate(draws["coefficients"]).T, strict=True))
    columns: dict[str, Array] = {}
    for name, each in sorted(draws.items(), key=lambda pair: pair[1].ndim > 2):
        is_wanted = each.ndim == 2 or len(columns) + each[0, 0].size <= _MOST_ENTRIES
        if each.dtype.kind in "fiu" and is_wanted:
            for at in np.ndindex(each.shape[2:]):
                columns[name + (str(list(at)) if at else "")] = each[(..., *at)].ravel()
    return columns
