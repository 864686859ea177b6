"""ArviZ, with every difference between 0.x (PyMC 5) and 1.x (PyMC 6) kept in this module."""

import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from marglik.common.arrays import Array


@cache
def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz

    return arviz


def _has_trees() -> bool:
    return not _arviz().__version__.startswith("0.")


def inference_data(**groups: Mapping[str, Array]) -> Any:
    """Groups of (chain, draw, ...) arrays as `InferenceData`, or as `DataTree` from ArviZ 1.0."""
    filled = {name: dict(group) for name, group in groups.items() if group}
    return _arviz().from_dict(filled) if _has_trees() else _arviz().from_dict(**filled)


def r_hat(series: Array) -> float:
    with np.errstate(all="ignore"):
        return float(_arviz().rhat(series))


def effective_size(series: Array, method: str) -> float:
    with np.errstate(all="ignore"):
        return float(_arviz().ess(series, method=method))


def pareto_k(log_weights: Array) -> float:
    """The shape of the upper tail of importance weights."""
    finite = log_weights[np.isfinite(log_weights)]
    if len(finite) < 25:
        return np.inf
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not _has_trees():
            return float(_arviz().psislw(finite - finite.max())[1])
        from arviz_stats.base import array_stats

        # This version takes log likelihoods, whose negatives are the log weights.
        return float(array_stats.psislw(finite.max() - finite)[1])


def leave_one_out(draws: Mapping[str, Array], terms: Array) -> tuple[float, float, float, Array]:
    """PSIS-LOO from (chain, draw, point) terms: elpd, its error, effective parameters, each k."""
    data = inference_data(posterior=draws, log_likelihood={"y": terms})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = _arviz().loo(data, pointwise=True, reff=1.0)
    elpd, penalty = (found.elpd, found.p) if _has_trees() else (found.elpd_loo, found.p_loo)
    return float(elpd), float(found.se), float(penalty), np.asarray(found.pareto_k)
