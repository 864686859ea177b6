"""Importance sampling from two proposals at once, in a space's coordinates.

Each draw is weighed against the mean of both (the deterministic mixture of Owen and Zhou 2000), so
each covers the other's gaps. The two halves are also replicates, whose gap checks the error. The
weights are diagnosed as in Vehtari et al. (2024).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from marglik.common import progress
from marglik.common.arrays import Array
from marglik.common.remarks import Reason
from marglik.sampling import weights
from marglik.sampling.estimate import affordable
from marglik.sampling.weights import Proposal
from marglik.spaces.space import Space

# Correctness: the limit of Vehtari et al. for Pareto k. It counts only if the tail has weight: if
# one draw holds this share of the total, and 2.5 times the mean.
_LARGEST_PARETO_K, _HEAVY_DRAW = 0.7, 0.004
# Speed: the share of the calls left that each proposal's first batch may take.
_FIRST_SHARE = 0.08


@dataclass(frozen=True)
class Schedule:
    """The batches in which draws are made, and when they are enough."""

    #: The first draws from each proposal, and the largest share by which a further batch adds.
    first: int
    growth: float
    #: The effective sample size below which the result is suspect.
    least_size: int = 400


class ImportanceSample:
    """Draws from two proposals, with the estimate of ln Z and its diagnostics.

    `draws` is (proposal, draw, coordinate). `log_densities` is (3, proposal, draw): of the space,
    of the first proposal and of the second.
    """

    def __init__(self, draws: Array, log_densities: Array, least_size: int) -> None:
        self.draws, self.log_densities, self.least_size = draws, log_densities, least_size
        self.points = np.concatenate(draws)
        density, first, second = log_densities
        self.log_weights = (density - np.logaddexp(first, second) + np.log(2)).ravel()
        self.log_z, error = weights.log_mean(self.log_weights)
        one, one_error = weights.log_mean(density[0] - first[0])
        other, other_error = weights.log_mean(density[1] - second[1])
        self._gap, self._gap_error = abs(one - other), np.hypot(one_error, other_error)
        self.error = max(error, self._gap / 2) if np.isfinite(self._gap) else np.inf
        self.effective_size = weights.effective_size(self.log_weights)
        self.efficiency = self.effective_size / len(self.points)
        self.details: dict[str, Any] = {
            "draws": len(self.points),
            "effective_size": self.effective_size,
            "pareto_k": weights.pareto_k(self.log_weights),
            "largest_share": float(1 / max(weights.relative(self.log_weights).sum(), 1)),
            "replicates": [one, other],
        }

    def halves(self) -> list[tuple[Array, Array]]:
        """Return each proposal's draws with their log weights."""
        return list(zip(self.draws, np.split(self.log_weights, 2), strict=True))

    def reasons(self) -> list[Reason]:
        """Return what the weights show against the estimate."""
        shape, reasons, advice = self.details["pareto_k"], [], "Run `nested`."
        has_weight = self.details["largest_share"] > max(_HEAVY_DRAW, 2.5 / len(self.points))
        if not shape <= _LARGEST_PARETO_K and has_weight:
            reasons.append(
                Reason("pareto", f"Pareto k is {shape:.2f}: a few draws dominate.", advice)
            )
        if self.effective_size < self.least_size:
            cause = f"The effective sample size is only {self.effective_size:.0f}."
            reasons.append(Reason("precision", cause, advice))
        if not self._gap <= 4 * self._gap_error:
            reasons.append(
                Reason("replicates", f"The replicates differ by {self._gap:.2f}.", advice)
            )
        return reasons

    def meets(self, target_error: float) -> bool:
        """Return whether the error is this small and nothing is amiss."""
        return self.error <= target_error and not self.reasons()

    def posterior(self, rng: Generator, count: int) -> Array:
        """Return equally weighted draws by resampling, as (draw, coordinate). Some repeat."""
        return self.points[weights.resample(self.log_weights, rng, count)]


def first_sample(
    space: Space, proposals: list[Proposal], rng: Generator, schedule: Schedule, most_draws: int
) -> ImportanceSample:
    """Return the first batch from the two proposals, which may be one and the same."""
    count = max(20, affordable(space, min(schedule.first, most_draws // 2), _FIRST_SHARE))
    return ImportanceSample(*_batch(space, proposals, rng, count), schedule.least_size)


def sample_until(
    space: Space,
    proposals: list[Proposal],
    rng: Generator,
    schedule: Schedule,
    most_draws: int,
    target_error: float,
    so_far: ImportanceSample | None = None,
) -> ImportanceSample:
    """Return a sample that meets the target error, or that has `most_draws`, or the last calls."""
    sample = so_far or first_sample(space, proposals, rng, schedule, most_draws)
    while not sample.meets(target_error):
        drawn, size = len(sample.points), max(sample.effective_size, 1.0)
        # A batch aims a tenth past what seems needed, and is not so small that overhead rules.
        excess = min(sample.error / target_error, most_draws)
        short = 1.1 * max(excess**2, schedule.least_size / size) - 1
        # Against the most draws: a few heavy weights can raise the need manyfold.
        progress.report("sampling", drawn, most_draws)
        wanted = int(min(schedule.growth, max(short, 0.3)) * drawn) + 2
        if not (count := affordable(space, min(wanted, most_draws - drawn)) // 2) > 0:
            break
        sample = extended(sample, space, proposals, rng, count)
    return sample


def extended(
    sample: ImportanceSample, space: Space, proposals: list[Proposal], rng: Generator, count: int
) -> ImportanceSample:
    """Return the sample with `count` more draws from each proposal."""
    draws, log_densities = _batch(space, proposals, rng, count)
    draws = np.hstack([sample.draws, draws])
    return ImportanceSample(
        draws, np.dstack([sample.log_densities, log_densities]), sample.least_size
    )


def _batch(
    space: Space, proposals: list[Proposal], rng: Generator, count: int
) -> tuple[Array, Array]:
    """`count` draws from each proposal, and their densities, as `ImportanceSample` takes them."""
    draws = np.array([proposal.draw(rng, count) for proposal in proposals])
    points = np.concatenate(draws)
    first = proposals[0].log_density(points)
    second = first if proposals[1] is proposals[0] else proposals[1].log_density(points)
    return draws, np.reshape([space.log_density(points), first, second], (3, 2, count))
