"""Summing one discrete variable with few values, such as a change point, out of a model."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import ancestors, vectorize_graph

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.pymc_bridge.internals import with_failed_checks_as_zero
from marglik.pymc_bridge.snapshot import Snapshot

# Speed: each evaluation of the likelihood costs this many of the model's own.
_MOST_VALUES = 1000


def values_to_sum(snapshot: Snapshot) -> Array | None:
    """The values of the model's discrete variable, if it has one. Harder cases are refused."""
    if not snapshot.discrete:
        return None
    variable, *others = snapshot.discrete
    is_simple = not (others or variable.ndim or variable in set(ancestors(snapshot.free)))
    ends = _ends(variable) if is_simple and snapshot.free else None
    if ends and set(snapshot.free).isdisjoint(ancestors(ends)):
        low, high = map(int, snapshot.evaluated(ends))
        if high - low < _MOST_VALUES:
            return np.arange(low, high + 1)
    raise MarglikError(
        f"{variable.name} is a discrete latent variable. Sum it out, with pm.Mixture or "
        "pymc_extras.marginalize, or declare one model for each of its values. marglik does so "
        f"itself only for a single scalar of up to {_MOST_VALUES} values on which no prior "
        "depends, beside a continuous variable."
    )


def _ends(variable: Any) -> list[Any] | None:
    operation, zero = variable.owner.op, pt.constant(0)
    kind = type(operation).__name__
    if kind == "BernoulliRV":
        return [zero, pt.constant(1)]
    if kind == "DiscreteUniformRV":
        return list(operation.dist_params(variable.owner))
    if kind in ("BinomialRV", "BetaBinomialRV"):
        return [zero, operation.dist_params(variable.owner)[0]]
    if kind == "CategoricalRV":
        (chances,) = operation.dist_params(variable.owner)
        count = chances.type.shape[-1]
        return [zero, pt.constant(count - 1) if count else chances.shape[-1] - 1]
    return None


def at_each(log_density: Any, placeholder: Any, values: Array) -> Any:
    """A vector of a scalar graph's results, with each value in the placeholder's place."""
    # A check of parameters, once vectorised, would fail for all the values if it did for one.
    (log_density,) = with_failed_checks_as_zero([log_density])
    found = vectorize_graph(log_density, {placeholder: pt.constant(values)})
    return pt.broadcast_to(pt.switch(pt.isnan(found), -np.inf, found), (len(values),))


def drawn(values: Array, log_weights: Array) -> Array:
    """One value for each row of weights. The randomness is fixed, as the rows carry the seed's."""
    noise = np.random.default_rng(0).gumbel(size=log_weights.shape)
    return values[np.argmax(log_weights + noise, axis=1)]
