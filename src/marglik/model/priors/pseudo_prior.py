"""A pseudo-prior: independent priors in the place of one whose parameters depend on each other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from marglik.common.arrays import Array
from marglik.model.priors.distributions import StudentT

# Speed: any pseudo-prior gives the same Z. With fewer draws than this it is a wide guess.
_PERCENTS, _FEWEST_DRAWS = [2, 25, 50, 75, 98], 50


@dataclass(frozen=True)
class PseudoPrior:
    """Independent Student-t distributions, with tails heavy enough to cover the prior's."""

    degrees_of_freedom: Array
    centre: Array
    scale: Array

    @staticmethod
    def fitted(draws: Array, fallback: Array) -> "PseudoPrior":
        quantiles = np.percentile(np.where(np.isfinite(draws), draws, 0.0), _PERCENTS, axis=0)
        counts = np.isfinite(draws).sum(axis=0)
        for at in np.flatnonzero((counts < len(draws)) & (counts > 0)):
            quantiles[:, at] = np.percentile(draws[np.isfinite(draws[:, at]), at], _PERCENTS)
        far_low, low, centre, high, far_high = quantiles
        known = (counts >= _FEWEST_DRAWS) & (high > low)
        degrees_of_freedom = np.where(known & (far_high - far_low <= 6 * (high - low)), 5.0, 1.0)
        scale = 0.55 * (high - low) / stdtrit(degrees_of_freedom, 0.75)
        return PseudoPrior(
            degrees_of_freedom, np.where(known, centre, fallback), np.where(known, scale, 2.0)
        )

    def of_columns(self, columns: Array) -> "PseudoPrior":
        return PseudoPrior(
            self.degrees_of_freedom[columns], self.centre[columns], self.scale[columns]
        )

    @cached_property
    def _prior(self) -> StudentT:
        return StudentT(self.degrees_of_freedom, self.centre, self.scale)

    def log_densities(self, values: Array) -> Array:
        return self._prior.log_density(values)
