"""A regression under the hierarchical prior of Mana, Massa and Sasso (2019)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.model.curve.curves import Curves, Series
from marglik.model.curve.expression import Call, Combination
from marglik.model.curve.naming import Names
from marglik.model.curve.noise import Gaussian
from marglik.model.data import Data
from marglik.model.linear.bases import Design
from marglik.model.linear.regression import Regression, regress
from marglik.model.parameters import Parameters
from marglik.model.priors.distributions import Normal, Uniform
from marglik.model.targets.curve import CurveTarget
from marglik.model.targets.prior_changes import PriorChanges
from marglik.model.targets.target import Target


class LinearTarget(CurveTarget):
    """The hierarchy written as a curve, so that the samplers need nothing of their own.

    In the orthonormal basis a = α p₁ + √(β² − 1) e with e standard normal. The prior 1/β² on
    β > 1 is a uniform one on t = 1/β.
    """

    regression: Regression

    def __init__(self, design: Design, data: Data) -> None:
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
        super().__init__(Curves((series,), Names(priors, {name: name for name in priors})))
        self.priors = LinearPriors(self.parameters, found)

    def name_draws(self, values: Array) -> dict[str, Array]:
        named = super().name_draws(values)
        coordinates = _spread(named["t"])[:, None] * named["e"]
        coordinates[:, 0] += named["alpha"]
        coefficients = self.regression.coefficients(coordinates)
        return {"coefficients": coefficients, "beta": 1 / named["t"], **named}


class LinearPriors(PriorChanges[Target]):
    def __init__(self, parameters: Parameters, regression: Regression) -> None:
        super().__init__(parameters)
        self.regression = regression

    def describe(self) -> dict[str, str]:
        return {
            ", ".join(self.regression.design.names): "hierarchical (Mana et al. 2019)",
            "alpha": f"uniform over {self.regression.centred.alpha_width:.3g} standard errors",
            "beta": "1/beta^2 above 1",
        }

    def replaced(self, changes: Mapping[str, Any]) -> Target:
        raise MarglikError("The prior of a LinearModel has nothing to set.")


def _spread(t: Any) -> Any:
    return np.sqrt(1 - t**2) / t


def _level(x: Array, alpha: Any, mean: float, length: float) -> Any:
    return mean + alpha / length


def _scatter(x: Array, t: Any, e: Any, vectors: Array) -> Any:
    return _spread(t) * sum(e[index] * vector for index, vector in enumerate(vectors))
