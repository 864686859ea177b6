"""Coordinates without a funnel for the covariance of a pair of effects.

PyMC's are ln L₁₁, L₂₁ and ln L₂₂, for its Cholesky factor L. Where the second effect may be absent
they make a funnel, whose mode is at its tip. These are ln σ₁, atanh ρ and ln σ₂.
"""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array


@dataclass(frozen=True)
class Correlations:
    """The change of one vector of hyperparameters. Other entries stay as they are."""

    #: The places of each atanh ρ. That of ln σ₂ is the next.
    places: Array

    def to_model(self, point: Array) -> Array:
        """Return the vector in PyMC's coordinates."""
        angles, logs, own = point[self.places], point[self.places + 1], point.copy()
        own[self.places] = np.exp(logs) * np.tanh(angles)
        own[self.places + 1] = logs - np.logaddexp(angles, -angles) + np.log(2)
        return own

    def from_model(self, own: Array) -> Array:
        """Return the inverse of `to_model`."""
        entries, diagonal, point = own[self.places], np.exp(own[self.places + 1]), own.copy()
        point[self.places] = np.arcsinh(entries / diagonal)
        point[self.places + 1] = np.log(np.hypot(entries, diagonal))
        return point

    def log_jacobian(self, point: Array) -> float:
        """Return ln of the determinant of `to_model`, which is that of σ₂."""
        return float(point[self.places + 1].sum())

    def gradient(self, point: Array, own: Array) -> Array:
        """Return that of a log density with its Jacobian, from its gradient in PyMC's."""
        rho, scale, found = np.tanh(point[self.places]), np.exp(point[self.places + 1]), own.copy()
        by_entry, by_log = own[self.places], own[self.places + 1]
        found[self.places] = by_entry * scale * (1 - rho**2) - by_log * rho
        found[self.places + 1] = by_entry * scale * rho + by_log + 1
        return found
