"""Working out what a comparison keeps of each model."""

from collections.abc import Callable, Mapping

import numpy as np

from marglik.common.errors import MarglikError
from marglik.comparison.reference import trusted_draws
from marglik.comparison.summary import Summary
from marglik.fitting.optimum import best_fit, maximum_likelihood
from marglik.methods.evidence import Evidence
from marglik.model.targets.target import Target
from marglik.pymc_bridge.stack import leave_one_out
from marglik.running.single import one_thread
from marglik.storage.fingerprint import data_fingerprint

Derived = Mapping[str, Callable[[dict[str, float]], float]]


def summarise(target: Target, derived: Derived, loo: Mapping[str, float]) -> Summary:
    priors, fingerprint = target.priors.describe(), data_fingerprint(target)
    try:
        with one_thread():
            fit, maximum = best_fit(target), _maximum(target)
    except MarglikError:  # the methods have met the same fault, and report it
        return Summary(priors, fingerprint, loo=loo)
    values = {name: fit.derive(function) for name, function in derived.items()}
    return Summary(priors, fingerprint, fit, maximum, values, loo)


def _maximum(target: Target) -> dict[str, float]:
    if target.points is None or not target.counts_parameters:
        return {}
    fit, count = maximum_likelihood(target).fit, target.points
    dof = fit.degrees_of_freedom
    return {
        "log_likelihood": fit.log_likelihood,
        "chi_squared": np.nan if fit.chi_squared is None else fit.chi_squared,
        "parameters": len(fit.parameters),
        "curve_parameters": len(fit.parameters) if dof is None else count - dof,
        "points": count,
    }


def psis_loo(target: Target, results: Mapping[str, Evidence]) -> dict[str, float]:
    """PSIS-LOO from the most trusted posterior draws."""
    draws = trusted_draws(results)
    if not draws:
        raise MarglikError("it needs draws from a sampled method")
    with np.errstate(all="ignore"):
        terms = target.pointwise(target.rows_of_draws(draws))
    if terms is None:
        raise MarglikError(
            "its points are correlated" if target.curves else "its likelihood is not given by point"
        )
    shape = next(iter(draws.values())).shape[:2]
    elpd, error, penalty, shapes = leave_one_out(draws, terms.reshape(*shape, -1))
    return {
        "elpd": elpd,
        "error": error,
        "effective_parameters": penalty,
        "unreliable_points": int((shapes > 0.7).sum()),
    }
