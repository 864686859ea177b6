"""NUTS for hierarchies and large models, which warms up by itself and waits for no search."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from marglik.common.arrays import Array
from marglik.fitting.optimise import lbfgs
from marglik.fitting.search.multistart import is_large
from marglik.model.targets.target import Target
from marglik.sampling.checks.missed_modes import cost_in
from marglik.sampling.mcmc.chains import (
    DIVERGENT_SHARE,
    Bridged,
    CannotMix,
    Chains,
    Plan,
    Settings,
    longer_may_help,
    run_chains,
)
from marglik.sampling.mcmc.framed_bridge import bridged_in_frame
from marglik.sampling.mcmc.learning import Framer, few_and_many, slopes_at, spreads_of
from marglik.sampling.mcmc.reparameterisation import Frame, Framed
from marglik.spaces.choice import space_for
from marglik.spaces.graph_space import GraphSpace
from marglik.spaces.imported import NoncentredSpace
from marglik.spaces.space import Space

# Every number here bears on speed alone: the diagnostics judge whatever chains come out.
# A vector this long, beside other variables, may be the effects of a hierarchy.
_SHORTEST_EFFECTS = 5
# Starts lie within this share of the prior's width, and effects within this share of that.
_START_SPREAD, _EFFECTS_SPREAD = 0.5, 0.05
# A start whose ln density is this many times the best one's is moved halfway in, so many times.
_WILD, _TRIES = 1e3, 20
# Gradients of the short climb from a start. A long one would leave the posterior for its mode.
_FIRST_CLIMB = 20
# Probes of the Hessian for first widths, the times that these are refined, and the probes' step.
_PROBES, _BALANCINGS, _STEP = 4, 4, 1e-4
# Tuning steps and draws of each chain in the rounds that learn widths alone, and their depth.
_DIAGONAL_ROUNDS, _DIAGONAL_DEPTH = ((6, 4), (6, 10)), 3
# Tuning steps in the rounds that learn a frame, the draws of each, and their depth.
_TUNE, _FRAMED_ROUNDS, _DEPTH = 12, (24, 40, 50, 80, 120, 200), 6
# Warm-up asks for this acceptance rate at most, as a divergence there does no harm.
_WARM_ACCEPT = 0.8
# Warm-up ends at this R-hat, unless the draws are this much wider than their frame.
_SETTLED_R_HAT, _WIDER = 1.2, 2.0
# Chains whose R-hat stays above this in so many rounds are in different modes.
_HOPELESS_R_HAT, _HOPELESS_ROUNDS = 1.7, 3
# The run itself: tuning steps, draws and depth; and the shares added while it falls short.
_RUN, _LONGER = (20, 250, 8), (0.4, 0.8, 1.6, 3.2)
# With this share of the draws effective, a run needs only more draws, and not longer trajectories.
_NEARLY_ENOUGH = 0.15
# In a frame that holds, a trajectory of this many standard deviations is long enough.
_LENGTH = 2.5
# About the step that suits a standard normal, times the fourth root of its dimension.
_LONGEST_STEP = 1.6
# A run with divergences is made again at this acceptance rate.
_CAREFUL_ACCEPT, _CAREFUL_TUNE = 0.98, 60
# So is one that falls this far short of the acceptance rate asked for, with its step tuned.
_ACCEPT_SLACK = 0.2
# More draws would not mend an R-hat above this.
_STUCK_R_HAT = 1.3
# Draws that are tested for balance, which would show a neck that NUTS does not enter.
_TESTED = 500


def suits(target: Target) -> bool:
    """Whether a mode is dear to find, or would say little of where the posterior is."""
    sizes = [np.size(columns) for columns in target.parameters.columns.values()]
    may_have_effects = len(sizes) > 1 and max(sizes) >= _SHORTEST_EFFECTS
    return is_large(target) or bool(target.noncentred or (may_have_effects and target.gradient))


def sample_unaided(target: Target, settings: Settings, rng: Generator, insist: bool) -> Bridged:
    """Raises `CannotMix` as soon as that is known, unless told to `insist`."""
    space = _space(target)
    pilot = _rough_draws(space, _starts(space, settings.chains, rng), rng)
    framer = Framer(space, np.concatenate(pilot.points))
    pilot = _settle(space, framer, pilot, rng, insist)
    frame = framer.frame(pilot.points)
    tune, draws, depth = _RUN
    plan = Plan(settings.tune or tune, settings.draws or draws, settings.target_accept, depth)
    plan = replace(plan, may_grow=settings.draws is None)
    chains = _run(space, frame, pilot, _quick(plan, pilot, settings), rng)
    if not _is_hard(chains, plan):
        chains = _lengthened(
            chains,
            plan,
            lambda more, own: _run(space, frame, own, _quick(more, own, settings), rng),
        )
        if not _diverges(chains):
            return bridged_in_frame(space, framer, chains, rng, _TESTED, frame)

    def reframed(more: Plan, before: Chains) -> Chains:
        return _run(space, framer.frame(before.points), before, more, rng)

    # Again, with every trajectory at its full length and each chain's own step. Divergences may
    # show only then, and ask for a last run with shorter steps.
    plan = replace(plan, tune=settings.tune or _CAREFUL_TUNE)
    for _ in range(2):
        if _diverges(chains):
            plan = replace(plan, target_accept=max(plan.target_accept, _CAREFUL_ACCEPT))
        frame = framer.frame(pilot.then(chains).points)
        chains = _lengthened(_run(space, frame, chains, plan, rng), plan, reframed)
        if not _diverges(chains) or plan.target_accept >= _CAREFUL_ACCEPT:
            break
    return bridged_in_frame(space, framer, chains, rng, _TESTED, frame)


def _diverges(chains: Chains) -> bool:
    return bool(chains.statistics["diverging"].mean() > DIVERGENT_SHARE / 2)


def _lengthened(chains: Chains, plan: Plan, go_on: Callable[[Plan, Chains], Chains]) -> Chains:
    """With more draws while they are too few, unless shorter steps are needed first."""
    for share in _LONGER if plan.may_grow else ():
        details, is_careful = chains.diagnostics(), plan.target_accept >= _CAREFUL_ACCEPT
        is_lost = details["r_hat"] > _STUCK_R_HAT or (_diverges(chains) and not is_careful)
        if is_lost or not longer_may_help(details):
            break
        chains = chains.then(go_on(replace(plan, draws=int(share * plan.draws)), chains))
    return chains


def _is_hard(chains: Chains, plan: Plan) -> bool:
    """Whether the posterior is too far from its frame for short trajectories of one step size."""
    details, accepted = chains.diagnostics(), chains.statistics["acceptance_rate"].mean(axis=1)
    return bool(
        accepted.min() < plan.target_accept - _ACCEPT_SLACK
        or _diverges(chains)
        or not details["effective_size"] > _NEARLY_ENOUGH * details["draws"]
    )


def _space(target: Target) -> Space:
    if target.gradient:
        return NoncentredSpace(target, for_long=True)
    return space_for(target) if target.pseudo_prior else GraphSpace(target)


def _quick(plan: Plan, before: Chains, settings: Settings) -> Plan:
    """With the step that the chains before suggest, unless the user asked for tuning."""
    return _shortened(plan if settings.tune else replace(plan, tune=0), before)


def _starts(space: Space, count: int, rng: Generator) -> Array:
    """Opposite pairs from across the prior, which fall on both sides of a sign or of two labels."""
    few, many = few_and_many(space.target.parameters)
    normal = rng.standard_normal((count, space.dimension)).clip(-2, 2) * _START_SPREAD
    normal[1::2] = -normal[: count - 1 : 2]
    # Effects that start at random explain nothing, and a climb would switch their scale off.
    normal[:, many] *= _EFFECTS_SPREAD if len(few) else 1.0
    points, centre = space.from_normal(normal), space.from_normal(0 * normal[:1])
    for _ in range(_TRIES):
        heights = np.abs(space.log_density(np.vstack([points, centre])))
        is_wild = ~(heights[:-1] < _WILD * (heights.min() + 1))
        if not is_wild.any():
            break
        points[is_wild] = (points[is_wild] + centre) / 2
    tops = []
    for point in points:
        widths = _widths(space, point[None], rng)
        tops.append(lbfgs(cost_in(space, widths), point, widths, most_calls=_FIRST_CLIMB))
    if not np.isfinite([top.cost for top in tops]).all():
        raise CannotMix("The density is zero at its starting points.")
    return np.array([top.point for top in tops])


def _widths(space: Space, points: Array, rng: Generator) -> Array:
    """Those that give each row of the Hessian the length 1, by random probes (Bradley 2010)."""
    widths = widest = spreads_of(space.draw(rng, 10))
    points = np.resize(points, (_PROBES, space.dimension))
    here = slopes_at(space, points, widths)
    for _ in range(_BALANCINGS):
        moved = points + _STEP * widths * rng.choice([-1, 1], points.shape)
        bends = np.mean((slopes_at(space, moved, widths) - here) ** 2, axis=0) ** 0.5 / _STEP
        widths = np.fmin(np.sqrt(widths / (bends + 1e-300)), widest)
    return widths


def _rough_draws(space: Space, starts: Array, rng: Generator) -> Chains:
    chains = Chains(starts[:, None], {})
    for tune, draws in _DIAGONAL_ROUNDS:
        points = chains.points[:, -1]
        frame = Frame.diagonal(points.mean(axis=0), _widths(space, points, rng))
        plan = Plan(tune, draws, _WARM_ACCEPT, _DIAGONAL_DEPTH, stage="warm-up")
        chains = _run(space, frame, chains, plan, rng)
    return chains


def _settle(space: Space, framer: Framer, pilot: Chains, rng: Generator, insist: bool) -> Chains:
    """Longer and longer runs, until one mixes and finds the posterior no wider than its frame."""
    has_mixed = False
    for round_, draws in enumerate(_FRAMED_ROUNDS, 1):
        # Chains that have not mixed may have spent their first half on the way in.
        points = pilot.points[:, 0 if has_mixed else pilot.points.shape[1] // 2 :]
        frame = framer.frame(points, has_mixed)
        plan = Plan(_TUNE, draws, _WARM_ACCEPT, _DEPTH, stage="warm-up")
        is_early = round_ <= _HOPELESS_ROUNDS
        pilot = _run(space, frame, pilot, _shortened(plan, pilot) if is_early else plan, rng)
        r_hat = pilot.typical_r_hat(frame.few)
        has_mixed = r_hat < _SETTLED_R_HAT
        widths = spreads_of(frame.white_few(np.concatenate(pilot.points)))
        if has_mixed and round_ > 1 and (widths < _WIDER).all():
            break
        if not (is_early or r_hat < _HOPELESS_R_HAT or insist):
            raise CannotMix(f"Its warm-up had an R-hat of {r_hat:.2f}.")
    return pilot


def _step_after(before: Chains, target_accept: float) -> float:
    """The share accepted is 2Φ(−c step²) (Beskos et al. 2013), and the chains together give c."""
    step = np.mean(before.statistics["step_size"] ** 2) ** 0.5
    accepted = np.clip(before.statistics["acceptance_rate"].mean(), 0.3, 0.97)
    step *= np.sqrt(ndtri(target_accept / 2) / ndtri(accepted / 2))
    return float(min(step, 1.0, _LONGEST_STEP / before.points.shape[2] ** 0.25))


def _shortened(plan: Plan, before: Chains) -> Plan:
    """NUTS would go on to the far side of a Gaussian, at twice the cost and for no better draw."""
    step = _step_after(before, plan.target_accept)
    return replace(plan, depth=int(np.clip(np.ceil(np.log2(1 + _LENGTH / step)), 3, plan.depth)))


def _run(space: Space, frame: Frame, before: Chains, plan: Plan, rng: Generator) -> Chains:
    """On from where `before` ended, and with its step."""
    framed = Framed(space, frame)
    if before.statistics:
        step = _step_after(before, plan.target_accept)
        plan = replace(plan, step_scale=step * space.dimension**0.25)
    chains = run_chains(framed, framed.frame.whiten(before.points[:, -1]), plan, rng)
    return Chains(framed.frame.place(chains.points), chains.statistics)
