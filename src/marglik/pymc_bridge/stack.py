"""ArviZ, with every difference between 0.x (PyMC 5) and 1.x (PyMC 6) kept in this module."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.isolation import without_warnings
from marglik.model.targets.abilities import Layout


@cache
def _arviz() -> Any:
    with without_warnings():  # 0.23 announces 1.0 on import
        import arviz

    return arviz


def _has_trees() -> bool:
    return not _arviz().__version__.startswith("0.")


def inference_data(layout: Layout | None = None, **groups: Mapping[str, Array]) -> Any:
    """Groups of (chain, draw, ...) arrays as `InferenceData`, or as `DataTree` from ArviZ 1.0."""
    import xarray

    layout, sets = layout or Layout(), {}
    for group, arrays in {**groups, "observed_data": layout.observed}.items():
        variables = {k: (axes_of(layout, group, k, v), v) for k, v in arrays.items()}
        if variables:
            found = xarray.Dataset(variables)
            sets[group] = found.assign_coords(
                {dim: labels_of(layout, dim, size) for dim, size in found.sizes.items()}
            )
    return xarray.DataTree.from_dict(sets) if _has_trees() else _arviz().InferenceData(**sets)


def axes_of(layout: Layout, group: str, name: str, values: Array) -> tuple[str, ...]:
    """ArviZ's names for the axes of a variable in a group."""
    leading = () if group == "observed_data" else ("chain", "draw")
    count = np.ndim(values) - len(leading)
    # A multivariate variable has one term of ln L for its last axes.
    own = layout.dims.get(name, ())[:count] if group != "sample_stats" else ()
    return (*leading, *own, *(f"{name}_dim_{axis}" for axis in range(len(own), count)))


def labels_of(layout: Layout, dim: str, size: int) -> Array:
    labels = layout.coords.get(dim)
    return labels if labels is not None and len(labels) == size else np.arange(size)


def r_hat(series: Array) -> float:
    with np.errstate(all="ignore"):
        return float(_arviz().rhat(series))


def effective_size(series: Array, method: str) -> float:
    with np.errstate(all="ignore"):
        return float(_arviz().ess(series, method=method))


def leave_one_out(draws: Mapping[str, Array], terms: Array) -> tuple[float, float, float, Array]:
    """PSIS-LOO from (chain, draw, point) terms: elpd, its error, effective parameters, each k."""
    data = inference_data(posterior=draws, log_likelihood={"y": terms})
    with without_warnings():
        found = _arviz().loo(data, pointwise=True, reff=1.0)
    elpd, penalty = (found.elpd, found.p) if _has_trees() else (found.elpd_loo, found.p_loo)
    return float(elpd), float(found.se), float(penalty), np.asarray(found.pareto_k)
