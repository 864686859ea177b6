"""Learning a proposal that covers the posterior."""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.sampling.mixture import Mixture, broad, fit_mixture
from marglik.sampling.moves import Tuning, Walkers
from marglik.sampling.proposals import Proposal, with_product
from marglik.sampling.weights import capped, effective_size, resample, weighted_draws
from marglik.spaces.space import Space

# Every number here bears on speed alone: the diagnostics judge whatever proposal comes out.
#: A form of a model is kept if its proposal reaches this efficiency.
WORKABLE = 0.08
#: The efficiency at which adapting stops, unless the caller asks for less.
ENOUGH = 0.35
# Past this efficiency a short walk will do. After a first round from a poorer start, the
# walkers may not have spread yet, so only a very good efficiency ends it.
_EASY, _CONVINCING = 0.45, 0.6
_ROUNDS = 7
# Draws in the first round: at least so many, and so many for each dimension of the largest factor.
_FEWEST_DRAWS, _DRAWS_EACH = 800, 60
_GROWTH, _MOST_GROWTH = 1.4, 3
# A round must raise the efficiency by this factor to be worth another.
_PROGRESS = 1.3
# The heaviest weights are capped before resampling, so that the walkers start from several points.
_CAPPED = 6


@dataclass(frozen=True)
class Adapted:
    #: The fitted mixture by itself, and with its defensive tails.
    core: Mixture
    proposal: Proposal
    #: Effective size over number of draws, when the proposal is used for importance sampling.
    efficiency: float


def defended(core: Mixture, *more: tuple[float, Mixture]) -> Mixture:
    tails = (0.1, core.widened(1.8)), (0.03, broad(core.means.shape[1]))
    return Mixture.blend((0.8, core), *tails, *more)


def adapt(
    space: Space,
    start: Mixture,
    rng: np.random.Generator,
    population: Array | None = None,
    enough: float = ENOUGH,
    trust_start: bool = False,
) -> Adapted:
    """Alternate importance draws with Metropolis moves, refitting the mixture each round.

    Draws alone would shrink onto what the start already covers; the moves reach the rest.
    It stops once the efficiency is `enough`, or no longer grows. With `trust_start` there is known
    to be nothing else to reach, so a start that is good enough is kept.
    """
    largest = max(map(len, space.factors), default=space.dimension)
    draws = first_draws = max(_FEWEST_DRAWS, _DRAWS_EACH * largest)
    points, log_weights = weighted_draws(space, start, rng, draws)
    kept = np.empty((0, space.dimension)) if population is None else population
    tuning, history = Tuning(), [effective_size(log_weights) / draws]
    if trust_start and history[0] > 0.7 * enough:
        return Adapted(start, start, history[0])
    proposal: Proposal = start
    visited: list[Array] = []
    for round_ in range(_ROUNDS):
        if np.isfinite(log_weights).any():
            fresh = points[resample(capped(log_weights, _CAPPED), rng, draws // 4)]
            kept = np.vstack([rng.permutation(kept)[: draws // 4], fresh])
        if not len(kept):
            raise MarglikError("The likelihood is zero at every draw around the fit. Try `nested`.")
        walkers = Walkers(space, kept, space.log_weight(kept))
        easy = history[-1] > _EASY
        tuning = walkers.walk(rng, proposal, kept.copy(), tuning, (2, 2) if easy else (2, 3))
        visited = (visited[-3:] if round_ > 1 else []) + walkers.visited
        core = fit_mixture(np.vstack(visited), rng)
        mixture = defended(core, (0.5 if space.factors else 0.1, start))
        proposal = with_product(mixture, np.vstack(visited), space.factors, rng)
        draws = min(int(_GROWTH * draws), _MOST_GROWTH * first_draws)
        points, log_weights = weighted_draws(space, proposal, rng, draws)
        history.append(effective_size(log_weights) / draws)
        stalled = round_ >= 2 and WORKABLE < history[-1] < _PROGRESS * max(history[:-1])
        if stalled or history[-1] > (enough if easy or round_ or trust_start else _CONVINCING):
            break
    return Adapted(core, proposal, history[-1])
