"""The functions of a PyMC model that the methods need, on one flat unconstrained vector."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from marglik.common.arrays import Array
from marglik.pymc_bridge.discrete import at_each, drawn, values_to_sum
from marglik.pymc_bridge.evaluation import Evaluator
from marglik.pymc_bridge.exact_densities import exact_densities
from marglik.pymc_bridge.fallbacks import Fallbacks
from marglik.pymc_bridge.families import has_parents
from marglik.pymc_bridge.flags import UNCOMPILED, interpreted
from marglik.pymc_bridge.interpreter import BatchProgram, Program, replaced
from marglik.pymc_bridge.pymc_evaluation import PymcEvaluation
from marglik.pymc_bridge.snapshot import Snapshot, plain
from marglik.pymc_bridge.transforms import forward

# Correctness: enough to place the quartiles of a pseudo-prior, and to see a cut of 0.5%.
_PRIOR_DRAWS = 600


class Graphs:
    """The density is built and checked at once, and the rest on first use."""

    def __init__(self, model: Any) -> None:
        self.model, self.snapshot = model, Snapshot(model)
        self.fallbacks = Fallbacks()
        self.free, self.summed_values = self.snapshot.free, values_to_sum(self.snapshot)
        start = model.initial_point(random_seed=0)
        names = [self.snapshot.values[each].name for each in self.free]
        self.shapes = {name: start[name].shape for name in names}
        self.start = np.concatenate([np.ravel(start[name]) for name in names]).astype(float)
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes.values())])
        self.slices = [slice(int(low), int(high)) for low, high in pairwise(ends)]
        self.trial = self.start + np.outer([-0.3, 0, 0.3], np.cos(np.arange(len(self.start))))
        #: Symbols for the flat vector, for each variable's part of it, and for the discrete one.
        self.point = pt.vector(shape=(len(self.start),), dtype="float64")
        self.parts = [pt.tensor(dtype="float64", shape=shape) for shape in self.shapes.values()]
        self._summed = pt.scalar(dtype="int64")
        self.free_names = [each.name for each in self.free]
        #: For each free variable, whether its prior depends on another.
        self.has_parents = [has_parents(model, each) for each in self.free]
        self.layout = self.snapshot.layout()
        self.observed = list(self.layout.observed.values())
        repeats = 1 if self.summed_values is None else len(self.summed_values)
        #: About how many elements the largest array of one evaluation has.
        self.size = max(len(self.start), repeats * sum(map(np.size, self.observed)))
        self._build_density()

    def _build_density(self) -> None:
        snapshot, count = self.snapshot, len(self.free)
        variables = [*self.free, *snapshot.observed, *snapshot.potentials, *snapshot.discrete]
        with exact_densities():
            terms = self.on_parts(self.model.logp(variables, sum=False))
        #: Graphs of the parts: ln of each variable's density, entry by entry. The free ones come
        #: first, with their Jacobians.
        self.log_densities, self._terms = terms, terms[count:]
        #: Graphs of the parts: each free variable's log prior with its Jacobian, and ln L.
        self.priors = [term.sum() for term in terms[:count]]
        self.likelihood = sum((term.sum() for term in self._terms), pt.constant(0.0, dtype=float))
        self.by_pymc = PymcEvaluation(
            self.parts,
            [pt.stack(self.priors), self.likelihood],
            (self._summed, self.summed_values),
            self.size,
            self.fallbacks,
        )
        if self.summed_values is not None:
            self._by_value = at_each(self.likelihood, self._summed, self.summed_values)
            self.likelihood = pt.logsumexp(self._by_value)
        self.evaluator = self._evaluator(by_pytensor=False)

    def _evaluator(self, by_pytensor: bool) -> Evaluator:
        outputs = self.on_point([pt.stack(self.priors), self.likelihood])
        return Evaluator(self.point, outputs, self.trial, self.size, self.fallbacks, by_pytensor)

    @property
    def densities(self) -> BatchProgram:
        """The log priors and ln L."""
        return self.evaluator.densities

    def without_interpreter(self) -> "Graphs":
        """Return a copy whose graphs PyTensor compiles."""
        changed = copy(self)
        for program in ("terms", "_variables", "_weights_by_value"):
            vars(changed).pop(program, None)
        with interpreted():
            changed.evaluator = self._evaluator(by_pytensor=True)
        return changed

    def on_parts(self, outputs: Sequence[Any]) -> list[Any]:
        """Graphs of PyMC's value variables, as graphs of `parts`."""
        snapshot = self.snapshot
        symbols = zip([*self.free, *snapshot.discrete], [*self.parts, self._summed], strict=False)
        return snapshot.bound(outputs, {snapshot.values[each]: new for each, new in symbols})

    def on_point(self, outputs: Sequence[Any]) -> list[Any]:
        """Graphs of `parts`, as graphs of `point`."""
        pieces = {
            part: pt.specify_shape(self.point[rows].reshape(part.type.shape), part.type.shape)
            for part, rows in zip(self.parts, self.slices, strict=True)
        }
        return list(clone_replace(list(outputs), pieces))

    def batch(self, outputs: Sequence[Any]) -> BatchProgram:
        """Of graphs of `parts`."""
        with interpreted():
            return self.evaluator.batch(self.on_point(outputs))

    @cached_property
    def terms(self) -> BatchProgram | None:
        """ln L of each observed variable, point by point, if that is all of it."""
        snapshot = self.snapshot
        is_pointwise = snapshot.observed and not (snapshot.potentials or snapshot.discrete)
        return self.batch(self._terms) if is_pointwise else None

    @cached_property
    def _named(self) -> tuple[list[str], list[Any]]:
        named = [*self.free, *self.snapshot.discrete, *self.snapshot.deterministics]
        with interpreted():
            graphs = self.on_parts(self.model.replace_rvs_by_values(named))
        return [each.name for each in named], graphs

    @cached_property
    def _variables(self) -> BatchProgram:
        if self.summed_values is None:
            return self.batch(self._named[1])
        with interpreted():
            outputs = replaced(self.on_point(self._named[1]), {})
        return BatchProgram([self.point, self._summed], outputs, None, self.fallbacks)

    @cached_property
    def _weights_by_value(self) -> BatchProgram:
        return self.batch([self._by_value])

    def variables(self, values: Array) -> dict[str, Array]:
        """Every free and deterministic variable. One that was summed out is drawn."""
        inputs = [values]
        if self.summed_values is not None:
            weights = [self._weights_by_value.one(row)[0] for row in values]
            inputs.append(drawn(self.summed_values, np.array(weights)))
        return dict(zip(self._named[0], map(np.array, self._variables(*inputs)), strict=True))

    @property
    def variables_signature(self) -> Any:
        inputs = [self.point, self._summed]
        return self._named[0], Program(inputs, self.on_point(self._named[1])).signature

    @cached_property
    def _forward(self) -> Program:
        fresh = {variable: plain(variable).type() for variable in self.free}
        with interpreted():
            images = [forward(self.model, variable, variable) for variable in self.free]
            return Program(list(fresh.values()), replaced(self.snapshot.bound(images, fresh), {}))

    def unconstrain(self, draws: list[Array]) -> list[Array]:
        """From draws of each free variable, rows first, to those of its unconstrained value."""
        found = [self._forward(*row) for row in zip(*draws, strict=True)]
        return [np.array(column) for column in zip(*found, strict=True)]

    def prior_draws(self) -> list[Array] | None:
        """Draws of each free variable, rows first, as if it had no transform."""
        with self.fallbacks.noting("The prior could not be drawn from"), exact_densities():
            return list(pm.draw(self.free, draws=_PRIOR_DRAWS, random_seed=0, mode=UNCOMPILED))
        return None


def flatten(parts: list[Array]) -> Array:
    return np.hstack([np.reshape(part, (len(part), -1)) for part in parts])
