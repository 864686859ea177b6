"""Laplace's approximation over a hierarchical model's effects, given its hyperparameters.

Newton's method finds the effects' conditional mode, and the Gaussian there gives their integral
(Tierney and Kadane 1986). All vectors are in the model's own unconstrained coordinates.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from marglik.common.arrays import EPSILON, LOG_2PI, Array
from marglik.fitting.hessian import Pattern
from marglik.fitting.latent.sparse_cholesky import Elimination, Factor
from marglik.model.targets.abilities import LogDensity


@dataclass(frozen=True)
class _Tuning:
    """The tolerances of the inner solve. Newton's decrement is gᵀH⁻¹g, its squared step."""

    #: Correctness: the decrement at which the mode is reached. It is small because the determinant
    #: changes with the step itself, and its differences give the outer gradient.
    decrement: float = 1e-14
    #: Correctness: a Gaussian's integral is right from this near, as the predicted gain is added.
    gaussian_decrement: float = 1e3
    #: Speed: a Cholesky factor is kept while each step shrinks the decrement by this much.
    contraction: float = 0.1
    #: Speed: the most Newton steps. A line search halves each at most half as many times.
    most_steps: int = 60
    #: Correctness: central differences over this many standard deviations are good to about 1e-9.
    difference_step: float = 1e-4
    #: Speed: a Hessian that needs more fixed matrices than this is taken by colouring each time.
    most_matrices: int = 24


_TUNING = _Tuning()


@dataclass(frozen=True)
class Span:
    """A few fixed matrices, of which the effects' Hessian is always a linear combination.

    With Gaussian noise the hyperparameters only scale the blocks of that Hessian, and one gradient
    gives the weights. Crossed effects take over a hundred gradients by colouring, but span seven.
    """

    #: A fixed vector, whose product with a Hessian takes one difference of gradients.
    move: Array
    #: A column for each known matrix: its entries, and its product with `move`.
    entries: Array
    products: Array

    @staticmethod
    def of(pattern: Pattern, move: Array, hessians: Iterable[Array]) -> "Span | None":
        """The span of these Hessians' entries, taken until one is a combination of those before.

        It is None if that does not happen soon enough.
        """
        span = Span(move, np.empty((len(pattern.rows), 0)), np.empty((len(move), 0)))
        for entries in hessians:
            product = pattern.sparse(entries) @ move
            if span.entries.size and span.explain(product) is not None:
                return span
            if span.entries.shape[1] == _TUNING.most_matrices or not np.isfinite(entries).all():
                break
            span = Span(move, np.c_[span.entries, entries], np.c_[span.products, product])
        return None

    def explain(self, product: Array) -> Array | None:
        """The entries of the matrix in the span that has this product with `move`, or None."""
        sizes = np.abs(self.products).sum(axis=1)
        known, wanted = self.products / sizes[:, None], product / sizes
        if not np.isfinite(wanted).all():
            return None
        weights = np.linalg.lstsq(known, wanted)[0]
        # Rounding alone misses by 1e-14 of the largest row.
        fits = np.abs(known @ weights - wanted).max() <= 1e-10 * np.abs(wanted).max()
        return self.entries @ weights if fits else None


@dataclass(frozen=True)
class InnerGaussian:
    """The Gaussian approximation to the effects, for one value of the hyperparameters."""

    #: All the parameters, with the effects at their mode.
    values: Array
    #: The number of effects.
    size: int
    #: ln(likelihood × prior) at the mode.
    log_peak: float
    #: Those of H, which is minus the Hessian in the effects, and its Cholesky factor.
    entries: Array
    factor: Factor

    @property
    def log_z(self) -> float:
        """ln of the integral over the n effects: `log_peak` + (n ln 2π - ln det H) / 2."""
        return self.log_peak + 0.5 * (self.size * LOG_2PI - self.factor.log_determinant)


