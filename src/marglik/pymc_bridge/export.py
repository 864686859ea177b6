"""A declared model as a PyMC model."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from marglik.common.arrays import Array
from marglik.common.differences import forward_differences
from marglik.common.remarks import Note
from marglik.model.batched import probe_values
from marglik.model.curve.lines import PointAndErrors, is_nested, sort_keys
from marglik.model.targets.target import Target
from marglik.pymc_bridge.black_box import BlackBox
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.imported import import_model
from marglik.pymc_bridge.interpreter import ONE_AT_A_TIME, Program, loops_in_python, replaced
from marglik.pymc_bridge.tracing import Traced, tensor, tracing_cause
from marglik.pymc_bridge.variables import variable


def to_pymc(target: Target) -> Any:
    if target.pymc_model is not None:
        return target.pymc_model
    model, note = _build(target)
    if note:
        warnings.warn(note, stacklevel=4)
    return model


def traced(target: Target, fit: PointAndErrors = None) -> Target:
    """The same model by way of its PyMC graph, with lines sorted by what tells them apart."""
    if target.pymc_model is not None:
        return target
    model, note = _build(target, fit, is_interpreted=True)
    imported = import_model(model, potentials="likelihood")
    text = note or "The function was traced to a PyTensor graph, checked against it."
    imported.notes = (Note("evaluation", text),)
    return imported


def _build(
    target: Target, fit: PointAndErrors = None, is_interpreted: bool = False
) -> tuple[Any, str | None]:
    obstacle = _tracing_obstacle(target, is_interpreted)
    with pm.Model(model=None) as model:
        values = _add_priors(target, fit)
        if obstacle is None:
            _add_likelihood(target, {name: Traced(value) for name, value in values.items()})
            return model, None
        flat = pt.concatenate([pt.flatten(values[name]) for name in target.parameters.priors])
        pm.Potential("log_likelihood", BlackBox(partial(_with_gradient, target))(flat)[0])
    return model, (
        f"The function cannot be traced ({obstacle}), so PyMC calls it as written and takes its "
        "gradient by finite differences."
    )


def _add_likelihood(target: Target, values: Mapping[str, Any]) -> None:
    """Add the likelihood to the open PyMC model, given traced parameter values."""
    if target.function:
        pm.Potential("log_likelihood", tensor(target.function.function(values)).sum())
    series = target.curves.series if target.curves else ()
    for index, each in enumerate(series):
        mean = tensor(each.expression(each.data.x, values)) + np.zeros(len(each.data))
        settings = {key: tensor(value) for key, value in each.noise_values(values).items()}
        name = "observed" if len(series) == 1 else f"observed_{index + 1}"
        each.noise.observe(pm, name, each.data, mean, settings)


def _tracing_obstacle(target: Target, is_interpreted: bool) -> str | None:
    """Trace the likelihood alone, and compare the graph with the function across the prior."""
    parameters = target.parameters
    point = pt.vector(shape=(len(parameters),))
    probes = probe_values(parameters, 8)
    try:
        with interpreted(), pm.Model(model=None) as model:
            values = {name: Traced(point[column]) for name, column in parameters.columns.items()}
            _add_likelihood(target, values)
            if is_interpreted and loops_in_python(model.datalogp):
                return ONE_AT_A_TIME
            program = Program([point], replaced([model.datalogp], {}))
            found = np.array([program(row)[0] for row in probes])
    except Exception as error:
        return tracing_cause(error)
    if not np.allclose(found, target.log_likelihood(probes), rtol=1e-8, atol=1e-8):
        return "its graph gives other values"
    return None


def _with_gradient(target: Target, values: Array) -> tuple[float, Array]:
    probits = np.clip(target.parameters.to_probits(values[None]), -8, 8)
    # A step towards the median, in probits, keeps every trial value inside its prior.
    steps = target.parameters.from_probits(probits - np.copysign(1e-7, probits))[0] - values
    with np.errstate(all="ignore"):
        value, gradient = forward_differences(target.log_likelihood, values, steps)
    return float(value), np.where(np.isfinite(gradient), gradient, 0.0)


def _add_priors(target: Target, fit: PointAndErrors) -> dict[str, Any]:
    parameters = target.parameters
    values: dict[str, Any] = {}
    order = sort_keys(target.groups, target.linear_mask, fit)
    for lines, key in order:
        names = [parameters.labels[column] for column in lines[:, key]]
        if is_nested(lines, target.groups) or not set(names) <= set(parameters.priors):
            continue  # left unordered, which is the same model
        prior = parameters.priors[names[0]]
        start = np.linspace(-0.5, 0.5, len(names))
        vector = variable(f"{names[0]}_to_{names[-1]}", prior, start)
        values |= {name: pm.Deterministic(name, vector[at]) for at, name in enumerate(names)}
    for name, prior in parameters.priors.items():
        if name not in values:
            values[name] = variable(name, prior)
    return values
