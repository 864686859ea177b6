"""A declared model's density as PyMC itself has it, sharing nothing with the model layer's.

The priors, their transforms and the noise are PyMC's. The user's functions are traced into the
graph where they can be, and are otherwise called as written, one point at a time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.common.differences import forward_differences
from marglik.model.batched import Batched, probe_values, same_values
from marglik.model.parameters import Parameters
from marglik.model.targets.target import Target
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.interpreter import ONE_AT_A_TIME, Program, loops_in_python, replaced
from marglik.pymc_bridge.tracing import Traced, tensor, tracing_cause
from marglik.pymc_bridge.transforms import forward
from marglik.pymc_bridge.variables import free_value, stacked, variable

# Correctness: a traced function must match plain calls to this share of its largest value.
_SAME = 1e-7
# Correctness: the step for the derivative of a transform, which is smooth on a scale of 1.
_STEP = 1e-3


class OwnPrior:
    """The priors over PyMC's unconstrained values, which are in the order of the parameters."""

    def __init__(self, parameters: Parameters, quickly: bool = False) -> None:
        self._quickly = quickly
        self._families = stacked(parameters.scalars)
        with interpreted(), pm.Model(model=None) as model:
            named = [variable(f"v{at}", prior) for at, (prior, _) in enumerate(self._families)]
            self._shapes = [prior.dimensions for prior, _ in self._families]
            self._model, self._values = model, model.replace_rvs_by_values(named)
            self._log_density = model.logp()
            self._plain = self._program([self._log_density, *self._values])

    def _program(self, outputs: list[Any]) -> Program:
        fresh = {value: value.type() for value in self._model.value_vars}
        return Program(list(fresh.values()), replaced(outputs, fresh, self._quickly))

    def _split(self, point: Array) -> list[Array]:
        pairs = zip(self._families, self._shapes, strict=True)
        return [point[places].reshape(shape) for (_, places), shape in pairs]

    def _joined(self, parts: list[Array]) -> Array:
        point = np.empty(sum(len(places) for _, places in self._families))
        for (_, places), part in zip(self._families, parts, strict=True):
            point[places] = part
        return point

    def __call__(self, point: Array) -> tuple[float, Array]:
        """ln of the density with its Jacobian, and the parameter values."""
        log_density, *values = self._plain(*self._split(point))
        return float(log_density), self._joined(values)

    @cached_property
    def _with_derivatives(self) -> Program:
        inputs = self._model.value_vars
        with interpreted():
            # Each value depends on its own coordinate alone, so their sum has all the derivatives.
            derivatives = pytensor.grad(sum(each.sum() for each in self._values), inputs)
            gradient = pytensor.grad(self._log_density, inputs, disconnected_inputs="ignore")
            return self._program([self._log_density, *self._values, *gradient, *derivatives])

    def with_jacobian(self, point: Array) -> tuple[float, Array, Array, Array]:
        """`__call__`, then the gradient of the first and the derivative of each value."""
        log_density, *parts = self._with_derivatives(*self._split(point))
        count = len(self._families)
        values, gradient, derivatives = (
            self._joined(parts[at * count :][:count]) for at in range(3)
        )
        return float(log_density), values, gradient, derivatives

    @cached_property
    def _forward(self) -> Program:
        plain = {each: each.type() for each in self._model.free_RVs}
        with interpreted():
            images = [forward(self._model, each, each) for each in plain]
            return Program(list(plain.values()), replaced(images, plain, quickly=True))

    def unconstrain(self, values: Array) -> Array:
        pairs = zip(self._families, self._split(values), strict=True)
        free = [np.asarray(free_value(prior, part)) for (prior, _), part in pairs]
        return self._joined(self._forward(*free))


@dataclass(frozen=True)
class _Part:
    """A term of a curve, or a whole log likelihood, with the series that it belongs to."""

    batched: Batched
    columns: Array
    series: int


