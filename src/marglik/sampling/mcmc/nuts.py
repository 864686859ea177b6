"""PyMC's NUTS alone, on PyMC's own density, with a bridge whose proposal is fitted to its draws.

It takes nothing from the other samplers. From the search it takes only where to start and a first
mass matrix, and it looks for other modes itself.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array, jittered_cholesky, thinned
from marglik.common.remarks import Reason
from marglik.fitting.diagnosis import mode_reasons
from marglik.fitting.search.scan import Search
from marglik.sampling.checks.coverage import (
    MOST_UNVISITED,
    dispersed_starts,
    higher_place,
    share_of_heaviest,
    unvisited_share,
)
from marglik.sampling.mcmc.bridge import bridge
from marglik.sampling.mcmc.chains import (
    Bridged,
    CannotMix,
    Chains,
    Plan,
    Settings,
    chain_reasons,
    longer_may_help,
    run_chains,
)
from marglik.sampling.posterior import spare_calls
from marglik.sampling.proposals.from_modes import match_lines
from marglik.spaces.choice import space_for
from marglik.spaces.graph_space import GraphSpace
from marglik.spaces.space import Space

# Speed: tuning steps and draws of each chain, in the pilot and then in the run itself.
_PILOT, _RUN = (40, 40), (40, 300)
_PILOT_DEPTH, _DEPTH = 5, 6
# Speed: a pilot past these would not be mended by a longer run. Mixing chains of its length have
# an R-hat of about 1.05. Where trajectories are long, and so dear, less is put up with.
_HOPELESS_R_HAT, _HOPELESS_DIVERGENT_SHARE = 1.5, 0.05
_MANY_STEPS, _HOPELESS_R_HAT_IF_DEAR = 18, 1.1
# Speed: the modes that chains start in must hold this share of the mass.
_LEAST_STARTED = 0.5
# Speed: a run that falls short goes on to this many times its length, given this effective size.
_LONGER, _PROMISING_SIZE = 3, 60
# Speed: the pilot's covariance counts as much as the search's at this many draws a dimension.
_EQUAL_SAY = 5
# Speed: draws from the bridge's proposal, which give an error of about 0.01 to 0.03.
_BRIDGE_DRAWS, _FEWEST_DRAWS = 2000, 100
# Speed: under a budget, the chains' share of the calls; how much dearer than the pilot's their
# draws may be; and how many pilots' worth must be left for a second one.
_FOR_CHAINS, _LONGER_PATHS, _PILOTS_LEFT = 0.7, 1.1, 4
_JITTERS = (1e-12, 1e-8, 1e-4)


@dataclass(frozen=True)
class FittedT:
    """SciPy's multivariate Student-t, moved and stretched onto some draws."""

    mean: Array
    factor: Array

    @staticmethod
    def of(points: Array) -> "FittedT":
        covariance = np.atleast_2d(np.cov(points.T)) + np.diag(np.spacing(points[0]) ** 2 + 1e-300)
        return FittedT(points.mean(axis=0), jittered_cholesky(covariance, _JITTERS))

    @property
    def _standard(self) -> Any:
        from scipy.stats import multivariate_t

        return multivariate_t(np.zeros(len(self.mean)), df=8 + len(self.mean))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.mean + self._standard.rvs(count, rng).reshape(count, -1) @ self.factor.T

    def log_density(self, points: Array) -> Array:
        white = np.linalg.solve(self.factor, (points - self.mean).T).T
        return self._standard.logpdf(white) - np.log(np.diag(self.factor)).sum()


def sample_nuts(
    found: Search, settings: Settings, rng: np.random.Generator, insist: bool
) -> Bridged:
    """Raises `CannotMix` as soon as that is known, unless told to `insist`."""
    target, obstacle = found.target, _obstacle(found)
    if obstacle and not insist:
        raise CannotMix(obstacle)
    if not insist and share_of_heaviest(found, settings.chains) < _LEAST_STARTED:
        raise CannotMix("The posterior is spread over more modes than there are chains.")
    space = space_for(target) if target.pseudo_prior else GraphSpace(target)
    match_lines(space, found)
    starts, covariance = dispersed_starts(space, found, settings.chains, rng)
    if not np.isfinite(space.log_density(starts)).all():
        raise CannotMix("The density is zero around the fit.")
    tune, draws = _PILOT
    plan = Plan(
        min(tune, settings.tune or tune), draws, settings.target_accept, _PILOT_DEPTH, covariance
    )
    with tally.counting() as spent:
        pilot = run_chains(space, starts, plan, rng)
    each = _LONGER_PATHS * max(spent.calls, 1) / (plan.tune + plan.draws)  # one draw of every chain
    if (
        (hopeless := _hopeless(pilot)) and tally.left() > _PILOTS_LEFT * spent.calls
    ):  # perhaps only because the fit gave a poor mass matrix
        plan = replace(_tuned(plan, pilot, plan.tune, plan.draws), depth=_PILOT_DEPTH)
        pilot = run_chains(space, pilot.points[:, -1], plan, rng)
        hopeless = _hopeless(pilot)
    if hopeless and not insist:
        raise CannotMix(hopeless)
    plan = _tuned(plan, pilot, settings.tune or _RUN[0], settings.draws or _RUN[1])
    chains = _within_budget(space, pilot, plan, each, rng)
    details = chains.diagnostics()
    promising = insist or details["effective_size"] > _PROMISING_SIZE
    if settings.draws is None and longer_may_help(details) and promising:
        plan = _tuned(plan, chains, plan.tune, (_LONGER - 1) * plan.draws)
        more = _within_budget(space, chains, plan, each, rng)
        chains = chains if more is chains else chains.then(more)
    result = _bridged(space, found, chains, rng)
    return (
        replace(result, reasons=[*result.reasons, Reason("mixing", obstacle, "Run `nested`.")])
        if obstacle
        else result
    )


