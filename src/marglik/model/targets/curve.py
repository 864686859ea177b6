"""A model made of curves given data."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from marglik.common import steps
from marglik.common.arrays import Array
from marglik.common.remarks import Note
from marglik.model.curve.compact import compacted
from marglik.model.curve.curves import Curves
from marglik.model.curve.limits import held_within, limits_in
from marglik.model.curve.noise import as_correlation
from marglik.model.curve.twins import swapped, with_twins
from marglik.model.priors.derived import as_prior
from marglik.model.priors.prior import Prior
from marglik.model.shortcuts import Shortcut, same_log_likelihood
from marglik.model.targets.prior_changes import PriorChanges
from marglik.model.targets.target import Target


class CurveTarget(Target):
    curves: Curves

    def __init__(self, curves: Curves) -> None:
        super().__init__(curves.parameters, CurvePriors(curves, CurveTarget))
        self.curves, self.observed = curves, curves.y
        declared = tuple(
            np.array([self.parameters.indices(line) for line in lines])
            for lines in curves.names.lines
            if len(lines) > 1 and lines[0]
        )
        slow = {term.evaluate.title for term in curves.terms if not term.evaluate.broadcasts}
        self.notes = tuple(
            Note("evaluation", f"{title} does not broadcast, so it is called once for each point.")
            for title in sorted(slow)
        )
        self.try_out()
        with np.errstate(all="ignore"):
            self.groups = with_twins(curves, declared)

    @property
    def quick_curves(self) -> Curves:
        compact = self.may_use("basis") and self.memo.recall("compact", self._compacted)
        return compact or self.curves

    def _compacted(self) -> Curves | None:
        if compact := compacted(self.curves):
            steps.record("reduced-basis", f"{len(compact.y)} points stand for all {self.points}")
        return compact

    def raw_log_likelihood(self, values: Array) -> Array:
        return self.curves.log_likelihood(values)

    def pointwise(self, values: Array) -> Array | None:
        return self.curves.pointwise(values)

    @property
    def blocks(self) -> list[Array]:
        lines = [line for group in self.groups for line in group]
        return lines or [term.columns for term in self.curves.terms if len(term.columns)]

    def plain_log_likelihood(self, values: Array) -> Array:
        return self.curves.per_point("terms", self.curves.plain_curves(values), values).sum(axis=1)

    def failed_shortcut(self, values: Array) -> Shortcut | None:
        quick = self.quick_curves
        found = quick.log_likelihood(values)
        if quick is not self.curves and not same_log_likelihood(
            found, self.raw_log_likelihood(values)
        ):
            return "basis"
        # Once the basis holds, the nodes show all that the other points would.
        return quick.failed_shortcut(values) or self.failed_ordering(values, found, self.groups)

    def failed_ordering(
        self, values: Array, found: Array, groups: Iterable[Array]
    ) -> Shortcut | None:
        """Whether swapping lines changes ln L at these rows, where it was `found`."""
        images = (swapped(values, lines[0], other) for lines in groups for other in lines[1:])
        curves = self.quick_curves
        holds = all(same_log_likelihood(curves.log_likelihood(each), found) for each in images)
        return None if holds else "ordering"

    def drop(self, shortcut: Shortcut) -> None:
        super().drop(shortcut)
        self.curves = self.curves.without(shortcut)

    def sources(self) -> Any:
        return self.curves.series, self.curves.names.lines

    def explain_nan(self, row: Array) -> str:
        return self.curves.explain_nan(row)


class CurvePriors(PriorChanges[Target]):
    def __init__(self, curves: Curves, declare: Callable[[Curves], Target]) -> None:
        super().__init__(curves.parameters)
        self._declare = declare
        self._series, self._names = curves.series, curves.names
        self._correlations = [self.parameters.labels[at] for at in curves.correlation_columns]

    def swept(self) -> list[str]:
        """A correlation has its own range, so its prior's width is no choice."""
        return [name for name in super().swept() if name not in self._correlations]

    def widened(self, factor: float, names: list[str]) -> Target:
        """No prior passes the limits of an argument that its parameter is given to."""
        priors = self.parameters.priors
        changes = {name: priors[name].widened(factor) for name in names}
        for name, limits in (pair for each in self._series for pair in limits_in(each.expression)):
            if name in changes:
                changes[name] = held_within(changes[name], priors[name], limits)
        return self.replaced(changes)

    def select(self, name: str) -> list[str]:
        return self._names.select(name)

    def replaced(self, changes: Mapping[str, Any]) -> Target:
        changes = {name: as_prior(name, value) for name, value in changes.items()}
        for name in changes.keys() & self._correlations:
            as_correlation(name.removeprefix("noise_"), changes[name])
        fixed = {name: value for name, value in changes.items() if not isinstance(value, Prior)}
        series = tuple(each.substitute(fixed) for each in self._series)
        return self._declare(Curves(series, self._names.changed(changes)))
