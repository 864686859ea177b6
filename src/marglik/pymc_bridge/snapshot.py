"""A PyMC model's variables and data as they are now. Later changes to it do not reach here."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import ancestors, rewrite_graph
from pytensor.graph.replace import clone_replace

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.model.targets.abilities import Layout
from marglik.pymc_bridge.copies import transformed
from marglik.pymc_bridge.internals import clone_model
from marglik.pymc_bridge.interpreter import Program, replaced


class Snapshot:
    def __init__(self, model: Any) -> None:
        self.model = model
        #: The continuous free variables. The discrete ones are apart.
        self.free = [each for each in model.free_RVs if each.dtype.startswith("float")]
        discrete = [each for each in model.free_RVs if each not in self.free]
        #: Discrete variables on which nothing depends, such as missing counts. They sum to 1.
        self.left_out = [each for each in discrete if _is_childless(model, each)]
        self.discrete = [each for each in discrete if each not in self.left_out]
        self.observed, self.potentials = list(model.observed_RVs), list(model.potentials)
        self.deterministics = [
            each
            for each in model.deterministics
            if set(self.left_out).isdisjoint(ancestors([each]))
        ]
        self.values = {each: model.rvs_to_values[each] for each in model.basic_RVs}
        self.transforms = {each: model.rvs_to_transforms[each] for each in self.free}
        every = [*self.values, *self.values.values(), *self.potentials, *self.deterministics]
        every += [*model.data_vars, *model.dim_lengths.values()]
        self._held = {
            each: np.array(each.get_value())
            for each in ancestors(every)
            if isinstance(each, SharedVariable) and hasattr(each.type, "dtype")
        }
        self._data = {each: like(each, pt.constant(value)) for each, value in self._held.items()}
        self._names, self._coords = set(model.named_vars), dict(model.coords)

    def as_it_was(self) -> Any:
        """The model, or a copy with the earlier data if `pm.set_data` has changed them since."""
        if set(self.model.named_vars) != self._names:
            raise MarglikError("The PyMC model has gained variables. Call from_pymc on it again.")
        now = {each: each.get_value() for each in self._held}
        is_same = (
            np.array_equal(now[k], old, old.dtype.kind == "f") for k, old in self._held.items()
        )
        if all(is_same) and self._coords == self.model.coords:
            return self.model
        try:
            for each, value in self._held.items():
                each.set_value(value)
            earlier = transformed(clone_model, self.model)
        finally:
            for each, value in now.items():
                each.set_value(value)
        earlier.coords.update(self._coords)
        return earlier

    def layout(self) -> Layout:
        model, observed = self.model, self.evaluated([self.values[each] for each in self.observed])
        dims = {
            name: tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(own))
            for name, own in model.named_vars_to_dims.items()
            if name not in {each.name for each in model.data_vars}
        }
        coords = {dim: _labels(own) for dim, own in model.coords.items() if own is not None}
        names = [each.name for each in self.observed]
        return Layout(dims, coords, dict(zip(names, map(np.array, observed), strict=True)))

    def bound(self, outputs: Sequence[Any], inputs: Mapping[Any, Any]) -> list[Any]:
        """A copy on plain tensors, with these in the place of variables and the data built in."""
        given = {old: like(old, new) for old, new in inputs.items()}
        copies = clone_replace([plain(each) for each in outputs], self._data | given)
        if any(has_named_axes(each) for each in ancestors(copies)):
            return list(rewrite_graph(copies, include=("lower_xtensor", "canonicalize")))
        return list(copies)

    def evaluated(self, outputs: Sequence[Any]) -> list[Any]:
        """The values of expressions of the data alone."""
        return Program([], replaced(self.bound(outputs, {}), {}, quickly=True))()


def _is_childless(model: Any, variable: Any) -> bool:
    others = [each for each in (*model.basic_RVs, *model.potentials) if each is not variable]
    return all(each.owner is not variable.owner for each in ancestors(others))


def has_named_axes(variable: Any) -> bool:
    """Whether it comes from `pymc.dims`."""
    return hasattr(variable.type, "dims")


def plain(variable: Any) -> Any:
    return variable.values if has_named_axes(variable) else variable


def like(variable: Any, tensor: Any) -> Any:
    """A tensor in the type of a variable whose place it takes."""
    if has_named_axes(variable):
        from pytensor.xtensor import as_xtensor

        return as_xtensor(tensor.astype(variable.dtype), dims=variable.type.dims)
    return variable.type.filter_variable(tensor.astype(variable.dtype))


def _labels(values: Sequence[Any]) -> Array:
    """Numbers, dates or text as such, and anything else as the objects that it was."""
    import pandas as pd

    labels = np.asarray(pd.Index(list(values), tupleize_cols=False))
    return labels.astype(str) if all(isinstance(each, str) for each in labels) else labels
