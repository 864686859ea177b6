"""The check for posterior mass that a result leaves out. Every route ends in `check_modes`.

It uses whatever the route has: the search's modes, a pilot sample around them, and for Markov
chains, which explore only where they are, a few optimisations of its own.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from marglik.common import tally
from marglik.common.arrays import Array, jittered_cholesky, standard_deviations, thinned
from marglik.common.remarks import Note, Reason, unfinished
from marglik.fitting.hessian import Pattern
from marglik.fitting.latent.marginal import Reduced
from marglik.fitting.latent.tails import lost_tail_reasons
from marglik.fitting.objective import Objective, without_negative_curvature
from marglik.fitting.optimise import CostAndGradient, LocalOptimum, lbfgs, sign_flips
from marglik.fitting.search.other_modes import look_around
from marglik.fitting.search.result import Search
from marglik.sampling.checks.audit import audit_mixture
from marglik.sampling.checks.mode_mass import LogDensity, below_the_mode
from marglik.sampling.estimate import Estimate, reserved_calls
from marglik.sampling.proposals.from_modes import Pilot, by_mass, gaussians_in
from marglik.spaces.space import Space


@dataclass(frozen=True)
class _Tuning:
    #: Correctness: a missed share of Z up to this joins the error, and a larger is a reason.
    most_missed: float = 0.02
    #: Correctness: errors by which a run must fall short of the pilot, for 1 false alarm in 2,000.
    shortfall: float = 3.3
    #: Correctness: in k dimensions a Gaussian's draws lie k/2 below its mode, with a variance of
    #: k/2. A funnel's best draw is over k plus this below, and their variance over 0.75 k + 4.
    funnel_gap: float = 20.0
    #: Speed: pairs of optimisations from the prior: this many over √dimension, or one.
    pairs: int = 10
    #: Correctness: in ln density, the dip on a line between two optima that sets them apart.
    dip: float = 1.0
    #: Speed: an optimum this much lower than the draws' own is not weighed, however broad.
    negligible: float = 15.0
    #: Speed: the most parameters for which the draws' own optimum is weighed, by a dense Hessian.
    most_weighed: int = 500


_TUNING = _Tuning()


def check_modes(
    estimate: Estimate,
    found: Search | None,
    pilot: Pilot | None = None,
    rng: Generator | None = None,
) -> Estimate:
    """Return the estimate with reasons for any mass that it missed, and a note on what could be.

    A sampler that started from the prior gives its `pilot`, whose bound it must reach; the search's
    own doubts then do not touch it. Markov chains give `rng`: they must visit the search's modes,
    and those that optimisations from the prior reach.
    """
    reasons, notes = [], list(found.notes if found else ())
    if pilot:
        reasons += _shortfall_reasons(estimate, pilot)
    if found:
        reasons += check_search(found, is_relied_on=not pilot) + _funnel_reasons(estimate, found)
        reasons += below_the_mode(estimate, *_heaviest(found))
    if found and rng:
        missed = _unvisited_share(estimate, found)
        if missed <= _TUNING.most_missed:
            estimate = replace(estimate, error=float(np.hypot(estimate.error, missed)))
        # Draws need not come near a funnel's mode, so all is not missed if the pilot agrees.
        elif reasons or not pilot or missed < 1 - _TUNING.most_missed:
            reasons.insert(0, _missed(missed))
    if rng and not (reasons or estimate.reasons):
        limit = tally.left() - reserved_calls(estimate.space)
        try:
            with tally.counting(limit), np.errstate(all="ignore"):
                more, note = _optimised(estimate, rng, has_looked=bool(found))
                reasons, notes = reasons + more, notes + note
        except tally.OutOfCalls:
            if not found:  # otherwise the search has done the same work
                reasons.append(unfinished("the check for other modes"))
    return estimate.adding(reasons, notes)


def check_search(found: Search, is_relied_on: bool = True) -> list[Reason]:
    """Return why the search, or a reduced model that it was made on, may leave mass out.

    This is the part of `check_modes` that needs no draws, and so serves the closed forms.
    """
    model, reasons = found.target, list(found.reasons if is_relied_on else ())
    if isinstance(model, Reduced):
        reasons += model.memo.recall("checks", partial(_reduction_reasons, model, found))
    return reasons


def _heaviest(found: Search) -> tuple[LogDensity, Array, Array]:
    """The log posterior in working coordinates, and the heaviest mode's point and covariance."""
    objective, mode = found.objective, max(found.modes, key=lambda each: each.log_mass)

    def log_density(points: Array) -> Array:
        inside = objective.coordinates.clip(points)
        return np.where((inside == points).all(axis=1), -objective.cost(inside), -np.inf)

    return log_density, mode.point, mode.gaussian.covariance


