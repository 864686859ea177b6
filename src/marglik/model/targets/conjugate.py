"""A conjugate regression as a likelihood of independent parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from marglik.common.arrays import LOG_2PI, Array
from marglik.common.errors import MarglikError
from marglik.model.data import log_normalisation, whiten
from marglik.model.linear.conjugate import Conjugate
from marglik.model.priors.distributions import Normal
from marglik.model.targets.function import FunctionTarget
from marglik.model.targets.prior_changes import PriorChanges
from marglik.model.targets.target import Target


class ConjugateTarget(FunctionTarget):
    conjugate: Conjugate

    def __init__(self, conjugate: Conjugate) -> None:
        matrix, data = conjugate.matrix, conjugate.data
        given = {
            "e": Normal(0, 1, shape=len(conjugate.mean)),
            "precision": conjugate.precision or 1.0,
            "columns": whiten(data, (matrix @ conjugate.root).T),
            "deviations": whiten(data, data.y - matrix @ conjugate.mean),
            "constant": log_normalisation(data) / len(data) - LOG_2PI / 2,
        }
        super().__init__(_terms, given, has_terms=True)
        self.conjugate, self.observed = conjugate, data.y
        self.priors = ConjugatePriors(self.priors, data.y)

    def pointwise(self, values: Array) -> Array | None:
        data, terms = self.conjugate.data, super().pointwise(values)
        if data.cov is not None or terms is None:
            return None
        own = 0.0 if data.sigma is None else np.log(data.sigma)
        return terms - own + np.mean(own)

    def with_own_names(self, draws: Mapping[Any, Any]) -> Mapping[Any, Any]:
        if "e" in draws or "e[0]" in draws:
            return draws
        mean, needed = self.conjugate.mean, ["coefficients", *self.free_variables[1:]]
        try:
            scale = np.sqrt(np.asarray(draws["precision"], float)) if needed[1:] else np.ones(())
            coefficients = np.asarray(draws["coefficients"], float)
            white = (coefficients - mean) @ np.linalg.inv(self.conjugate.root).T
            return {**draws, "e": white * scale[..., None]}
        except (KeyError, ValueError, TypeError, IndexError):
            rest = " and precision as (chain, draw)" * len(needed[1:])
            wanted = f"coefficients as (chain, draw, {len(mean)}){rest}"
            raise MarglikError(f"The draws must hold {wanted}.") from None

    def name_draws(self, values: Array) -> dict[str, Array]:
        named = super().name_draws(values)
        scale = np.sqrt(named.get("precision", np.ones(1)))[:, None]
        deviations = named["e"] @ self.conjugate.root.T / scale
        return {"coefficients": self.conjugate.mean + deviations, **named}


class ConjugatePriors(PriorChanges[Target]):
    """With other priors it is a plain likelihood, of the same observations."""

    def __init__(self, plain: PriorChanges[Target], observed: Array) -> None:
        super().__init__(plain.parameters)
        self._plain, self._observed = plain, observed

    def select(self, name: str) -> list[str]:
        return super().select("e" if name == "coefficients" else name)

    def replaced(self, changes: Mapping[str, Any]) -> Target:
        changed = self._plain.replaced(changes)
        changed.observed = self._observed
        changed.priors = ConjugatePriors(changed.priors, self._observed)
        return changed


def _terms(e: Any, precision: Any, columns: Array, deviations: Array, constant: float) -> Any:
    fitted = sum(e[index] * column for index, column in enumerate(columns))
    return (
        constant + 0.5 * np.log(precision) - 0.5 * (np.sqrt(precision) * deviations - fitted) ** 2
    )
