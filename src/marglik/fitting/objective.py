"""Minus the log posterior of any model, with derivatives by finite differences."""

from collections.abc import Callable

import numpy as np

from marglik.common.arrays import EPSILON, Array
from marglik.common.differences import forward_differences
from marglik.fitting.coordinates import Coordinates
from marglik.model.targets.target import Target

# Speed: about the cube root of the rounding error, which suits central differences.
_FIRST_STEP = 1e-5
# Speed: a forward step in widths of the prior, well above the noise of an inner solve.
_SLOPE_STEP = 1e-6
# Correctness: steps stay within this share of the prior's width, and above this many roundings.
_LONGEST_STEP, _SHORTEST_STEP = 1e-2, 16
# Speed: the most by which one call changes a step.
_STEP_CHANGE = 100


class Objective:
    """The cost to minimise. Without the prior it is -ln L, within the prior's bounds."""

    #: Whether `derivatives` gives JᵀJ, or the like, for the Hessian.
    has_jacobian = False
    #: Whether a batch of costs takes hardly longer than one.
    is_cheap = False
    #: In ln posterior, gains that are not worth a further step.
    noise = 0.0

    def __init__(self, target: Target, with_prior: bool = True) -> None:
        self.target, self.with_prior = target, with_prior
        self.coordinates = Coordinates(target)
        self.dimension = len(target.parameters)
        #: Coordinates that `settle` solves for, so that a search need not explore them.
        self.solved = np.zeros(self.dimension, dtype=bool)
        self.evaluations = 0

    def cost(self, points: Array) -> Array:
        self.evaluations += len(points)
        values = self.coordinates.to_values(points)
        return self.total(self.target.raw_log_likelihood(values), points)

    def total(self, log_likelihood: Array, points: Array) -> Array:
        log_prior = self.coordinates.log_priors(points).sum(axis=1) if self.with_prior else 0.0
        cost = -log_likelihood - log_prior
        return np.where(np.isfinite(cost), cost, np.inf)

    def cost_and_gradient(self, point: Array) -> tuple[float, Array]:
        """The cost at one point and its gradient, to the few digits that a climb needs."""
        origin, frame = self.target.origin, self.coordinates
        steps = self.limit_steps(_SLOPE_STEP * (origin.reach if origin else frame.width), point)
        steps = np.where(point + steps > frame.upper, -steps, steps)
        cost, gradient = forward_differences(self.cost, point, steps)
        return float(cost), gradient

    def profile(self, points: Array) -> tuple[Array, Array]:
        """The points with whatever can be solved for at its optimum, and their costs."""
        return points, self.cost(points)

    def misfits(self, point: Array) -> bool:
        """Whether the data are known to leave something unexplained."""
        return True

    def first_steps(self, points: Array) -> Array:
        """Finite-difference steps to start from. `derivatives` adapts them."""
        width = self.coordinates.width
        return _FIRST_STEP * np.clip(np.abs(points), 1e-4 * width, width)

    def limit_steps(self, steps: Array, points: Array) -> Array:
        steps = np.minimum(steps, _LONGEST_STEP * self.coordinates.width)
        return np.maximum(steps, _SHORTEST_STEP * np.spacing(np.abs(points)))

    def derivatives(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        """Gradients, positive semi-definite Hessians, and better steps for the next call."""
        cost, gradient, hessian = self.differences(
            self.cost, points, self.limit_steps(steps, points)
        )
        # A step fell off the likelihood's edge, or the point is deep in a funnel's neck.
        broken = ~(np.abs(hessian) < 1e150).all(axis=(1, 2))
        gradient[broken], hessian[broken] = 0.0, 0.0
        curvature = np.abs(np.einsum("bii->bi", hessian))
        # A hundredth of a standard deviation, or more where a large cost hides small changes.
        fraction = np.clip(4 * (EPSILON * np.abs(cost)) ** 0.25, 0.01, 1e3)[:, None]
        better = np.clip(
            fraction / np.sqrt(curvature + 1e-300), steps / _STEP_CHANGE, steps * _STEP_CHANGE
        )
        better[broken] = steps[broken] / 10
        return gradient, without_negative_curvature(hessian), self.limit_steps(better, points)

    def hessian(self, point: Array, steps: Array) -> Array:
        """The Hessian itself at one point."""
        return self.differences(self.cost, point[None], steps[None])[2][0]

    def differences(
        self, function: Callable[[Array], Array], points: Array, steps: Array
    ) -> tuple[Array, Array, Array]:
        """Central differences, with the stencil moved inside the bounds where it must be."""
        count, size = points.shape
        centres = self.coordinates.clip(points, steps)
        steps = (centres + steps) - centres
        first, second = np.triu_indices(size, 1)
        eye = np.eye(size)
        moves = np.vstack([eye, eye[first] + eye[second]])
        moves = np.vstack([np.zeros(size), moves, -moves])
        stencil = self.coordinates.clip(centres[:, None] + moves * steps[:, None])
        found = function(stencil.reshape(count * len(moves), size)).reshape(count, -1)
        forward, backward = np.split(found[:, 1:] - found[:, :1], 2, axis=1)
        bend = forward + backward
        hessian = np.zeros((count, size, size))
        hessian[:, first, second] = hessian[:, second, first] = (
            bend[:, size:] - bend[:, first] - bend[:, second]
        ) / 2
        hessian[:, range(size), range(size)] = bend[:, :size]
        hessian /= steps[:, :, None] * steps[:, None, :]
        gradient = (forward - backward)[:, :size] / (2 * steps)
        gradient += (hessian @ (points - centres)[:, :, None])[:, :, 0]
        return found[:, 0], gradient, hessian


def without_negative_curvature(hessians: Array) -> Array:
    """Each matrix with the signs of its eigenvalues dropped, so that Newton's step goes down."""
    scale = np.sqrt(np.abs(np.einsum("...ii->...i", hessians)))
    scale = np.where(scale > 0, scale, 1.0)
    outer = scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(hessians / outer)
    return (vectors * np.abs(values)[..., None, :]) @ np.swapaxes(vectors, -1, -2) * outer
