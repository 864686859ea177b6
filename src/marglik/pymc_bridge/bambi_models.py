"""What Bambi does beside building a PyMC model: it centres predictors, and chooses priors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from marglik.common.arrays import Array

_OFFSET = "_offset"


@dataclass(frozen=True)
class BambiTerms:
    """Draws here are by variable name, with the draws on the first axis. Other models have none."""

    #: For each intercept, the column means of each predictor that was centred, by coefficient.
    centres: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)
    #: For each standardised group effect, the names of the effect itself and of its scale.
    standardised: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    #: The priors that Bambi chose, as text, by parameter.
    automatic: Mapping[str, str] = field(default_factory=dict)
    #: The values of variables that the user has fixed since.
    fixed: Mapping[str, Array] = field(default_factory=dict)

    def shift(self, intercept: str, values: Mapping[str, Any]) -> Any:
        """Return PyMC's intercept less Bambi's, from one value or graph of each coefficient."""
        every = {**values, **self.fixed}
        return sum(
            means[0] * every[name] if means.shape == (1,) else _weighted(means, every[name])
            for name, means in self.centres[intercept].items()
        )

    def _moved(self, draws: Mapping[str, Array], sign: int) -> dict[str, Array]:
        moved = dict(draws)
        for intercept in self.centres.keys() & draws.keys():
            names = self.centres[intercept].keys() - self.fixed.keys()
            rows = (
                {name: draws[name][at] for name in names} for at in range(len(draws[intercept]))
            )
            shifts = np.array([self.shift(intercept, row) for row in rows])
            moved[intercept] = draws[intercept] + sign * shifts.reshape(draws[intercept].shape)
        return moved

    def as_reported(self, draws: Mapping[str, Array]) -> dict[str, Array]:
        """Return PyMC's draws with each intercept where the predictors are 0, not at their mean."""
        return self._moved(draws, -1)

    def as_sampled(self, draws: Mapping[str, Array]) -> dict[str, Array]:
        """Return the inverse of `as_reported`."""
        return self._moved(draws, 1)

    def completed(self, draws: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """Return (chain, draw, ...) draws with the standardised effects, which Bambi leaves out."""
        found = {}
        for name, (effect, scale) in self.standardised.items():
            if name not in draws and effect in draws and scale in draws:
                effects, scales = draws[effect], draws[scale]
                is_plain = not hasattr(scales, "dims")  # the axis of the groups comes first
                found[name] = effects / (np.asarray(scales)[:, :, None] if is_plain else scales)
        return {**draws, **found} if found else draws

    def fixing(self, values: Mapping[str, Array]) -> "BambiTerms":
        """Return the terms of the model in which these variables are fixed."""
        return replace(self, fixed={**self.fixed, **values})


def _weighted(means: Array, coefficients: Any) -> Any:
    return sum(mean * coefficients[column] for column, mean in enumerate(means))


def is_bambi(model: Any) -> bool:
    return type(model).__module__.startswith("bambi.") and hasattr(model, "build")


def read_bambi(model: Any) -> tuple[Any, BambiTerms]:
    """Return the PyMC model of a `bambi.Model`, and what its variables stand for."""
    if not model.built:
        model.build()
    built, centres, standardised = model.backend.model, {}, {}
    for part in model.backend.distributional_components.values():
        linear = part.component
        if model.center_predictors and linear.intercept_term and linear.common_terms:
            centres[_name(linear.intercept_term)] = {
                _name(term): np.atleast_1d(np.mean(term.data, axis=0))
                for term in linear.common_terms.values()
            }
        for term in linear.group_specific_terms.values():
            scale = f"{_name(term)}_{term.hyperprior_alias.get('sigma', 'sigma')}"
            if _name(term) + _OFFSET in built.named_vars:
                standardised[_name(term) + _OFFSET] = _name(term), scale
    return built, BambiTerms(centres, standardised, _automatic_priors(model))


def _name(term: Any) -> str:
    return str(term.alias or term.name)


def _automatic_priors(model: Any) -> dict[str, str]:
    """Those of the terms of the linear predictors. Bambi scales the others by y alone."""
    return {
        _name(term): _text(term.prior)
        for part in model.backend.distributional_components.values()
        for term in part.component.terms.values()
        if getattr(getattr(term, "prior", None), "auto_scale", False)
    }


def _text(prior: Any) -> str:
    if not hasattr(prior, "args"):
        return ", ".join(f"{each:.4g}" for each in np.ravel(prior))
    arguments = (f"{key}={_text(each)}" for key, each in prior.args.items())
    return f"{prior.name}({', '.join(arguments)})"
