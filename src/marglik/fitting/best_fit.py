"""From a mode or a regression to a `Fit`: values, errors and residuals in the user's terms."""

from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.fitting.fit import Fit
from marglik.fitting.hessian import laplace_gaussian
from marglik.fitting.modes import greatest_widths
from marglik.fitting.objective import Objective, without_negative_curvature
from marglik.fitting.optimise import Iterates, polish
from marglik.fitting.search.result import Search
from marglik.fitting.witness import Witness, require_unchanged
from marglik.model.curve.curves import Curves
from marglik.model.curve.noise import NegativeBinomial, Poisson, ScaledPoisson
from marglik.model.data import Data
from marglik.model.linear.bases import Design, rows_at
from marglik.model.linear.regression import Regression
from marglik.model.targets.target import Target

# Correctness: standard errors are those of JᵀJ alone, unless this much wider than the prior.
_UNCONFINED = 1e3


@dataclass(frozen=True)
class Optimum:
    """A fit, and its information matrix in parameter values, as (parameter, parameter)."""

    fit: Fit
    information: Array


def at_mode(found: Search) -> Optimum:
    """Return the fit at the posterior's highest mode.

    Its information is JᵀJ for a curve with Gaussian noise, and otherwise the Hessian.
    """
    curves, information = found.target.curves, found.modes[0].information
    with np.errstate(all="ignore"):
        if curves and not curves.gaussian and np.isfinite(found.hessian).all():
            information = without_negative_curvature(found.hessian)
        return _describe(found.objective, found.modes[0].point, information)


def rough_fit(found: Search) -> Fit:
    """Return the fit of `at_mode`, but with the errors that the search has at hand: no Hessian."""
    with np.errstate(all="ignore"):
        return _describe(found.objective, found.modes[0].point, found.modes[0].information).fit


def without_prior(found: Search) -> Optimum:
    """Return the maximum of the likelihood next to the highest mode, within the prior's bounds."""
    objective, mode = found.objective.without_prior(), found.modes[0]
    with np.errstate(all="ignore"):
        start = Iterates(mode.point[None], objective.cost(mode.point[None]), mode.steps[None])
        end = polish(objective, start)
        information = objective.derivatives(end.points, end.steps)[1][0]
        return _describe(objective, end.points[0], information)


def regression_fit(found: Regression) -> Optimum:
    """Return the weighted least-squares fit of a `LinearModel`."""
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
    """The fit at a point in working coordinates, carried to values by the delta method."""
    target, coordinates = objective.target, objective.coordinates
    values, jacobian = (
        coordinates.to_values(point[None]),
        np.outer(*[coordinates.jacobian(point)] * 2),
    )
    covariance = laplace_gaussian(information, _UNCONFINED * greatest_widths(objective)).covariance
    log_likelihood, extras = target.data_log_likelihood(values), {}
    if target.curves:
        extras = _curve_fields(
            objective, target.curves, point, covariance, (values, log_likelihood)
        )
    shown, covariance = _as_reported(target, values[0], covariance * jacobian)
    fit = Fit(
        parameters=dict(zip(target.parameters.labels, shown.tolist(), strict=True)),
        covariance=covariance,
        log_likelihood=float(log_likelihood[0]),
        points=target.points,
        on_bounds=tuple(
            compress(
                target.parameters.labels,
                (point <= coordinates.lower) | (point >= coordinates.upper),
            )
        ),
        **extras,
    )
    return Optimum(fit, information / jacobian)


def _as_reported(target: Target, values: Array, covariance: Array) -> tuple[Array, Array]:
    """The values and their covariance with the model's `reporting_shift`, by the delta method."""
    if (shift := target.reporting_shift(values[None])) is None:
        return values, covariance
    steps = 1e-3 * np.sqrt(np.diag(covariance))
    changes = target.reporting_shift(values + np.diag(steps)) - shift
    jacobian = np.eye(len(values)) + changes.T / steps
    return values + shift[0], jacobian @ covariance @ jacobian.T


def _curve_fields(
    objective: Objective, curves: Curves, point: Array, covariance: Array, witness: Witness
) -> dict[str, Any]:
    coordinates = objective.coordinates
    # Steps for the curve's error: small beside a standard error and the prior, but not rounding.
    steps = np.minimum(1e-3 * np.sqrt(np.diag(covariance)), 1e-4 * coordinates.width)
    steps = np.maximum(steps, 16 * np.spacing(np.abs(point)))
    ends = coordinates.clip(point + np.diag(steps)), coordinates.clip(point - np.diag(steps))
    stencil = coordinates.to_values(np.vstack([point, *ends]))
    spans = np.diag(ends[0] - ends[1])
    scaled = covariance / np.outer(spans, spans)
    each_series = [
        _series_with_error(curves, at, stencil, scaled) for at in range(len(curves.rows))
    ]
    curve, error = np.hstack(each_series)
    misfit = curves.whiten(curves.y - curve)
    curves.decorrelate(misfit[None], stencil[:1])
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
        "_curve_at": partial(_curve_at, curves, witness, stencil, scaled) if single else None,
    }


def _series_with_error(
    curves: Curves, series: int, stencil: Array, scaled: Array
) -> tuple[Array, Array]:
    """`_with_error` for one series, from the rows of the stencil that move its own curve."""
    columns = curves.columns_of(series)
    rows = stencil[np.r_[0, 1 + columns, 1 + len(scaled) + columns]]
    found = np.sum([curves.terms[at].evaluate(rows) for at in curves.terms_of[series]], axis=0)
    return _with_error(found, scaled[np.ix_(columns, columns)])


def _noise_kind(curves: Curves) -> str:
    if all(isinstance(each.noise, Poisson) for each in curves.series):
        if any(isinstance(each.noise, NegativeBinomial) for each in curves.series):
            return "overdispersed counts"
        is_scaled = any(isinstance(each.noise, ScaledPoisson) for each in curves.series)
        return "scaled counts" if is_scaled else "counts"
    free = len(curves.parameters) - len(curves.curve_columns) - len(curves.correlation_columns)
    if free or not curves.gaussian:
        return "fitted"
    return "autoregressive" if curves.is_correlated else "known"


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


def _curve_at(
    curves: Curves, witness: Witness, stencil: Array, scaled: Array, x: Array
) -> tuple[Array, Array]:
    require_unchanged(curves.log_likelihood, witness, "the model")
    return _with_error(curves.predict_at(x, stencil), scaled)


def _with_error(curves: Array, scaled_covariance: Array) -> tuple[Array, Array]:
    """The first curve, and its standard error from the central differences that follow it."""
    ahead, behind = np.split(curves[1:], 2)
    change = ahead - behind
    variance = ((scaled_covariance @ change) * change).sum(axis=0)
    return np.array(curves[0]), np.sqrt(np.maximum(variance, 0.0))
