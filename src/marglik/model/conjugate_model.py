"""Linear regression with a conjugate prior: normal, or normal and gamma."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marglik.model.arrays import LOG_2PI, Array, as_numbers
from marglik.model.bases import as_design
from marglik.model.data import Data, log_normalisation, require_data, whiten
from marglik.model.errors import MarglikError
from marglik.model.function_target import FunctionTarget
from marglik.model.model import Model
from marglik.model.priors import Gamma, Normal


class ConjugateTarget(FunctionTarget):
    """The coefficients are mean + root e / √precision, with e standard normal."""

    def __init__(
        self, matrix: Array, data: Data, mean: Array, root: Array, precision: Gamma | None
    ) -> None:
        self.matrix, self.data, self.mean, self.root = matrix, data, mean, root
        self.precision = precision
        given = {
            "e": Normal(0, 1, shape=len(mean)),
            "precision": precision or 1.0,
            "columns": whiten(data, (matrix @ root).T),
            "deviations": whiten(data, data.y - matrix @ mean),
            "constant": log_normalisation(data) / len(data) - LOG_2PI / 2,
        }
        super().__init__(_terms, given, has_terms=True)
        self.observed = data.y

    def pointwise(self, values: Array) -> Array | None:
        if self.data.cov is not None:
            return None
        own = 0.0 if self.data.sigma is None else np.log(self.data.sigma)
        return self._batched(values) - own + np.mean(own)

    def name_draws(self, values: Array) -> dict[str, Array]:
        named = super().name_draws(values)
        scale = np.sqrt(named.get("precision", np.ones(1)))[:, None]
        return {"coefficients": self.mean + named["e"] @ self.root.T / scale, **named}

    def select(self, name: str) -> list[str]:
        return super().select("e" if name == "coefficients" else name)


def _terms(e: Any, precision: Any, columns: Array, deviations: Array, constant: float) -> Any:
    fitted = sum(e[index] * column for index, column in enumerate(columns))
    return (
        constant + 0.5 * np.log(precision) - 0.5 * (np.sqrt(precision) * deviations - fitted) ** 2
    )


class ConjugateModel(Model):
    """A regression whose evidence the method ``"exact"`` gives: a truth to teach and test by.

    Parameters
    ----------
    design : array_like or `bases.Design`, shape (points, columns)
    data : Data
    mean : array_like
        The prior mean of the coefficients.
    cov : array_like
        Their prior covariance, or its diagonal. With `precision` it is divided by τ.
    precision : Gamma, optional
        The prior of τ, the reciprocal of the noise variance (or of a factor on the data's own).
    """

    def __init__(
        self,
        design: Any,
        data: Data,
        *,
        mean: ArrayLike,
        cov: ArrayLike,
        precision: Gamma | None = None,
    ) -> None:
        matrix = as_design(design).matrix
        rows, count = matrix.shape
        if rows != len(require_data(data)):
            raise MarglikError(f"The design has {rows} rows but the data have {len(data)} points.")
        if precision is None and data.sigma is None:
            raise MarglikError("Data without errors need precision=ml.Gamma(shape, rate).")
        if precision is not None and (not isinstance(precision, Gamma) or precision.dimensions):
            raise MarglikError(f"precision must be one ml.Gamma prior, not {precision!r}.")
        centre, spread = as_numbers("mean", mean), as_numbers("cov", cov)
        try:
            centre = np.broadcast_to(centre, count)
            spread = spread if spread.ndim == 2 else np.diag(np.broadcast_to(spread, count))
        except ValueError:
            raise MarglikError(f"mean and cov must suit the design's {count} columns.") from None
        Data(centre, centre, cov=spread)  # the checks of a covariance, with their messages
        self._target = ConjugateTarget(matrix, data, centre, np.linalg.cholesky(spread), precision)
