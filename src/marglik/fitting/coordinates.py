"""Working coordinates, in which modes are sought and Laplace's approximation is made.

Each prior names the working coordinate of its parameter: the plain value, its logarithm or its
logit. This module maps parameter values (as the user declared them) and probit coordinates (the
standard normal number at the prior quantile) to working coordinates, and gives the prior there.
"""

import numpy as np
from scipy.special import expit, logit

from marglik.common.arrays import Array
from marglik.model.priors.distributions import Uniform
from marglik.model.targets.target import Target

# Correctness: exp(±345) is about 1e±150, whose square does not overflow.
_LARGEST_LOG = 345


class Coordinates:
    """The map between a model's parameter values and its working coordinates.

    A "point" is in working coordinates. Every method takes and returns arrays of shape
    (..., parameters), and acts on each parameter by itself.
    """

    def __init__(self, target: Target) -> None:
        self.parameters, self._pseudo_prior = target.parameters, target.pseudo_prior
        priors = self.parameters.scalars
        kinds = np.array([prior.coordinate for prior in priors], dtype="U5")
        kinds[target.linear_mask] = "plain"
        self._log, self._logit = np.flatnonzero(kinds == "log"), np.flatnonzero(kinds == "logit")
        #: Which working coordinates are the parameter values themselves.
        self.plain = kinds == "plain"
        self._low, self._high = np.array([prior.support for prior in priors]).reshape(-1, 2).T
        self._span = self._high[self._logit] - self._low[self._logit]
        #: Where the prior is flat in working coordinates, so that it only sets bounds.
        self.flat = np.array([isinstance(prior, Uniform) for prior in priors], dtype=bool)
        self._origin = np.where(self.flat, 0.0, self._low)[self._log]
        with np.errstate(all="ignore"):
            self.lower, self.upper = self.from_values(np.array([self._low, self._high]))
            below, above = self.from_probits(np.outer([-1.0, 1.0], np.ones(len(priors))))
        for column in np.flatnonzero(self.flat & self.plain & ~target.linear_mask):
            # Probits this far out give the ends of the prior, just inside its bounds.
            self.lower[column], self.upper[column] = priors[column].from_score(np.array([-40, 40]))
        #: The width of a flat prior with about the same peak density. For a normal prior that is
        #: √(2π) σ, and probits of ±1 span 2σ, hence the factor √(π/2).
        self.width = np.where(self.flat, self.upper - self.lower, 1.2533 * (above - below))

    def from_values(self, values: Array) -> Array:
        """The working coordinates of these parameter values."""
        points, log, odds = np.array(values), self._log, self._logit
        points[..., log] = np.log(values[..., log] - self._origin)
        points[..., odds] = logit((values[..., odds] - self._low[odds]) / self._span)
        return points

    def from_probits(self, probits: Array) -> Array:
        """The working coordinates of these probit coordinates."""
        return self.from_values(self.parameters.from_probits(probits))

    def to_values(self, points: Array) -> Array:
        """The parameter values at these points: the same array, if every coordinate is plain."""
        log, odds = self._log, self._logit
        if not len(log) and not len(odds):
            return points
        values, limited = np.array(points), np.clip(points, -_LARGEST_LOG, _LARGEST_LOG)
        values[..., log] = self._origin + np.exp(limited[..., log])
        # Past a logit of 36 a probability rounds to 1.
        values[..., odds] = self._low[odds] + self._span * expit(np.minimum(limited[..., odds], 36))
        return np.minimum(np.maximum(values, self._low), self._high)

    def jacobian(self, points: Array) -> Array:
        """The derivative of each parameter value by its working coordinate, at these points."""
        derivatives, log, odds = np.ones(points.shape), self._log, self._logit
        derivatives[..., log] = np.exp(np.minimum(points[..., log], _LARGEST_LOG))
        derivatives[..., odds] = self._span * expit(points[..., odds]) * expit(-points[..., odds])
        return derivatives

    def log_priors(self, points: Array) -> Array:
        """The log prior density of each working coordinate, with its Jacobian, within bounds."""
        if self._pseudo_prior:  # the same as below, without a call for each of a thousand priors
            return self._pseudo_prior.log_densities(points)
        if self.flat.all():
            return np.broadcast_to(-np.log(self.width), points.shape)
        return self.parameters.log_densities(self.to_values(points)) + np.log(self.jacobian(points))

    def clip(self, points: Array, margin: Array | float = 0.0) -> Array:
        """The nearest points that lie at least `margin` inside the prior's bounds."""
        return np.minimum(np.maximum(points, self.lower + margin), self.upper - margin)
