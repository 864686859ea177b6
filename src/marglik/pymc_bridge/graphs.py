"""The functions of a PyMC model that the methods need, on one flat unconstrained vector."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from marglik.common.arrays import Array
from marglik.pymc_bridge.interpreter import BatchProgram, Program, interpreted, replaced
from marglik.pymc_bridge.normalisation import has_parents, is_exchangeable, transform_names


class Graphs:
    """Everything is built at once, so that later changes to the model's data do not reach it."""

    def __init__(self, model: Any) -> None:
        self.model = model
        start = model.initial_point(random_seed=0)
        self.shapes = {value.name: start[value.name].shape for value in model.value_vars}
        self.start = np.concatenate([np.ravel(start[name]) for name in self.shapes]).astype(float)
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes.values())])
        self.slices = [slice(int(low), int(high)) for low, high in pairwise(ends)]
        self.point = pt.vector(shape=(len(self.start),), dtype="float64")
        self.trial = self.start + np.linspace(-0.3, 0.3, 3)[:, None] * np.cos(
            np.arange(len(self.start))
        )
        priors = [term.sum() for term in model.logp(model.free_RVs, sum=False)]
        #: Each free variable's log prior, Jacobian included, and the log likelihood.
        self.densities = self.batch([pt.stack(priors), model.datalogp])
        self._total = self.on_point([model.logp()])[0]
        named = [*model.free_RVs, *model.deterministics]
        self.names = [variable.name for variable in named]
        self.free_names = self.names[: len(model.free_RVs)]
        self.variables = self.batch(model.replace_rvs_by_values(named))
        self.terms = None
        if model.observed_RVs and not model.potentials:
            terms = model.logp(model.observed_RVs, sum=False)
            self.terms = self.batch([pt.concatenate([pt.flatten(term) for term in terms])])
        observed = [pt.flatten(model.rvs_to_values[each]) for each in model.observed_RVs]
        self.observed = Program([], replaced(observed, {}))()
        self.gradient = self._gradient()
        #: For each free variable, whether its prior depends on another.
        self.has_parents = [has_parents(model, each) for each in model.free_RVs]

    def on_point(self, outputs: list[Any]) -> list[Any]:
        pairs = zip(self.model.value_vars, self.slices, self.shapes.values(), strict=True)
        parts = {
            value: value.type.filter_variable(
                pt.specify_shape(self.point[rows].reshape(shape), shape).astype(value.dtype)
            )
            for value, rows, shape in pairs
        }
        return replaced(outputs, parts)

    def batch(self, outputs: list[Any]) -> BatchProgram:
        return BatchProgram([self.point], self.on_point(outputs), [self.trial])

    def _gradient(self) -> Program | None:
        try:
            slope = pytensor.grad(self._total, self.point)
            program = Program([self.point], replaced([self._total, slope], {}))
            program(self.start)
        except Exception:  # an operation without a gradient; finite differences take over
            return None
        return program

    @cached_property
    def _forward(self) -> Program:
        model = self.model
        plain = {variable: variable.type() for variable in model.free_RVs}
        images = [forward(model, variable, variable) for variable in model.free_RVs]
        with interpreted():
            return Program(list(plain.values()), replaced(images, plain))

    def unconstrain(self, draws: list[Array]) -> list[Array]:
        """From draws of each free variable, rows first, to those of its unconstrained value."""
        found = [self._forward(*row) for row in zip(*draws, strict=True)]
        return [np.array(column) for column in zip(*found, strict=True)]

    def prior_draws(self) -> tuple[list[Array], Array] | None:
        """Unconstrained prior draws of each variable, and flat with ordered variables sorted.

        In the first, ordered entries are sorted only if they are alike, so that a cut shows as NaN.
        """
        model = self.model
        try:
            draws = pm.draw(model.free_RVs, draws=600, random_seed=0, mode="FAST_COMPILE")
        except Exception:
            return None
        kinds = [transform_names(model.rvs_to_transforms[each]) for each in model.free_RVs]
        ordered = [np.sort(d) if "Ordered" in k else d for d, k in zip(draws, kinds, strict=True)]
        every = self.unconstrain(ordered)
        unlike = [
            "Ordered" in kind and not is_exchangeable(each)
            for each, kind in zip(model.free_RVs, kinds, strict=True)
        ]
        unsorted = self.unconstrain(draws) if any(unlike) else every
        rows = zip(unlike, unsorted, every, strict=True)
        return [plain if is_unlike else rising for is_unlike, plain, rising in rows], flatten(every)


def forward(model: Any, variable: Any, value: Any) -> Any:
    transform = model.rvs_to_transforms[variable]
    return value if transform is None else transform.forward(value, *variable.owner.inputs)


def flatten(parts: list[Array]) -> Array:
    return np.hstack([np.reshape(part, (len(part), -1)) for part in parts])
