"""Checking, at posterior points, every part that the methods share against a plainer way.

Methods that share a slip agree with each other, so their agreement cannot find it. A shortcut that
fails here is dropped and the run made again. Anything else that fails makes the result suspect.
What is written here a second time is so on purpose: no test is shared with what it audits.
"""

from itertools import product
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
# Speed: on long data there are fewer plain calls, with about this many array elements in all.
_PLAIN_WORK = 400_000
# Correctness: in ln density. A smaller slip is within the slack of every verdict.
_TOLERANCE = 0.03
_REPORT = "This is a fault in marglik or a package under it; please report it."


class ShortcutFailed(Exception):
    """The run should be made again on `plainer`, the model without that shortcut."""

    def __init__(self, plainer: Target) -> None:
        self.plainer = plainer


def audit(space: Space, points: Array, values: Array) -> list[Reason]:
    """Return reasons if the space's density is not the model's, or raise `ShortcutFailed`.

    `points` are posterior draws, as (draw, coordinate), and `values` their parameter values.
    """
    target = space.target
    wanted = min(_PLAIN_CALLS, _PLAIN_WORK // target.work) if target.has_shortcuts else 0
    values = thinned(values, max(_DENSITY_POINTS, tally.afford(wanted, share=0.05)))
    with np.errstate(all="ignore"):
        if (reasons := _audit_shortcuts(space, values)) or not space.is_in_probits:
            return reasons
        log_likelihood, values = space.evaluate(points := thinned(points, _DENSITY_POINTS))
        ratios = _prior_over_normal(space, points, values)
        expected = target.log_likelihood(values) + ratios[:, space.linear].sum(axis=1)
    from_prior = np.nansum(ratios[:, ~space.linear], axis=1)
    if reasons := _mismatch(from_prior, 0.0, "A prior's quantiles differ from its density"):
        return reasons
    if _gap(log_likelihood, expected):
        return dropping(target, "linearity")
    ordered = (lines for lines in target.groups if not space.linear[lines].any(axis=0).all())
    log_orders = sum(log(factorial(len(lines))) for lines in ordered)
    normal = -0.5 * (points**2 + np.log(2 * np.pi)).sum(axis=1)
    is_off = _gap(space.log_reference(points), normal + log_orders)
    return dropping(target, "ordering") if is_off else []


def _audit_shortcuts(space: Space, values: Array) -> list[Reason]:
    """Compare ln L by each shortcut with that by plain calls, at each of these posterior rows."""
    target = space.target
    plain = target.plain_log_likelihood(values)

    def differs(found: Array) -> bool:
        if (gap := _largest_gap(found, plain)) in (0.0, np.inf):
            return bool(gap)
        # Where the last digits of the values move ln L as much, no way of working it out is better.
        nudged = values * (1 + 8 * EPSILON)
        return gap > _largest_gap(target.plain_log_likelihood(nudged), plain, 0.0)

    if _largest_gap(batched := target.log_likelihood(values), plain):
        looped = target.without("batches", has_failed=False) or target
        if reasons := audit_noise(looped, values):
            return reasons
        if differs(batched):
            return dropping(target, "batches")
    if not target.curves:
        return []
    is_quick = target.parts or target.quick_curves is not target.curves
    if is_quick and differs(target.quick_log_likelihood(values)):
        return dropping(target, "basis" if target.may_use("basis") else "parts")
    if space.linear.any() and differs(space.log_likelihood_of(values)):
        return dropping(target, "linearity")
    shuffled, rng = values.copy(), np.random.default_rng(0)
    for row, lines in product(shuffled, target.groups):
        row[lines] = row[np.roll(lines, rng.integers(1, len(lines)), axis=0)]
    is_off = target.groups and differs(target.quick_log_likelihood(shuffled))
    return dropping(target, "ordering") if is_off else []


def audit_noise(target: Target, values: Array) -> list[Reason]:
    """Return a reason if ln L at rows of values is random, or not the sum of its terms."""
    values = thinned(values, _DENSITY_POINTS)
    with np.errstate(all="ignore"):
        quick, plain = target.log_likelihood(values), target.plain_log_likelihood(values)
        if not _largest_gap(quick, plain, _TOLERANCE / 30):
            return []
        again = [target.plain_log_likelihood(values) for _ in range(3)]
    if spread := max(_largest_gap(each, plain) for each in again):
        cause = f"The likelihood is random: at one point ln L varies by up to {spread:.2g}."
        return [Reason("random", cause, "Draw its random numbers once, outside the function.")]
    return _mismatch(quick, plain, "The likelihood differs from its terms added up one by one")


def audit_by_pymc(target: Target, values: Array) -> list[Reason]:
    """Return a reason if a declared model's density at rows of values is not PyMC's own."""
    if not (target.curves or target.function):
        return []
    from marglik.pymc_bridge.own_model import log_densities

    values = thinned(values, 2 * _DENSITY_POINTS - 1)
    ours, theirs = target.log_joint(values), log_densities(target, values)
    return _mismatch(ours, theirs, "The density differs from PyMC's own")


def audit_imported(target: Target, values: Array) -> list[Reason]:
    """Raise `ShortcutFailed` if an imported model's density at posterior rows is not PyMC's own."""
    return dropping(target, "interpreter") if target.differs_from_pymc(values) else []


def audit_mixture(mixture: Mixture) -> list[Reason]:
    """Return a reason if a proposal's density is not the same worked out term by term."""
    points = mixture.draw(np.random.default_rng(0), _DENSITY_POINTS)
    size, terms = points.shape[1], []
    parts = mixture.weights, mixture.means, mixture.factors, mixture.degrees_of_freedom
    for weight, mean, factor, nu in zip(*parts, strict=True):
        distances = (np.linalg.solve(factor, (points - mean).T) ** 2).sum(axis=0)
        constant = lgamma((nu + size) / 2) - lgamma(nu / 2) - size / 2 * log(nu * np.pi)
        tail = (nu + size) / 2 * np.log1p(distances / nu)
        terms.append(log(weight) + constant - np.linalg.slogdet(factor)[1] - tail)
    plain = np.logaddexp.reduce(terms, axis=0)
    return _mismatch(plain, mixture.log_density(points), "The proposal's density is miscalculated")


def _prior_over_normal(space: Space, points: Array, values: Array) -> Array:
    """ln of each value's prior density, carried back to its probit, over the standard normal.

    A value depends on its own probit and on earlier ones only, so the Jacobian is triangular. The
    result is 0 for a parameter drawn from its prior, and NaN where rounding hides the derivative.
    """
    step, parameters = 1e-3, space.target.parameters
    moves = np.vstack([space.independent_linear, ~space.linear]) * step
    stencil = points[:, None, None] + np.stack([moves, -moves])
    moved = space.evaluate(stencil.reshape(-1, space.dimension))[1].reshape(stencil.shape)
    change = ((moved[:, 0] - moved[:, 1]) * (moves > 0)).sum(axis=1)
    change[np.abs(change) < 1e4 * EPSILON * np.abs(values)] = np.nan
    change[parameters.remote(values)] = np.nan
    carried = parameters.log_densities(values) + np.log(change / (2 * step))
    return carried + 0.5 * (points**2 + np.log(2 * np.pi))


def _gap(found: Array, expected: Array | float) -> float:
    """The median difference, or 0 if it is within the tolerance and the rounding."""
    with np.errstate(invalid="ignore"):
        known = np.isfinite(gaps := found - expected)
    if not known.any():
        return 0.0
    gap = float(np.median(gaps[known]))
    return gap if abs(gap) > _TOLERANCE + 1e-12 * np.abs(found[known]).max() else 0.0


def _largest_gap(found: Array, expected: Array, tolerance: float = _TOLERANCE) -> float:
    """The largest difference, or 0 if every one is within the tolerance and the rounding."""
    known = np.isfinite(expected)
    if np.isfinite(found[~known]).any():  # a draw where the model allows none
        return np.inf
    gaps = np.nan_to_num(np.abs(found[known] - expected[known]), nan=np.inf, posinf=np.inf)
    return float(gaps[gaps > tolerance + 1e-12 * np.abs(expected[known])].max(initial=0.0))


def _mismatch(found: Array, expected: Array | float, what: str) -> list[Reason]:
    gap = _gap(found, expected)
    return [Reason("fault", f"{what}, by {gap:+.2f} in ln Z.", _REPORT)] if gap else []


def dropping(target: Target, shortcut: Shortcut) -> list[Reason]:
    """Raise `ShortcutFailed`, or return a reason if the model has no way without the shortcut."""
    if plainer := target.without(shortcut):
        raise ShortcutFailed(plainer)
    return [Reason("shortcut", FAILURES[shortcut][0], _REPORT)]
