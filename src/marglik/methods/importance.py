"""Adaptive importance sampling from the fit, diagnosed as in Vehtari et al. (2024)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from marglik.methods.evidence import Evidence
from marglik.methods.fitting.search import search
from marglik.methods.method import Job, Method
from marglik.methods.sampling.adaptation import WORKABLE, adapt
from marglik.methods.sampling.mixture import Mixture
from marglik.methods.sampling.peaks import from_the_fit
from marglik.methods.sampling.results import POSTERIOR_DRAWS, sampled_evidence
from marglik.methods.sampling.weights import effective_size, log_mean, relative, resample
from marglik.model.arrays import Array
from marglik.model.errors import require_count, require_positive
from marglik.model.pymc.stack import pareto_k
from marglik.model.space import Space

_LARGEST_PARETO_K = 0.7
_LEAST_EFFECTIVE_SIZE = 400
_ATTEMPTS = 3


@dataclass(frozen=True, kw_only=True)
class Importance(Method):
    """A quick sampled evidence, from two independently adapted proposals.

    Parameters
    ----------
    target_error : float
        Sampling goes on until the error of ln Z is this small.
    max_draws : int
        Or until this many draws.
    conditional : bool
        Draw linear parameters from their conditional distribution, which integrates them out.
    """

    target_error: float = 0.03
    max_draws: int = 200_000
    conditional: bool = True

    name = "importance"
    kind = "sampled"

    def __post_init__(self) -> None:
        require_positive("target_error", self.target_error)
        require_count("max_draws", self.max_draws, least=100)

    def is_default(self, target: object) -> bool:
        return False

    def run(self, job: Job) -> Evidence:
        enough = float(np.clip(0.01 / self.target_error, 0.1, 0.35))  # coarse targets ask less
        for form in job.target.forms:
            space = form.space(self.conditional)
            start = from_the_fit(space)
            first = adapt(space, start, job.rng, enough=enough)
            if first.efficiency > WORKABLE:
                break
        proposals = [first.proposal, adapt(space, start, job.rng, enough=enough).proposal]
        for attempt in range(_ATTEMPTS):
            # Early attempts stop soon if they go badly: a better proposal beats more draws.
            budget = self.max_draws // 2 ** (_ATTEMPTS - 1 - attempt)
            sample = self._sample(space, proposals, job.rng, max(budget, min(4000, self.max_draws)))
            done = not sample.doubts() and sample.error <= self.target_error
            if done or attempt == _ATTEMPTS - 1:
                break
            populations = [sample.posterior(job.rng, 400) for _ in proposals]
            proposals = [adapt(space, start, job.rng, each).proposal for each in populations]
        reasons = sample.doubts() + search(space.target).doubts
        if sample.error > max(0.1, 2 * self.target_error):
            reasons.append("The target error was not reached. Raise max_draws, or run `nested`.")
        chains = sample.posterior(job.rng, POSTERIOR_DRAWS)[None]
        return sampled_evidence(space, sample.log_z, sample.error, chains, reasons, sample.details)

    def _sample(
        self, space: Space, proposals: list[Mixture], rng: np.random.Generator, budget: int
    ) -> "_Sample":
        batches, drawn, count = [], 0, min(2000, budget // 2)
        while True:
            points = np.array([proposal.draw(rng, count) for proposal in proposals])
            flat = points.reshape(2 * count, -1)
            columns = [space.log_density(flat), *(each.log_density(flat) for each in proposals)]
            batches.append(np.column_stack([flat, *columns]).reshape(2, count, -1))
            drawn += 2 * count
            sample = _Sample(np.concatenate(batches, axis=1))
            if (sample.error <= self.target_error and not sample.doubts()) or drawn >= budget - 1:
                return sample
            count = min(drawn // 2, (budget - drawn) // 2)


class _Sample:
    """Draws of both replicates: (replicate, draw, coordinates + integrand + both proposals)."""

    def __init__(self, table: Array) -> None:
        self.points = table[..., :-3].reshape(2 * table.shape[1], -1)
        integrand, first, second = table[..., -3], table[..., -2], table[..., -1]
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

    def doubts(self) -> list[str]:
        details, doubts = self.details, []
        # k describes the shape of the weights' tail; it matters only if that tail has weight.
        if not details["pareto_k"] <= _LARGEST_PARETO_K and details["largest_share"] > 0.004:
            doubts.append(f"Pareto k is {details['pareto_k']:.2f}: a few draws dominate.")
        if details["effective_size"] < _LEAST_EFFECTIVE_SIZE:
            doubts.append(f"The effective sample size is only {details['effective_size']:.0f}.")
        if not self.gap <= 4 * self.gap_error:
            doubts.append(f"Independent replicates differ by {self.gap:.2f}.")
        return [f"{doubt} Run `nested`." for doubt in doubts]

    def posterior(self, rng: np.random.Generator, count: int) -> Array:
        return self.points[resample(self.log_weights, rng, count)]
