"""A Hessian that is a sum of a few fixed matrices, whose weights one more gradient gives.

With Gaussian noise the hyperparameters only scale the blocks of the effects' Hessian. Crossed
effects need over a hundred gradients to colour it, but span seven matrices.

Laplace's approximation over the effects, given the rest (Tierney and Kadane 1986).
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from marglik.common.arrays import EPSILON, LOG_2PI, Array
from marglik.fitting.hessian import Pattern
from marglik.fitting.latent.sparse_cholesky import Elimination, Factor
from marglik.model.targets.abilities import LogDensity

# Correctness: the share of the largest row by which a product may miss. Rounding is 1e-14.
_SPAN_TOLERANCE = 1e-10
# Speed: a Hessian that needs more matrices than this is coloured each time.
_MOST_MATRICES = 24


@dataclass(frozen=True)
class Span:
    move: Array
    #: A column for each known matrix: its entries, and its product with `move`.
    entries: Array
    products: Array

    @staticmethod
    def of(pattern: Pattern, move: Array, hessians: Iterable[Array]) -> "Span | None":
        """From Hessians at different places, taken until one is a sum of those before it."""
        span = Span(move, np.empty((len(pattern.rows), 0)), np.empty((len(move), 0)))
        for entries in hessians:
            product = pattern.sparse(entries) @ move
            if span.entries.size and span.explain(product) is not None:
                return span
            if span.entries.shape[1] == _MOST_MATRICES or not np.isfinite(entries).all():
                break
            span = Span(move, np.c_[span.entries, entries], np.c_[span.products, product])
        return None

    def explain(self, product: Array) -> Array | None:
        """The entries of the matrix that has this product with `move`, if it is such a sum."""
        sizes = np.abs(self.products).sum(axis=1)
        known, wanted = self.products / sizes[:, None], product / sizes
        if not np.isfinite(wanted).all():
            return None
        weights = np.linalg.lstsq(known, wanted)[0]
        fits = np.abs(known @ weights - wanted).max() <= _SPAN_TOLERANCE * np.abs(wanted).max()
        return self.entries @ weights if fits else None


# Correctness: Newton's squared step, in standard deviations, at which the mode is reached. The
# determinant changes with the step itself, and its differences give the outer gradient.
_REACHED = 1e-14
# Correctness: a Gaussian's integral is right from anywhere near, since the step's gain is added.
_REACHED_IF_GAUSSIAN = 1e3
# Correctness: a squared step below this that no longer shrinks has met the rounding.
_ROUNDING = 1e-8
# Speed: a factor is kept while each step shrinks the squared step by this much.
_CONTRACTION = 0.1
_MOST_STEPS, _MOST_HALVINGS = 60, 30
# Correctness: central differences over this many standard deviations are good to about 1e-9.
_STEP = 1e-4
# Correctness: a pivot or a width that is a smaller share than this of its source is all rounding,
# as when a centred effect's scale is 1e-7 of its mean's.
_RESOLVED = 1e-12


@dataclass(frozen=True)
class InnerGaussian:
    """The Gaussian of the effects, for one value of the hyperparameters."""

    #: All the parameters, with the effects at their mode.
    values: Array
    size: int
    log_peak: float
    entries: Array
    factor: Factor

    @property
    def log_z(self) -> float:
        return self.log_peak + 0.5 * (self.size * LOG_2PI - self.factor.log_determinant)


@dataclass(frozen=True)
class Effects:
    """A solve always starts from `anchor`, so that its result does not depend on earlier ones."""

    gradient: LogDensity
    names: tuple[str, ...]
    #: The columns of the effects, and of the hyperparameters.
    columns: Array
    others: Array
    #: Whether they are exactly Gaussian given the rest.
    is_gaussian: bool
    pattern: Pattern
    elimination: Elimination
    anchor: Array
    steps: Array
    span: Span | None = None

    @property
    def work(self) -> int:
        """About how many array elements a solve costs."""
        colours = len(self.pattern.masks)
        if self.is_gaussian:
            return (4 + (1 if self.span else colours)) * self.gradient.work + self.elimination.work
        return (15 + 6 * colours) * self.gradient.work + 3 * self.elimination.work

    def density(self, values: Array, effects: Array) -> tuple[float, Array]:
        """With these effects in the place of those in `values`, and the gradient by them."""
        values = values.copy()
        values[self.columns] = effects
        log_density, slope = self.gradient(values)
        return log_density, slope[self.columns]

    def curvature(
        self, values: Array, slope: Array | None = None, inverse_temperature: float = 1.0
    ) -> Array:
        """The entries of minus the Hessian. The slope there saves half the work for a Gaussian."""

        def downhill(effects: Array) -> Array:
            rows = np.tile(values, (len(effects), 1))
            rows[:, self.columns] = effects
            return -self.gradient.of_rows(rows, inverse_temperature)[:, self.columns]

        point = values[self.columns]
        here = -slope if self.is_gaussian and slope is not None else None
        if self.span and here is not None:
            known = self.span.explain(downhill((point + self.span.move)[None])[0] - here)
            if known is not None:
                return known
        return self.pattern.entries_at_once(downhill, point, self.steps, here)

    def given(self, hyperparameters: Array, start: Array | None = None) -> InnerGaussian | None:
        """None where the density is zero, or no peak is found, or rounding hides it."""
        values = self.anchor.copy()
        values[self.others] = hyperparameters
        values[self.columns] = values[self.columns] if start is None else start
        with np.errstate(all="ignore"):
            found = self._newton(values)
        return found if found and self._is_resolved(found) else None

    def _is_resolved(self, found: InnerGaussian) -> bool:
        diagonal = self.pattern.diagonal(found.entries)
        farthest = (np.abs(found.values[self.columns]) * np.sqrt(diagonal)).max()
        return found.factor.least_pivot(diagonal) > _RESOLVED and farthest < 1 / _RESOLVED

    def _newton(self, values: Array) -> InnerGaussian | None:
        height, slope = self.density(values, values[self.columns])
        factor, before = None, np.inf
        for _ in range(_MOST_STEPS if np.isfinite(height) else 0):
            is_fresh = factor is None
            if factor is None:
                entries = self.curvature(values, slope)
                if (factor := self.elimination.factor(entries)) is None:
                    return None
            white = factor.whiten(slope)
            move, squared = factor.unwhiten(white), float(white @ white)
            is_stuck = squared < _ROUNDING and squared > _CONTRACTION * before
            is_there = squared < (_REACHED_IF_GAUSSIAN if self.is_gaussian else _REACHED)
            if (is_there or is_stuck) and (is_fresh or self.is_gaussian):
                values[self.columns] += move
                return InnerGaussian(values, len(move), height + squared / 2, entries, factor)
            if (found := self._line_search(values, height, move)) is None:
                return None
            values[self.columns], height, slope = found
            is_slow = squared > _CONTRACTION * before and not is_fresh
            if not self.is_gaussian and (is_there or is_slow):
                factor = None
            before = squared
        return None

    def _line_search(
        self, values: Array, height: float, move: Array
    ) -> tuple[Array, float, Array] | None:
        for halvings in range(_MOST_HALVINGS):
            effects = values[self.columns] + move / 2**halvings
            found, slope = self.density(values, effects)
            if found >= height - 1e3 * EPSILON * (1 + abs(height)) and np.isfinite(slope).all():
                return effects, found, slope
        return None

    def anchored(self, hyperparameters: Array) -> "Effects":
        """The same, with solves that start from the mode for these values."""
        found = self.given(hyperparameters)
        if found is None:
            return self
        steps = _STEP / np.sqrt(self.pattern.diagonal(found.entries))
        return replace(self, anchor=found.values, steps=self.steps if self.is_gaussian else steps)