def _missed(share: float) -> Reason:
    cause = f"The draws missed a mode, which holds about {share:.0%} of the posterior."
    return Reason("modes", cause, "Run `importance` or `nested`.")


def _shortfall_reasons(estimate: Estimate, pilot: Pilot) -> list[Reason]:
    margin = _TUNING.shortfall * estimate.error + 1.5 * _TUNING.most_missed
    if estimate.log_z + margin >= pilot.lower_bound:
        return audit_mixture(pilot.modes)
    cause = (
        f"The modes that the fit found hold at least ln Z = {pilot.lower_bound:.2f} by "
        "themselves, so this run missed some of the posterior."
    )
    return [Reason("modes", cause, "Run `importance`, or rerun with more points.")]


def _unvisited_share(estimate: Estimate, found: Search) -> float:
    """The share of the known modes' mass in those that no draw is within."""
    (modes, shares), size = by_mass(found), estimate.space.dimension
    # The squared distance within which all but a few in a thousand of a Gaussian's draws lie.
    within, nearest = size + 4 * np.sqrt(2 * size) + 3, []
    for mean, covariance in zip(*gaussians_in(estimate.space, found, modes), strict=True):
        white = np.linalg.solve(jittered_cholesky(covariance), (estimate.points - mean).T)
        nearest.append((white**2).sum(axis=0).min())
    return float(shares[~(np.array(nearest) < within)].sum())


def _funnel_reasons(estimate: Estimate, found: Search) -> list[Reason]:
    """A funnel's neck holds mass that every sampler under-visits without noticing (Neal 2003).

    It shows as a mode far above every draw, with the draws' densities trailing up towards it.
    """
    objective, size = found.objective, estimate.space.dimension
    for wanted in (8, 500):  # the first few draws clear most posteriors
        points = thinned(estimate.points, max(1, tally.afford(wanted, share=0.5)))
        with np.errstate(all="ignore"):
            costs = objective.cost(objective.coordinates.from_values(estimate.space.values(points)))
        costs = costs[np.isfinite(costs)]
        if not len(costs) or costs.min() - found.modes[0].cost <= size + _TUNING.funnel_gap:
            return []
    cause = "The posterior is a funnel, whose neck the draws do not reach."
    advice = (
        "Write the hierarchy in its non-centred form (effect = mean + spread * standard normal)."
    )
    return [Reason("funnel", cause, advice)] if costs.var() > 0.75 * size + 4 else []


