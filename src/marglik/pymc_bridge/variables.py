"""Priors as PyMC variables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from marglik.common.arrays import LOG_2PI, Array
from marglik.model.priors.derived import ScipyPrior, Truncated
from marglik.model.priors.distributions import LogUniform, Uniform
from marglik.model.priors.prior import Prior
from marglik.pymc_bridge.black_box import BlackBox


def variable(name: str, prior: Prior, ordered_probits: Array | None = None) -> Any:
    """The prior as a PyMC variable; given rising probits, as an ordered vector of copies."""

    def options(start_of: Callable[[Array], Array]) -> dict[str, Any]:
        if ordered_probits is None:
            return {"shape": prior.dimensions}
        start = start_of(ordered_probits)
        return {
            "shape": len(start),
            "initval": start,
            "transform": pm.distributions.transforms.ordered,
        }

    if isinstance(prior, LogUniform):
        ends = np.log(prior.lower), np.log(prior.upper)
        start = options(lambda probits: np.log(prior.from_score(probits)))
        return pm.Deterministic(name, pt.exp(pm.Uniform(f"log_{name}", *ends, **start)))
    if isinstance(prior, Truncated) and _is_cut_natively(prior):
        inner = getattr(pm, type(prior.dist).__name__).dist(**_arguments(prior.dist))
        return pm.Truncated(name, inner, prior.lower, prior.upper, **options(prior.from_score))
    if _is_native(prior):
        return getattr(pm, type(prior).__name__)(
            name, **_arguments(prior), **options(prior.from_score)
        )
    probits = pm.Normal(f"{name}_score", **options(lambda probits: probits))
    scalars = prior.scalars() * (1 if ordered_probits is None else len(ordered_probits))
    flat = pt.flatten(probits)
    parts = [
        BlackBox(partial(_quantile, each))(flat[at : at + 1])[0] for at, each in enumerate(scalars)
    ]
    return pm.Deterministic(name, pt.stack(parts).reshape(probits.type.shape))


def free_value(prior: Prior, values: Array) -> Array:
    """The value of the free variable behind `variable`: a logarithm, a probit or the same."""
    if isinstance(prior, LogUniform):
        return np.log(values)
    return values if _is_native(prior) or _is_cut_natively(prior) else prior.to_score(values)


def stacked(scalars: list[Prior]) -> list[tuple[Prior, Array]]:
    """One vector prior for each family, with the places that it covers. That keeps graphs small."""
    families: dict[Any, list[int]] = {}
    for place, prior in enumerate(scalars):
        stacks = _is_native(prior) or isinstance(prior, LogUniform)
        families.setdefault(type(prior) if stacks else place, []).append(place)
    found = []
    for family, places in families.items():
        prior = scalars[places[0]]
        if isinstance(family, type):
            prior = family(*np.transpose([[*scalars[at].arguments.values()] for at in places]))
        found.append((prior, np.array(places)))
    return found


def _is_cut_natively(prior: Prior) -> bool:
    inner = prior.dist if isinstance(prior, Truncated) else None
    return inner is not None and _is_native(inner) and not isinstance(inner, Uniform)


def _is_native(prior: Prior) -> bool:
    return not isinstance(prior, LogUniform | Truncated | ScipyPrior)


def _arguments(prior: Prior) -> dict[str, Array]:
    return {name: np.asarray(value, dtype=float) for name, value in prior.arguments.items()}


def _quantile(prior: Prior, probit: Array) -> tuple[float, Array]:
    value = prior.from_score(probit)
    return float(value[0]), np.exp(-0.5 * (probit**2 + LOG_2PI) - prior.log_density(value))
