"""A model of several data sets, whose cost is in proportion to their number."""

from functools import partial

import numpy as np

from marglik.common.arrays import Array
from marglik.model.curve.curves import Curves
from marglik.model.curve.partition import curves_of_part, partition
from marglik.model.shortcuts import Shortcut
from marglik.model.targets.curve import CurvePriors, CurveTarget
from marglik.model.targets.parts import Part, Parts, groups_within
from marglik.model.targets.target import Target


class JointTarget(CurveTarget):
    """Its plain likelihood is that of all its curves, and the quick one is a sum over its parts."""

    def __init__(self, curves: Curves) -> None:
        super().__init__(curves)
        self.priors = CurvePriors(curves, JointTarget)

    @property
    def parts(self) -> Parts[Target] | None:
        return self.memo.recall("parts", self._divided) if self.may_use("parts") else None

    def _divided(self) -> Parts[Target] | None:
        if not (found := partition(self.curves)):
            return None
        shared, each = np.sort(self.parameters.indices(found.shared)), []
        for places in found.parts:
            curves = curves_of_part(self.curves, places, found.shared)
            columns = self.parameters.indices(curves.names.priors)
            # The whole's linear parameters give it the whole's working coordinates.
            factor = self._part(curves, False, shared, self.linear_mask[columns])
            declare = partial(self._declared, places, found.shared, shared)
            each.append(Part[Target](columns, ~np.isin(columns, shared), factor, declare))
        return Parts(shared, tuple(each))

    def _declared(
        self, places: tuple[int, ...], names: frozenset[str], shared: Array, row: Array | None
    ) -> Target:
        fixed = {} if row is None else {name: row[self.parameters.columns[name]] for name in names}
        part = self._part(curves_of_part(self.curves, places, fixed=fixed), row is None, shared)
        known = [] if row is None else [dict(zip(self.parameters.labels, row, strict=True))]
        return part.with_hints([*self.hints, *known])

    def _part(
        self, curves: Curves, has_shared_lines: bool, shared: Array, linear: Array | None = None
    ) -> Target:
        """Lines with a shared parameter can be swapped only in all the parts at once."""
        columns = self.parameters.indices(curves.names.priors)
        own = tuple(lines for lines in self.groups if not np.isin(lines, shared).any())
        groups = groups_within(self.groups if has_shared_lines else own, columns)
        part: Target = _PartTarget(curves, groups, self._overflows, linear)
        for shortcut in self.dropped:
            part = part.without(shortcut, has_failed=False) or part
        return part

    @property
    def quick_curves(self) -> Curves:
        return self.curves if self.parts else super().quick_curves

    def quick_log_likelihood(self, values: Array) -> Array:
        if not (parts := self.parts):
            return super().quick_log_likelihood(values)
        each = [part.factor.quick_log_likelihood(values[:, part.columns]) for part in parts.each]
        return np.sum(each, axis=0)

    def failed_shortcut(self, values: Array) -> Shortcut | None:
        if not (parts := self.parts):
            return super().failed_shortcut(values)
        failures = (part.factor.failed_shortcut(values[:, part.columns]) for part in parts.each)
        shared = (lines for lines in self.groups if np.isin(lines, parts.shared).any())
        found = self.raw_log_likelihood(values)
        return next(filter(None, failures), None) or self.failed_ordering(values, found, shared)


class _PartTarget(CurveTarget):
    """A part of a joint model, which takes what the whole's declaration has found out."""

    def __init__(
        self, curves: Curves, groups: tuple[Array, ...], overflows: bool, linear: Array | None
    ) -> None:
        Target.__init__(self, curves.parameters, CurvePriors(curves, CurveTarget))
        self.curves, self.observed = curves, curves.y
        self.groups, self._overflows, self._linear = groups, overflows, linear

    @property
    def linear_mask(self) -> Array:
        return super().linear_mask if self._linear is None else self._linear.copy()