def _optimised(
    estimate: Estimate, rng: Generator, has_looked: bool
) -> tuple[list[Reason], list[Note]]:
    """Weigh, by Laplace's approximation, any optimum that the nearest draw does not lead to.

    Unless a search `has_looked` already, the starts include those of its look for other modes.
    """
    space, points, reasons, notes = estimate.space, estimate.points, list[Reason](), list[Note]()
    deviations = standard_deviations(points)
    gradients = space.gradients(rng.choice(points, 20), deviations)
    widths = np.minimum(1 / (np.sqrt(np.mean(gradients**2, axis=0)) + 1e-300), deviations)
    cost = partial(space.cost, widths=widths)

    def optimum(start: Array, scale: Array = widths) -> LocalOptimum:
        end = lbfgs(cost, start, scale)
        return replace(end, point=space.ordering.arranged(end.point[None])[0])

    visited = [home := optimum(points[-1])]
    images = sign_flips(home.point, space.target.parameters)
    images = images[np.abs(space.log_density(images) + home.cost) < _TUNING.dip / 100]
    others = [replace(home, point=image, converged=True) for image in images]
    normal = rng.standard_normal((max(1, int(_TUNING.pairs / space.dimension**0.5)), len(widths)))
    scale = widths * np.min(standard_deviations(space.draw(rng, 20)) / widths)
    others += [optimum(start, scale) for start in space.from_normal(np.vstack([normal, -normal]))]
    for row in space.target.hint_rows:
        hinted = np.where(np.isnan(row), space.values(home.point[None]), row)
        others.append(optimum(space.locate(hinted)[0]))
    if not has_looked:
        objective = Objective(space.target)
        to_point, to_values = objective.coordinates.from_values, objective.coordinates.to_values
        typical = home.point if home.converged else points[-1]
        look = look_around(objective, to_point(space.values(typical[None])[0]))
        others += map(optimum, space.locate(to_values(look.starts)) if len(look.starts) else ())
        reasons, notes = list(look.reasons), [look.note]
        if home.converged and space.dimension <= _TUNING.most_weighed:
            precision = without_negative_curvature(_hessian(cost, home, widths))
            covariance = np.linalg.inv(precision + np.diag(0.01 / deviations**2))
            reasons += below_the_mode(estimate, space.log_density, home.point, covariance)
    for other in (each for each in others if each.converged):
        if other.cost < home.cost + _TUNING.negligible and _is_apart(space, other, visited):
            distances = (((points - other.point) / deviations) ** 2).sum(axis=1)
            visited.append(nearest := optimum(points[distances.argmin()]))
            if nearest.converged and _is_apart(space, other, [nearest]):
                odds = _log_mass(cost, other, widths) - _log_mass(cost, nearest, widths)
                if (share := 1 / (1 + np.exp(-odds))) > 1.5 * _TUNING.most_missed:
                    return [_missed(share)], notes
                visited.append(other)
    return reasons, notes


def _is_apart(space: Space, optimum: LocalOptimum, others: list[LocalOptimum]) -> bool:
    """Whether the density dips on the straight way to each of the others."""
    along = np.linspace(0, 1, 9)[1:-1, None]
    return all(
        -space.log_density(optimum.point + along * (other.point - optimum.point)).min()
        > max(optimum.cost, other.cost) + _TUNING.dip
        for other in others
    )


def _hessian(cost: CostAndGradient, optimum: LocalOptimum, widths: Array) -> Array:
    pattern, point = Pattern.dense(len(widths)), optimum.point
    entries = pattern.entries(lambda each: cost(each)[1], point, 1e-3 * widths, cost(point)[1])
    return pattern.matrix(entries)


def _log_mass(cost: CostAndGradient, optimum: LocalOptimum, widths: Array) -> float:
    return float(-optimum.cost - np.linalg.slogdet(_hessian(cost, optimum, widths))[1] / 2)


def _reduction_reasons(model: Reduced, found: Search) -> list[Reason]:
    """The effects were log-concave at test points. This looks again, at the posterior's mode."""
    effects, mode, origin = model.effects, found.modes[0], model.whole.origin
    lost = lost_tail_reasons(model, mode)
    if effects.is_gaussian or origin is None or (first := effects.given(mode.point)) is None:
        return lost
    widths = 1 / np.sqrt(effects.pattern.diagonal(first.entries))
    start, reach = origin.start[effects.columns], origin.reach[effects.columns]
    offsets = reach * np.random.default_rng(0).uniform(-1, 1, (2, len(reach)))
    for other in filter(
        None, (effects.given(mode.point, start + o) for o in (*offsets, *-offsets))
    ):
        if (np.abs(other.values - first.values)[effects.columns] > 0.1 * widths).any():
            cause = "Given the other parameters, the effects have more than one mode."
            return [
                Reason("modes", cause, "Run `mcmc`, or a sampler with conditional=False."),
                *lost,
            ]
    return lost
