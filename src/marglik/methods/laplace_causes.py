"""Why Laplace's approximation misses: the prior's bounds, other modes, and the posterior's shape.

Each cause is the step from one integral to the next, so they add up to the miss. They lead from
Laplace's Gaussian, to the same expansion within the bounds, to the true mass about that mode, and
then to all of Z. Everything is in working coordinates.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.random import Generator
from scipy.sparse.csgraph import connected_components

from marglik.common.arrays import Array, even_probits, jittered_cholesky, log_sum_exp
from marglik.fitting.hessian import LaplaceGaussian
from marglik.fitting.modes import Mode, ordering_around, true_modes
from marglik.fitting.search.result import Search
from marglik.sampling.estimate import affordable
from marglik.sampling.proposals.from_modes import fit_space, from_modes
from marglik.sampling.weights import weighted_draws
from marglik.spaces.choice import space_for
from marglik.spaces.truncated_gaussian import truncate

# Correctness: points for the mass of a Gaussian within bounds, and importance draws for the shares
# of the modes. Each then has an error of about 0.01. A costly likelihood gets a tenth of the draws.
_POINTS, _DRAWS = 8000, 40_000
# Speed: posterior draws from which to descend, for a mode that only a sampler found, and to
# trace a ridge.
_DESCENTS = 60
# Correctness: in ln density, the dip that parts two points of a ridge, and the points between them
# at which it is sought. A straight way along a curved ridge dips too, so this is generous.
_DIP, _ALONG = 5.0, 9


def laplace_causes(
    found: Search, gaussian: LaplaceGaussian, log_z: float, draws: Array
) -> dict[str, float]:
    """Return each cause's share of Laplace's value less the true `log_z`.

    `gaussian` is the approximation's own, and `draws` are rows of posterior values, if any.
    """
    rng, mode = np.random.default_rng(0), found.modes[0]
    with np.errstate(all="ignore"):
        causes = _of_bounds(found, gaussian)
        causes["other modes"] = _log_share_of_highest(found, draws, rng)
    miss = gaussian.log_volume - mode.cost + found.log_copies - log_z
    return causes | {"shape": miss - sum(causes.values())}


def _of_bounds(found: Search, gaussian: LaplaceGaussian) -> dict[str, float]:
    """What the Gaussian has past the bounds, and where lines are in another order than the mode's.

    On a bound the density is still rising, so the expansion there has a linear term.
    """
    objective, mode = found.objective, found.modes[0]
    if not objective.dimension:
        return {"bounds": 0.0}
    lower, upper = (
        objective.coordinates.lower - mode.point,
        objective.coordinates.upper - mode.point,
    )
    errors = np.sqrt(np.diag(gaussian.covariance))
    is_held = np.minimum(-lower, upper) < 1e-6 * errors
    gradient = is_held * objective.derivatives(mode.point[None], mode.steps[None])[0][0]
    # Where there is neither curvature nor slope, the Gaussian has the prior's width already.
    flat = [at for at in gaussian.undetermined if abs(gradient[at]) * errors[at] < 1]
    lower[flat], upper[flat] = -np.inf, np.inf
    shift = -gaussian.covariance @ gradient
    offsets, logs = _within(shift, gaussian.covariance, lower, upper)
    inside = log_sum_exp(logs) - np.log(len(logs))
    causes = {"bounds": float(gradient @ shift / 2 - inside)}
    if found.target.groups:
        is_ordered = ordering_around(objective, mode).holds(mode.point + offsets)
        kept = log_sum_exp(np.where(is_ordered, logs, -np.inf)) - log_sum_exp(logs)
        causes["overlapping lines"] = -float(kept) if np.isfinite(kept) else 0.0
    return causes


def _within(mean: Array, covariance: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Points of a Gaussian within bounds, with log weights that average to its mass (Genz 1992)."""
    depths = np.minimum(mean - lower, upper - mean) / np.sqrt(np.diag(covariance))
    order = np.argsort(depths)  # the tightest bounds first, which evens the weights
    root = jittered_cholesky(covariance[np.ix_(order, order)], (0, 1e-12, 1e-8, 1e-4))
    white, logs = even_probits(_POINTS, len(mean)).copy(), np.zeros(_POINTS)
    for place, column in enumerate(order[: np.isfinite(depths).sum()]):
        centres = mean[column] + white[:, :place] @ root[place, :place]
        ends = (np.array([[lower[column]], [upper[column]]]) - centres) / root[place, place]
        white[:, place], log_mass = truncate(white[:, place], ends)
        logs += log_mass
    return mean + (white @ root.T)[:, np.argsort(order)], logs


def _log_share_of_highest(found: Search, draws: Array, rng: Generator) -> float:
    """ln of the share of Z about the highest mode, by importance sampling.

    A draw is shared among the modes in proportion to their Gaussians there.
    """
    objective = found.objective
    starts = objective.coordinates.from_values(rng.permutation(draws)[:_DESCENTS])
    modes = true_modes(objective, found.modes, starts) if objective.dimension else []
    if len(modes) < 2 or (is_own := _on_its_ridge(found, modes)).all():
        return 0.0
    # Stalled descents are no modes, but they do show the proposal where the mass is.
    every = replace(found, modes=[*modes, *found.modes[1:]])
    fit_space(space := space_for(found.target), every)
    count = affordable(space, _DRAWS // (10 if found.target.is_one_by_one else 1))
    points, log_weights = weighted_draws(space, from_modes(space, every), rng, max(count, 2))
    points, log_weights = points[np.isfinite(log_weights)], log_weights[np.isfinite(log_weights)]
    places = objective.coordinates.from_values(space.values(points))
    places = ordering_around(objective, modes[0]).arranged(places)
    heights = np.array([_log_gaussian(mode, places) for mode in modes])
    shares = log_sum_exp(heights[is_own], 0) - log_sum_exp(heights, 0)
    shares = np.nan_to_num(shares, nan=-np.inf, neginf=-np.inf)
    return float(log_sum_exp(log_weights + shares) - log_sum_exp(log_weights))


def _on_its_ridge(found: Search, modes: list[Mode]) -> Array:
    """Which of the optima are the search's highest mode, or are joined to it by a ridge.

    Along a ridge every descent stops somewhere else, and no dip parts one from its neighbours.
    """
    objective, points = found.objective, np.array([each.point for each in modes])
    own = np.argmin(
        [np.abs((each.point - found.modes[0].point) / each.errors).sum() for each in modes]
    )
    ridge = np.flatnonzero([len(each.gaussian.undetermined) for each in modes])
    joined = np.eye(len(modes), dtype=bool)
    for first, second in combinations(ridge, 2):
        costs = objective.cost(np.linspace(points[first], points[second], _ALONG))
        joined[first, second] = costs.max() < max(costs[0], costs[-1]) + _DIP
    labels = connected_components(joined, directed=False)[1]
    return labels == labels[own]


def _log_gaussian(mode: Mode, points: Array) -> Array:
    root = jittered_cholesky(mode.gaussian.covariance, (0, 1e-12, 1e-8, 1e-4))
    return -mode.cost - (np.linalg.solve(root, (points - mode.point).T) ** 2).sum(axis=0) / 2
