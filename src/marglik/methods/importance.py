"""Adaptive importance sampling from the fit, diagnosed as in Vehtari et al. (2024)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import require_count, require_positive
from marglik.common.remarks import Reason
from marglik.fitting.search import search
from marglik.methods.evidence import Evidence, sampled_evidence
from marglik.methods.method import Job, Method
from marglik.pymc_bridge.stack import pareto_k
from marglik.sampling.adaptation import WORKABLE, adapt
from marglik.sampling.audit import audit_mixture
from marglik.sampling.peaks import fitted_space, from_the_fit
from marglik.sampling.posterior import POSTERIOR_DRAWS
from marglik.sampling.proposals import Proposal
from marglik.sampling.weights import effective_size, log_mean, relative, resample
from marglik.spaces.space import Space

_LARGEST_PARETO_K = 0.7
_LEAST_EFFECTIVE_SIZE = 400
_ATTEMPTS = 3
# Speed: from each proposal; the draws then double until the error is small enough.
_FIRST_DRAWS = 1500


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
        for form in job.model.forms:
            found, space = search(form), fitted_space(form, self.conditional)
            start, is_clear = from_the_fit(space), bool(found.lines) and not found.has_faint_line
            first = adapt(space, start, job.rng, None, enough, is_clear)
            if first.efficiency > WORKABLE:
                break
        proposals = [first.proposal, adapt(space, start, job.rng, None, enough, is_clear).proposal]
        for attempt in range(_ATTEMPTS):
            # Early attempts stop soon if they go badly: a better proposal beats more draws.
            budget = self.max_draws // 2 ** (_ATTEMPTS - 1 - attempt)
            sample = self._sample(space, proposals, job.rng, max(budget, min(4000, self.max_draws)))
            done = not sample.reasons() and sample.error <= self.target_error
            if done or attempt == _ATTEMPTS - 1:
                break
            populations = [sample.posterior(job.rng, 400) for _ in proposals]
            proposals = [adapt(space, start, job.rng, each).proposal for each in populations]
        reasons = [*sample.reasons(), *found.reasons, *audit_mixture(first.core)]
        if sample.error > max(0.1, 2 * self.target_error):
            advice = "Raise max_draws, or run `nested`."
            reasons.append(Reason("precision", "The target error was not reached.", advice))
        chains = sample.posterior(job.rng, POSTERIOR_DRAWS)[None]
        return sampled_evidence(
            space,
            sample.log_z,
            sample.error,
            chains,
            reasons,
            sample.details,
            found.notes,
            by_pymc=False,
        )

    def _sample(
        self, space: Space, proposals: list[Proposal], rng: np.random.Generator, budget: int
    ) -> "_Sample":
        batches, drawn, count = [], 0, min(_FIRST_DRAWS, budget // 2)
        while True:
            batches.append(_Draws.of(space, proposals, rng, count))
            drawn += 2 * count
            sample = _Sample(_Draws.joined(batches))
            if (sample.error <= self.target_error and not sample.reasons()) or drawn >= budget - 1:
                return sample
            count = min(drawn // 2, (budget - drawn) // 2)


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
        densities = [space.log_density(flat), *(each.log_density(flat) for each in proposals)]
        return _Draws(points, *(each.reshape(2, count) for each in densities))

    @staticmethod
    def joined(batches: list["_Draws"]) -> "_Draws":
        columns = zip(*(vars(each).values() for each in batches), strict=True)
        return _Draws(*(np.concatenate(column, axis=1) for column in columns))


class _Sample:
    """The estimate from both replicates, with its diagnostics."""

    def __init__(self, draws: _Draws) -> None:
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

    def reasons(self) -> list[Reason]:
        details, causes = self.details, []
        # k describes the shape of the weights' tail; it matters only if that tail has weight.
        if not details["pareto_k"] <= _LARGEST_PARETO_K and details["largest_share"] > 0.004:
            causes.append(f"Pareto k is {details['pareto_k']:.2f}: a few draws dominate.")
        if details["effective_size"] < _LEAST_EFFECTIVE_SIZE:
            causes.append(f"The effective sample size is only {details['effective_size']:.0f}.")
        if not self.gap <= 4 * self.gap_error:
            causes.append(f"Independent replicates differ by {self.gap:.2f}.")
        return [Reason("precision", cause, "Run `nested`.") for cause in causes]

    def posterior(self, rng: np.random.Generator, count: int) -> Array:
        return self.points[resample(self.log_weights, rng, count)]
