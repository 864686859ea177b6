"""A declared model as a PyMC model."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from marglik.model.arrays import LOG_2PI, Array
from marglik.model.batched import probe_values
from marglik.model.derived_priors import ScipyPrior, Truncated
from marglik.model.prior import Prior
from marglik.model.priors import LogUniform, Uniform
from marglik.model.pymc.black_box import BlackBox
from marglik.model.pymc.imported import PymcTarget
from marglik.model.pymc.interpreter import Program, interpreted, replaced
from marglik.model.pymc.tracing import Traced
from marglik.model.space import ordering
from marglik.model.target import Target


def to_pymc(target: Target) -> Any:
    model, note = _build(target)
    if note:
        warnings.warn(note, stacklevel=4)
    return model


def traced(target: Target) -> Target:
    model, note = _build(target)
    imported = PymcTarget(model, potentials="likelihood")
    imported.notes = (note or "The function was traced to a PyTensor graph, checked against it.",)
    return imported


def _build(target: Target) -> tuple[Any, str | None]:
    obstacle = _tracing_obstacle(target)
    with pm.Model(model=None) as model:
        values = _add_priors(target)
        if obstacle is None:
            target.add_to_pymc({name: Traced(value) for name, value in values.items()})
            return model, None
        flat = pt.concatenate([pt.flatten(values[name]) for name in target.parameters.priors])
        pm.Potential("log_likelihood", BlackBox(partial(_with_gradient, target))(flat)[0])
    return model, (
        f"The function cannot be traced ({obstacle}), so PyMC calls it as written and takes its "
        "gradient by finite differences."
    )


def _tracing_obstacle(target: Target) -> str | None:
    """Trace the likelihood alone, and compare the graph with the function across the prior."""
    parameters = target.parameters
    point = pt.vector(shape=(len(parameters),))
    probes = probe_values(parameters, 8)
    try:
        with interpreted(), pm.Model(model=None) as model:
            values = {name: Traced(point[column]) for name, column in parameters.columns.items()}
            target.add_to_pymc(values)
            program = Program([point], replaced([model.datalogp], {}))
            found = np.array([program(row)[0] for row in probes])
    except Exception as error:
        return str(getattr(error, "__cause__", None) or error).splitlines()[0][:100]
    if not np.allclose(found, target.log_likelihood(probes), rtol=1e-8, atol=1e-8):
        return "its graph gives other values"
    return None


def _with_gradient(target: Target, values: Array) -> tuple[float, Array]:
    scores = np.clip(target.parameters.to_scores(values[None]), -8, 8)
    # Stepping in scores keeps every trial value inside its prior.
    ahead, behind = (target.parameters.from_scores(scores + step)[0] for step in (1e-6, -1e-6))
    eye = np.eye(len(values), dtype=bool)
    rows = np.vstack([values, np.where(eye, ahead, values), np.where(eye, behind, values)])
    found = target.log_likelihood(rows)
    with np.errstate(all="ignore"):
        slope = np.subtract(*np.split(found[1:], 2)) / (ahead - behind)
    return float(found[0]), np.where(np.isfinite(slope), slope, 0.0)


def _add_priors(target: Target) -> dict[str, Any]:
    parameters = target.parameters
    values: dict[str, Any] = {}
    order = ordering(target, target.linear_mask)
    for lines, key in order:
        names = [parameters.labels[column] for column in lines[:, key]]
        nested = sum(np.isin(lines, other).any() for other, _ in order) > 1
        if nested or not set(names) <= set(parameters.priors):
            continue  # left unordered, which is the same model
        prior = parameters.priors[names[0]]
        start = np.linspace(-0.5, 0.5, len(names))
        vector = _variable(f"{names[0]}_to_{names[-1]}", prior, start)
        values |= {name: pm.Deterministic(name, vector[at]) for at, name in enumerate(names)}
    for name, prior in parameters.priors.items():
        if name not in values:
            values[name] = _variable(name, prior, None)
    return values


def _variable(name: str, prior: Prior, ordered_scores: Array | None) -> Any:
    """The prior as a PyMC variable; given rising scores, as an ordered vector of copies."""

    def options(start_of: Callable[[Array], Array]) -> dict[str, Any]:
        if ordered_scores is None:
            return {"shape": prior.dimensions}
        start = start_of(ordered_scores)
        return {
            "shape": len(start),
            "initval": start,
            "transform": pm.distributions.transforms.ordered,
        }

    if isinstance(prior, LogUniform):
        ends = np.log(prior.lower), np.log(prior.upper)
        start = options(lambda scores: np.log(prior.from_score(scores)))
        return pm.Deterministic(name, pt.exp(pm.Uniform(f"log_{name}", *ends, **start)))
    if (
        isinstance(prior, Truncated)
        and _is_native(prior.dist)
        and not isinstance(prior.dist, Uniform)
    ):
        inner = getattr(pm, type(prior.dist).__name__).dist(**_arguments(prior.dist))
        return pm.Truncated(name, inner, prior.lower, prior.upper, **options(prior.from_score))
    if _is_native(prior):
        return getattr(pm, type(prior).__name__)(
            name, **_arguments(prior), **options(prior.from_score)
        )
    scores = pm.Normal(f"{name}_score", **options(lambda scores: scores))
    scalars = prior.scalars() * (1 if ordered_scores is None else len(ordered_scores))
    flat = pt.flatten(scores)
    parts = [
        BlackBox(partial(_quantile, each))(flat[at : at + 1])[0] for at, each in enumerate(scalars)
    ]
    return pm.Deterministic(name, pt.stack(parts).reshape(scores.type.shape))


def _is_native(prior: Prior) -> bool:
    return not isinstance(prior, LogUniform | Truncated | ScipyPrior)


def _arguments(prior: Prior) -> dict[str, Array]:
    return {name: np.asarray(value, dtype=float) for name, value in prior.arguments.items()}


def _quantile(prior: Prior, score: Array) -> tuple[float, Array]:
    value = prior.from_score(score)
    return float(value[0]), np.exp(-0.5 * (score**2 + LOG_2PI) - prior.log_density(value))
