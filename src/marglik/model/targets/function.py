"""A log likelihood that the user wrote."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from marglik.common.arrays import Array, in_batches
from marglik.common.remarks import Note
from marglik.model.batched import Batched, probe_values
from marglik.model.parameters import Parameters, declare, function_name
from marglik.model.shortcuts import Shortcut, same_log_likelihood
from marglik.model.targets.prior_changes import PriorChanges
from marglik.model.targets.target import Target


@dataclass(frozen=True)
class _Call:
    """A user's log likelihood with its fixed values filled in."""

    function: Callable[..., Any]
    fixed: Mapping[str, Any]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self.function(**values, **self.fixed)


class FunctionTarget(Target):
    """A log likelihood written by the user, as one number or as a term for each point."""

    function: Batched

    def __init__(
        self, function: Callable[..., Any], given: Mapping[str, Any], has_terms: bool = False
    ) -> None:
        priors, fixed = declare(function, given, takes_x=False)
        parameters, self._call = Parameters(priors), _Call(function, fixed)
        super().__init__(parameters, FunctionPriors(parameters, self._call, has_terms))
        probes = probe_values(self.parameters, 7)
        self._points = self._count_terms(probes[0]) if has_terms else None
        self.function = Batched(
            self._call,
            function_name(function),
            self.parameters,
            list(priors),
            self._points,
            probes,
        )
        if not self.function.broadcasts:
            text = "The function does not broadcast, so it is called once for each point."
            self.notes = (Note("evaluation", text),)
        self.try_out()

    @property
    def points(self) -> int | None:
        return self._points

    @property
    def work(self) -> int:
        return super().work if self.function.broadcasts else 1000

    def _count_terms(self, row: Array) -> int:
        try:
            with np.errstate(all="ignore"):
                return int(np.size(self._call(self.parameters.name_values(row))))
        except Exception:  # Batched meets the same error and words it
            return 1

    def raw_log_likelihood(self, values: Array) -> Array:
        if self._points is None:
            return in_batches(self.function, values, 200)
        return in_batches(lambda rows: self.function(rows).sum(axis=1), values, self._points)

    def pointwise(self, values: Array) -> Array | None:
        return None if self._points is None else self.function(values)

    def plain_log_likelihood(self, values: Array) -> Array:
        return self.function.loop(values).reshape(len(values), -1).sum(axis=1)

    def failed_shortcut(self, values: Array) -> Shortcut | None:
        if not self.function.broadcasts:
            return None
        same = same_log_likelihood(
            self.raw_log_likelihood(values), self.plain_log_likelihood(values)
        )
        return None if same else "batches"

    def drop(self, shortcut: Shortcut) -> None:
        if shortcut == "batches":
            self.function = self.function.plain()

    def sources(self) -> Any:
        return self._call


class FunctionPriors(PriorChanges[Target]):
    def __init__(self, parameters: Parameters, call: _Call, has_terms: bool) -> None:
        super().__init__(parameters)
        self._call, self._has_terms = call, has_terms

    def replaced(self, changes: Mapping[str, Any]) -> Target:
        given = {**self.parameters.priors, **self._call.fixed, **changes}
        return FunctionTarget(self._call.function, given, self._has_terms)
