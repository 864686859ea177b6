"""A log likelihood that the user wrote."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from marglik.model.arrays import Array, in_batches
from marglik.model.batched import Batched, probe_values, same_values
from marglik.model.parameters import Parameters, declare, function_name
from marglik.model.target import Target


@dataclass(frozen=True)
class _Call:
    """A user's log likelihood with its fixed values filled in."""

    function: Callable[..., Any]
    fixed: Mapping[str, Any]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self.function(**values, **self.fixed)


class FunctionTarget(Target):
    """A log likelihood written by the user, as one number or as a term for each point."""

    def __init__(
        self, function: Callable[..., Any], given: Mapping[str, Any], has_terms: bool = False
    ) -> None:
        priors, fixed = declare(function, given, takes_x=False)
        self.parameters = Parameters(priors)
        self._call = _Call(function, fixed)
        probes = probe_values(self.parameters, 7)
        self._points = self._count_terms(probes[0]) if has_terms else None
        self._batched = Batched(
            self._call, function_name(function), self.parameters, list(priors), self._points, probes
        )
        if not self._batched.broadcasts:
            self.notes = ("The function does not broadcast, so it is called once for each point.",)
        self._try_out()

    @property
    def points(self) -> int | None:
        return self._points

    @property
    def work(self) -> int:
        return super().work if self._batched.broadcasts else 1000

    def _count_terms(self, row: Array) -> int:
        try:
            with np.errstate(all="ignore"):
                return int(np.size(self._call(self.parameters.name_values(row))))
        except Exception:  # Batched meets the same error and words it
            return 1

    def raw_log_likelihood(self, values: Array) -> Array:
        if self._points is None:
            return in_batches(self._batched, values, 200)
        return in_batches(lambda rows: self._batched(rows).sum(axis=1), values, self._points)

    def pointwise(self, values: Array) -> Array | None:
        return None if self._points is None else self._batched(values)

    def shortcuts_hold(self, values: Array) -> bool:
        with np.errstate(all="ignore"):
            return same_values(self._batched(values), self._batched.loop(values), 1e-7)

    def replace(self, changes: Mapping[str, Any]) -> Target:
        given = {**self.parameters.priors, **self._call.fixed, **changes}
        changed = FunctionTarget(self._call.function, given, self._points is not None)
        changed.observed = self.observed
        return changed

    def sources(self) -> Any:
        return self._call

    def add_to_pymc(self, values: Mapping[str, Any]) -> None:
        import pymc as pm

        from marglik.model.pymc.tracing import tensor

        pm.Potential("log_likelihood", tensor(self._call(values)).sum())
