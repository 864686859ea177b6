"""Learning a proposal that covers the posterior."""

from dataclasses import dataclass

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array, distinct_rows
from marglik.common.errors import MarglikError
from marglik.sampling.moves import Tuning, Walkers
from marglik.sampling.posterior import spare_calls
from marglik.sampling.proposals.product import Proposal, with_product
from marglik.sampling.proposals.student_t_mixture import Mixture, broad, fit_beside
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
# Draws in the first round for each dimension of the largest factor.
_DRAWS_EACH = 60
# In so few dimensions the walkers only roam: this many steps in the first round, and in the others.
_FEW, _FIRST_STEPS, _STEPS = 6, 6, 3
# Under a budget: the share after which no round starts, that of a round's draws, the fewest of
# those, and the calls that a round may take for each.
_SHARE, _ROUND_SHARE, _FEWEST_IN_A_BUDGET, _ROUND_COST = 0.15, 0.04, 40, 10
_GROWTH, _MOST_GROWTH = 1.4, 3
# A round must raise the efficiency by this factor to be worth another.
_PROGRESS = 1.3
# The heaviest weights are capped before resampling, so that the walkers start from several points.
_CAPPED = 6


@dataclass(frozen=True)
class _Effort:
    fewest_draws: int
    #: Walkers that start afresh in a round, for each of its draws.
    walking: float
    components: int


_LIGHT, _THOROUGH = _Effort(400, 0.5, 12), _Effort(800, 0.25, 20)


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
    tried: tuple[Array, Array] | None = None,
) -> Adapted:
    """Alternate importance draws with Metropolis moves, refitting the mixture each round.

    Draws alone would shrink onto what the start already covers; the moves reach the rest.
    It stops once the efficiency is `enough`, or no longer grows. With `trust_start` there is known
    to be nothing else to reach, so a start that is good enough is kept. `tried` are draws
    that were made from the start already, with their log weights.
    """
    effort = _LIGHT if is_light(space) else _THOROUGH
    largest = max(map(len, space.factors), default=int((~space.linear).sum()))
    draws, calls = max(effort.fewest_draws, _DRAWS_EACH * largest), spare_calls(space)
    draws = first_draws = int(min(draws, max(_FEWEST_IN_A_BUDGET, _ROUND_SHARE * calls)))
    points, log_weights = tried or weighted_draws(space, start, rng, draws)
    kept = np.empty((0, space.dimension)) if population is None else population
    tuning, history = Tuning(), [effective_size(log_weights) / len(points)]
    if trust_start and history[0] > 0.7 * enough:
        return Adapted(start, start, history[0])
    core = start
    proposal: Proposal = start
    visited: list[Array] = []
    for round_ in range(_ROUNDS):
        if spare_calls(space) < max((1 - _SHARE) * calls, _ROUND_COST * draws):
            break
        count = int(effort.walking * draws)
        if np.isfinite(log_weights).any():
            fresh = points[resample(capped(log_weights, _CAPPED), rng, count)]
            kept = np.vstack([rng.permutation(kept)[:count], fresh])
        if not len(kept):
            raise MarglikError("The likelihood is zero at every draw around the fit. Try `nested`.")
        distinct, places = distinct_rows(kept)
        walkers = Walkers(space, kept, space.log_likelihood(distinct)[places])
        easy = history[-1] > _EASY
        if effort is _LIGHT:
            walkers.roam(rng, _STEPS if round_ else _FIRST_STEPS)
        else:
            tuning = walkers.walk(rng, proposal, kept.copy(), tuning, (2, 2) if easy else (2, 3))
        visited = (visited[-3:] if round_ > 1 else []) + walkers.visited[-3:]
        core = fit_beside(np.vstack(visited), space.linear, rng, effort.components)
        mixture = defended(core, (0.5 if space.factors else 0.1, start))
        proposal = with_product(mixture, np.vstack(visited), space.factors, rng)
        draws = min(int(_GROWTH * draws), _MOST_GROWTH * first_draws)
        points, log_weights = weighted_draws(space, proposal, rng, draws)
        history.append(effective_size(log_weights) / draws)
        stalled = round_ >= 2 and WORKABLE < history[-1] < _PROGRESS * max(history[:-1])
        has_spread = easy or round_ or trust_start or effort is _LIGHT
        if stalled or history[-1] > (enough if has_spread else _CONVINCING):
            break
    return Adapted(core, proposal, history[-1])


def is_light(space: Space) -> bool:
    """Whether there are few coordinates to learn, thanks to the conditional or under a budget."""
    others = (~space.linear).sum()
    return bool((space.linear.any() or tally.budget()) and 0 < others <= _FEW and not space.factors)
