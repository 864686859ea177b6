"""The evidence of draws that a user already has."""

from dataclasses import replace
from typing import Any

import numpy as np

from marglik.common.remarks import Reason
from marglik.fitting.search.multistart import is_large
from marglik.fitting.search.scan import Search, search_if_possible
from marglik.model.targets.target import Target
from marglik.sampling.checks.coverage import MOST_UNVISITED, unvisited_share
from marglik.sampling.checks.stationarity import imbalance_reasons
from marglik.sampling.mcmc.bridge import bridge
from marglik.sampling.mcmc.chains import Bridged, Chains, chain_reasons
from marglik.sampling.mcmc.framed_bridge import bridged_in_frame
from marglik.sampling.mcmc.given_draws import Draws, read_draws
from marglik.sampling.mcmc.learning import Framer
from marglik.sampling.proposals.from_modes import fitted_space, survey
from marglik.sampling.proposals.student_t_mixture import fit_mixture
from marglik.spaces.choice import space_for
from marglik.spaces.imported import NoncentredSpace
from marglik.spaces.space import Space

# Correctness: draws tested for being of this posterior. A shift of 0.1 of its width then shows.
_TESTED = 4000
# Speed: the share of the draws that a mixture is fitted to, and the draws from it.
_FITTED_SHARE, _PROPOSAL_DRAWS = 0.35, 6000
# Correctness: the score of a draw that rounding put on a bound of its prior.
_ON_A_BOUND = 8.0


def bridge_given(target: Target, given: Any, rng: np.random.Generator) -> Bridged:
    """A small declared model has a quick search, against which the draws are checked."""
    draws = read_draws(target, given)
    found = None if target.pseudo_prior or is_large(target) else search_if_possible(target)
    if found:
        space = fitted_space(target, conditional=False)
        result = _bridged_by_mixture(space, found, _located(space, draws), rng)
    else:
        space = NoncentredSpace(target) if target.gradient else space_for(target, conditional=False)
        space.is_searched = False
        chains = _located(space, draws)
        result = bridged_in_frame(
            space, Framer(space, np.concatenate(chains.points)), chains, rng, _TESTED
        )
    count, length = draws.values.shape[:2]
    if result.reasons and count > length:
        cause = f"The draws were read as {count} chains of {length}."
        advice = "emcee's axes are the other way round: use get_chain().swapaxes(0, 1)."
        return replace(result, reasons=[Reason("mixing", cause, advice), *result.reasons])
    return result


def _located(space: Space, draws: Draws) -> Chains:
    with np.errstate(all="ignore"):
        points = space.locate(np.concatenate(draws.values))
    if space.is_in_probits:
        points = np.where(np.abs(points) < 1e6, points, np.sign(points) * _ON_A_BOUND)
    points = space.ordering.arranged(points).reshape(draws.values.shape)
    return Chains(points, draws.statistics, is_given=True)


def _bridged_by_mixture(
    space: Space, found: Search, chains: Chains, rng: np.random.Generator
) -> Bridged:
    first, rest = np.split(chains.points, [int(_FITTED_SHARE * chains.points.shape[1])], axis=1)
    with np.errstate(all="ignore"):
        proposal = fit_mixture(np.concatenate(first), rng)
        bridged = bridge(space, rest, proposal, rng, _PROPOSAL_DRAWS)
        log_z, error = bridged.log_z, bridged.error
        details = chains.diagnostics()
        reasons = chain_reasons(details, error) or imbalance_reasons(space, chains.points, _TESTED)
    missed = unvisited_share(space, found, np.concatenate(chains.points))
    # Draws need not come near the top of a funnel, so all is not missed if the mass is there.
    short = survey(space, rng).reasons(log_z, error)
    if missed > MOST_UNVISITED and (short or missed < 1 - MOST_UNVISITED):
        cause = f"The draws missed a mode, which holds about {missed:.0%} of the posterior."
        reasons.append(Reason("modes", cause, "Run `importance` or `nested`."))
    elif missed <= MOST_UNVISITED:
        error = float(np.hypot(error, missed))
    reasons = reasons or bridged.reasons() or short
    return Bridged(space, chains, log_z, error, details, reasons)
