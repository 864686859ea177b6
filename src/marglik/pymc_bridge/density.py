"""The density of an imported PyMC model over its unconstrained values."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.replace import clone_replace

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.remarks import Reason
from marglik.model.priors.pseudo_prior import PseudoPrior
from marglik.model.shortcuts import same_log_likelihood
from marglik.model.targets.abilities import Form, Origin
from marglik.pymc_bridge.fallbacks import explained
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.gradient import Gradient, gradient_of, origin_of
from marglik.pymc_bridge.graphs import Graphs
from marglik.pymc_bridge.interpreter import BatchProgram
from marglik.pymc_bridge.noncentring import noncentred
from marglik.pymc_bridge.quantiles import quantile_program
from marglik.pymc_bridge.transforms import transform_names

# Speed: about how many passes over the data an evaluation makes, at least.
_PASSES = 10
# Speed: where a prior has no curvature, its reach is this many scales of its pseudo-prior.
_WIDEST = 2
# Speed: a start this many scales of its pseudo-prior from the centre is no place to start.
_REMOTE = 3
# Correctness: in scales of a pseudo-prior, how far noise alone can put its centre from the median.
_AS_CENTRAL = 0.6
# Speed: far from the posterior, rounding parts two right evaluations by this share of their fall.
_REMOTE_SLACK = 0.03


@dataclass(frozen=True)
class Density:
    graphs: Graphs
    pseudo_prior: PseudoPrior
    #: ln of the factor that makes up for what transforms cut from the prior.
    log_factor: float
    #: A widened prior is that of shift + stretch × the model's own unconstrained value.
    stretch: Array
    shift: Array

    @property
    def work(self) -> int:
        return max(_PASSES * self.graphs.size, self.graphs.evaluator.work)

    @cached_property
    def _symbolic(self) -> tuple[Any, Any]:
        """Graphs of the log prior and of ln L."""
        graphs, priors = self.graphs, list(self.graphs.priors)
        for at, (part, rows) in enumerate(zip(graphs.parts, graphs.slices, strict=True)):
            shift, stretch = (v[rows].reshape(part.type.shape) for v in (self.shift, self.stretch))
            if shift.any() or (stretch != 1).any():
                before = clone_replace(priors[at], {part: (part - shift) / stretch})
                priors[at] = before - np.log(stretch).sum()
        return sum(priors) + np.float64(self.log_factor), graphs.likelihood

    @tally.charged_property
    def gradient(self) -> Gradient | None:
        """None if there is no true gradient. Finite differences then take over."""
        with self.graphs.fallbacks.noting("The model has no gradient, so differences replace it"):
            return gradient_of(self.graphs, *self._symbolic)
        return None

    @cached_property
    def _start(self) -> Array:
        """PyMC starts at a prior's mean, which for LogNormal(0, 10) is far beyond every draw."""
        start, centre = self.graphs.start, self.pseudo_prior.centre
        is_remote = np.abs(start - centre) > _REMOTE * self.pseudo_prior.scale
        return np.where(is_remote & (np.abs(centre) < np.abs(start)), centre, start)

    @tally.charged_property
    def origin(self) -> Origin | None:
        graphs, gradient = self.graphs, self.gradient
        widest = _WIDEST * self.stretch * self.pseudo_prior.scale
        return origin_of(graphs, gradient, self._start, widest) if gradient else None

    @tally.charged_property
    def noncentred(self) -> Form | None:
        if not any(self.graphs.has_parents):
            return None
        return noncentred(self.graphs, self._start, *self._symbolic)

    @cached_property
    def quantiles(self) -> list[BatchProgram | None]:
        """For each free variable, its inverse CDF if it has one that passes a check."""
        with interpreted():
            return [quantile_program(self.graphs, at) for at in range(len(self.graphs.slices))]

    @property
    def is_widened(self) -> bool:
        return bool(self.shift.any() or (self.stretch != 1).any())

    def densities(self, values: Array) -> tuple[Array, Array]:
        """The log prior of each variable, and the log likelihood."""
        return self.by(self.graphs.densities, values)

    def by(
        self, evaluate: Callable[[Array], Sequence[Array]], values: Array
    ) -> tuple[Array, Array]:
        """Return `densities`, with those of the model as declared from this function of rows."""

        def declared(rows: Array) -> tuple[Array, ...]:
            tally.count(len(rows))
            with explained("PyTensor could not evaluate the model's density"):
                return tuple(evaluate(rows))

        priors, likelihood = declared(values)
        if self.is_widened:
            # Only variables without parents are widened; their children see the new values.
            before = declared((values - self.shift) / self.stretch)[0]
            volumes = [np.log(self.stretch[rows]).sum() for rows in self.graphs.slices]
            priors = np.where(self.graphs.has_parents, priors, before - volumes)
        return priors, likelihood

    def differs_from_pymc(self, values: Array, is_remote: bool = False) -> bool:
        """Return whether the density at some of these rows is not what PyMC itself evaluates.

        Rows that are `is_remote`, as prior draws are, count only where PyMC has a finite value.
        """
        theirs, ours = self.graphs.by_pymc, [_total(*self.densities(values))]
        if gradient := vars(Density)["gradient"].if_known(self):  # NUTS sees only this one
            with tally.uncounted():
                ours.append(np.array([gradient(row)[0] - self.log_factor for row in values]))
        # The quick way has no stable forms, so where it differs the compiled one decides.
        for evaluate in (theirs.uncompiled, theirs.compiled):
            expected = _total(*self.by(evaluate, values))
            kept = np.isfinite(expected) | (not is_remote)
            slack = _REMOTE_SLACK if is_remote else 0.0
            if all(_is_same(each[kept], expected[kept], slack) for each in ours):
                return False
        return True

    def without_interpreter(self) -> "Density":
        """Return the same density as PyMC evaluates it."""
        graphs = self.graphs.without_interpreter()
        return PymcDensity(graphs, self.pseudo_prior, self.log_factor, self.stretch, self.shift)

    def name_draws(self, values: Array) -> dict[str, Array]:
        return self.graphs.variables(values)

    def rounding_reasons(self, values: Array) -> list[Reason]:
        """PyMC's density is lost where a transform rounds to the end of its range."""
        reasons = []
        for variable, rows in zip(self.graphs.free, self.graphs.slices, strict=True):
            names = " ".join(transform_names(self.graphs.model.rvs_to_transforms[variable]))
            edge = (
                30
                if re.search("LogOdds|Interval|Simplex", names)
                else 600
                if "Log" in names
                else np.inf
            )
            if (np.abs(values[:, rows]) > edge).any(axis=1).mean() > 0.002:
                reasons.append(
                    Reason(
                        "normalisation",
                        f"The posterior of {variable.name} reaches values that round to the end "
                        "of its range, and the mass beyond is lost.",
                        "Give it a less extreme prior.",
                    )
                )
        return reasons

    def _median(self, at: int) -> Array:
        """Of a variable without parents. That of its draws is noisy, which adds up in a vector."""
        graphs, rows = self.graphs, self.graphs.slices[at]
        if quantile := self.quantiles[at]:
            return quantile(graphs.start[None], np.zeros((1, rows.stop - rows.start)))[0][0]
        start, centre = graphs.start[rows], self.pseudo_prior.centre[rows]
        is_central = np.abs(start - centre) < _AS_CENTRAL * self.pseudo_prior.scale[rows]
        return start if is_central.all() else centre

    def widened(self, factor: float, names: list[str]) -> "Density":
        graphs, changed = (
            self.graphs,
            replace(self, stretch=self.stretch.copy(), shift=self.shift.copy()),
        )
        roots = [
            at
            for at, name in enumerate(graphs.shapes)
            if name in names and not graphs.has_parents[at]
        ]
        if not roots:
            raise MarglikError(
                "That prior's width is set by other variables. Widen theirs instead."
            )
        for at in roots:
            rows, variable = graphs.slices[at], graphs.free[at]
            on_log_scale = transform_names(graphs.model.rvs_to_transforms[variable]) == [
                "LogTransform"
            ]
            if on_log_scale and type(variable.owner.op).__name__.startswith(
                ("Half", "Exponential")
            ):
                changed.shift[rows] += np.log(factor)  # their one argument is a scale
            else:
                centre = self.shift[rows] + self.stretch[rows] * self._median(at)
                changed.shift[rows] = centre + factor * (self.shift[rows] - centre)
                changed.stretch[rows] *= factor
        return changed


class PymcDensity(Density):
    """The same from PyMC's compiled function, one point at a time."""

    def densities(self, values: Array) -> tuple[Array, Array]:
        return self.by(self.graphs.by_pymc.compiled, values)


def _total(priors: Array, likelihood: Array) -> Array:
    total = priors.reshape(len(priors), -1).sum(axis=1) + np.ravel(likelihood)
    return np.where(total < np.inf, total, -np.inf)


def _is_same(found: Array, expected: Array, slack: float) -> bool:
    """`slack` is a share of the fall from the highest value, by which the two may also differ."""
    is_near = np.abs(found - expected) <= slack * (expected.max(initial=-np.inf) - expected)
    return same_log_likelihood(np.where(is_near & np.isfinite(expected), expected, found), expected)