class OwnLikelihood:
    """ln L of one vector of values. With `trace`, also its gradient."""

    def __init__(self, target: Target, trace: bool) -> None:
        self._target, self._parts, self._quickly = target, _parts_of(target), not trace
        #: The parts that are called as written, by place, and why.
        self.untraced = dict.fromkeys(range(len(self._parts)), "it was not tried")
        probes = probe_values(target.parameters, 6)
        with interpreted():
            if trace:
                try:
                    self._build(trace=True)
                    if not self.matches(probes):
                        raise ValueError("its graph gives other values")
                    self.with_gradient(probes[0], probes[1] - probes[0])
                    return
                except Exception as error:  # such as an operation without a gradient
                    self.untraced = dict.fromkeys(range(len(self._parts)), tracing_cause(error))
            self._build(trace=False)

    def _build(self, trace: bool) -> None:
        parameters, curves = self._target.parameters, self._target.curves
        named = {
            name: pt.tensor(dtype="float64", shape=prior.dimensions)
            for name, prior in parameters.priors.items()
        }
        traced = {name: Traced(value) for name, value in named.items()}
        shapes = [(len(each.data),) for each in curves.series] if curves else [()]
        #: What the parts that are not traced add to each curve, or to ln L.
        rests = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
        totals = list(rests)
        for at, part in enumerate(self._parts if trace else ()):
            try:
                found = tensor(part.batched.function(traced))
                if loops_in_python(found):
                    raise ValueError(ONE_AT_A_TIME)
                totals[part.series] = totals[part.series] + (found if curves else found.sum())
                del self.untraced[at]
            except Exception as error:
                self.untraced[at] = tracing_cause(error)
        with pm.Model(model=None) as model:
            for at, each in enumerate(curves.series if curves else ()):
                settings = {k: tensor(value) for k, value in each.noise_values(traced).items()}
                each.noise.observe(pm, f"y{at}", each.data, totals[at], settings)
        self._inputs, self._shapes = [*named.values(), *rests], shapes
        self._log_likelihood = model.datalogp if curves else totals[0]
        self._plain = self._program([self._log_likelihood, *totals])
        vars(self).pop("_gradient", None)

    def _program(self, outputs: list[Any]) -> Program:
        fresh = {each: each.type() for each in self._inputs}
        return Program(list(fresh.values()), replaced(outputs, fresh, self._quickly))

    @cached_property
    def _gradient(self) -> Program:
        with interpreted():
            gradient = pytensor.grad(
                self._log_likelihood, self._inputs, disconnected_inputs="ignore"
            )
            return self._program([self._log_likelihood, *gradient])

    def _called(self, values: Array, places: Any) -> list[Array]:
        """For each series, the sum of these parts by plain calls."""
        totals = [np.zeros(shape) for shape in self._shapes]
        for part in (self._parts[at] for at in places):
            found = part.batched.loop(values[None])[0]
            totals[part.series] += found if self._target.curves else found.sum()
        return totals

    def _arguments(self, values: Array) -> list[Array]:
        tally.count(int(not self.untraced))  # a part that is called as written counts itself
        named = self._target.parameters.name_values(values).values()
        return [*map(np.asarray, named), *self._called(values, self.untraced)]

    def __call__(self, values: Array) -> float:
        return float(self._plain(*self._arguments(values))[0])

    def with_gradient(self, values: Array, steps: Array) -> tuple[float, Array]:
        """Return ln L and its gradient. Parts that are not traced are differenced by `steps`."""
        log_likelihood, *derivatives = self._gradient(*self._arguments(values))
        count = len(self._shapes)
        gradient = np.concatenate([np.ravel(each) for each in derivatives[:-count]])
        for part in (self._parts[at] for at in self.untraced):
            # Batches may serve here: a wrong gradient would slow NUTS, but could not bias it.
            jacobian = forward_differences(part.batched, values, steps, part.columns)[1]
            by_part = jacobian * derivatives[part.series - count]
            gradient[part.columns] += by_part.sum(axis=tuple(range(1, by_part.ndim)))
        return float(log_likelihood), gradient

    def matches(self, rows: Array) -> bool:
        """Whether the graph gives at these rows what plain calls of the functions do."""
        with np.errstate(all="ignore"):
            graph = [np.hstack(self._plain(*self._arguments(row))[1:]) for row in rows]
            plain = [np.hstack(self._called(row, range(len(self._parts)))) for row in rows]
        return same_values(np.array(graph), np.array(plain), _SAME)


def _parts_of(target: Target) -> list[_Part]:
    if curves := target.curves:
        return [_Part(t.evaluate, t.columns, curves.rows.index(t.rows)) for t in curves.terms]
    assert target.function
    return [_Part(target.function, np.arange(len(target.parameters)), 0)]


def log_densities(target: Target, rows: Array) -> Array:
    """ln of PyMC's prior times its likelihood, as a density of the parameter values."""
    prior, likelihood = (
        OwnPrior(target.parameters, quickly=True),
        OwnLikelihood(target, trace=False),
    )
    found = []
    with np.errstate(all="ignore"):
        for values in rows:
            point = prior.unconstrain(values)
            derivatives = (prior(point + _STEP)[1] - prior(point - _STEP)[1]) / (2 * _STEP)
            found.append(prior(point)[0] - np.log(np.abs(derivatives)).sum() + likelihood(values))
    return np.array(found)
