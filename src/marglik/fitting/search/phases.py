"""Recognising a phase: a parameter in which a shape is a sinusoid, whatever its name and unit.

Every shape along a phase is a weighted sum of two, the quadratures. So a template bank needs to
work out only those, as searches for gravitational waves do.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array
from marglik.model.priors.prior import Prior

#: A function from probits of the gridded coordinates to whitened shapes, a row for each.
Shapes = Callable[[Array], Array]

# Correctness: the probits of a prior's quartiles, between which both quadratures are taken.
_QUARTILES = np.array([-0.6745, 0.6745])
# Correctness: the step that measures the curvature, as a share of the range between them. It is
# under half a turn for a prior of up to 100 turns, and far above rounding for one of a single turn.
_STEP = 0.01
# Speed: in radians. A shape that turns by less than this between the quartiles needs few nodes.
_LEAST_TURN = 0.05
# Correctness: the probits at which the sinusoid is checked, out to the ends of a grid,
_CHECKED = np.array([-4.4, 2.1, -1.3, 4.4, 0.3])
# and the share of the quadratures' length by which it may be off there (correctness).
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Phase:
    """The gridded coordinate `axis`, along which a shape turns by `radians` for each unit."""

    axis: int
    prior: Prior
    radians: float

    def angles(self, probits: Array) -> Array:
        """The angle at each of these probits of the phase, from the prior's lower quartile."""
        return self.radians * (
            self.prior.from_score(probits) - self.prior.from_score(_QUARTILES)[0]
        )

    def quadratures(self, shapes: Shapes, others: Array) -> tuple[Array, Array]:
        """The shapes at angles 0 and π/2, for each row of the other coordinates' probits.

        The function is called only within the prior, which may span less than a right angle.
        """
        lower, upper = self.prior.from_score(_QUARTILES)
        angle = min(np.pi / 2, self.radians * (upper - lower))
        probits = self.prior.to_score(np.array([lower, lower + angle / self.radians]))
        first, second = (shapes(np.insert(others, self.axis, each, axis=1)) for each in probits)
        if angle < np.pi / 2:
            second = (second - np.cos(angle) * first) / np.sin(angle)
        return first, second


def find_phase(shapes: Shapes, priors: list[Prior], probes: Array) -> Phase | None:
    """The first coordinate that is a phase, if any, with the others at each row of `probes`."""
    for axis, prior in enumerate(priors):
        others = np.delete(probes, axis, axis=1)
        phase = _by_curvature(shapes, axis, prior, others)
        if phase and _is_sinusoid(shapes, phase, others):
            return phase
    return None


def _by_curvature(shapes: Shapes, axis: int, prior: Prior, others: Array) -> Phase | None:
    """The phase that this coordinate would be, by s(φ - h) + s(φ + h) = 2 cos(ωh) s(φ)."""
    lower, upper = prior.from_score(_QUARTILES)
    step = _STEP * (upper - lower)
    probits = prior.to_score(lower + step * np.arange(3))
    before, here, after = (shapes(np.insert(others, axis, each, axis=1)) for each in probits)
    cosine = np.vdot(here, before + after) / (2 * np.vdot(here, here) + 1e-300)
    if not (here.any() and -1 < cosine < np.cos(_STEP * _LEAST_TURN)):
        return None
    return Phase(axis, prior, float(np.arccos(cosine) / step))


def _is_sinusoid(shapes: Shapes, phase: Phase, others: Array) -> bool:
    """Whether the quadratures give the shapes at other phases, all over the prior."""
    probits = np.resize(_CHECKED, len(others))
    first, second = phase.quadratures(shapes, others)
    angles = phase.angles(probits)[:, None]
    found = shapes(np.insert(others, phase.axis, probits, axis=1))
    misses = found - np.cos(angles) * first - np.sin(angles) * second
    sizes = np.vecdot(first, first) + np.vecdot(second, second)
    return bool((np.vecdot(misses, misses) <= _TOLERANCE**2 * sizes).all())
