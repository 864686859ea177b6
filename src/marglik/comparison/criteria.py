"""χ², AIC, AICc and BIC with their weights (Krieger 2015, equations 16 to 25)."""

from collections.abc import Mapping

import numpy as np

from marglik.common.arrays import Array
from marglik.comparison.summary import Summary


def criteria(summaries: Mapping[str, Summary]) -> dict[str, dict[str, float]]:
    found = {name: summary.maximum for name, summary in summaries.items() if summary.maximum}
    if not found:
        return {}
    column = {
        key: np.array([each[key] for each in found.values()]) for key in next(iter(found.values()))
    }
    deviance, count = _deviance(column)
    points = column["points"]
    spare = points - count - 1
    correction = np.where(spare > 0, 2 * count * (count + 1) / np.maximum(spare, 1), np.inf)
    table = {
        "chi_squared": column["chi_squared"],
        "k": count,
        "aic": deviance + 2 * count,
        "aicc": deviance + 2 * count + correction,
        "bic": deviance + count * np.log(points),
    }
    for name in ("aic", "aicc", "bic"):
        with np.errstate(invalid="ignore"):
            weights = np.exp((table[name].min() - table[name]) / 2)
        table[f"{name}_weight"] = weights / weights.sum()
    return {name: {key: float(table[key][at]) for key in table} for at, name in enumerate(found)}


def _deviance(column: Mapping[str, Array]) -> tuple[Array, Array]:
    """The paper's short forms where they differ from −2 ln L by one constant, else −2 ln L."""
    general, misfit, points = -2 * column["log_likelihood"], column["chi_squared"], column["points"]
    noise_parameters = column["parameters"] - column["curve_parameters"]
    with np.errstate(all="ignore"):
        short = points * np.log(misfit / points) if noise_parameters.any() else misfit
        if np.ptp(general - short) < 1e-3 and np.ptp(noise_parameters) == 0:
            return short, column["curve_parameters"]
    return general, column["parameters"]
