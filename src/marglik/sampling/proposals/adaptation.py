"""Adapting a mixture to the posterior, in a space's coordinates.

As in population Monte Carlo (Cappé et al. 2008), each round resamples importance draws and refits
the mixture. Draws alone would shrink onto what the start already covers, so Metropolis moves
between the two reach the rest. Every number here bears on speed alone: the diagnostics judge
whatever proposal comes out.
"""

from dataclasses import dataclass

import numpy as np

from marglik.common import steps, tally
from marglik.common.arrays import Array, distinct_rows
from marglik.common.errors import MarglikError
from marglik.sampling.estimate import affordable
from marglik.sampling.moves import Walkers, WalkState
from marglik.sampling.proposals.product import with_product
from marglik.sampling.proposals.student_t_mixture import Mixture, defended, fit_nonlinear
from marglik.sampling.weights import Proposal, effective_size, resample, truncated, weighted_draws
from marglik.spaces.space import Space


@dataclass(frozen=True)
class Adaptation:
    """How to adapt, as `methods.routes.adaptation` decides it."""

    #: Whether to explore by cheap moves, with half the draws, as suits few coordinates.
    is_light: bool
    #: The efficiency at which to stop, and the least at which a proposal is of use.
    enough: float
    workable: float
    #: Whether there is known to be nothing else to reach, so that a good start can be kept.
    trusts_start: bool
    #: The calls after which no further round starts.
    calls: float = np.inf


@dataclass(frozen=True)
class _Tuning:
    rounds: int = 7
    #: Draws in the first round: at least, and for each dimension of the largest factor.
    fewest_draws: int = 800
    draws_each: int = 60
    #: The factor by which they grow each round, to three times the first.
    growth: float = 1.4
    #: Past this efficiency a short walk will do.
    easy: float = 0.45
    #: After a first round from a poorer start the walkers may not have spread, so it takes this.
    convincing: float = 0.6
    #: A round must raise the efficiency by this factor to be worth another.
    progress: float = 1.3
    #: Of the calls left: the share of the first round's draws, and that after which none starts.
    first_share: float = 0.04
    whole_share: float = 0.15


_TUNING = _Tuning()


@dataclass(frozen=True)
class Adapted:
    """A fitted mixture, by itself and with its defensive tails."""

    core: Mixture
    proposal: Proposal
    #: The effective sample size of the proposal's importance draws, over their number.
    efficiency: float


def adapt(
    space: Space,
    start: Mixture,
    rng: np.random.Generator,
    how: Adaptation,
    population: Array | None = None,
    tried: tuple[Array, Array] | None = None,
) -> Adapted:
    """Return a proposal adapted from `start` until it is efficient enough, or no longer gains.

    `population` are posterior points to walk from as well. `tried` are draws that were made from
    the start already, with their log weights.
    """
    largest = max(map(len, space.factors), default=int((~space.linear).sum()))
    wanted = max(_TUNING.fewest_draws // (1 + how.is_light), _TUNING.draws_each * largest)
    draws = first_draws = max(40, affordable(space, wanted, _TUNING.first_share))
    began = tally.spent()
    points, log_weights = tried or weighted_draws(space, start, rng, draws)
    kept = np.empty((0, space.dimension)) if population is None else population
    state, history = WalkState(), [effective_size(log_weights) / len(points)]
    adapted, visited = Adapted(start, start, history[0]), list[Array]()
    if how.trusts_start and history[0] > 0.7 * how.enough:
        steps.record("modes-proposal", f"its efficiency is {history[0]:.0%}")
        return adapted
    for round_ in range(_TUNING.rounds):
        # A round takes up to ten calls for each of its draws.
        used = tally.spent() - began
        needed = max(10 * draws, int(used * (1 / _TUNING.whole_share - 1)))
        if affordable(space, needed) < needed or (round_ and used > how.calls):
            break
        steps.record("adaptive-proposal", f"the start's efficiency is {history[0]:.0%}")
        count = draws // (2 if how.is_light else 4)
        if np.isfinite(log_weights).any():  # truncated, so that walkers start from several points
            fresh = points[resample(truncated(log_weights, 6), rng, count)]
            kept = np.vstack([rng.permutation(kept)[:count], fresh])
        if not len(kept):
            raise MarglikError("The likelihood is zero at every draw around the fit. Try `nested`.")
        distinct, places = distinct_rows(kept)
        walkers = Walkers(space, kept, space.log_likelihood(distinct)[places])
        is_easy = history[-1] > _TUNING.easy
        if how.is_light:
            walkers.explore(rng, 3 if round_ else 6)
        else:
            state = walkers.walk(
                rng, adapted.proposal, kept.copy(), state, (2, 2 if is_easy else 3)
            )
        visited = (visited[-3:] if round_ > 1 else []) + walkers.visited
        core = fit_nonlinear(np.vstack(visited), space.linear, rng, 12 if how.is_light else 20)
        # The start stays, for what the walkers may have lost. A product covers much less of it.
        joint = Mixture.blend((1.0, defended(core, 0.14)), (0.5 if space.factors else 0.1, start))
        proposal = with_product(joint, np.vstack(visited), space.factors, rng)
        draws = min(int(_TUNING.growth * draws), 3 * first_draws)
        points, log_weights = weighted_draws(space, proposal, rng, draws)
        history.append(efficiency := effective_size(log_weights) / draws)
        adapted = Adapted(core, proposal, efficiency)
        stalled = round_ >= 2 and how.workable < efficiency < _TUNING.progress * max(history[:-1])
        has_spread = is_easy or round_ or how.trusts_start or how.is_light
        if stalled or efficiency > (how.enough if has_spread else _TUNING.convincing):
            break
    if adapted.core is start:
        steps.record("modes-proposal", "there were no calls to adapt it with")
    return adapted
