"""Simulating a PyMC model's observations, and the same model given them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, suggestion
from marglik.pymc_bridge.copies import transformed, view_of
from marglik.pymc_bridge.exact_densities import exact_densities
from marglik.pymc_bridge.flags import UNCOMPILED, interpreted
from marglik.pymc_bridge.refusals import refuse_unusable
from marglik.pymc_bridge.snapshot import Snapshot, like, plain
from marglik.pymc_bridge.transforms import forward, has_own_transform

# Speed: draws tried for one that the transforms allow. Six ordered values need 720 on average.
_TRIES = (1, 100, 10_000)


def observed_shapes(model: Any, name: str) -> dict[str, tuple[int, ...]]:
    """Of a model that data can be simulated from."""
    refuse_unusable(model)
    if model.potentials or not model.observed_RVs:
        raise MarglikError(
            f"Data can be drawn from {name} only if it has observed variables and no Potential."
        )
    with interpreted():
        return {key: each.shape for key, each in Snapshot(model).layout().observed.items()}


def with_values(model: Any, values: Mapping[str, Any]) -> Any:
    """With some free variables fixed."""
    free = {each.name: each for each in model.free_RVs}
    for name in values.keys() - free.keys():
        raise MarglikError(f"The model has no free variable {name!r}. {suggestion(name, free)}")
    try:
        with interpreted():
            fixed = {free[k]: np.asarray(value, free[k].dtype) for k, value in values.items()}
            return transformed(pm.do, model, fixed) if fixed else model
    except (TypeError, ValueError):
        raise MarglikError(
            f"The values of {', '.join(values)} must be numbers of the right shape. To draw from "
            "other priors, give a PyMC model that has them as the truth."
        ) from None


def draw_observations(model: Any, rng: np.random.Generator) -> dict[str, Array]:
    """From the prior as marglik normalises it: a draw that a transform bars is thrown away."""
    cut = [each for each in model.free_RVs if has_own_transform(model, each)]
    with exact_densities(), np.errstate(all="ignore"):
        outputs = [*map(plain, model.observed_RVs), *(forward(model, v, v) for v in cut)]
        for tries in _TRIES:
            found = pm.draw(outputs, draws=tries + 1, random_seed=rng, mode=UNCOMPILED)
            barred = [np.isnan(each).reshape(tries + 1, -1) for each in found]
            if len(allowed := np.flatnonzero(~np.hstack(barred).any(axis=1))):
                pairs = zip(model.observed_RVs, found, strict=False)
                return {variable.name: draws[allowed[0]] for variable, draws in pairs}
    raise MarglikError("No draw from the prior lies within the model's transforms.")


def given(model: Any, observations: Mapping[str, Array]) -> Any:
    """A view of the model with other observations."""
    view = view_of(model)
    view.rvs_to_values = dict(model.rvs_to_values)
    for variable in model.observed_RVs:
        view.rvs_to_values[variable] = like(variable, pt.constant(observations[variable.name]))
    return view
