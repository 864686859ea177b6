"""Tempering from the prior to the posterior with PyMC's sequential Monte Carlo kernel."""

from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.internals import SMC_KERNEL
from marglik.sampling.moves import HINT_FREEDOM, HINT_SHARE, Tuning, Walkers
from marglik.sampling.prior_draws import Start
from marglik.sampling.proposals.from_modes import Peaks
from marglik.sampling.proposals.product import with_product
from marglik.sampling.proposals.student_t_mixture import Mixture, fit_beside
from marglik.sampling.pymc_model import as_pymc
from marglik.spaces.space import Space

_MOST_STAGES = 1000

# Correctness: a stage may span this much ln L between the median particle and the best. That is
# far past the step that PyMC picks, and near enough for its bisection to resolve.
_WIDEST_STAGE = 100
# Correctness: for this many stages, a known peak above every particle gains at most e² in each,
# which gives the jumps time to carry particles there.
_GENTLE_STAGES, _GENTLE_GAIN = 30, 2
# Speed: hints widen as 1/√power, down to this power.
_LEAST_POWER = 1e-4


class Tempering(SMC_KERNEL):
    """PyMC chooses each temperature, weighs, sums the evidence and resamples; moves are batched.

    Its own kernels call the likelihood point by point. Its search for the next temperature also
    stops at steps of 1e-6, far too coarse for precise data, so each stage is shown to it rescaled.
    """

    def __init__(self, space: Space, peaks: Peaks, effort: float) -> None:
        with interpreted():
            super().__init__(model=as_pymc(space, np.zeros(space.dimension)), random_seed=0)
        self.space, self.peaks, self.effort = space, peaks, effort

    def temper(self, start: Start, rng: np.random.Generator) -> tuple[float, Array]:
        """ln of the mean weight over the start's distribution, and the final particles."""
        self.rng, self.draws, self.floor = rng, len(start.points), start.floor
        self.tempered_posterior, self.log_likelihood = (
            start.points.copy(),
            start.log_likelihood.copy(),
        )
        self.prior_logp = np.zeros(self.draws)  # the moves take care of the reference
        self.log_marginal_likelihood, self.power, self.tuning = 0.0, 0.0, Tuning()
        for self.stages in range(1, _MOST_STAGES):
            top, left = self.log_likelihood.max(), 1 - self.power
            span = min(left, _WIDEST_STAGE / max(top - np.median(self.log_likelihood), 1e-300))
            if self.stages < _GENTLE_STAGES:
                span = min(
                    span, _GENTLE_GAIN / max(self.peaks.highest_log_likelihood - top, 1e-300)
                )
            self.beta, self.likelihood_logp = 0.0, span * (self.log_likelihood - top)
            self.update_beta_and_weights()
            self.log_marginal_likelihood += self.beta * span * top
            self.power = 1.0 if self.beta * span == left else self.power + self.beta * span
            self.resample()
            self.log_likelihood = self.log_likelihood[self.resampling_indexes]
            self.mutate()
            if self.power == 1:
                return float(self.log_marginal_likelihood), self.tempered_posterior
        raise MarglikError(f"Tempering did not reach the posterior in {_MOST_STAGES} stages.")

    def mutate(self) -> None:
        # Each half moves by proposals fitted to the other: fitting to itself would bias ln Z.
        halves = slice(0, self.draws // 2), slice(self.draws // 2, None)
        for moving, resting in (halves, halves[::-1]):
            others = self.tempered_posterior[resting]
            mixture = fit_beside(others, self.space.linear, self.rng)
            hints = self.peaks.modes.widened(
                1 / np.sqrt(max(self.power, _LEAST_POWER)), HINT_FREEDOM
            )
            mixture = Mixture.blend((1 - HINT_SHARE, mixture), (HINT_SHARE, hints))
            proposal = with_product(mixture, others, self.space.factors, self.rng)
            points, log_likelihood = self.tempered_posterior[moving], self.log_likelihood[moving]
            plan = self.tuning.plan(self.space, self.effort)
            walkers = Walkers(self.space, points, log_likelihood, self.power, self.floor)
            self.tuning = walkers.walk(self.rng, proposal, others, self.tuning, plan)

    def sample_stats(self) -> dict[str, Any]:
        return {"beta": self.power}

    def sample_settings(self) -> dict[str, Any]:
        return {"threshold": self.threshold}
