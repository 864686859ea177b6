"""The cost of a joint model, and its derivatives, as sums over its parts.

The Hessian is an arrowhead matrix: a block for each part's own parameters, and a border for the
shared ones. Each part works out its share on its own data alone.
"""

from collections.abc import Sequence

import numpy as np

from marglik.common.arrays import Array
from marglik.fitting.curve_objectives import CurveObjective, objective_for
from marglik.fitting.objective import Objective
from marglik.model.targets.target import Target


class JointObjective(CurveObjective):
    """The `Objective` of a model that has `parts`. Only their own parameters are profiled."""

    # Correctness: 1e-4 of a standard error. The parts' rounding errors add up.
    polish_tolerance = 5e-9

    def __init__(self, target: Target, with_prior: bool = True) -> None:
        assert target.curves and target.parts
        super().__init__(target, target.curves, with_prior)
        self.parts = target.parts
        self._objectives = [objective_for(part.factor) for part in self.parts.each]
        if not with_prior:
            self._objectives = [each.without_prior() for each in self._objectives]
        #: The columns of each part, with its cost without the prior.
        self._likelihoods: list[tuple[Array, Objective]] = []
        #: How many parts read each parameter.
        self._uses = np.zeros(self.dimension)
        for part, objective in zip(self.parts.each, self._objectives, strict=True):
            self.is_profiled[part.columns] |= objective.is_profiled
            self._uses[part.columns] += 1
            self._likelihoods.append((part.columns, objective.without_prior()))

    def without_prior(self) -> Objective:
        return JointObjective(self.target, with_prior=False)

    def cost(self, points: Array) -> Array:
        self.evaluations += len(points)
        costs = [objective.cost(points[:, columns]) for columns, objective in self._likelihoods]
        return self.cost_from(-np.sum(costs, axis=0), points)

    def profile(self, points: Array) -> tuple[Array, Array]:
        return self.profile_among(points, [points[:, None, part.own] for part in self.parts.each])

    def profile_among(self, points: Array, choices: Sequence[Array]) -> tuple[Array, Array]:
        """Return `profile`, after each part has taken the best of some choices for each point.

        Those of a part are its own coordinates, as (choice, own) or (point, choice, own).
        """
        self.evaluations += len(points)
        points, total, every = points.copy(), np.zeros(len(points)), np.arange(len(points))
        for part, objective, own in zip(self.parts.each, self._objectives, choices, strict=True):
            rows = np.repeat(points[:, None, part.columns], own.shape[-2], axis=1)
            rows[:, :, part.is_own] = own
            found, costs = objective.profile(rows.reshape(len(points) * own.shape[-2], -1))
            best = costs.reshape(rows.shape[:2]).argmin(axis=1) + own.shape[-2] * every
            points[:, part.columns] = found[best]
            total += costs[best]
        if self.with_prior:  # each part has counted the priors of the shared parameters
            shared = self.parts.shared
            total += self.coordinates.log_priors(points)[:, shared] @ (self._uses[shared] - 1)
        return points, np.where(np.isfinite(total), total, np.inf)

    @property
    def _jacobian_size(self) -> int:
        return 1  # the parts make their own batches

    def _gauss_newton(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        gradient, log_steps = np.zeros((2, *points.shape))
        hessian = np.zeros((*points.shape, self.dimension))
        for columns, objective in self._likelihoods:
            own, block, better = objective.derivatives(points[:, columns], steps[:, columns])
            gradient[:, columns] += own
            hessian[:, columns[:, None], columns] += block
            log_steps[:, columns] += np.log(better)
        return gradient, hessian, np.exp(log_steps / self._uses)

    def hessian(self, point: Array, steps: Array) -> Array:
        total = np.diag(self.prior_derivatives(point[None])[1][0])
        for columns, objective in self._likelihoods:
            total[np.ix_(columns, columns)] += objective.hessian(point[columns], steps[columns])
        return total
