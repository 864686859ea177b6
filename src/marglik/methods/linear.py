"""The exact evidence of a hierarchical regression (Mana, Massa and Sasso 2019, equation 16)."""

from dataclasses import dataclass

from marglik.common import steps
from marglik.common.remarks import Reason, sentences
from marglik.methods.evidence import Evidence
from marglik.methods.method import Job, Method
from marglik.methods.shared import maximum_likelihood
from marglik.model.data import whiten
from marglik.model.linear.mana import log_constant, log_occam
from marglik.model.linear.regression import centre
from marglik.model.targets.target import Target

_HEURISTIC = Reason(
    "heuristic",
    "Heuristic: Mana's formula ignores this model's priors and treats its fit as linear.",
    "Only differences between models mean anything; check them by sampling.",
)


@dataclass(frozen=True, kw_only=True)
class Linear(Method):
    """Exact for a `LinearModel`. For another curve it is the paper's heuristic, and says so.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [0.1, 1.0, 2.1, 2.9, 4.0], sigma=0.1)
    >>> model = ml.LinearModel(ml.bases.polynomial(data.x, 1), data)
    >>> ml.evidence(model, ml.methods.Linear(), seed=1).status
    'ok'
    """

    name = "linear"
    kind = "exact"

    def obstacle(self, target: Target) -> str | None:
        curves = target.curves
        if not (curves and len(curves.series) == 1 and curves.has_known_errors):
            return "Mana's formula needs one data set with known Gaussian errors."
        return None if len(target.parameters) else "Mana's formula needs a free parameter."

    def is_default(self, target: Target) -> bool:
        return target.regression is not None

    def run(self, job: Job) -> Evidence:
        target = job.model
        assert target.curves
        data, fit = target.curves.series[0].data, maximum_likelihood(target).fit
        assert fit.curve is not None and fit.chi_squared is not None
        centred, order = centre(data), len(fit.parameters)
        kind, reasons = "exact", []
        if target.regression:
            signal = target.regression.signal
        else:
            about_mean = whiten(data, fit.curve - centred.mean)
            signal, kind = float(about_mean @ about_mean), "relative"
            reasons.append(_HEURISTIC)
        steps.record("formula")
        terms = {
            "misfit": -fit.chi_squared / 2,
            "occam": float(log_occam(order, signal)[0]),
            "constant": log_constant(centred),
        }
        details = {**terms, "chi_squared": fit.chi_squared, "signal": signal}
        return Evidence(
            sum(terms.values()), reasons=sentences(reasons), kind=kind, details=details, fit=fit
        )
