"""Working out what a comparison keeps of each model."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from marglik.common import tally
from marglik.common.errors import MarglikError
from marglik.common.tally import OutOfCalls
from marglik.common.units import raised, unit_of
from marglik.comparison.intervals import Derived, intervals
from marglik.comparison.joint import Joint, joint_of
from marglik.comparison.reference import trusted_draws
from marglik.comparison.summary import Summary
from marglik.fitting.fit import Fit
from marglik.methods.evidence import Evidence
from marglik.methods.shared import best_fit, maximum_likelihood
from marglik.model.curve.components import components
from marglik.model.curve.roles import Roles, roles_of
from marglik.model.targets.target import Target
from marglik.pymc_bridge.stack import leave_one_out
from marglik.running.parallel import logger
from marglik.running.single import no_terms_cause, one_thread
from marglik.storage.fingerprint import data_fingerprint

# Correctness: past this Pareto k, a point's PSIS-LOO term is unreliable (Vehtari et al. 2024).
_LARGEST_PARETO_K = 0.7


def summarise(
    target: Target,
    derived: Derived,
    loo: Mapping[str, float],
    powers: Mapping[str, int],
    units: Mapping[str, str],
    is_fitted: bool,
) -> Summary:
    """A model's priors, with its fit, derived values and units if `is_fitted` and it has a fit."""
    priors, fingerprint = target.priors.describe(), data_fingerprint(target)
    if not is_fitted:
        return Summary(priors, fingerprint, loo=loo)
    try:
        with one_thread():
            fit, maximum = best_fit(target), _maximum(target)
    except (MarglikError, OutOfCalls):  # the methods have met the same fault, and report it
        logger.debug("A model has no fit to summarise.", exc_info=True)
        return Summary(priors, fingerprint, loo=loo)
    joint, derived = _as_joint(target, fit, derived)
    values = {name: fit.derive(function) for name, function in derived.items()}
    values = {name: pair for name, pair in values.items() if not np.isnan(pair[0])}
    names = [*fit.parameters, *values, *(each.quantity for each in (joint.laws if joint else ()))]
    found = _units(names, unit_of(fit.x_label), powers, units)
    return Summary(priors, fingerprint, fit, maximum, values, loo, units=found, joint=joint)


def _as_joint(target: Target, fit: Fit | None, derived: Derived) -> tuple[Joint | None, Derived]:
    """A joint model has each derived value for each of its data sets."""
    if fit and target.curves and len(target.curves.names.joined) > 1:
        return joint_of(target.curves, fit, derived)
    return None, derived


def _units(
    names: list[str], of_x: str, powers: Mapping[str, int], given: Mapping[str, str]
) -> dict[str, str]:
    known = {stem: raised(of_x, power) for stem, power in powers.items() if of_x} | dict(given)
    found = {name: known.get(name) or known.get(re.sub(r"(_\d+)+$", "", name)) for name in names}
    return {name: unit for name, unit in found.items() if unit}


def with_intervals(
    summary: Summary, target: Target, row: Mapping[str, Evidence], derived: Derived
) -> Summary:
    """The summary with the posterior's intervals."""
    derived = _as_joint(target, summary.fit, derived)[1] if summary.derived else {}
    known = {name: derived[name] for name in summary.derived}
    return replace(summary, intervals=intervals(row, summary.fit, known, target))


def with_lines(
    summary: Summary, target: Target, row: Mapping[str, Evidence], budget: int | None
) -> Summary:
    """The summary with its roles and separate lines, if the dearest run has left the calls."""
    if summary.fit and target.regression:
        return replace(summary, roles=Roles(background=tuple(summary.fit.parameters)))
    spare = budget and budget - np.nanmax([0, *(each.cost.evaluations for each in row.values())])
    is_spent = spare is not None and spare <= 0
    if is_spent or not (summary.fit and target.curves):
        return summary
    values = np.array(list(summary.fit.parameters.values()))
    try:
        with np.errstate(all="ignore"), tally.budgeted(spare):
            summary = replace(summary, roles=roles_of(target.curves))
            return replace(summary, components=components(target.curves, values))
    except OutOfCalls:
        return summary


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
    """PSIS-LOO from the most trusted posterior draws, which must have their terms of ln L."""
    draws = trusted_draws(results)
    if not draws:
        raise MarglikError("it needs draws from a sampled method")
    terms = next(each.log_likelihood for each in results.values() if each.draws is draws)
    if not terms:
        raise MarglikError(no_terms_cause(target))
    flat = np.concatenate([each.reshape(*each.shape[:2], -1) for each in terms.values()], axis=2)
    elpd, error, penalty, shapes = leave_one_out(draws, flat)
    return {
        "elpd": elpd,
        "error": error,
        "effective_parameters": penalty,
        "unreliable_points": int((shapes > _LARGEST_PARETO_K).sum()),
    }
