"""Starting chains in every heavy mode, and checking that their draws leave none out."""

import numpy as np

from marglik.common.arrays import Array, jittered_cholesky, thinned
from marglik.fitting.modes import Mode
from marglik.fitting.search.scan import Search
from marglik.sampling.proposals.from_modes import gaussians_in
from marglik.sampling.weights import relative
from marglik.spaces.space import Space

# Correctness: a mode with this share of the mass gets a chain, so that R-hat compares the modes.
_HEAVY = 0.02
#: Correctness: modes that the draws miss may hold this share of Z, which then joins the error.
MOST_UNVISITED = 0.02
# Correctness: starts are this much wider than their mode, as R-hat needs.
_DISPERSION = 2.0
# Speed: draws from the prior; climbs, half from the best of them; and gradients for each climb.
_PRIOR_DRAWS, _CLIMBS, _GRADIENTS = 200, 4, 60
_JITTERS = (1e-12, 1e-8, 1e-4)


def _by_mass(found: Search) -> tuple[list[Mode], Array]:
    modes = sorted(found.modes, key=lambda mode: -mode.log_mass)
    masses = relative(np.array([mode.log_mass for mode in modes]))
    return modes, masses / masses.sum()


def share_of_heaviest(found: Search, count: int) -> float:
    return float(_by_mass(found)[1][:count].sum())


def dispersed_starts(
    space: Space, found: Search, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Starts about the heavy modes in turn, and the covariance of the heaviest."""
    modes, shares = _by_mass(found)
    means, covariances = gaussians_in(space, found, modes[: max(1, (shares > _HEAVY).sum())])
    factors, turns = jittered_cholesky(covariances, _JITTERS), np.arange(count) % len(means)
    offsets = (factors[turns] @ rng.standard_normal((count, space.dimension, 1)))[..., 0]
    offsets *= _DISPERSION
    # A start far down a cliff, or over it, would spend its tuning on the climb back.
    lowest = space.log_density(means)[turns] - _DISPERSION**2 * (space.dimension + 10)
    for _ in range(20):
        starts = space.ordering.arranged(means[turns] + offsets)
        too_low = ~(space.log_density(starts) > lowest)
        if not too_low.any():
            break
        offsets[too_low] /= 2
    return starts, factors[0] @ factors[0].T


def unvisited_share(space: Space, found: Search, points: Array) -> float:
    """The share of the known modes' mass in those that no draw is within."""
    modes, shares = _by_mass(found)
    # The squared distance within which all but a few in a thousand of a Gaussian's draws lie.
    within = space.dimension + 4 * np.sqrt(2 * space.dimension) + 3
    visited = []
    for mean, covariance in zip(*gaussians_in(space, found, modes), strict=True):
        white = np.linalg.solve(jittered_cholesky(covariance, _JITTERS), (points - mean).T)
        visited.append((white**2).sum(axis=0).min() < within)
    return float(shares[~np.array(visited)].sum())


def higher_place(space: Space, points: Array, rng: np.random.Generator) -> bool:
    """Whether a climb from the prior ends above most of the draws, and away from all of them."""
    from scipy.optimize import minimize

    sample = thinned(points, 100)
    typical, tried = np.median(space.log_density(sample)), space.draw(rng, _PRIOR_DRAWS)
    ranked = np.argsort(-space.log_density(tried))
    factor = jittered_cholesky(np.atleast_2d(np.cov(points.T)), _JITTERS)
    white = np.linalg.solve(factor, points.T).T

    def distances(point: Array) -> Array:
        return np.linalg.norm(white - np.linalg.solve(factor, point), axis=1)

    def cost(point: Array) -> tuple[float, Array]:
        value, gradient = space.gradient(point, np.full(len(point), 1e-6))
        return min(typical - value, 1e100), -gradient

    # A chain repeats its points, so a draw's neighbours are counted past the first few.
    reach = 1 + max(np.sort(distances(each))[min(5, len(points) - 1)] for each in sample)
    for start in tried[np.append(ranked[: _CLIMBS // 2], np.arange(_CLIMBS // 2))]:
        end = minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxfun": _GRADIENTS})
        if end.fun < 0 and distances(space.ordering.arranged(end.x[None])[0]).min() > reach:
            return True
    return False
