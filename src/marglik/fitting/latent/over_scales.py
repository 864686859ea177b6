"""The integral over many hyperparameters: a lattice over a few scales, and Laplace over the rest.

That is the nesting of Rue, Martino and Chopin (2009). The scales are the hyperparameters that are
least Gaussian. Hessians of the rest are taken along the lattice's axes, and multiplied up between.
"""

from dataclasses import dataclass, replace

import numpy as np

from marglik.common.arrays import LOG_2PI, Array
from marglik.fitting.latent.grouped import Grouped
from marglik.fitting.latent.groups import Groups
from marglik.fitting.latent.quadrature import Quadrature, integrate, mode_of
from marglik.fitting.modes import Mode


@dataclass(frozen=True)
class _Tuning:
    #: Speed: scales at most, and the most entries of a variable that may hold one.
    most_scales: int = 3
    short_variable: int = 4
    #: Correctness: ln posterior is compared with the Gaussian's so many standard deviations out.
    radius: float = 2.5
    #: Correctness: one that departs by this is a scale, though its values are not bounded.
    departure: float = 1.0
    #: Correctness: Newton's method ends at this gain in ln posterior, which is then added,
    gain: float = 0.05
    #: or fails after so many steps and halvings (speed).
    most_steps: int = 30
    #: Correctness: the Hessian's steps, in standard deviations. Skew then costs under 1e-3.
    step: float = 1e-3


_TUNING = _Tuning()


@dataclass(frozen=True)
class Conditional:
    """The Gaussian of the other hyperparameters given the scales, and ln of its integral."""

    #: All the hyperparameters, with the others at their mode.
    point: Array
    #: The Cholesky factor of the others' covariance.
    factor: Array
    log_z: float


@dataclass(frozen=True)
class ScaleLattice:
    """The quadrature over the scales, with the conditional at each node that has a value."""

    #: The places of the scales among the hyperparameters.
    scales: Array
    quadrature: Quadrature
    conditionals: list[Conditional | None]


def over_scales(model: Grouped, mode: Mode) -> ScaleLattice | None:
    """Return the lattice about the highest mode, or None if no hyperparameter is a scale."""
    if not len(scales := _scales(model, mode)):
        return None
    with np.errstate(all="ignore"):
        nesting = _Nesting(model.effects.anchored(mode.point), mode, scales)
        found = integrate(nesting.log_marginal, [mode_of(mode, scales)])
    return ScaleLattice(scales, found, [nesting.solved[each.tobytes()] for each in found.points])


def _scales(model: Grouped, mode: Mode) -> Array:
    """The places of the scales, the least Gaussian first: bounded ones, and any that are skewed."""
    sizes = [np.size(columns) for columns in model.whole.parameters.columns.values()]
    short = np.flatnonzero(np.repeat(sizes, sizes)[model.effects.others] <= _TUNING.short_variable)
    offsets = _TUNING.radius * (mode.gaussian.covariance / mode.errors[:, None])[short]
    falls = [-mode.cost - model.log_marginal(mode.point + sign * offsets) for sign in (1, -1)]
    departures = np.abs(np.subtract(falls, _TUNING.radius**2 / 2)).max(axis=0)
    is_bounded = model.origin.is_transformed[short]
    ranked = np.lexsort([-departures, ~is_bounded])
    is_scale = (is_bounded | (departures > _TUNING.departure))[ranked]
    return short[ranked[is_scale][: _TUNING.most_scales]]


