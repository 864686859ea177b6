"""One run of nested sampling (Skilling 2006), in a space's coordinates.

dynesty (Speagle 2020) keeps the live points, the volumes and the sum. New points come from
`live_points.py`, or from one of dynesty's own samplers. The rule for stopping, the error and the
diagnostics are here.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import kolmogorov, ndtri

from marglik.common import progress, steps, tally
from marglik.common.arrays import Array
from marglik.common.isolation import without_warnings
from marglik.common.remarks import Reason
from marglik.sampling.estimate import POSTERIOR_DRAWS, Estimate, affordable, reserved_calls
from marglik.sampling.prior_draws import PriorDraws, prior_draws
from marglik.sampling.proposals.from_modes import Pilot
from marglik.sampling.weights import relative, resample
from marglik.spaces.space import Space

# Speed: about how many calls a new point takes, by rejection and by a walk.
_PER_REJECTION, _PER_WALK = 3.0, 16.0
# Correctness: live points for each dimension, however small the budget.
_LIVE_EACH = 12


@dataclass(frozen=True)
class NestedRoute:
    """How to run, as `methods.routes.nested` decides it. The rest is as in `methods.Nested`."""

    #: "walks" or "rejection", which are marglik's, or the name of one of dynesty's samplers.
    sampler: str
    why: str
    #: Whether dynesty's ellipsoids take over from the whole prior at once, which saves calls.
    bounds_early: bool
    nlive: int
    effort: float
    dlogz: float
    max_evaluations: int


def nested_sampling(
    space: Space, pilot: Pilot, route: NestedRoute, rng: Generator, checkpoint: Path | None
) -> Estimate:
    """Return ln Z, its error and posterior draws. A run resumes from its `checkpoint` file."""
    from marglik.sampling.nested.dynesty_adapter import quick_sums

    start = prior_draws(space, rng, _live_count(space, pilot, route))
    if start.is_constant:
        return Estimate(space, start.points[None], start.log_rest, start.rest_error)
    steps.record("nested-sampling", route.why)
    # dynesty sees log likelihoods near 0, so that it keeps its precision if ln L is near -1e12.
    offset = max(float(start.log_likelihood.max()), pilot.highest_log_likelihood)
    ranks: list[float] = []
    with without_warnings(), quick_sums():  # plateaus and limits become reasons instead
        sampler, live = _sampler(space, pilot, route, start, offset, rng, checkpoint)
        try:
            with tally.counting(tally.left() - reserved_calls(space)):
                reasons = _iterate(sampler, space, route, pilot.lower_bound - offset, ranks)
        except tally.OutOfCalls:
            cause = "The budget was spent before the run converged."
            reasons = [Reason("budget", cause, "Raise the budget.")]
        sampler.add_final_live(print_progress=False)
        run = sampler.results
    error = _volume_error(run.logl, run.logwt, run.logvol, run.nlive)
    log_z, error = start.complete(float(run.logz[-1]) + offset, error)
    details = {
        "nlive": len(start.points),
        "iterations": int(run.niter),
        "information": float(run.information[-1]),
        "insertion_p": _insertion_p(np.array(ranks) / len(start.points)),
        "stuck_share": live.stuck_share if live else 0.0,
    }
    points = run.samples[resample(run.logwt, rng, POSTERIOR_DRAWS)]
    points = start.with_plateau(space, points, log_z, rng)
    return Estimate(space, points[None], log_z, error, details, reasons + _reasons(details, error))


def _live_count(space: Space, pilot: Pilot, route: NestedRoute) -> int:
    """The live points asked for, or fewer if the calls left would not see those to the end."""
    depth = pilot.highest_log_likelihood - pilot.lower_bound  # ln of prior over posterior volume
    iterations = (depth if np.isfinite(depth) else 20.0) - np.log(np.expm1(route.dlogz))
    each = 1 + max(iterations, 0) * (_PER_REJECTION if route.sampler == "rejection" else _PER_WALK)
    count = affordable(space, int(np.ceil(each)) * route.nlive) // int(np.ceil(each))
    return max(25, _LIVE_EACH * space.dimension, count)


def _sampler(
    space: Space,
    pilot: Pilot,
    route: NestedRoute,
    start: PriorDraws,
    offset: float,
    rng: Generator,
    checkpoint: Path | None,
) -> tuple[Any, Any]:
    """dynesty's sampler, and the `LivePoints` that serve it, if any do."""
    import dynesty

    from marglik.sampling.nested import dynesty_adapter as adapter
    from marglik.sampling.nested.live_points import LivePoints

    live, settings, points = None, dict[str, Any](sample=route.sampler), start.points
    if route.sampler in ("walks", "rejection"):
        seed, by_rejection = int(rng.integers(2**63)), route.sampler == "rejection"
        live = LivePoints(space, pilot.modes, offset, route.effort, seed, checkpoint, by_rejection)
        settings = {
            "sample": adapter.BatchedWalk(replacements=live),
            "bound": "none",
            "pool": adapter.InPlace(),
            "queue_size": max(2, len(points) // (8 if by_rejection else 3)),
        }
    else:
        steps.record(f"dynesty-{route.sampler}")
        if route.bounds_early:
            settings |= {"first_update": {"min_eff": 60.0, "min_ncall": 0}}
            settings |= {"bootstrap": 0, "enlarge": 1.5}
    sampler = dynesty.NestedSampler(
        lambda point: float(space.log_likelihood(point[None])[0]) - offset,
        lambda cube: space.from_normal(ndtri(cube)[None])[0],
        space.dimension,
        nlive=len(points),
        live_points=[adapter.to_cube(points), points.copy(), start.log_likelihood - offset],
        rstate=rng,
        **settings,
    )
    if live:
        adapter.take_over(sampler)
    return sampler, live


def _iterate(
    sampler: Any, space: Space, route: NestedRoute, expected: float, ranks: list[float]
) -> list[Reason]:
    """Run to the end, adding each new point's rank among the live ones to `ranks`.

    `expected` is about what ln Z will be, and serves only to tell how far the run has got.
    """
    limit = np.log(np.expm1(route.dlogz))
    for step in sampler.sample(dlogz=None, save_bounds=False):
        live = sampler.live_logl
        newest = live[step.worst]
        if np.count_nonzero(live == newest) == 1 and live.min() > step.loglstar:  # no plateau
            ranks.append(np.count_nonzero(live <= newest) - 0.5)
        # The offset puts the highest known mode at 0: do not stop before it could matter.
        highest = max(live.max(), 0.0)
        unreachable = live.max() + step.logvol - step.logz < limit - 25
        if highest + step.logvol - step.logz < limit or unreachable:
            break
        # The volume must shrink until that mode could add little to what it is known to hold.
        end = min(max(step.logz, expected) + limit - highest, step.logvol)
        progress.report("sampling", -step.logvol, -end)
        if space.evaluations > route.max_evaluations:
            cause = "The run stopped at max_evaluations, before it converged."
            return [Reason("budget", cause, "Raise the limit.")]
    return []


def _volume_error(log_likelihood: Array, log_mass: Array, log_volume: Array, nlive: int) -> float:
    """The error of ln Z from the random shrinkage, with fewer live points across plateaus."""
    mass = relative(log_mass)
    beyond = 1 - np.cumsum(mass) / mass.sum()
    at_this_level = np.exp(log_likelihood + log_volume - log_mass.max()) / mass.sum()
    shrinkage = -np.diff(log_volume, prepend=0.0)
    error = np.linalg.norm(np.maximum(beyond - at_this_level, 0.0) * shrinkage)
    return float(np.hypot(error, 1 / nlive))  # the quadrature itself is good to about 1/nlive


def _insertion_p(ranks: Array) -> float:
    """The p-value that new points take every rank equally often (Fowlie, Handley and Su 2020)."""
    if len(ranks) < 100:
        return 1.0
    distance = np.abs(np.sort(ranks) - (np.arange(len(ranks)) + 0.5) / len(ranks)).max()
    return float(kolmogorov(max(distance - 0.01, 0.0) * np.sqrt(len(ranks))))


def _reasons(details: dict[str, Any], error: float) -> list[Reason]:
    reasons, advice = [], "Rerun with Nested(effort=4), or more live points."
    if details["stuck_share"] > 0.05:
        cause = f"{details['stuck_share']:.0%} of the walks never left their start."
        reasons.append(Reason("mixing", cause, advice))
    # Ties and rounding upset the ranks when the likelihood is all but flat, and do no harm there.
    if details["insertion_p"] < 1e-4 and error > 0.02:
        cause = "New live points were not spread evenly among the old ones."
        reasons.append(Reason("insertion", cause, advice))
    return reasons
