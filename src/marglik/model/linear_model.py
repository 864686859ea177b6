"""Linear regression under the hierarchical prior of Mana, Massa and Sasso (2019)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from marglik.model.arrays import Array
from marglik.model.bases import Design, as_design
from marglik.model.curve_target import CurveTarget, Series
from marglik.model.data import Data
from marglik.model.errors import MarglikError
from marglik.model.expression import Call, Combination
from marglik.model.model import Model
from marglik.model.naming import Names
from marglik.model.noise import Gaussian
from marglik.model.priors import Normal, Uniform
from marglik.model.regression import regress
from marglik.model.target import Target


class LinearTarget(CurveTarget):
    """The hierarchy written as a curve, so that the samplers need nothing of their own.

    In the orthonormal basis a = α p₁ + √(β² − 1) e with e standard normal. The prior 1/β² on
    β > 1 is a uniform one on t = 1/β.
    """

    def __init__(self, design: Design, data: Data) -> None:
        self.design, self.data = design, data
        self.regression = found = regress(design, data)
        half = found.centred.alpha_width / 2
        priors = {
            "t": Uniform(0, 1),
            "e": Normal(0, 1, shape=len(design.names)),
            "alpha": Uniform(-half, half),
        }
        # Mapping the basis back, not the coefficients forward, stays exact for collinear columns.
        vectors = (
            found.basis.T * data.sigma
            if data.cov is None
            else (np.linalg.cholesky(data.cov) @ found.basis).T
        )
        level = {"mean": found.centred.mean, "length": found.centred.length}
        parts = (
            Call(_level, {"alpha": "alpha"}, level),
            Call(_scatter, {"t": "t", "e": "e"}, {"vectors": vectors}),
        )
        series = Series(Combination("+", parts), data, Gaussian(), {"scale": 1.0})
        super().__init__((series,), Names(priors, {name: name for name in priors}))

    def name_draws(self, values: Array) -> dict[str, Array]:
        named = super().name_draws(values)
        coordinates = _spread(named["t"])[:, None] * named["e"]
        coordinates[:, 0] += named["alpha"]
        coefficients = self.regression.coefficients(coordinates)
        return {"coefficients": coefficients, "beta": 1 / named["t"], **named}

    def describe_priors(self) -> dict[str, str]:
        return {
            ", ".join(self.design.names): "hierarchical (Mana et al. 2019)",
            "alpha": f"uniform over {self.regression.centred.alpha_width:.3g} standard errors",
            "beta": "1/beta^2 above 1",
        }

    def replace(self, changes: Mapping[str, Any]) -> Target:
        raise MarglikError("The prior of a LinearModel has nothing to set.")


def _spread(t: Any) -> Any:
    return np.sqrt(1 - t**2) / t


def _level(x: Array, alpha: Any, mean: float, length: float) -> Any:
    return mean + alpha / length


def _scatter(x: Array, t: Any, e: Any, vectors: Array) -> Any:
    return _spread(t) * sum(e[index] * vector for index, vector in enumerate(vectors))


class LinearModel(Model):
    """A regression whose evidence is exact and does not depend on the basis or the units.

    The prior is the hierarchical one of Mana, Massa and Sasso (Metrologia 56, 2019). Its width is
    set by the data, so compare a `LinearModel` only with others.

    Parameters
    ----------
    design : array_like or `bases.Design`, shape (points, columns)
        Independent columns that can make a constant.
    data : Data
        With standard errors or a covariance.
    """

    def __init__(self, design: Any, data: Data) -> None:
        self._target = LinearTarget(as_design(design), data)
