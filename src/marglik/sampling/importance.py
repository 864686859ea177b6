"""Importance sampling from two proposals at once, diagnosed as in Vehtari et al. (2024)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from marglik.common import progress
from marglik.common.arrays import Array
from marglik.common.remarks import Reason
from marglik.sampling.pareto import pareto_k
from marglik.sampling.posterior import spare_calls
from marglik.sampling.proposals.product import Proposal
from marglik.sampling.weights import effective_size, log_mean, relative, resample
from marglik.spaces.space import Space

_LARGEST_PARETO_K = 0.7
# Correctness: weights that all stay under this many times their mean have no tail to speak of.
_EVEN = 2.5
# Speed: a further batch aims this far past what seems needed, and adds at least this share.
_MARGIN, _LEAST_GROWTH = 1.1, 0.3
# Speed: under a budget, each replicate's first batch takes this share of it, or this many draws.
_FIRST_SHARE, _FEWEST = 0.08, 20


@dataclass(frozen=True)
class Pace:
    """The first draws from each proposal, and the largest share by which a further batch adds."""

    first: int
    growth: float
    #: Correctness: the effective size below which a sample is suspect.
    least_size: int = 400


#: Speed: for draws that come in cheap batches, and for those that are each a computation.
IN_BATCHES, SPARING = Pace(1500, 1.0), Pace(250, 0.3)
#: Where there are few coordinates to get wrong, the first batch can be small.
LIGHT = Pace(450, 4.0)
#: A budget may leave an error of 0.1, which is what this effective size gives.
BUDGETED = Pace(450, 1.0, least_size=100)
#: A quadrature has already shown where the mass is, so fewer draws can be trusted.
AFTER_QUADRATURE = Pace(125, 0.3, least_size=200)


def sample_until(
    space: Space,
    proposals: list[Proposal],
    rng: np.random.Generator,
    error: float,
    budget: int,
    pace: Pace = IN_BATCHES,
    so_far: "Sample | None" = None,
) -> "Sample":
    """Draw until the error is this small and nothing is amiss, or the budget is spent."""
    sample = so_far or first_sample(space, proposals, rng, pace, budget)
    while True:
        drawn = len(sample.points)
        room = int(min(budget - drawn, spare_calls(space)))
        if (sample.error <= error and not sample.reasons()) or room < 2:
            return sample
        size = max(sample.details["effective_size"], 1.0)
        short = _MARGIN * max((sample.error / error) ** 2, pace.least_size / size) - 1
        progress.report("sampling", drawn, min(budget, drawn * max(2, 1 + short)))
        share = min(pace.growth, max(short, _LEAST_GROWTH))
        count = min(int(share * drawn) // 2 + 1, room // 2)
        more = _Draws.of(space, proposals, rng, count)
        sample = Sample(_Draws.joined([sample.draws, more]), pace.least_size)


def first_sample(
    space: Space, proposals: list[Proposal], rng: np.random.Generator, pace: Pace, budget: int
) -> "Sample":
    count = int(min(pace.first, budget // 2, max(_FEWEST, _FIRST_SHARE * spare_calls(space))))
    return Sample(_Draws.of(space, proposals, rng, count), pace.least_size)


@dataclass(frozen=True)
class _Draws:
    """Draws of both replicates with their log densities, each as (replicate, draw, ...)."""

    points: Array
    integrand: Array
    first_proposal: Array
    second_proposal: Array

    @staticmethod
    def of(
        space: Space, proposals: list[Proposal], rng: np.random.Generator, count: int
    ) -> "_Draws":
        points = np.array([proposal.draw(rng, count) for proposal in proposals])
        flat = points.reshape(2 * count, -1)
        first = proposals[0].log_density(flat)
        second = first if proposals[1] is proposals[0] else proposals[1].log_density(flat)
        densities = space.log_density(flat), first, second
        return _Draws(points, *(each.reshape(2, count) for each in densities))

    @staticmethod
    def joined(batches: list["_Draws"]) -> "_Draws":
        columns = zip(*(vars(each).values() for each in batches), strict=True)
        return _Draws(*(np.concatenate(column, axis=1) for column in columns))


class Sample:
    """The estimate from both replicates, with its diagnostics."""

    def __init__(self, draws: _Draws, least_size: int) -> None:
        self.draws, self._least_size = draws, least_size
        self.points = np.concatenate(draws.points)
        integrand, first, second = draws.integrand, draws.first_proposal, draws.second_proposal
        # Weighing every draw against both proposals lets each cover the other's gaps.
        self.log_weights = (integrand - np.logaddexp(first, second) + np.log(2)).ravel()
        self.log_z, error = log_mean(self.log_weights)
        (one, one_error), (other, other_error) = (
            log_mean(integrand[0] - first[0]),
            log_mean(integrand[1] - second[1]),
        )
        self.gap, self.gap_error = abs(one - other), float(np.hypot(one_error, other_error))
        self.error = max(error, self.gap / 2) if np.isfinite(self.gap) else np.inf
        weights = relative(self.log_weights)
        self.details: dict[str, Any] = {
            "draws": len(weights),
            "effective_size": effective_size(self.log_weights),
            "pareto_k": pareto_k(self.log_weights),
            "largest_share": float(1 / weights.sum()) if weights.any() else 1.0,
            "replicates": [one, other],
        }

    @property
    def efficiency(self) -> float:
        return self.details["effective_size"] / len(self.points)

    def halves(self) -> list[tuple[Array, Array]]:
        """Each replicate's points and log weights."""
        return list(zip(self.draws.points, np.split(self.log_weights, 2), strict=True))

    def reasons(self) -> list[Reason]:
        details, causes = self.details, []
        # k describes the shape of the weights' tail; it matters only if that tail has weight.
        has_weight = details["largest_share"] > max(0.004, _EVEN / details["draws"])
        if not details["pareto_k"] <= _LARGEST_PARETO_K and has_weight:
            causes.append(f"Pareto k is {details['pareto_k']:.2f}: a few draws dominate.")
        if details["effective_size"] < self._least_size:
            causes.append(f"The effective sample size is only {details['effective_size']:.0f}.")
        if not self.gap <= 4 * self.gap_error:
            causes.append(f"Independent replicates differ by {self.gap:.2f}.")
        return [Reason("precision", cause, "Run `nested`.") for cause in causes]

    def posterior(self, rng: np.random.Generator, count: int) -> Array:
        return self.points[resample(self.log_weights, rng, count)]
