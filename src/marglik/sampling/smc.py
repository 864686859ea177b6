"""Sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), in a space's coordinates.

Particles go from the prior to the posterior through reference × likelihood^β. PyMC's kernel chooses
each inverse temperature β, weighs, sums the evidence and resamples. The moves are marglik's, since
PyMC's own call the likelihood point by point.
"""

from functools import partial
from typing import Any

import numpy as np

from marglik.common import steps
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.internals import SMC_KERNEL
from marglik.sampling.moves import Walkers, WalkState
from marglik.sampling.prior_draws import PriorDraws
from marglik.sampling.proposals.from_modes import Pilot
from marglik.sampling.proposals.product import from_population
from marglik.sampling.pymc_model import as_pymc
from marglik.spaces.space import Space

# Correctness: a stage may span this much ln L between the median particle and the best. That is
# far past the step that PyMC picks, and near enough for its bisection to resolve.
_WIDEST_STAGE = 100
# Correctness: for this many stages, a known mode above every particle gains at most e² in each,
# which gives the independence proposals time to carry particles there.
_GENTLE_STAGES = 30
_MOST_STAGES = 1000


class Tempering(SMC_KERNEL):
    """PyMC's kernel with batched moves. `effort` is a factor on their number in each stage."""

    def __init__(self, space: Space, pilot: Pilot, effort: float) -> None:
        origin = np.zeros(space.dimension)
        with interpreted():  # the kernel needs a model, but is never asked to evaluate it
            model = as_pymc(partial(space.gradient, steps=origin + 1e-6), origin)
            super().__init__(model=model, random_seed=0)
        self.space, self.pilot, self.effort = space, pilot, effort

    def temper(self, start: PriorDraws, rng: np.random.Generator) -> tuple[float, Array]:
        """Return ln of the mean likelihood above the start's floor, and the final particles."""
        steps.record("tempering")
        self.rng, self.draws, self.floor = rng, len(start.points), start.floor
        self.tempered_posterior, self.heights = start.points.copy(), start.log_likelihood.copy()
        self.prior_logp = np.zeros(self.draws)  # the moves take care of the reference
        self.log_marginal_likelihood, self.reached, self.state = 0.0, 0.0, WalkState()
        for self.stages in range(1, _MOST_STAGES):
            # PyMC's search for the next β stops at steps of 1e-6, far too coarse for precise data.
            # So it is shown each stage rescaled, with its own β from 0 to 1 over a `span` of ours.
            best, left = self.heights.max(), 1 - self.reached
            span = min(left, _WIDEST_STAGE / max(best - np.median(self.heights), 1e-300))
            if self.stages < _GENTLE_STAGES:
                span = min(span, 2 / max(self.pilot.highest_log_likelihood - best, 1e-300))
            self.beta, self.likelihood_logp = 0.0, span * (self.heights - best)
            self.update_beta_and_weights()
            self.log_marginal_likelihood += self.beta * span * best
            self.reached = 1.0 if self.beta * span == left else self.reached + self.beta * span
            self.resample()
            self.heights = self.heights[self.resampling_indexes]
            self.mutate()
            if self.reached == 1:
                return float(self.log_marginal_likelihood), self.tempered_posterior
        raise MarglikError(f"Tempering did not reach the posterior in {_MOST_STAGES} stages.")

    def mutate(self) -> None:
        """Move each half by proposals fitted to the other. Fitting to itself would bias ln Z."""
        space, points, rng = self.space, self.tempered_posterior, self.rng
        halves = slice(0, self.draws // 2), slice(self.draws // 2, None)
        widths = [1 / np.sqrt(max(self.reached, 1e-4))]  # of a Gaussian mode, when tempered
        for moving, resting in (halves, halves[::-1]):
            proposal = from_population(space, points[resting], self.pilot.modes, widths, rng)
            walkers = Walkers(space, points[moving], self.heights[moving], self.reached, self.floor)
            lengths = self.state.lengths(space, self.effort)
            self.state = walkers.walk(rng, proposal, points[resting], self.state, lengths)

    def sample_stats(self) -> dict[str, Any]:
        return {"beta": self.reached}

    def sample_settings(self) -> dict[str, Any]:
        return {"threshold": self.threshold}
