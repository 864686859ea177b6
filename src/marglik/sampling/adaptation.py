"""Learning a proposal that covers the posterior."""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.sampling.mixture import Mixture, fit_mixture
from marglik.sampling.moves import Tuning, Walkers
from marglik.sampling.peaks import broad
from marglik.sampling.weights import capped, effective_size, resample, weighted_draws
from marglik.spaces.space import Space

#: A form of a model is kept if its proposal reaches this efficiency.
WORKABLE = 0.08


@dataclass(frozen=True)
class Adapted:
    #: The fitted mixture by itself, and with its defensive tails.
    core: Mixture
    proposal: Mixture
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
    enough: float = 0.35,
) -> Adapted:
    """Alternate importance draws with Metropolis moves, refitting the mixture each round.

    Draws alone would shrink onto what the start already covers; the moves reach the rest.
    It stops once the efficiency is `enough`, or no longer grows.
    """
    draws = first_draws = max(800, 60 * space.dimension)
    points, log_weights = weighted_draws(space, start, rng, draws)
    kept = np.empty((0, space.dimension)) if population is None else population
    proposal, tuning, history = start, Tuning(), [effective_size(log_weights) / draws]
    visited: list[Array] = []
    for round_ in range(7):
        if np.isfinite(log_weights).any():
            fresh = points[resample(capped(log_weights, 6), rng, draws // 4)]
            kept = np.vstack([rng.permutation(kept)[: draws // 4], fresh])
        if not len(kept):
            raise MarglikError("The likelihood is zero at every draw around the fit. Try `nested`.")
        walkers = Walkers(space, kept, space.log_weight(kept))
        easy = history[-1] > 0.45
        tuning = walkers.walk(rng, proposal, kept.copy(), tuning, (2, 2) if easy else (2, 3))
        visited = (visited[-3:] if round_ > 1 else []) + walkers.visited
        core = fit_mixture(np.vstack(visited), rng)
        proposal = defended(core, (0.1, start))
        draws = min(int(1.4 * draws), 3 * first_draws)
        points, log_weights = weighted_draws(space, proposal, rng, draws)
        history.append(effective_size(log_weights) / draws)
        stalled = round_ >= 2 and 0.08 < history[-1] < 1.3 * max(history[:-1])
        if stalled or history[-1] > (enough if easy or round_ else 0.6):
            break
    return Adapted(core, proposal, history[-1])
