"""The one loop of NUTS: warm up, run, run longer or more carefully if need be, and bridge.

Warm-up learns white coordinates from rounds of growing length. Every number here bears on speed
alone: the diagnostics judge whatever chains come out.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from marglik.common import steps, tally
from marglik.common.arrays import standard_deviations
from marglik.sampling.estimate import Estimate, reserved_calls
from marglik.sampling.mcmc.bridge import bridged
from marglik.sampling.mcmc.chains import Chains, split_r_hats
from marglik.sampling.mcmc.kernel import Kernel, Plan
from marglik.sampling.mcmc.learning import Learner
from marglik.sampling.mcmc.reparameterisation import CovarianceRoot, Reparameterisation
from marglik.sampling.mcmc.starts import Start, balanced_widths
from marglik.spaces.space import Space


class CannotMix(Exception):
    """Why NUTS is not worth running on."""


@dataclass(frozen=True)
class Sampling:
    """How to sample: the user's settings, of which None is left to the loop, and the route's."""

    tune: int | None
    draws: int | None
    target_accept: float
    #: Trajectories have up to 2^depth steps.
    depth: int = 6
    #: The rounds of warm-up after which hopeless chains raise `CannotMix`.
    patience: float = np.inf
    #: The effective share of its draws below which the first run raises it.
    promising_share: float = 0.0
    #: Whether the bridge may fit a mixture, which shares code with the other samplers.
    may_fit_mixture: bool = False


@dataclass(frozen=True)
class _Warmup:
    #: Tuning steps in a round, and each chain's draws in the rounds.
    tune: int = 12
    draws: tuple[int, ...] = (24, 40, 50, 80, 120, 200)
    #: The acceptance rate. A divergence here does no harm.
    target_accept: float = 0.8
    #: It ends at this R-hat, unless the draws are twice as wide as their map expected.
    settled_r_hat: float = 1.2
    #: Chains whose R-hat stays above this are in different modes.
    hopeless_r_hat: float = 1.7
    #: Trajectories of which this share diverge are meeting a wall of zero likelihood.
    hopeless_divergent: float = 0.2


@dataclass(frozen=True)
class _Run:
    #: Each chain's draws, and the multiples of those that are added in turn while too few.
    draws: int = 250
    longer: tuple[float, ...] = (0.4, 0.8, 1.6, 3.2)
    #: With this share of the draws effective, a run needs more draws and not longer trajectories.
    nearly_enough: float = 0.15
    #: More draws would not mend an R-hat above this.
    stuck_r_hat: float = 1.3
    #: The tuning steps of a rerun, and its acceptance rate after divergences.
    careful_tune: int = 60
    careful_accept: float = 0.98


_WARMUP = _Warmup()
_RUN = _Run()


def sample(space: Space, start: Start, how: Sampling, rng: Generator) -> Estimate:
    """Return ln Z by bridge sampling of NUTS's chains, which are in the space's coordinates.

    If the calls run out, the last whole chains are used, and their diagnostics say so.
    """
    if not np.isfinite(space.log_density(start.points)).all():
        raise CannotMix("The density is zero at its starting points.")
    kernel, learner, runs = Kernel(space, rng, start.independence), Learner(space, start.white), []
    with suppress(tally.OutOfCalls), tally.counting(0.85 * (tally.left() - reserved_calls(space))):
        for run in _runs(kernel, learner, start, how):
            runs = [run]
    if not runs:
        raise tally.OutOfCalls
    ((chains, white),), helpers = runs, start.independence
    proposal = helpers.proposal if helpers and helpers.suffice else white
    return bridged(space, chains, learner, rng, how.may_fit_mixture, proposal)


def _runs(
    kernel: Kernel, learner: Learner, start: Start, how: Sampling
) -> Iterator[tuple[Chains, Reparameterisation]]:
    """Yield better and better chains, each with a map that was not fitted to them."""
    chains = pilot = Chains(start.points[:, None])
    plan = Plan(how.tune or 0, how.draws or _RUN.draws, how.target_accept, how.depth, is_cut=True)
    if start.white and start.independence and start.independence.suffice:
        white, plan = start.white, replace(plan, tune=how.tune or _RUN.careful_tune, depth=2)
    else:
        for pilot, white in _warm_up(kernel, learner, start, how):
            yield pilot, white
        chains, white = pilot, learner.learn(pilot.points)
    for attempt in range(3):
        if attempt:  # with whole trajectories, and each chain's own step
            steps.record("nuts-rerun", "the first run mixed badly or diverged")
            accept = _RUN.careful_accept if _diverges(chains) else 0.0
            accept, tune = max(plan.target_accept, accept), how.tune or _RUN.careful_tune
            plan = replace(plan, tune=tune, target_accept=accept, is_cut=False)
            white = learner.learn(pilot.then(chains).points)
        chains = kernel.run(white, chains, plan)
        yield chains, white
        if not attempt and not chains.has_independence_steps:
            if chains.details["effective_size"] < how.promising_share * chains.details["draws"]:
                raise CannotMix("Its trajectories did not cross the posterior.")
            if _is_hard(chains, plan):
                continue
        is_last = plan.target_accept >= _RUN.careful_accept or chains.has_independence_steps
        for multiple in () if how.draws else _RUN.longer:
            is_lost = chains.details["r_hat"] > _RUN.stuck_r_hat or (
                _diverges(chains) and not is_last
            )
            if is_lost or all(each.kind == "divergence" for each in chains.reasons()):
                break
            better = learner.learn(chains.points) if attempt else white
            more = replace(plan, draws=int(multiple * plan.draws))
            chains = chains.then(kernel.run(better, chains, more))
            yield chains, white
        if is_last or not _diverges(chains):
            return


def _warm_up(
    kernel: Kernel, learner: Learner, start: Start, how: Sampling
) -> Iterator[tuple[Chains, Reparameterisation]]:
    """Yield longer and longer runs, until one mixes and is no wider than its map expected."""
    pilot, has_mixed = Chains(start.points[:, None]), False
    plan = Plan(_WARMUP.tune, 0, _WARMUP.target_accept, min(how.depth, 6), stage="warm-up")
    for draws in () if start.white else (4, 10):  # a few short trajectories, to learn widths alone
        points = pilot.points[:, -1]
        root = CovarianceRoot.diagonal(balanced_widths(kernel.space, points, kernel.rng))
        white = Reparameterisation.affine(points.mean(axis=0), root)
        pilot = kernel.run(white, pilot, replace(plan, tune=6, draws=draws, depth=3))
    for round_, draws in enumerate(_WARMUP.draws, 1):
        # Chains that have not mixed may have spent their first half on the way in.
        points = pilot.points[:, 0 if has_mixed else pilot.points.shape[1] // 2 :]
        white = start.white if start.white and round_ == 1 else learner.learn(points, has_mixed)
        is_cut = round_ <= 3 and bool(pilot.statistics)
        pilot = kernel.run(white, pilot, replace(plan, draws=draws, is_cut=is_cut))
        yield pilot, white
        # In short chains: the worst of the global parameters, or nearly the worst of all.
        r_hats = split_r_hats(pilot.points)
        r_hat = np.max([*r_hats[white.globals], np.percentile(r_hats, 90)])
        has_mixed = bool(r_hat < _WARMUP.settled_r_hat)
        widths = standard_deviations(white.delta(np.concatenate(pilot.points)))
        if has_mixed and round_ > 1 and (widths < 2).all():
            return
        if round_ > how.patience and not r_hat < _WARMUP.hopeless_r_hat:
            raise CannotMix(f"Its warm-up had an R-hat of {r_hat:.2f}.")
        diverged = pilot.statistics["diverging"].mean()
        if round_ > how.patience and diverged > _WARMUP.hopeless_divergent:
            raise CannotMix(f"In its warm-up, {diverged:.0%} of the trajectories diverged.")


def _diverges(chains: Chains) -> bool:
    return chains.divergence > 0.5


def _is_hard(chains: Chains, plan: Plan) -> bool:
    """Whether the posterior is too far from its map for cut trajectories with one step size."""
    accepted, details = chains.statistics["acceptance_rate"].mean(axis=1), chains.details
    is_slow = not details["effective_size"] > _RUN.nearly_enough * details["draws"]
    return bool(accepted.min() < plan.target_accept - 0.2 or _diverges(chains) or is_slow)
