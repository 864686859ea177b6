"""The best fit of a model, as users and the closed forms see it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from marglik.methods.fitting.curvature import curvature
from marglik.methods.fitting.descent import Descent
from marglik.methods.fitting.least_squares import objective_for
from marglik.methods.fitting.objective import Objective
from marglik.methods.fitting.search import confinement, polish, search
from marglik.model.arrays import Array, as_numbers
from marglik.model.curve_target import CurveTarget
from marglik.model.errors import MarglikError
from marglik.model.model import Target
from marglik.model.noise import Poisson


@dataclass(frozen=True, eq=False)
class Fit:
    """The posterior's highest mode: under flat priors, the least-squares fit.

    Attributes
    ----------
    parameters : dict
        The value of each free parameter.
    covariance : ndarray
        In the order of `parameters`: (JᵀJ)⁻¹ with the prior's curvature for a curve with Gaussian
        noise, and otherwise the inverse Hessian.
    log_likelihood : float
        ln L at the fit.
    points : int or None
        How many observations there are, where that is known.
    x, y, sigma : ndarray or None
        The data of a curve, with the series of a joint model laid end to end.
    curve, curve_error : ndarray or None
        The fitted curve at `x`, and its standard error.
    residuals : ndarray or None
        Whitened residuals: independent and standard normal if the model is right.
    chi_squared : float or None
        The sum of squared residuals under the data's own errors (1 if it has none).
    degrees_of_freedom : int or None
        Points less the curve's parameters.
    noise : str or None
        For a curve: ``"known"`` (Gaussian with no free scale), ``"counts"`` or ``"fitted"``.
    """

    parameters: dict[str, float]
    covariance: Array = field(repr=False)
    log_likelihood: float
    points: int | None = None
    x: Array | None = field(default=None, repr=False)
    y: Array | None = field(default=None, repr=False)
    sigma: Array | None = field(default=None, repr=False)
    curve: Array | None = field(default=None, repr=False)
    curve_error: Array | None = field(default=None, repr=False)
    residuals: Array | None = field(default=None, repr=False)
    chi_squared: float | None = None
    degrees_of_freedom: int | None = None
    noise: str | None = None
    _curve_at: Callable[[Array], tuple[Array, Array]] | None = field(default=None, repr=False)

    @property
    def errors(self) -> dict[str, float]:
        """Standard errors."""
        return dict(zip(self.parameters, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def scaled_errors(self) -> dict[str, float]:
        """Standard errors times √(χ²/(n − k)), which lets the scatter set the size of the noise."""
        if self.residuals is None or not self.degrees_of_freedom or self.degrees_of_freedom < 0:
            raise MarglikError("Scaled errors need a curve with more points than parameters.")
        factor = float(np.sqrt(self.residuals @ self.residuals / self.degrees_of_freedom))
        return {name: error * factor for name, error in self.errors.items()}

    def predict(self, x: ArrayLike | None = None) -> tuple[Array, Array]:
        """The fitted curve and its standard error, at `x` or else at the data."""
        if x is None and self.curve is not None and self.curve_error is not None:
            return self.curve, self.curve_error
        if x is None or self._curve_at is None:
            raise MarglikError(
                "This fit has no curve to evaluate there: other x need a single curve model, "
                "and a saved result does not hold its function."
            )
        return self._curve_at(np.atleast_1d(as_numbers("x", x)))

    def derive(self, function: Callable[[dict[str, float]], float]) -> tuple[float, float]:
        """A function of `parameters`, and its standard error by linearisation."""
        steps = np.array([1e-3 * error for error in self.errors.values()])
        slopes = np.array([
            function({**self.parameters, name: value + step})
            - function({**self.parameters, name: value - step})
            for (name, value), step in zip(self.parameters.items(), steps, strict=True)
        ]) / (2 * steps)
        return float(function(self.parameters)), float(np.sqrt(slopes @ self.covariance @ slopes))

    def band(self, x: ArrayLike | None = None, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper edges of the curve's pointwise confidence band, by linearisation."""
        if not 0 < level < 1:
            raise MarglikError(f"level must lie between 0 and 1, not {level!r}.")
        curve, error = self.predict(x)
        half = ndtri(0.5 + level / 2) * error
        return curve - half, curve + half


@dataclass(frozen=True)
class Optimum:
    """A fit with the information matrix of its parameter values."""

    fit: Fit
    information: Array


def best_fit(target: Target) -> Fit:
    """The fit at the posterior's highest mode."""
    if "fit" not in target.cache:
        found = search(target)
        mode = found.modes[0]
        with np.errstate(all="ignore"):
            target.cache["fit"] = _describe(found.objective, mode.point, mode.information)
    return target.cache["fit"].fit


def maximum_likelihood(target: Target) -> Optimum:
    """The fit without the prior's pull, though within its bounds, as the criteria need."""
    found = search(target)
    if found.objective.coordinates.flat.all():
        best_fit(target)
        return target.cache["fit"]
    if "maximum likelihood" not in target.cache:
        objective, mode = objective_for(target, with_prior=False), found.modes[0]
        with np.errstate(all="ignore"):
            start = Descent(mode.point[None], objective.cost(mode.point[None]), mode.steps[None])
            end = polish(objective, start)
            information = objective.derivatives(end.points, end.steps)[1][0]
            target.cache["maximum likelihood"] = _describe(objective, end.points[0], information)
    return target.cache["maximum likelihood"]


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
        log_likelihood=float(target.log_likelihood(values)[0]),
        points=None if target.observed is None else len(target.observed),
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
        **data_fields(every),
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


def data_fields(every: list[Any]) -> dict[str, Any]:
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
