"""Making the `Fit` that the closed forms share, once for each model."""

from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from marglik.methods.fitting.curvature import curvature
from marglik.methods.fitting.descent import Descent
from marglik.methods.fitting.fit import Fit
from marglik.methods.fitting.least_squares import objective_for
from marglik.methods.fitting.objective import Objective
from marglik.methods.fitting.search import confinement, polish, search
from marglik.model.arrays import Array
from marglik.model.bases import Design, rows_at
from marglik.model.curve_target import CurveTarget
from marglik.model.data import Data
from marglik.model.linear_model import LinearTarget
from marglik.model.noise import Poisson
from marglik.model.target import Target


@dataclass(frozen=True)
class Optimum:
    """A fit with the information matrix of its parameter values."""

    fit: Fit
    information: Array


def best_fit(target: Target) -> Fit:
    """The fit at the posterior's highest mode. For a `LinearModel`, least squares."""
    if "fit" not in target.cache and isinstance(target, LinearTarget):
        target.cache["fit"] = _regression_fit(target)
    if "fit" not in target.cache:
        found = search(target)
        mode = found.modes[0]
        with np.errstate(all="ignore"):
            target.cache["fit"] = _describe(found.objective, mode.point, mode.information)
    return target.cache["fit"].fit


def maximum_likelihood(target: Target) -> Optimum:
    """The fit without the prior's pull, though within its bounds, as the criteria need."""
    if isinstance(target, LinearTarget) or search(target).objective.coordinates.flat.all():
        best_fit(target)
        return target.cache["fit"]
    if "maximum likelihood" not in target.cache:
        objective, mode = objective_for(target, with_prior=False), search(target).modes[0]
        with np.errstate(all="ignore"):
            start = Descent(mode.point[None], objective.cost(mode.point[None]), mode.steps[None])
            end = polish(objective, start)
            information = objective.derivatives(end.points, end.steps)[1][0]
            target.cache["maximum likelihood"] = _describe(objective, end.points[0], information)
    return target.cache["maximum likelihood"]


def _regression_fit(target: LinearTarget) -> Optimum:
    found, data = target.regression, target.data
    coefficients, root = found.coefficients(found.coordinates), found.to_coefficients
    curve_at = partial(_regression_at, target.design, coefficients, root)
    fit = Fit(
        parameters=dict(zip(target.design.names, coefficients.tolist(), strict=True)),
        covariance=root @ root.T,
        log_likelihood=found.centred.log_constant - found.chi_squared / 2,
        points=len(data),
        **_data_fields([data]),
        curve=target.design.matrix @ coefficients,
        curve_error=np.linalg.norm(target.design.matrix @ root, axis=1),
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
    values, slopes = frame.to_values(point[None]), np.outer(*[frame.slopes(point)] * 2)
    covariance = curvature(information, 1e3 * confinement(objective)).covariance
    extras = {}
    if isinstance(target, CurveTarget):
        extras = _curve_fields(objective, target, point, covariance)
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
    objective: Objective, target: CurveTarget, point: Array, covariance: Array
) -> dict[str, Any]:
    frame = objective.coordinates
    steps = 1e-3 * np.sqrt(np.diag(covariance))
    steps = np.maximum(np.minimum(steps, 1e-4 * frame.width), 16 * np.spacing(np.abs(point)))
    ends = frame.clip(point + np.diag(steps)), frame.clip(point - np.diag(steps))
    stencil = frame.to_values(np.vstack([point, *ends]))
    spans = np.diag(ends[0] - ends[1])
    scaled = covariance / np.outer(spans, spans)
    curve, error = _with_error(target.predict(stencil), scaled)
    misfit = target.whiten(target.y - curve)
    every = [each.data for each in target.series]
    single = len(every) == 1
    return {
        **_data_fields(every),
        "curve": curve,
        "curve_error": error,
        "residuals": target.per_point("residuals", curve[None], stencil[:1])[0],
        "chi_squared": float(misfit @ misfit) if target.gaussian else None,
        "degrees_of_freedom": len(curve) - len(target.curve_columns),
        "noise": _noise_kind(target),
        "_curve_at": partial(_curve_at, target, stencil, scaled) if single else None,
    }


def _noise_kind(target: CurveTarget) -> str:
    if all(isinstance(each.noise, Poisson) for each in target.series):
        return "counts"
    known = target.gaussian and len(target.curve_columns) == len(target.parameters)
    return "known" if known else "fitted"


def _data_fields(every: list[Data]) -> dict[str, Any]:
    """The x, y and sigma of several data sets, end to end."""
    alike = len({data.x.shape[1:] for data in every}) == 1
    with_errors = all(data.sigma is not None for data in every)
    return {
        "x": np.concatenate([data.x for data in every]) if alike else None,
        "y": np.concatenate([data.y for data in every]),
        "sigma": np.concatenate([data.sigma for data in every]) if with_errors else None,
    }


def _curve_at(target: CurveTarget, stencil: Array, scaled: Array, x: Array) -> tuple[Array, Array]:
    return _with_error(target.predict_at(x, stencil), scaled)


def _with_error(curves: Array, scaled_covariance: Array) -> tuple[Array, Array]:
    ahead, behind = np.split(curves[1:], 2)
    change = ahead - behind
    variance = ((scaled_covariance @ change) * change).sum(axis=0)
    return np.array(curves[0]), np.sqrt(np.maximum(variance, 0.0))
