"""Making the `Fit` that the closed forms share, once for each model."""

from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.fitting.curve_objectives import objective_for
from marglik.fitting.fit import Fit
from marglik.fitting.hessian import curvature
from marglik.fitting.modes import confinement
from marglik.fitting.objective import Objective, without_negative_curvature
from marglik.fitting.optimise import Iterates, polish
from marglik.fitting.search.scan import Search, search
from marglik.model.curve.curves import Curves
from marglik.model.curve.noise import Poisson, ScaledPoisson
from marglik.model.data import Data
from marglik.model.linear.bases import Design, rows_at
from marglik.model.linear.regression import Regression
from marglik.model.targets.target import Target

# Correctness: standard errors are those of JᵀJ alone, unless this much wider than the prior.
_UNCONFINED = 1e3
# Correctness: steps for the curve's error, as shares of a standard error and of the prior's width.
_STEP_IN_ERRORS, _STEP_IN_WIDTHS = 1e-3, 1e-4


@dataclass(frozen=True)
class Optimum:
    """A fit with the information matrix of its parameter values."""

    fit: Fit
    information: Array


def best_fit(target: Target) -> Fit:
    """The fit at the posterior's highest mode. For a `LinearModel`, least squares."""
    return _optimum(target).fit


def maximum_likelihood(target: Target) -> Optimum:
    """The fit without the prior's pull, though within its bounds, as the criteria need."""
    if target.regression or search(target).objective.coordinates.flat.all():
        return _optimum(target)
    return target.memo.recall("maximum likelihood", lambda: _without_prior(target))


def _optimum(target: Target) -> Optimum:
    regression = target.regression
    return target.memo.recall(
        "fit", lambda: _regression_fit(regression) if regression else _at_mode(target)
    )


def _at_mode(target: Target) -> Optimum:
    found = search(target)
    with np.errstate(all="ignore"):
        return _describe(found.objective, found.modes[0].point, _information(found))


def _information(found: Search) -> Array:
    """JᵀJ for a curve with Gaussian noise, and otherwise the Hessian if it can be had."""
    curves = found.target.curves
    if curves and not curves.gaussian and np.isfinite(found.hessian).all():
        return without_negative_curvature(found.hessian)
    return found.modes[0].information


def _without_prior(target: Target) -> Optimum:
    found = search(target)
    objective, mode = objective_for(found.target, with_prior=False), found.modes[0]
    with np.errstate(all="ignore"):
        start = Iterates(mode.point[None], objective.cost(mode.point[None]), mode.steps[None])
        end = polish(objective, start)
        information = objective.derivatives(end.points, end.steps)[1][0]
        return _describe(objective, end.points[0], information)


def _regression_fit(found: Regression) -> Optimum:
    data = found.data
    coefficients, root = found.coefficients(found.coordinates), found.to_coefficients
    curve_at = partial(_regression_at, found.design, coefficients, root)
    fit = Fit(
        parameters=dict(zip(found.design.names, coefficients.tolist(), strict=True)),
        covariance=root @ root.T,
        log_likelihood=found.centred.log_constant - found.chi_squared / 2,
        points=len(data),
        **_data_fields([data]),
        curve=found.design.matrix @ coefficients,
        curve_error=np.linalg.norm(found.design.matrix @ root, axis=1),
        residuals=found.residuals,
        chi_squared=found.chi_squared,
        degrees_of_freedom=len(data) - len(coefficients),
        noise="known",
        _curve_at=curve_at,
    )
    inverse = np.linalg.inv(root)
    return Optimum(fit, inverse.T @ inverse)


def _regression_at(design: Design, mean: Array, root: Array, x: Array) -> tuple[Array, Array]:
    rows = rows_at(design, x)
    return rows @ mean, np.linalg.norm(rows @ root, axis=1)


def _describe(objective: Objective, point: Array, information: Array) -> Optimum:
    target, frame = objective.target, objective.coordinates
    values, slopes = frame.to_values(point[None]), np.outer(*[frame.jacobian(point)] * 2)
    covariance = curvature(information, _UNCONFINED * confinement(objective)).covariance
    extras = {}
    if target.curves:
        extras = _curve_fields(objective, target.curves, point, covariance)
    fit = Fit(
        parameters=dict(zip(target.parameters.labels, values[0].tolist(), strict=True)),
        covariance=covariance * slopes,
        log_likelihood=float(target.data_log_likelihood(values)[0]),
        points=target.points,
        on_bounds=tuple(
            compress(target.parameters.labels, (point <= frame.lower) | (point >= frame.upper))
        ),
        **extras,
    )
    return Optimum(fit, information / slopes)


def _curve_fields(
    objective: Objective, curves: Curves, point: Array, covariance: Array
) -> dict[str, Any]:
    frame = objective.coordinates
    steps = _STEP_IN_ERRORS * np.sqrt(np.diag(covariance))
    steps = np.maximum(
        np.minimum(steps, _STEP_IN_WIDTHS * frame.width), 16 * np.spacing(np.abs(point))
    )
    ends = frame.clip(point + np.diag(steps)), frame.clip(point - np.diag(steps))
    stencil = frame.to_values(np.vstack([point, *ends]))
    spans = np.diag(ends[0] - ends[1])
    scaled = covariance / np.outer(spans, spans)
    curve, error = _with_error(curves.predict(stencil), scaled)
    misfit = curves.whiten(curves.y - curve)
    every = [each.data for each in curves.series]
    single = len(every) == 1
    return {
        **_data_fields(every),
        "curve": curve,
        "curve_error": error,
        "residuals": curves.per_point("residuals", curve[None], stencil[:1])[0],
        "chi_squared": float(misfit @ misfit) if curves.gaussian else None,
        "degrees_of_freedom": len(curve) - len(curves.curve_columns),
        "noise": _noise_kind(curves),
        "_curve_at": partial(_curve_at, curves, stencil, scaled) if single else None,
    }


def _noise_kind(curves: Curves) -> str:
    if all(isinstance(each.noise, Poisson) for each in curves.series):
        is_scaled = any(isinstance(each.noise, ScaledPoisson) for each in curves.series)
        return "scaled counts" if is_scaled else "counts"
    known = curves.gaussian and len(curves.curve_columns) == len(curves.parameters)
    return "known" if known else "fitted"


def _data_fields(every: list[Data]) -> dict[str, Any]:
    """The x, y and sigma of several data sets, end to end."""
    alike = len({data.x.shape[1:] for data in every}) == 1
    with_errors = all(data.sigma is not None for data in every)
    return {
        "x": np.concatenate([data.x for data in every]) if alike else None,
        "y": np.concatenate([data.y for data in every]),
        "sigma": np.concatenate([data.sigma for data in every]) if with_errors else None,
        "x_label": _common({data.x_label for data in every}),
        "y_label": _common({data.y_label for data in every}),
    }


def _common(labels: set[str]) -> str:
    return labels.pop() if len(labels) == 1 else ""


def _curve_at(curves: Curves, stencil: Array, scaled: Array, x: Array) -> tuple[Array, Array]:
    return _with_error(curves.predict_at(x, stencil), scaled)


def _with_error(curves: Array, scaled_covariance: Array) -> tuple[Array, Array]:
    ahead, behind = np.split(curves[1:], 2)
    change = ahead - behind
    variance = ((scaled_covariance @ change) * change).sum(axis=0)
    return np.array(curves[0]), np.sqrt(np.maximum(variance, 0.0))
