"""Quantiles and probits so far out in a prior's tail that the probabilities underflow.

They need only the log density. The tail is integrated by the Gauss-Laguerre rule in the logarithm
of a distance: from the median towards an infinite end, or else from the finite end. In that
coordinate every usual tail falls at least as fast as an exponential.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from marglik.common.arrays import Array, log_sum_exp

#: Correctness: probits up to this have tail probabilities that double precision holds.
LARGEST_PROBIT = 37.0
# Correctness: Newton's method starts from this probit, and needs under half of these steps.
_START, _MOST_STEPS = 5.0, 30
_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(8)


class Distribution(Protocol):
    """What is needed of a scalar prior."""

    @property
    def support(self) -> tuple[float, float]: ...
    @property
    def open_support(self) -> tuple[float, float]: ...
    def log_density(self, value: Array) -> Array: ...
    def from_score(self, score: Array) -> Array: ...


@dataclass(frozen=True)
class Tail:
    """One tail of a prior: the upper if `side` is 1, and the lower if it is -1."""

    prior: Distribution
    side: int
    #: The size of probit past which the prior's own quantiles are not to be used.
    limit: float

    @cached_property
    def _anchor(self) -> tuple[float, int]:
        """Where distances are measured from, and 1 if they grow along the tail or else -1."""
        end = self.prior.support[self.side > 0]
        return (end, -1) if np.isfinite(end) else (self.prior.from_score(np.zeros(1))[0], 1)

    @cached_property
    def _range(self) -> Array:
        """The coordinate at which Newton's method starts, and that of the last value there is."""
        start = self.prior.from_score(np.array([self.side * _START]))[0]
        return self._coordinate(np.array([start, self.prior.open_support[self.side > 0]]))

    def _coordinate(self, value: Array) -> Array:
        anchor, sign = self._anchor
        return sign * np.log(np.abs(value - anchor))

    def _value(self, coordinate: Array) -> Array:
        anchor, sign = self._anchor
        return anchor + self.side * sign * np.exp(sign * coordinate)

    def _log_density(self, coordinate: Array) -> Array:
        return self.prior.log_density(self._value(coordinate)) + self._anchor[1] * coordinate

    def _log_mass(self, coordinate: Array) -> tuple[Array, Array]:
        """ln of the mass beyond each coordinate, and of the density there."""
        here, before = self._log_density(coordinate - np.array([[0.0], [1e-4]]))
        rate = (before - here) / 1e-4
        beyond = self._log_density(coordinate + _NODES[:, None] / rate)
        terms = np.fmax(beyond, -np.inf) + (_NODES + np.log(_WEIGHTS))[:, None]
        return log_sum_exp(terms, 0) - np.log(rate), here

    @cached_property
    def is_slow(self) -> bool:
        """Whether its quantile at `limit` is already the last value that the prior gives."""
        value = self.prior.from_score(np.array([self.side * self.limit]))[0]
        return bool(value == self.prior.open_support[self.side > 0])

    def probits(self, value: Array) -> Array:
        """Return the probits of a vector of values in this tail; NaN where it does not fall."""
        return -self.side * ndtri_exp(self._log_mass(self._coordinate(value))[0])

    def values(self, probits: Array) -> Array:
        """Return the quantiles at a vector of probits in this tail; NaN where it does not fall."""
        wanted = log_ndtr(-np.abs(probits))
        coordinate = np.full(len(probits), self._range[0])
        for _ in range(_MOST_STEPS):  # on ln(-ln mass), which is nearly straight
            log_mass, log_density = self._log_mass(coordinate)
            step = -log_mass * np.log(wanted / log_mass) * np.exp(log_mass - log_density)
            step = np.minimum(step, (0.5 + coordinate - self._range[0]) / 2)  # lest it overflow
            coordinate, last = np.minimum(coordinate + step, self._range[1]), coordinate
            if not (np.abs(coordinate - last) > 1e-7).any():  # the next would be its square
                break
        return self._value(coordinate)


def with_far_values(tails: list[Tail], probits: Array, values: Array) -> Array:
    """Return the quantiles `values`, with those whose probits are past a tail's limit put right."""
    values = np.array(values)
    for tail in tails:
        if (far := tail.side * probits > tail.limit).any() and not tail.is_slow:
            with np.errstate(all="ignore"):
                found = tail.values(probits[far])
            values[far] = np.where(np.isfinite(found), found, values[far])
    # A quantile that rounds onto an open end would be impossible, such as a scale of 0.
    return np.clip(values, *tails[0].prior.open_support)


def with_far_probits(tails: list[Tail], values: Array, probits: Array) -> Array:
    """Return the `probits` of these values, with those that are past a tail's limit put right."""
    values, probits = np.asarray(values), np.array(probits)
    for tail in tails:
        lower, upper = tail.prior.support
        if (far := (tail.side * probits > tail.limit) & (values > lower) & (values < upper)).any():
            with np.errstate(all="ignore"):
                found = tail.probits(values[far])
            probits[far] = np.where(np.isfinite(found), found, probits[far])
    return probits
