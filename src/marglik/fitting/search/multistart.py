"""The search for a model too large to scan: one climb to its mode, and a few more as a check."""

import numpy as np

from marglik.common.arrays import Array, even_probits
from marglik.common.errors import MarglikError
from marglik.fitting.gradient_objective import GradientObjective
from marglik.fitting.modes import Mode, distinct
from marglik.fitting.objective import Objective
from marglik.fitting.optimise import Iterates, lbfgs, levenberg_marquardt, mirrored
from marglik.fitting.search.starts import MANY_DIMENSIONS
from marglik.model.targets.target import Target

# Speed: an imported model whose evaluation costs this many elements is not scanned either.
_HEAVY = 40_000
# Speed: a fit holds several full matrices, and takes their eigenvalues.
_MOST_FITTED = 3000
# Speed: elements for the climbs that check the first (about 0.05 s), and each one's gradients.
_CHECKING_WORK, _GRADIENTS_EACH = 2e7, 25
# Correctness: checking climbs, at least and at most. Each new mode earns more, up to the limit.
_FEWEST, _MOST, _FOR_EACH_MODE, _LIMIT = 2, 12, 6, 40
# Speed: a start is at most this many reaches from the origin, and is halved until it is no wilder
# than this many times the first climb.
_FARTHEST, _WILDEST, _HALVINGS = 4.0, 100.0, 12
# Correctness: in ln posterior, how near Newton's steps take a mode, and how many there may be.
_TOLERANCE, _NEWTON_STEPS = 1e-4, 8
# Correctness: in ln posterior, how far below a mode a point may be and count as its mirror image.
_AS_HIGH = 0.01


def is_large(target: Target) -> bool:
    """Whether the model is climbed rather than scanned. A curve has its Jacobian at any size."""
    if target.curves or target.regression:
        return False
    is_heavy = bool(target.pseudo_prior) and (target.is_costly or target.work > _HEAVY)
    return len(target.parameters) > MANY_DIMENSIONS or is_heavy


def too_many_to_fit(target: Target) -> str | None:
    size = len(target.parameters)
    return f"a fit of {size:,} parameters is too large to hold" if size > _MOST_FITTED else None


class Climber:
    """One search in progress."""

    def __init__(self, target: Target) -> None:
        if cause := too_many_to_fit(target):
            raise MarglikError(f"{cause.capitalize()}. Use `integrated-laplace` or `mcmc`.")
        has_gradient = target.gradient or target.function
        self.objective = GradientObjective(target) if has_gradient else Objective(target)
        frame, origin = self.objective.coordinates, target.origin
        self._centre = (
            origin.start if origin else frame.from_probits(np.zeros((1, len(frame.width))))[0]
        )
        self._reach = origin.reach if origin else frame.width / 2
        work = target.gradient.work if target.gradient else target.work * len(frame.width)
        self._checks = int(np.clip(_CHECKING_WORK / (_GRADIENTS_EACH * work), _FEWEST, _MOST))
        self.modes: list[Mode] = []
        #: How many climbs were made, and how many of them ended at the highest mode.
        self.climbs = self.reached = 0
        #: Whether new modes were still turning up at the limit.
        self.is_unfinished = False

    def run(self) -> None:
        objective, size = self.objective, self.objective.dimension
        # Just off the centre, which is often a saddle between mirror images.
        first = self._centre + 0.01 * self._reach * even_probits(1, size, _LIMIT)[0]
        first = objective.coordinates.clip(first)
        self._follow(first)
        cost = objective.cost(first[None])[0]
        tolerable = cost + _WILDEST * (size + cost - self.modes[0].cost) if self.modes else np.inf
        for row in objective.target.hint_rows:
            given = objective.coordinates.clip(objective.coordinates.from_values(row))
            rest = self.modes[0].point if self.modes else first
            self._follow(np.where(np.isfinite(given), given, rest))
        for index in range(_LIMIT):
            if self.modes and index >= self._checks + _FOR_EACH_MODE * (len(self.modes) - 1):
                return
            self._follow(self._start(index, tolerable))
        self.is_unfinished = True

    def _start(self, index: int, tolerable: float) -> Array:
        """Starts come in opposite pairs, which fall on both sides of a sign or of two labels."""
        frame = self.objective.coordinates
        probits = (-1) ** index * even_probits(1, self.objective.dimension, index // 2)
        if self.objective.target.origin:
            offset = self._reach * np.clip(1.5 * probits[0], -_FARTHEST, _FARTHEST)
        else:
            offset = frame.from_probits(probits)[0] - self._centre
        for halvings in range(_HALVINGS):
            start = self._centre + offset / 2**halvings
            if self.objective.cost(start[None])[0] < tolerable:
                break
        return start

    def _mode_around(self, point: Array) -> Mode | None:
        """A known mode within whose Gaussian the point lies."""
        for mode in self.modes:
            if (point - mode.point) @ mode.information @ (point - mode.point) < self._inside:
                return mode
        return None

    @property
    def _inside(self) -> float:
        """The squared distance of a typical draw, or of two standard deviations."""
        return max(4.0, self.objective.dimension)

    def _follow(self, start: Array) -> None:
        frame, scale = self.objective.coordinates, self._reach
        if self.modes:  # the shape of the best mode, at the size of the prior
            widths = 1 / np.sqrt(np.diag(self.modes[0].information) + 1 / scale**2)
            scale = widths * np.min(scale / widths)
        top = lbfgs(
            self.objective.cost_and_gradient,
            start,
            scale,
            (frame.lower, frame.upper),
            lambda point: self._mode_around(point) is not None,
        )
        self.climbs += 1
        known = self._mode_around(top.point)
        if known and top.cost > known.cost - _AS_HIGH:
            self.reached += known.cost < self.modes[0].cost + _AS_HIGH
        elif np.isfinite(top.cost) and (top.arrived or not self.modes):
            self._add(top.point, top.cost)

    def _add(self, point: Array, cost: float) -> None:
        objective, before = self.objective, self.modes[0].cost if self.modes else np.inf
        end = Iterates(point[None], np.array([cost]), objective.first_steps(point[None]))
        end = levenberg_marquardt(objective, end, _TOLERANCE, _NEWTON_STEPS)
        self.modes = distinct(objective, end, self.modes)
        if end.costs[0] < before + _AS_HIGH:
            self.reached = 1 if end.costs[0] < before - _AS_HIGH else self.reached + 1
        if end.costs[0] < before - _AS_HIGH:
            self._add_mirror_images(self.modes[0])

    def _add_mirror_images(self, mode: Mode) -> None:
        objective = self.objective
        images = objective.coordinates.clip(mirrored(mode.point, objective.target.parameters))
        offsets = images - mode.point
        images = images[np.vecdot(offsets @ mode.information, offsets) > self._inside]
        for image, cost in zip(images, objective.cost(images) if len(images) else (), strict=True):
            if abs(cost - mode.cost) < _AS_HIGH and self._mode_around(image) is None:
                self._add(image, cost)
