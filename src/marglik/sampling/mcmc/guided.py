"""The guided sampler, for posteriors that NUTS cannot cross.

Tempering from the prior finds the modes, and Metropolis jumps from a mixture fitted to them do most
of the mixing. It shares its coordinates and proposals with the other samplers.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from marglik.common.arrays import Array
from marglik.fitting.search.scan import search_if_possible
from marglik.model.targets.target import Target
from marglik.sampling.mcmc.bridge import bridge
from marglik.sampling.mcmc.chains import (
    DIVERGENT_SHARE,
    Bridged,
    Chains,
    Plan,
    Settings,
    chain_reasons,
    longer_may_help,
    run_chains,
)
from marglik.sampling.mcmc.independence import with_jumps
from marglik.sampling.prior_draws import first_population
from marglik.sampling.proposals.adaptation import WORKABLE, Adapted, adapt, defended
from marglik.sampling.proposals.from_modes import Peaks, fitted_space, from_the_fit, survey
from marglik.sampling.proposals.product import Proposal
from marglik.sampling.proposals.student_t_mixture import Mixture, fit_mixture
from marglik.sampling.smc import Tempering
from marglik.spaces.space import Space

# Speed: with this importance efficiency, jumps alone would mix the chains.
_JUMPS_SUFFICE = 0.025
# Speed: tuning steps, draws and depth where jumps do the mixing, and where trajectories must.
_BY_JUMPS, _BY_TRAJECTORIES = (50, 250, 2), (250, 600, 7)
# Speed: below this efficiency more jumps are made, up to a factor on the number asked for.
_AMPLE_EFFICIENCY, _MOST_JUMPS = 0.4, 8
# Correctness: a divergence marks a place that NUTS cannot enter. Jumps that work can.
_DIVERGENT_SHARE_WITH_JUMPS = 0.1
# Speed: particles for tempering, at least and for each dimension, and the effort of their moves.
_PARTICLES, _PARTICLES_EACH, _EFFORT = 400, 20, 0.5


def sample_guided(
    target: Target, settings: Settings, jumps: int, conditional: bool, rng: np.random.Generator
) -> Bridged:
    for form in target.forms:
        space = fitted_space(form, conditional)
        peaks = survey(space, rng)
        population = _tempered_population(space, peaks, rng)
        start = Mixture.blend((0.6, fit_mixture(population, rng)), (0.4, from_the_fit(space)))
        adapted = adapt(space, start, rng, population)
        if adapted.efficiency > WORKABLE:
            break
    by_jumps = jumps > 0 and adapted.efficiency > _JUMPS_SUFFICE
    if by_jumps:
        jumps = round(jumps * np.clip(_AMPLE_EFFICIENCY / adapted.efficiency, 1, _MOST_JUMPS))
    surround = partial(with_jumps, space=space, proposal=adapted.proposal, jumps=jumps)

    def attempt(plan: Plan) -> Bridged:
        starts = population[rng.choice(len(population), settings.chains, replace=False)]
        chains = run_chains(space, starts, plan, rng, surround)
        return _bridged(space, chains, peaks, rng, adapted.proposal if by_jumps else None)

    plan = _plan(adapted, settings, by_jumps)
    result = attempt(plan)
    if settings.draws is None and longer_may_help(result.details):
        return attempt(replace(plan, draws=3 * plan.draws, tune=2 * plan.tune))
    return result


def _tempered_population(space: Space, peaks: Peaks, rng: np.random.Generator) -> Array:
    """Points spread over the modes by their weight, whichever of them the fit has found."""
    start = first_population(space, rng, max(_PARTICLES, _PARTICLES_EACH * space.dimension))
    return (
        start.points if start.constant else Tempering(space, peaks, _EFFORT).temper(start, rng)[1]
    )


def _plan(adapted: Adapted, settings: Settings, by_jumps: bool) -> Plan:
    core, (tune, draws, depth) = adapted.core, _BY_JUMPS if by_jumps else _BY_TRAJECTORIES
    # The mean precision of the components: a step that suits it is stable in all of them.
    precision = np.einsum("c,cij,ckj->ik", core.weights, core.whiteners, core.whiteners)
    lengths = settings.tune or tune, settings.draws or draws
    return Plan(*lengths, settings.target_accept, depth, np.linalg.inv(precision), not by_jumps)


def _bridged(
    space: Space,
    chains: Chains,
    peaks: Peaks,
    rng: np.random.Generator,
    jumped_from: Proposal | None,
) -> Bridged:
    """The bridge's proposal is that of the jumps, or else is fitted to half of the draws."""
    used, proposal, diverging, tolerated = chains.points, jumped_from, None, DIVERGENT_SHARE
    if proposal is None:
        first, used = np.array_split(chains.points, 2, axis=1)
        proposal = defended(fit_mixture(first.reshape(-1, space.dimension), rng, most=6))
    else:
        # A trajectory that met a wall of zero likelihood shows no fault in the geometry.
        statistics, tolerated = chains.statistics, _DIVERGENT_SHARE_WITH_JUMPS
        diverging = statistics["diverging"] & np.isfinite(statistics["max_energy_error"])
    bridged = bridge(space, used, proposal, rng)
    log_z, error = bridged.log_z, bridged.error
    details, found = chains.diagnostics(diverging), search_if_possible(space.target)
    reasons = [
        *chain_reasons(details, error, tolerated),
        *peaks.reasons(log_z, error),
        *(found.reasons if found else ()),
    ]
    return Bridged(space, chains, log_z, error, details, reasons)