class _Nesting:
    """The conditionals at one lattice's nodes. Each on an axis starts from the nearest there."""

    def __init__(self, groups: Groups, mode: Mode, scales: Array) -> None:
        self._groups, self._scales = groups, scales
        self._rest = rest = np.setdiff1d(np.arange(len(mode.point)), scales)
        covariance = mode.gaussian.covariance
        self._root = np.linalg.cholesky(covariance[np.ix_(scales, scales)])
        #: How the mode's Gaussian moves all the hyperparameters for a unit along each axis.
        self._moves = np.linalg.solve(self._root, covariance[scales])
        given = covariance - self._moves.T @ self._moves
        self._centre = Conditional(mode.point, np.linalg.cholesky(given[np.ix_(rest, rest)]), 0.0)
        self._axes: list[dict[float, Conditional | None]] = [{0.0: self._centre} for _ in scales]
        self.solved: dict[bytes, Conditional | None] = {}

    def log_marginal(self, points: Array) -> Array:
        """Return ln of the integral over the rest, for each row of scales."""
        found = [self.solved.setdefault(point.tobytes(), self._at(point)) for point in points]
        return np.array([each.log_z if each else -np.inf for each in found])

    def _at(self, scales: Array) -> Conditional | None:
        centre = self._centre
        white = np.linalg.solve(self._root, scales - centre.point[self._scales]).round(9)
        point, factor = centre.point.copy(), centre.factor
        for axis, distance in enumerate(white.tolist()):
            if not (along := self._on_axis(axis, distance)):
                return None
            point += along.point - centre.point
            factor = factor @ np.linalg.solve(centre.factor, along.factor)
        return self._newton(self._groups, point, factor)

    def _on_axis(self, axis: int, distance: float) -> Conditional | None:
        known = self._axes[axis]
        if distance not in known:
            nearest = min((at for at in known if known[at]), key=lambda at: abs(at - distance))
            start = known[nearest]
            assert start
            point = start.point + (distance - nearest) * self._moves[axis]
            if nearest:  # the Gaussian's slope holds only beside the mode
                point[self._rest] = start.point[self._rest]
            found = self._newton(self._groups, point, start.factor)
            known[distance] = found and self._with_hessian(found)
        return known[distance]

    def _newton(self, groups: Groups, point: Array, factor: Array) -> Conditional | None:
        """The conditional with this factor, at the mode that BFGS steps from it lead to."""
        log_volume = np.log(np.diag(factor)).sum() + len(factor) * LOG_2PI / 2
        height, inverse, point = -np.inf, np.eye(len(factor)), point.copy()
        step, before, trial = np.zeros(len(factor)), np.zeros(len(factor)), point.copy()
        for _ in range(_TUNING.most_steps):
            found = groups.given(trial)
            if found and found.log_z > height:
                point, height = trial.copy(), found.log_z
                white = found.gradient()[self._rest] @ factor
                inverse = _updated(inverse, step, before - white)
                step, before = inverse @ white, white
                groups = replace(groups, anchor=found.gaussians)
            elif step.any():
                step = step / 2
            else:
                return None
            trial[self._rest] = point[self._rest] + factor @ step
            if (gain := before @ inverse @ before / 2) < _TUNING.gain:
                return Conditional(trial, factor, float(height + gain + log_volume))
        return None

    def _with_hessian(self, found: Conditional) -> Conditional | None:
        """The conditional with its own factor, from differences of the gradient."""
        groups, size = self._groups.anchored(found.point), len(self._rest)
        points = np.tile(found.point, (size + 1, 1))
        points[1:, self._rest] += _TUNING.step * found.factor.T
        integrals = [*filter(None, map(groups.given, points))]
        if len(integrals) <= size:
            return None
        white = np.array([each.gradient()[self._rest] for each in integrals]) @ found.factor
        hessian = (white[0] - white[1:]) / _TUNING.step
        try:
            factor = found.factor @ np.linalg.cholesky(np.linalg.inv((hessian + hessian.T) / 2))
        except np.linalg.LinAlgError:
            return None
        return replace(found, factor=factor)


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """The BFGS update of an inverse Hessian, after a step that changed the gradient by this."""
    if not (curvature := step @ change) > 0:
        return inverse
    projection = np.eye(len(step)) - np.outer(step, change) / curvature
    return projection @ inverse @ projection.T + np.outer(step, step) / curvature
