"""Checking, at posterior points, every part that the methods share against a plainer way.

Methods that share a slip agree with each other, so their agreement cannot find it. A shortcut that
fails here is dropped and the run made again. Anything else that fails makes the result suspect.
"""

from math import factorial, lgamma, log

import numpy as np

from marglik.common import tally
from marglik.common.arrays import EPSILON, Array, thinned
from marglik.common.remarks import Reason
from marglik.model.shortcuts import FAILURES, Shortcut
from marglik.model.targets.target import Target
from marglik.sampling.proposals.student_t_mixture import Mixture
from marglik.spaces.space import Space

# Speed: posterior points at which functions are called plainly, and at which the costlier checks
# of densities are made. A slip in a constant shows at any.
_PLAIN_CALLS, _DENSITY_POINTS = 40, 5
# Correctness: in ln density. A smaller slip is within the slack of every verdict.
_TOLERANCE = 0.03
# Correctness: the step in a score for a Jacobian, and the fewest roundings that it must span.
_STEP, _RESOLVED = 1e-3, 1e4
REPORT = "This is a fault in marglik or a package under it; please report it."


class ShortcutFailed(Exception):
    """The run should be made again on `plainer`."""

    def __init__(self, plainer: Target) -> None:
        self.plainer = plainer


def audit_likelihood(target: Target, values: Array) -> list[Reason]:
    """Batched calls, linear amplitudes and the noise's constant, against plain calls."""
    values = thinned(values, _DENSITY_POINTS if tally.budget() else _PLAIN_CALLS)
    with np.errstate(all="ignore"):
        if failed := target.failed_shortcut(values):
            return _dropping(target, failed)
    return audit_noise(target, values)


def audit_noise(target: Target, values: Array) -> list[Reason]:
    """The noise's constant alone, for a mode, at which the search has checked the rest."""
    values = thinned(values, _DENSITY_POINTS)
    with np.errstate(all="ignore"):
        quick, plain = target.log_likelihood(values), target.plain_log_likelihood(values)
    return mismatch(quick, plain, "The likelihood differs from its terms added up one by one")


def audit(space: Space, points: Array, values: Array) -> list[Reason]:
    """The likelihood, and that the integrand over scores is the model's own."""
    if (reasons := audit_likelihood(space.target, values)) or not space.is_in_probits:
        return reasons
    target, points = space.target, thinned(points, _DENSITY_POINTS)
    with np.errstate(all="ignore"):
        log_likelihood, values = space.evaluate(points)
        ratios = _prior_over_normal(space, points, values)
        expected = target.log_likelihood(values) + ratios[:, space.linear].sum(axis=1)
    if reasons := mismatch(
        np.nansum(ratios[:, ~space.linear], axis=1),
        0.0,
        "A prior's quantiles differ from its density",
    ):
        return reasons
    if _gap(log_likelihood, expected):
        return _dropping(target, "linearity")
    # Counted afresh from the declaration.
    orders = sum(
        log(factorial(len(lines)))
        for lines in target.groups
        if not space.linear[lines].any(axis=0).all()
    )
    normal = -0.5 * (points**2 + np.log(2 * np.pi)).sum(axis=1)
    if _gap(space.log_reference(points), normal + orders):
        return _dropping(target, "ordering")
    return []


def audit_mixture(mixture: Mixture) -> list[Reason]:
    """A proposal's density at some of its draws, against the same worked out term by term."""
    points = mixture.draw(np.random.default_rng(0), _DENSITY_POINTS)
    size, terms = points.shape[1], []
    for weight, mean, factor, nu in zip(
        mixture.weights, mixture.means, mixture.factors, mixture.freedom, strict=True
    ):
        distances = (np.linalg.solve(factor, (points - mean).T) ** 2).sum(axis=0)
        peak = lgamma((nu + size) / 2) - lgamma(nu / 2) - size / 2 * log(nu * np.pi)
        tail = (nu + size) / 2 * np.log1p(distances / nu)
        terms.append(log(weight) + peak - np.linalg.slogdet(factor)[1] - tail)
    plain = np.logaddexp.reduce(terms, axis=0)
    return mismatch(plain, mixture.log_density(points), "The proposal's density is miscalculated")


def _prior_over_normal(space: Space, points: Array, values: Array) -> Array:
    """ln of the prior that each score's value has, carried back to the score, over the normal.

    A value depends on its own score and on earlier ones only, so the Jacobian is triangular. The
    result is 0 for a parameter drawn from its prior, and NaN where rounding hides the slope.
    """
    size = space.dimension
    moves = np.vstack([np.diag(space.linear)[space.linear], ~space.linear]) * _STEP
    stencil = points[:, None, None] + np.stack([moves, -moves])
    ahead, behind = np.moveaxis(
        space.evaluate(stencil.reshape(-1, size))[1].reshape(stencil.shape), 1, 0
    )
    change = ((ahead - behind) * (moves > 0)).sum(axis=1)
    change[np.abs(change) < _RESOLVED * EPSILON * np.abs(values)] = np.nan
    change[space.target.parameters.remote(values)] = np.nan
    carried = space.target.parameters.log_densities(values) + np.log(change / (2 * _STEP))
    return carried + 0.5 * (points**2 + np.log(2 * np.pi))


def _gap(found: Array, expected: Array | float) -> float:
    """The typical difference, or 0 if it is within the tolerance and the rounding."""
    gaps = found - expected
    known = np.isfinite(gaps)
    if not known.any():
        return 0.0
    gap = float(np.median(gaps[known]))
    return gap if abs(gap) > _TOLERANCE + 1e-9 * np.abs(found[known]).max() else 0.0


def mismatch(found: Array, expected: Array | float, what: str) -> list[Reason]:
    with np.errstate(invalid="ignore"):
        gap = _gap(found, expected)
    return [Reason("shortcut", f"{what}, by {gap:+.2f} in ln Z.", REPORT)] if gap else []


def _dropping(target: Target, shortcut: Shortcut) -> list[Reason]:
    if plainer := target.without(shortcut):
        raise ShortcutFailed(plainer)
    return [Reason("shortcut", FAILURES[shortcut][0], REPORT)]
