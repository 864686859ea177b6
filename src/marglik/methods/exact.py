"""The exact evidence of conjugate linear models."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from marglik.methods.evidence import Evidence
from marglik.methods.fitting.optimum import best_fit
from marglik.methods.method import Job, Method
from marglik.model.arrays import LOG_2PI, Array
from marglik.model.conjugate_model import ConjugateTarget
from marglik.model.curve_target import CurveTarget
from marglik.model.data import log_normalisation, whiten
from marglik.model.priors import Normal
from marglik.model.target import Target


@dataclass(frozen=True, kw_only=True)
class Exact(Method):
    """For a `ConjugateModel`, or a curve with known errors, linear in `Normal` parameters."""

    name = "exact"
    kind = "exact"

    def obstacle(self, target: Target) -> str | None:
        priors = target.parameters.scalars
        if isinstance(target, ConjugateTarget) or (
            all(type(prior) is Normal for prior in priors)
            and target.linearity
            and len(target.linearity.columns) == len(priors)
        ):
            return None
        return (
            "The exact evidence needs a ConjugateModel, or a curve with known errors that is "
            "linear in all its parameters, each with a Normal prior."
        )

    def run(self, job: Job) -> Evidence:
        target = job.target
        log_z = _conjugate(target) if isinstance(target, ConjugateTarget) else _curve(target)
        fit = best_fit(target)
        values, reasons = np.array([list(fit.parameters.values())]), []
        if not target.shortcuts_hold(values):
            reasons.append("At the fit the curve is not linear after all. Use a sampled value.")
        return Evidence(log_z, reasons=tuple(reasons), fit=fit)


def _curve(target: Target) -> float:
    assert isinstance(target, CurveTarget) and target.linearity
    mean, precision = np.array([prior.gaussian for prior in target.parameters.scalars]).T
    design = target.whiten(target.linearity.design(mean[None]))
    constant = target.rescale(design, mean[None])[0]
    columns, y = design[0, :-1].T, design[0, -1]
    misfit, log_determinant = _marginalise(columns / np.sqrt(precision), y - columns @ mean)
    return float(constant - 0.5 * (misfit + log_determinant))


def _conjugate(target: ConjugateTarget) -> float:
    data, count = target.data, len(target.data)
    columns = whiten(data, (target.matrix @ target.root).T).T
    misfit, log_determinant = _marginalise(
        columns, whiten(data, data.y - target.matrix @ target.mean)
    )
    constant = log_normalisation(data) - 0.5 * (count * LOG_2PI + log_determinant)
    if target.precision is None:
        return constant - misfit / 2
    shape, rate = target.precision.alpha, target.precision.beta
    before = shape * np.log(rate) - gammaln(shape)
    after = (shape + count / 2) * np.log(rate + misfit / 2) - gammaln(shape + count / 2)
    return float(constant + before - after)


def _marginalise(columns: Array, y: Array) -> tuple[float, float]:
    """yᵀ(1 + XXᵀ)⁻¹y and ln det(1 + XXᵀ), from one QR factorisation."""
    count = columns.shape[1]
    stacked = np.block([[columns, y[:, None]], [np.eye(count), np.zeros((count, 1))]])
    pivots = np.abs(np.diag(np.linalg.qr(stacked, mode="r")))
    return float(pivots[-1] ** 2), float(2 * np.log(pivots[:-1]).sum())
