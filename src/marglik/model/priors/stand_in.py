"""Independent priors that stand in for one whose parameters depend on each other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from marglik.common.arrays import Array
from marglik.model.priors.distributions import StudentT


@dataclass(frozen=True)
class StandIn:
    """Independent Student-t distributions, with tails heavy enough to cover the prior's."""

    freedom: Array
    centre: Array
    scale: Array

    @staticmethod
    def fitted(draws: Array, fallback: Array) -> "StandIn":
        columns = []
        for column, start in zip(draws.T, fallback, strict=True):
            column = column[np.isfinite(column)]
            if len(column) < 50 or not np.ptp(np.percentile(column, [25, 75])):
                columns.append((1.0, start, 2.0))
                continue
            far_low, low, centre, high, far_high = np.percentile(column, [2, 25, 50, 75, 98])
            freedom = 1.0 if far_high - far_low > 6 * (high - low) else 5.0
            columns.append((freedom, centre, 0.55 * (high - low) / stdtrit(freedom, 0.75)))
        return StandIn(*np.array(columns).T)

    @cached_property
    def _prior(self) -> StudentT:
        return StudentT(self.freedom, self.centre, self.scale)

    def log_densities(self, values: Array) -> Array:
        return self._prior.log_density(values)
