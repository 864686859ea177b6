"""The causes of a closed form's miss: in ln Z, or in ln B if it lacks a constant."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from marglik.common import steps, tally
from marglik.common.errors import MarglikError
from marglik.common.isolation import EXCLUSIVE
from marglik.common.phrases import named
from marglik.comparison.reference import Reference, sampled_reference, standard, trusted_draws
from marglik.comparison.results import Results, analysis_of
from marglik.methods.causes import causes_of, has_causes


@dataclass(frozen=True)
class Causes:
    """Their shares add up to the method's value less the reference."""

    model: str
    method: str
    shares: dict[str, float]
    #: The error of the reference, and why it is in doubt if it is.
    error: float
    doubt: str | None
    #: The model against which the miss is in ln B; None if it is in ln Z.
    against: str | None = None


def explain(results: Results, model: str, method: str) -> Causes:
    """Return the causes of the miss that the comparison's verdict rests on."""
    own, best = _in_log_z(results, model, method), results.best
    if results[model][method].kind != "relative" or best in (model, None):
        return own
    other = _in_log_z(results, str(best), method)
    names = [name for name in own.shares | other.shares if name != "constant"]
    shares = {name: own.shares.get(name, 0.0) - other.shares.get(name, 0.0) for name in names}
    # Unless the models have different errors on the data, their constants cancel.
    constant = own.shares.get("constant", 0.0) - other.shares.get("constant", 0.0)
    shares |= {"constant": constant} if abs(constant) > 1e-6 else {}
    error = float(np.hypot(own.error, other.error))
    return Causes(model, method, shares, error, own.doubt or other.doubt, best)


def of_disagreements(results: Results) -> list[Causes]:
    """Return the causes for each closed form that disagrees, as far as they can be had."""
    found = []
    for model, row in results.items():
        for method in (each for each in row if results.verdict(model, each) == "disagrees"):
            with suppress(MarglikError):
                found.append(explain(results, model, method))
    return found


def _reference(results: Results, model: str) -> Reference:
    row = standard(analysis_of(results).record.rows[model])
    exact = (each for each in row.values() if (each.kind, each.status) == ("exact", "ok"))
    if found := sampled_reference(row):
        return found
    if known := next(exact, None):
        return Reference(known.log_z, 0.0, (known.method,))
    raise MarglikError(
        f"{named(model)} has no sampled or exact value to measure a miss from. Add `importance` "
        "to the methods."
    )


def _in_log_z(results: Results, model: str, method: str) -> Causes:
    analysis = analysis_of(results)
    result = analysis.rows[model][method]
    if not has_causes(result):
        cause = "failed" if result.status == "failed" else "is not a form whose terms are known"
        raise MarglikError(
            f"{method} {cause}, so it has no miss to explain for {named(model)}. That takes a "
            "value from laplace, integrated-laplace, quickbayes, quickbayes-1.0 or bic."
        )
    reference, known = _reference(results, model), analysis.causes.setdefault(model, {})
    if method not in known:
        known[method] = _worked_out(results, model, method, reference.value)
    return Causes(model, method, dict(known[method]), reference.error or 0.0, reference.reason)


def _worked_out(results: Results, model: str, method: str, log_z: float) -> dict[str, float]:
    record, result = analysis_of(results).record, results[model][method]
    if (target := record.targets.get(model)) is None:
        raise MarglikError(
            "A saved comparison keeps only the causes that were asked for, and those of forms that "
            "disagree. Others need the model itself: run the comparison again."
        )
    record.require_unchanged(model)
    draws = trusted_draws(record.rows[model])
    rows = target.rows_of_draws(draws) if draws else np.empty((0, len(target.parameters)))
    try:  # under the run's own budget, so that the search is the one that the form rested on
        with EXCLUSIVE, steps.recording(), tally.budgeted(result.settings.get("budget")):
            return causes_of(target, result, log_z, rows)
    except tally.OutOfCalls:
        raise MarglikError("The budget leaves too few calls to explain the miss.") from None
