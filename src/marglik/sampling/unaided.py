"""NUTS for hierarchies and large models, which warms up by itself and waits for no search."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from marglik.common.arrays import Array
from marglik.fitting.budgeted import is_large
from marglik.fitting.climbing import climb
from marglik.model.targets.target import Target
from marglik.sampling.chains import (
    DIVERGENT_SHARE,
    Bridged,
    CannotMix,
    Chains,
    Plan,
    Settings,
    longer_may_help,
    run_chains,
)
from marglik.sampling.elsewhere import cost_in
from marglik.sampling.frame import Frame, Framed
from marglik.sampling.framed_bridge import bridged_in_frame
from marglik.sampling.framing import Framer, slopes_at, spreads_of
from marglik.spaces.choice import space_for
from marglik.spaces.form_space import FormSpace
from marglik.spaces.graph_space import GraphSpace
from marglik.spaces.space import Space

# Every number here bears on speed alone: the diagnostics judge whatever chains come out.
# A vector this long, beside other variables, may be the effects of a hierarchy.
_SHORTEST_EFFECTS = 5
# Tries for a start, each nearer the centre, and the gradients of the short climb from it.
_TRIES, _FIRST_CLIMB = 20, 25
# Tuning steps and draws of each chain in the rounds that learn widths alone, and their depth.
_DIAGONAL_ROUNDS, _DIAGONAL_DEPTH = ((10, 5), (10, 12)), 4
# Tuning steps in the rounds that learn a frame, the draws of each, and their depth.
_TUNE, _FRAMED_ROUNDS, _DEPTH = 12, (30, 40, 60, 90, 130, 200), 6
# Warm-up asks for this acceptance rate at most, as a divergence there does no harm.
_WARM_ACCEPT = 0.8
# A frame holds if the next draws' few are this near its centre and widths, and their R-hat is this.
_OFF_CENTRE, _OFF_WIDTH, _SETTLED_R_HAT = 0.6, 1.6, 1.2
# Chains whose R-hat stays above this in so many rounds are in different modes.
_HOPELESS_R_HAT, _HOPELESS_ROUNDS = 1.7, 3
# The run itself: tuning steps, draws and depth; and how much longer one that falls short is made.
_RUN, _LONGER = (30, 300, 8), 3
# A run with divergences is made again at this acceptance rate.
_CAREFUL_ACCEPT = 0.98


def suits(target: Target) -> bool:
    """Whether a mode is dear to find, or would say little of where the posterior is."""
    sizes = [np.size(columns) for columns in target.parameters.columns.values()]
    may_have_effects = len(sizes) > 1 and max(sizes) >= _SHORTEST_EFFECTS
    return is_large(target) or bool(target.stand_in and may_have_effects and target.gradient)


def sample_unaided(target: Target, settings: Settings, rng: Generator, insist: bool) -> Bridged:
    """Raises `CannotMix` as soon as that is known, unless told to `insist`."""
    space = _space(target)
    pilot = _rough_draws(space, _starts(space, settings.chains, rng), rng)
    framer = Framer(space, np.concatenate(pilot.points))
    pilot, frame = _settle(space, framer, pilot, rng, insist)
    tune, draws, depth = _RUN
    plan = Plan(settings.tune or tune, settings.draws or draws, settings.target_accept, depth)
    chains = _run(space, frame, pilot, plan, rng)
    if chains.statistics["diverging"].mean() > DIVERGENT_SHARE / 2:
        plan = replace(plan, target_accept=max(plan.target_accept, _CAREFUL_ACCEPT))
        pilot, frame = chains, framer.frame(chains.points)
        chains = _run(space, frame, pilot, plan, rng)
    if settings.draws is None and longer_may_help(chains.diagnostics()):
        plan = replace(plan, draws=(_LONGER - 1) * plan.draws)
        chains = chains.then(_run(space, framer.frame(chains.points), chains, plan, rng))
    return bridged_in_frame(space, framer, chains, rng)


def _space(target: Target) -> Space:
    if target.gradient:
        return FormSpace(target, for_long=True)
    return space_for(target) if target.stand_in else GraphSpace(target)


def _starts(space: Space, count: int, rng: Generator) -> Array:
    """Opposite pairs from across the prior, which fall on both sides of a sign or of two labels."""
    normal = rng.standard_normal((count, space.dimension)).clip(-2, 2)
    normal[1::2] = -normal[: count - 1 : 2]
    points = space.from_normal(normal)
    centre, scale = points.mean(axis=0), np.full(space.dimension, spreads_of(points))
    for _ in range(_TRIES):
        heights = space.log_density(points)
        is_wild = ~(np.abs(heights) < 1e3 * np.abs(heights).min() + 1e3)
        points[is_wild] = (points[is_wild] + centre) / 2
    cost = cost_in(space, scale)
    tops = [climb(cost, point, scale, most_calls=_FIRST_CLIMB) for point in points]
    if not np.isfinite([top.cost for top in tops]).all():
        raise CannotMix("The density is zero at its starting points.")
    return np.array([top.point for top in tops])


def _rough_draws(space: Space, starts: Array, rng: Generator) -> Chains:
    """A width is the root of a spread over the size of the gradient, as in nutpie."""
    chains, spreads = Chains(starts[:, None], {}), spreads_of(space.draw(rng, 20))
    for tune, draws in _DIAGONAL_ROUNDS:
        points = np.concatenate(chains.points)
        pulls = np.sqrt(np.mean(slopes_at(space, points, spreads) ** 2, axis=0))
        if chains.statistics:
            spreads = np.sqrt(chains.points.var(axis=1).mean(axis=0)) + 1e-3 * spreads
        widths = np.sqrt(spreads / (pulls + 1e-3 / spreads))
        spreads = widths = widths if chains.statistics else np.minimum(widths, spreads)
        frame = Frame.diagonal(points.mean(axis=0), widths)
        plan = Plan(tune, draws, _WARM_ACCEPT, _DIAGONAL_DEPTH, stage="warm-up")
        chains = _run(space, frame, chains, plan, rng)
    return chains


def _settle(
    space: Space, framer: Framer, pilot: Chains, rng: Generator, insist: bool
) -> tuple[Chains, Frame]:
    """Longer and longer runs, until one bears out the frame that it ran in."""
    for round_, draws in enumerate(_FRAMED_ROUNDS, 1):
        frame = framer.frame(pilot.points)
        plan = Plan(_TUNE, draws, _WARM_ACCEPT, _DEPTH, stage="warm-up")
        pilot = _run(space, frame, pilot, plan, rng)
        white = frame.whiten(np.concatenate(pilot.points))
        few, r_hat = white[:, : len(frame.few)], pilot.typical_r_hat(frame.few)
        holds = (np.abs(few.mean(axis=0)) < _OFF_CENTRE).all()
        holds &= (np.abs(np.log(spreads_of(few))) < np.log(_OFF_WIDTH)).all()
        if holds and r_hat < _SETTLED_R_HAT:
            return pilot, frame
        if round_ >= _HOPELESS_ROUNDS and not (r_hat < _HOPELESS_R_HAT or insist):
            raise CannotMix(f"Its warm-up had an R-hat of {r_hat:.2f}.")
    return pilot, framer.frame(pilot.points)


def _run(space: Space, frame: Frame, before: Chains, plan: Plan, rng: Generator) -> Chains:
    """On from where `before` ended, and with its step."""
    framed = Framed(space, frame)
    if before.statistics:
        step = float(np.median(before.statistics["step_size"])) * space.dimension**0.25
        plan = replace(plan, step_scale=min(step, 1.0))
    chains = run_chains(framed, framed.frame.whiten(before.points[:, -1]), plan, rng)
    return Chains(framed.frame.place(chains.points), chains.statistics)