@dataclass(frozen=True)
class Effects:
    """The parameters of a model that are integrated out, and the means to do so."""

    gradient: LogDensity
    names: tuple[str, ...]
    #: The columns of the effects, and of the hyperparameters.
    columns: Array
    others: Array
    #: Whether they are exactly Gaussian given the rest.
    is_gaussian: bool
    pattern: Pattern
    elimination: Elimination
    #: Every solve starts from these values, so that its result does not depend on earlier ones.
    anchor: Array
    #: The finite-difference step of each effect.
    steps: Array
    span: Span | None = None

    @property
    def work(self) -> int:
        """About how many array elements a solve costs."""
        colours = len(self.pattern.masks)
        if self.is_gaussian:
            return (4 + (1 if self.span else colours)) * self.gradient.work + self.elimination.work
        return (15 + 6 * colours) * self.gradient.work + 3 * self.elimination.work

    def curvature(
        self, values: Array, gradient: Array | None = None, inverse_temperature: float = 1.0
    ) -> Array:
        """The entries, in `pattern`, of minus the log density's Hessian in the effects.

        `values` holds all the parameters. For Gaussian effects, their `gradient` there saves work.
        """

        def cost_gradients(effects: Array) -> Array:
            rows = np.tile(values, (len(effects), 1))
            rows[:, self.columns] = effects
            return -self.gradient.of_rows(rows, inverse_temperature)[:, self.columns]

        point = values[self.columns]
        here = -gradient if self.is_gaussian and gradient is not None else None
        if self.span and here is not None:
            known = self.span.explain(cost_gradients((point + self.span.move)[None])[0] - here)
            if known is not None:
                return known
        return self.pattern.entries_at_once(cost_gradients, point, self.steps, here)

    def given(self, hyperparameters: Array, start: Array | None = None) -> InnerGaussian | None:
        """The effects' Gaussian at these hyperparameters, sought from `start` or else `anchor`.

        It is None where the density is zero, or no mode is found, or rounding hides it.
        """
        values = self.anchor.copy()
        values[self.others] = hyperparameters
        if start is not None:
            values[self.columns] = start
        with np.errstate(all="ignore"):
            found = self._newton(values)
        if found is None:
            return None
        # A pivot or a width under 1e-12 of its source is all rounding, as when a centred effect's
        # scale is 1e-7 of its mean's.
        diagonal = self.pattern.diagonal(found.entries)
        farthest = (np.abs(found.values[self.columns]) * np.sqrt(diagonal)).max()
        return found if found.factor.least_pivot(diagonal) > 1e-12 and farthest < 1e12 else None

    def _log_density(self, values: Array) -> tuple[float, Array]:
        """ln(likelihood × prior) at these values, and its gradient in the effects alone."""
        log_density, gradient = self.gradient(values)
        return log_density, gradient[self.columns]

    def _newton(self, values: Array) -> InnerGaussian | None:
        """The Gaussian at the mode that Newton's method reaches from these values, if it does."""
        height, gradient = self._log_density(values)
        factor, before = None, np.inf
        tolerance = _TUNING.gaussian_decrement if self.is_gaussian else _TUNING.decrement
        for _ in range(_TUNING.most_steps if np.isfinite(height) else 0):
            is_fresh = factor is None
            if factor is None:
                entries = self.curvature(values, gradient)
                if (factor := self.elimination.factor(entries)) is None:
                    return None
            white = factor.whiten(gradient)
            move, decrement = factor.unwhiten(white), float(white @ white)
            is_there, is_slow = decrement < tolerance, decrement > _TUNING.contraction * before
            is_stuck = is_slow and decrement < 1e-8  # it has met the rounding
            if (is_there or is_stuck) and (is_fresh or self.is_gaussian):
                values[self.columns] += move
                return InnerGaussian(values, len(move), height + decrement / 2, entries, factor)
            if (found := self._line_search(values, height, move)) is None:
                return None
            values, height, gradient = found
            if not self.is_gaussian and (is_there or (is_slow and not is_fresh)):
                factor = None
            before = decrement
        return None

    def _line_search(
        self, start: Array, height: float, move: Array
    ) -> tuple[Array, float, Array] | None:
        """The values, log density and gradient after the longest halving that is no lower."""
        least = height - 1e3 * EPSILON * (1 + abs(height))
        for halvings in range(_TUNING.most_steps // 2):
            values = start.copy()
            values[self.columns] += move / 2**halvings
            found, gradient = self._log_density(values)
            if found >= least and np.isfinite(gradient).all():
                return values, found, gradient
        return None

    def anchored(self, hyperparameters: Array) -> "Effects":
        """A copy whose solves start from the effects' mode at these hyperparameters."""
        if (found := self.given(hyperparameters)) is None:
            return self
        steps = _TUNING.difference_step / np.sqrt(self.pattern.diagonal(found.entries))
        return replace(self, anchor=found.values, steps=self.steps if self.is_gaussian else steps)
