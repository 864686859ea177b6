"""Minus the log posterior of a model that has a gradient, with Hessians from differences of it."""

from functools import cached_property
from typing import Any

import numpy as np

from marglik.common.arrays import Array, even_probits
from marglik.fitting.hessian import Pattern
from marglik.fitting.objective import Objective, without_negative_curvature
from marglik.model.targets.target import Target

# Speed: from this many coordinates, finding the pattern of zeros is worth a Hessian's cost.
_SPARSE_FROM = 100
# Correctness: forward steps, in standard deviations. Rounding and skew each cost about 1e-6.
_STEP = 1e-5
# Correctness: a Hessian whose steps were off by more than this factor is taken again.
_STEP_SLACK = 300


class GradientObjective(Objective):
    """An imported model has PyMC's gradient. A declared function is traced for one."""

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self._last: tuple[bytes, Array, Array] | None = None

    @cached_property
    def _traced(self) -> Any:
        from marglik.pymc_bridge.own_model import OwnLikelihood

        return OwnLikelihood(self.target, trace=True)

    def cost_and_gradient(self, point: Array) -> tuple[float, Array]:
        self.evaluations += 1
        if gradient := self.target.gradient:
            value, slope = gradient(point)
            return -value, -slope
        frame = self.coordinates
        steps = self.first_steps(point)
        centre, slopes = frame.clip(point, steps), frame.jacobian(point)
        here, ahead, behind = frame.log_priors(np.array([point, centre + steps, centre - steps]))
        steps = np.where(point + steps > frame.upper, -steps, steps)
        value, slope = self._traced.with_gradient(frame.to_values(point), steps * slopes / 100)
        cost = -value - here.sum()
        pull = (ahead - behind) / (2 * np.abs(steps))
        return cost if np.isfinite(cost) else np.inf, -slope * slopes - pull

    def _downhill(self, point: Array) -> Array:
        return self.cost_and_gradient(point)[1]

    @cached_property
    def _pattern(self) -> Pattern:
        if self.dimension < _SPARSE_FROM:
            return Pattern.dense(self.dimension)
        frame, origin = self.coordinates, self.target.origin
        probits = 0.1 * even_probits(1, self.dimension)
        point = (
            origin.start + origin.reach * probits[0] if origin else frame.from_probits(probits)[0]
        )
        return Pattern.of(self._downhill, point, 1e-3 * (origin.reach if origin else frame.width))

    def _at(self, point: Array, steps: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian. The last is kept, since a mode's is asked for thrice."""
        if self._last is None or self._last[0] != point.tobytes():
            slope = self._downhill(point)
            for _ in range(2):
                signed = np.where(point + steps > self.coordinates.upper, -steps, steps)
                entries = self._pattern.entries(self._downhill, point, signed, slope)
                used, steps = steps, self._suited(point, self._pattern.diagonal(entries))
                if np.abs(np.log(steps / used)).max() < np.log(_STEP_SLACK):
                    break
            self._last = point.tobytes(), slope, self._pattern.matrix(entries)
        return self._last[1:]

    def _suited(self, point: Array, bends: Array) -> Array:
        # The differenced gradient of a function that cannot be traced is noisier.
        step = _STEP if self.target.gradient else np.sqrt(_STEP)
        return self.limit_steps(step / np.sqrt(np.nan_to_num(np.abs(bends)) + 1e-300), point)

    def derivatives(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        found = []
        for point, step in zip(points, self.limit_steps(steps, points), strict=True):
            slope, hessian = self._at(point, step)
            if not (np.abs(hessian) < 1e150).all():  # off an edge, or deep in a funnel's neck
                found.append((np.zeros(len(point)), np.zeros(hessian.shape), step / 10))
                continue
            better = self._suited(point, np.diag(hessian))
            found.append((slope, _positive(hessian), better))
        slopes, hessians, better = map(np.array, zip(*found, strict=True))
        return slopes, hessians, better

    def hessian(self, point: Array, steps: Array) -> Array:
        return self._at(point, steps)[1]


def _positive(hessian: Array) -> Array:
    try:
        np.linalg.cholesky(hessian)
    except np.linalg.LinAlgError:
        return without_negative_curvature(hessian)
    return hessian