def _within_budget(
    space: Space, earlier: Chains, plan: Plan, calls_each: float, rng: np.random.Generator
) -> Chains:
    """A run as long as the calls allow; the earlier one, if they allow none."""
    calls = _FOR_CHAINS * spare_calls(space)
    draws = int(min(plan.draws, calls / calls_each - plan.tune))
    if draws >= min(plan.draws, _PILOT[1]):
        with suppress(tally.OutOfCalls), tally.counting(calls / _FOR_CHAINS**0.5):
            return run_chains(space, earlier.points[:, -1], replace(plan, draws=draws), rng)
    return earlier


def _obstacle(found: Search) -> str | None:
    """What the fit shows beforehand. With a line too many, R-hat can look well and be wrong."""
    if found.reasons:
        return found.reasons[0].cause
    if found.has_faint_line:
        return "A line is so faint that it may be anywhere."
    kinds = {each.kind for each in mode_reasons(found, found.modes[0].gaussian)}
    if found.target.groups and kinds & {"singular", "overlap"}:
        return "A line is superfluous, or two overlap."
    return None


def _hopeless(pilot: Chains) -> str | None:
    details = pilot.diagnostics()
    if not details["r_hat"] <= _HOPELESS_R_HAT:
        return f"A pilot run had an R-hat of {details['r_hat']:.2f}."
    if details["divergences"] > _HOPELESS_DIVERGENT_SHARE * details["draws"]:
        return (
            f"In a pilot run, {details['divergences']} of {details['draws']} trajectories diverged."
        )
    is_dear = pilot.statistics["n_steps"].mean() > _MANY_STEPS
    if is_dear and details["r_hat"] > _HOPELESS_R_HAT_IF_DEAR:
        return "In a pilot run, trajectories did not cross the posterior."
    return None


def _tuned(plan: Plan, chains: Chains, tune: int, draws: int) -> Plan:
    """The plan with a mass matrix between its own and that of the draws, and their step."""
    assert plan.covariance is not None
    points, factor = np.concatenate(chains.points), jittered_cholesky(plan.covariance, _JITTERS)
    white = np.linalg.solve(factor, (points - points.mean(axis=0)).T)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(white)))
    say = len(points) / (len(points) + _EQUAL_SAY * len(factor))
    root = factor @ vectors * np.maximum(values, 1e-6) ** (say / 2)
    step = min(float(np.median(chains.statistics["step_size"])) * len(factor) ** 0.25, 1.0)
    return Plan(tune, draws, plan.target_accept, _DEPTH, root @ root.T, step_scale=step)


def _bridged(space: Space, found: Search, chains: Chains, rng: np.random.Generator) -> Bridged:
    first, second = np.array_split(chains.points, 2, axis=1)
    count = int(
        np.clip((spare_calls(space) - second[..., 0].size) / 2, _FEWEST_DRAWS, _BRIDGE_DRAWS)
    )
    bridged = bridge(space, second, FittedT.of(np.concatenate(first)), rng, count)
    log_z, error = bridged.log_z, bridged.error
    details, points = chains.diagnostics(), np.concatenate(chains.points)
    reasons, missed = chain_reasons(details, error), unvisited_share(space, found, points)
    if missed > MOST_UNVISITED:
        cause = f"The draws missed some of the known modes, which hold about {missed:.0%}."
        reasons.append(Reason("modes", cause, "Run `nested`."))
    elif _climbs_higher(space, points, rng):
        cause = "The draws missed some of the posterior: a climb from the prior ended above them."
        reasons.append(Reason("modes", cause, "Run `nested`."))
    if not space.holds_at(space.values(thinned(points, 12))):
        reasons.append(Reason("shortcut", "At the posterior, the graph differs from the function."))
    return Bridged(space, chains, log_z, float(np.hypot(error, missed)), details, reasons)


def _climbs_higher(space: Space, points: Array, rng: np.random.Generator) -> bool:
    with suppress(tally.OutOfCalls), tally.counting(spare_calls(space)):
        return higher_place(space, points, rng)
    return False  # the search's own climbs then stand for these
