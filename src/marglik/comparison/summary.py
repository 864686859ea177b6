"""What a comparison keeps of a model besides its evidence, so that it outlives the model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from marglik.comparison.fingerprint import data_fingerprint
from marglik.comparison.reference import trusted_draws
from marglik.methods.evidence import Evidence
from marglik.methods.fitting.fit import Fit
from marglik.methods.fitting.optimum import best_fit, maximum_likelihood
from marglik.methods.registry import one_thread
from marglik.model.curve_target import CurveTarget
from marglik.model.errors import MarglikError
from marglik.model.pymc.stack import leave_one_out
from marglik.model.target import Target

Derived = Mapping[str, Callable[[dict[str, float]], float]]


@dataclass(frozen=True)
class Summary:
    priors: Mapping[str, str]
    #: SHA-256 of the data, where the model knows its data.
    fingerprint: str | None = None
    fit: Fit | None = None
    #: At the maximum likelihood: log_likelihood, chi_squared, parameters, curve_parameters, points.
    maximum: Mapping[str, float] = field(default_factory=dict)
    #: Functions of the parameters, each with its error.
    derived: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    #: elpd, error, effective_parameters and unreliable_points of PSIS-LOO.
    loo: Mapping[str, float] = field(default_factory=dict)
    #: For model averages, in a result that was loaded. See `averaging.moments`.
    moments: Mapping[str, Any] = field(default_factory=dict)


def summarise(target: Target, derived: Derived, loo: Mapping[str, float]) -> Summary:
    priors, fingerprint = target.describe_priors(), data_fingerprint(target)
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
        covariance = isinstance(target, CurveTarget)
        raise MarglikError(
            "its points are correlated" if covariance else "its likelihood is not given by point"
        )
    shape = next(iter(draws.values())).shape[:2]
    elpd, error, penalty, shapes = leave_one_out(draws, terms.reshape(*shape, -1))
    return {
        "elpd": elpd,
        "error": error,
        "effective_parameters": penalty,
        "unreliable_points": int((shapes > 0.7).sum()),
    }
