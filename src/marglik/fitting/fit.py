"""The record of a model's best fit, in parameter values, with errors from its covariance."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from marglik.common.arrays import Array, as_numbers
from marglik.common.errors import MarglikError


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
        For a curve: ``"known"`` (Gaussian with no free scale), ``"autoregressive"`` (likewise),
        ``"counts"``, ``"scaled counts"``, ``"overdispersed counts"`` or ``"fitted"``.
    on_bounds : tuple of str
        Parameters that stopped at an end of their prior. Their errors mean little.
    x_label, y_label : str
        Those of the data.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [1.02, 0.58, 0.38, 0.21, 0.14], sigma=0.02)
    >>> model = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5)).given(data)
    >>> round(ml.fit(model).derive(lambda values: 1 / values["rate"])[0])
    2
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
    on_bounds: tuple[str, ...] = ()
    _curve_at: Callable[[Array], tuple[Array, Array]] | None = field(default=None, repr=False)
    x_label: str = field(default="", repr=False)
    y_label: str = field(default="", repr=False)

    @property
    def errors(self) -> dict[str, float]:
        """The standard error of each parameter, by name."""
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
        """The value of a function of `parameters`, and its standard error by the delta method."""
        steps = np.array([1e-3 * error for error in self.errors.values()])
        changes = [
            function({**self.parameters, name: value + step})
            - function({**self.parameters, name: value - step})
            for (name, value), step in zip(self.parameters.items(), steps, strict=True)
        ]
        # A parameter without an error adds none.
        gradient = np.divide(changes, 2 * steps, out=np.zeros(len(steps)), where=steps != 0)
        error = np.sqrt(gradient @ self.covariance @ gradient)
        return float(function(self.parameters)), float(error)

    def band(self, x: ArrayLike | None = None, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper edges of the curve's pointwise confidence band, by linearisation."""
        if not 0 < level < 1:
            raise MarglikError(f"level must lie between 0 and 1, not {level!r}.")
        curve, error = self.predict(x)
        half = ndtri(0.5 + level / 2) * error
        return curve - half, curve + half
