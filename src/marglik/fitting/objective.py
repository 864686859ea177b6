"""The cost that a fit minimises, for any model, with derivatives by finite differences.

The cost is -ln(likelihood × prior density) in working coordinates (see `coordinates`), so the
integral of exp(-cost) is the evidence. Subclasses use a model's gradient or a curve's Jacobian.
"""

from collections.abc import Callable
from copy import copy

import numpy as np

from marglik.common.arrays import EPSILON, Array, eigen
from marglik.common.differences import forward_differences
from marglik.fitting.coordinates import Coordinates
from marglik.model.targets.target import Target

# Speed: about the cube root of the rounding error, which suits central differences.
_FIRST_STEP = 1e-5
# Speed: a forward step in widths of the prior, well above the noise of an inner solve.
_GRADIENT_STEP = 1e-6
# Correctness: finite-difference steps stay within this share of the prior's width.
_LONGEST_STEP = 1e-2
#: Speed: the largest factor by which one call for derivatives changes a finite-difference step.
STEP_CHANGE = 100


class Objective:
    """The cost to minimise. Without the prior it is -ln L, within the prior's bounds.

    `points` are in working coordinates, of shape (rows, parameters), and a `point` is one such
    row. `steps` are finite-difference steps of the same shape.
    """

    #: Whether `derivatives` gives JᵀJ, or Fisher's information, in place of the Hessian.
    has_jacobian = False
    #: Whether a batch of costs takes hardly longer than one.
    is_cheap = False
    #: Correctness: the decrease in cost at which a polish stops. NIST's certified fits need this.
    polish_tolerance = 1e-13

    def __init__(self, target: Target, with_prior: bool = True) -> None:
        self.target, self.with_prior = target, with_prior
        self.coordinates = Coordinates(target)
        self.dimension = len(target.parameters)
        #: Which coordinates `profile` profiles out, so that a search need not explore them.
        self.is_profiled = np.zeros(self.dimension, dtype=bool)
        self.evaluations = 0

    def without_prior(self) -> "Objective":
        """The cost that is -ln L alone."""
        other = copy(self)
        other.with_prior = False
        return other

    def cost(self, points: Array) -> Array:
        """The cost of each point, which is infinite where the density is zero or undefined."""
        self.evaluations += len(points)
        values = self.coordinates.to_values(points)
        return self.cost_from(self.target.raw_log_likelihood(values), points)

    def cost_from(self, log_likelihood: Array, points: Array) -> Array:
        """The cost of each point, given its log likelihood."""
        log_prior = self.coordinates.log_priors(points).sum(axis=1) if self.with_prior else 0.0
        cost = -log_likelihood - log_prior
        return np.where(np.isfinite(cost), cost, np.inf)

    def cost_and_gradient(self, point: Array) -> tuple[float, Array]:
        """The cost at one point and its gradient, to the few digits that L-BFGS needs."""
        origin, coordinates = self.target.origin, self.coordinates
        steps = self.limit_steps(
            _GRADIENT_STEP * (origin.reach if origin else coordinates.width), point
        )
        steps = np.where(point + steps > coordinates.upper, -steps, steps)
        cost, gradient = forward_differences(self.cost, point, steps)
        return float(cost), gradient

    def profile(self, points: Array) -> tuple[Array, Array]:
        """The points with their profiled coordinates at the optimum given the rest, and costs."""
        return points, self.cost(points)

    def may_misfit(self, point: Array) -> bool:
        """Whether the fit at this point may leave something in the data unexplained."""
        return True

    def first_steps(self, points: Array) -> Array:
        """Finite-difference steps to start from at these points, which `derivatives` adapts."""
        width = self.coordinates.width
        return _FIRST_STEP * np.clip(np.abs(points), 1e-4 * width, width)

    def limit_steps(self, steps: Array, points: Array) -> Array:
        """The steps, kept well below the prior's width and above the rounding of the points."""
        steps = np.minimum(steps, _LONGEST_STEP * self.coordinates.width)
        return np.maximum(steps, 16 * np.spacing(np.abs(points)))

    def derivatives(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The cost's gradients, positive semi-definite Hessians, and steps for the next call.

        The Hessians have shape (rows, parameters, parameters). Where the derivatives cannot be
        had they are zero.
        """
        cost, gradient, hessian = self.differences(
            self.cost, points, self.limit_steps(steps, points)
        )
        # A step fell off the likelihood's edge, or the point is deep in a funnel's neck.
        broken = ~(np.abs(hessian) < 1e150).all(axis=(1, 2))
        gradient[broken], hessian[broken] = 0.0, 0.0
        curvature = np.abs(np.einsum("bii->bi", hessian))
        # A hundredth of a standard deviation, or more where a large cost hides small changes.
        fraction = np.clip(4 * (EPSILON * np.abs(cost)) ** 0.25, 0.01, 1e3)[:, None]
        wanted = fraction / np.sqrt(curvature + 1e-300)
        better = np.clip(wanted, steps / STEP_CHANGE, steps * STEP_CHANGE)
        better[broken] = steps[broken] / 10
        return gradient, without_negative_curvature(hessian), self.limit_steps(better, points)

    def hessian(self, point: Array, steps: Array) -> Array:
        """The cost's Hessian at one point, neither approximated nor made positive definite."""
        return self.differences(self.cost, point[None], steps[None])[2][0]

    def differences(
        self, function: Callable[[Array], Array], points: Array, steps: Array
    ) -> tuple[Array, Array, Array]:
        """A function's values, gradients and Hessians at the points, by central differences.

        Near a bound the stencil is moved inside, and the gradient extrapolated back to the point.
        """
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
        curvature = forward + backward
        hessian = np.zeros((count, size, size))
        mixed = (curvature[:, size:] - curvature[:, first] - curvature[:, second]) / 2
        hessian[:, first, second] = hessian[:, second, first] = mixed
        hessian[:, range(size), range(size)] = curvature[:, :size]
        hessian /= steps[:, :, None] * steps[:, None, :]
        gradient = (forward - backward)[:, :size] / (2 * steps)
        gradient += (hessian @ (points - centres)[:, :, None])[:, :, 0]
        return found[:, 0], gradient, hessian


def without_negative_curvature(hessians: Array) -> Array:
    """Each symmetric matrix with its eigenvalues made positive, so that Newton's step descends.

    The shape is (..., n, n). The eigenvalues are those of the matrix scaled to a unit diagonal.
    """
    scale = np.sqrt(np.abs(np.einsum("...ii->...i", hessians)))
    scale = np.where(scale > 0, scale, 1.0)
    outer = scale[..., :, None] * scale[..., None, :]
    values, vectors = eigen(hessians / outer)
    return (vectors * np.abs(values)[..., None, :]) @ vectors.mT * outer
