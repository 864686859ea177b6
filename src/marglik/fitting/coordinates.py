"""The coordinates in which modes are sought and Laplace's approximation is made.

Each prior names its own: the value itself, its logarithm or its logit. Jacobians are included.
"""

import numpy as np
from scipy.special import expit, logit

from marglik.common.arrays import Array
from marglik.model.priors.distributions import Uniform
from marglik.model.targets.target import Target

# Correctness: exp(±345) is about 1e±150, whose square does not overflow.
_LARGEST_LOG = 345
# Correctness: past this logit a probability rounds to 1.
_LARGEST_LOGIT = 36
# Scores so far out that they give the ends of a prior, just inside its bounds.
_ENDS = np.array([-40, 40])
# A normal density's peak is that of a flat one over √(2π) σ, and scores of ±1 span 2σ.
_FLAT_WIDTH = 1.2533


class Coordinates:
    """Maps between parameter values and working points, both as batches of rows."""

    def __init__(self, target: Target) -> None:
        self.parameters, self._pseudo_prior = target.parameters, target.pseudo_prior
        priors = self.parameters.scalars
        kinds = np.array([prior.coordinate for prior in priors], dtype="U5")
        linear = target.linear_mask
        kinds[linear] = "plain"
        self._log, self._logit = np.flatnonzero(kinds == "log"), np.flatnonzero(kinds == "logit")
        self.plain = kinds == "plain"
        self._low, self._high = np.array([prior.support for prior in priors]).reshape(-1, 2).T
        #: Where the prior is flat in these coordinates, so that it only sets bounds.
        self.flat = np.array([isinstance(prior, Uniform) for prior in priors], dtype=bool)
        self._origin = np.where(self.flat, 0.0, self._low)
        with np.errstate(all="ignore"):
            self.lower, self.upper = self.from_values(np.array([self._low, self._high]))
            inner = self.from_probits(np.outer([-1.0, 1.0], np.ones(len(priors))))
        for column in np.flatnonzero(self.flat & self.plain & ~linear):
            self.lower[column], self.upper[column] = priors[column].from_score(_ENDS)
        self.bounded = np.isfinite(self.upper - self.lower)
        #: The width of a flat prior with about the same peak density.
        self.width = np.where(
            self.flat, self.upper - self.lower, _FLAT_WIDTH * (inner[1] - inner[0])
        )

    def from_values(self, values: Array) -> Array:
        points = np.array(values)
        log, odds = self._log, self._logit
        points[..., log] = np.log(values[..., log] - self._origin[log])
        span = self._high[odds] - self._low[odds]
        points[..., odds] = logit((values[..., odds] - self._low[odds]) / span)
        return points

    def from_probits(self, probits: Array) -> Array:
        return self.from_values(self.parameters.from_probits(probits))

    def to_values(self, points: Array) -> Array:
        log, odds = self._log, self._logit
        if not len(log) and not len(odds):
            return points
        values = np.array(points)
        values[..., log] = self._origin[log] + np.exp(
            np.clip(points[..., log], -_LARGEST_LOG, _LARGEST_LOG)
        )
        span = self._high[odds] - self._low[odds]
        values[..., odds] = self._low[odds] + span * expit(
            np.clip(points[..., odds], -_LARGEST_LOG, _LARGEST_LOGIT)
        )
        return np.minimum(np.maximum(values, self._low), self._high)

    def jacobian(self, points: Array) -> Array:
        """The derivative of each value by its coordinate."""
        slopes = np.ones(points.shape)
        log, odds = self._log, self._logit
        slopes[..., log] = np.exp(np.minimum(points[..., log], _LARGEST_LOG))
        span = self._high[odds] - self._low[odds]
        slopes[..., odds] = span * expit(points[..., odds]) * expit(-points[..., odds])
        return slopes

    def log_priors(self, points: Array) -> Array:
        """The log prior density of each coordinate, for points within the bounds."""
        if self._pseudo_prior:  # the same as below, without a call for each of a thousand priors
            return self._pseudo_prior.log_densities(points)
        if self.flat.all():
            return np.broadcast_to(-np.log(self.width), points.shape)
        return self.parameters.log_densities(self.to_values(points)) + np.log(self.jacobian(points))

    def clip(self, points: Array, margin: Array | float = 0.0) -> Array:
        return np.minimum(np.maximum(points, self.lower + margin), self.upper - margin)
