"""The exact evidence of a hierarchical regression (Mana, Massa and Sasso 2019, equation 16)."""

from dataclasses import dataclass

from marglik.methods.evidence import Evidence
from marglik.methods.fitting.optimum import maximum_likelihood
from marglik.methods.mana import log_constant, log_occam
from marglik.methods.method import Job, Method
from marglik.model.curve_target import CurveTarget
from marglik.model.data import whiten
from marglik.model.linear_model import LinearTarget
from marglik.model.regression import centre
from marglik.model.target import Target


@dataclass(frozen=True, kw_only=True)
class Linear(Method):
    """Exact for a `LinearModel`. For another curve it is the paper's heuristic, and says so."""

    name = "linear"
    kind = "exact"

    def obstacle(self, target: Target) -> str | None:
        single = isinstance(target, CurveTarget) and len(target.series) == 1
        if not (single and isinstance(target, CurveTarget) and target.has_known_errors):
            return "Mana's formula needs one data set with known Gaussian errors."
        return None if len(target.parameters) else "Mana's formula needs a free parameter."

    def is_default(self, target: Target) -> bool:
        return isinstance(target, LinearTarget)

    def run(self, job: Job) -> Evidence:
        target = job.target
        assert isinstance(target, CurveTarget)
        data, fit = target.series[0].data, maximum_likelihood(target).fit
        assert fit.curve is not None and fit.chi_squared is not None
        centred, order = centre(data), len(fit.parameters)
        kind, reasons = "exact", tuple[str, ...]()
        if isinstance(target, LinearTarget):
            signal = target.regression.signal
        else:
            about_mean = whiten(data, fit.curve - centred.mean)
            signal, kind = float(about_mean @ about_mean), "relative"
            reasons = (
                "Heuristic: Mana's formula ignores this model's priors and treats its fit as "
                "linear. Only differences between models mean anything; check them by sampling.",
            )
        terms = {
            "misfit": -fit.chi_squared / 2,
            "occam": float(log_occam(order, signal)[0]),
            "constant": log_constant(centred),
        }
        details = {**terms, "chi_squared": fit.chi_squared, "signal": signal}
        return Evidence(sum(terms.values()), reasons=reasons, kind=kind, details=details, fit=fit)
