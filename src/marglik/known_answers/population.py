"""An importance sampler for the answers that no grid reaches. It shares nothing with the methods.

It is population Monte Carlo (Cappé et al. 2004) with kernel proposals, on a rising power of the
likelihood. Bounded linear parameters are integrated out as in Genz (1992).
"""

from collections.abc import Callable, Sequence
from math import lgamma

import numpy as np
from scipy import optimize, special

from marglik.common.arrays import LOG_2PI, Array
from marglik.known_answers.integrals import log_mean_exp, log_normal, log_normal_between

# Every number bears on the scatter of the estimate alone: draws in a round, kernels, the neighbours
# that shape each, their widening, the prior's share, and the effective size that a power must keep.
_DRAWS, _KERNELS, _NEIGHBOURS, _WIDER, _PRIOR_SHARE, _KEPT = 4000, 150, 60, 1.5, 0.05, 300
# Rounds at the full power before the estimate, and draws of the linear parameters for each point.
_SETTLING, _LINEAR_DRAWS, _BATCH = 4, 8, 500


class _Kernels:
    """Over normal scores: the prior, and Gaussians at some points, shaped by their neighbours."""

    def __init__(self, points: Array, shares: Array, rng: np.random.Generator) -> None:
        picked, counts = np.unique(rng.choice(len(points), 1000, p=shares), return_counts=True)
        points, size = points[picked], points.shape[1]
        overall = np.atleast_2d(np.cov(points.T, fweights=counts))
        white = points @ np.linalg.inv(np.linalg.cholesky(overall)).T
        chosen = rng.choice(len(points), _KERNELS, p=counts / counts.sum())
        nearest = np.argsort(((white[chosen, None] - white) ** 2).sum(-1))[:, :_NEIGHBOURS]
        offsets = points[nearest] - points[chosen, None]
        local = offsets.transpose(0, 2, 1) @ offsets / nearest.shape[1] + 1e-6 * overall
        self.centres = np.vstack([np.zeros(size), counts @ points / counts.sum(), points[chosen]])
        self.roots = np.linalg.cholesky([np.eye(size), 4 * overall, *(_WIDER * local)])
        self.shares = np.r_[[_PRIOR_SHARE] * 2, [(1 - 2 * _PRIOR_SHARE) / _KERNELS] * _KERNELS]

    def draw(self, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self.shares), _DRAWS, p=self.shares)
        normal = rng.standard_normal((_DRAWS, self.centres.shape[1], 1))
        return self.centres[chosen] + (self.roots[chosen] @ normal)[..., 0]

    def log_density(self, points: Array) -> Array:
        white = (points - self.centres[:, None]) @ np.linalg.inv(self.roots).transpose(0, 2, 1)
        heights = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        return special.logsumexp(log_normal(white).sum(-1) + heights[:, None], axis=0)


def over_the_cube(
    log_likelihood: Callable[[Array], Array],
    dimension: int,
    rising: Sequence[int] = (),
    rounds: int = 15,
    seed: int = 0,
) -> float:
    """ln of the mean likelihood over the unit cube. Columns that can swap are kept `rising`."""
    rng = np.random.default_rng(seed)

    def weighed(points: Array, log_proposal: Array) -> tuple[Array, Array]:
        inside = (np.diff(points[:, list(rising)]) > 0).all(axis=1) & (abs(points) < 8).all(axis=1)
        cube, heights = special.ndtr(points[inside]), np.full(len(points), -np.inf)
        batches = np.array_split(cube, 1 + len(cube) // _BATCH)
        heights[inside] = np.concatenate([log_likelihood(each) for each in batches])
        return log_normal(points).sum(axis=1) + lgamma(len(rising) + 1) - log_proposal, heights

    points = rng.standard_normal((_DRAWS, dimension))
    points[:, list(rising)] = np.sort(points[:, list(rising)])
    ratios, heights = weighed(points, log_normal(points).sum(axis=1))
    power, found = 1e-12, list[Array]()
    while len(found) < _SETTLING + rounds:
        power = _next_power(ratios, heights, power)
        if len(found) <= _SETTLING:
            kernels = _Kernels(points, special.softmax(ratios + power * heights), rng)
        points = kernels.draw(rng)
        ratios, heights = weighed(points, kernels.log_density(points))
        found += [ratios + heights] if power == 1 else []
    return log_mean_exp(found[_SETTLING:])


def _next_power(ratios: Array, heights: Array, power: float) -> float:
    """The highest that keeps enough of the draws; a little higher than before in any case."""

    def surplus(log_power: float) -> float:
        shares = special.softmax(ratios + np.exp(log_power) * heights)
        return 1 / (shares @ shares) - _KEPT

    least = min(1.05 * power, 1.0)
    if surplus(0.0) >= 0:
        return 1.0
    if surplus(np.log(least)) <= 0:
        return least
    return float(np.exp(optimize.brentq(surplus, np.log(least), 0.0)))


def over_amplitudes(designs: Array, y: Array, lower: Array, upper: Array) -> Array:
    """ln of an unbiased estimate of exp(-χ²/2) averaged over uniform coefficients.

    `designs` is (draw, coefficient, point), and like `y` in units of the errors.
    """
    rng, count = np.random.default_rng(int(abs(designs[0]).sum() * 1e6)), len(lower)
    # A weak Gaussian about the middle keeps the matrix regular, and is divided out below.
    middle, width = (lower + upper) / 2, upper - lower
    residuals = y - middle @ designs
    pull = (designs @ residuals[..., None])[..., 0]
    covariance = np.linalg.inv(designs @ designs.transpose(0, 2, 1) + np.diag(1 / width**2))
    mean, root = (covariance @ pull[..., None])[..., 0], np.linalg.cholesky(covariance)
    white = np.zeros((_LINEAR_DRAWS, len(designs), count))
    log_weights = np.zeros(white.shape[:2])
    for at in range(count):
        centre, scale = mean[:, at] + (white * root[:, at]).sum(-1), root[:, at, at]
        low, high = (-width[at] / 2 - centre) / scale, (width[at] / 2 - centre) / scale
        mass, sign = log_normal_between(low, high), np.where(low > 0, -1, 1)
        below = special.log_ndtr(np.minimum(sign * low, sign * high))
        share = np.logaddexp(below, mass + np.log(rng.random(mass.shape)))
        white[..., at] = sign * special.ndtri_exp(share)
        log_weights += mass + 0.5 * ((centre + scale * white[..., at]) / width[at]) ** 2
    peak = 0.5 * ((pull * mean).sum(-1) - (residuals**2).sum(-1) + count * LOG_2PI)
    volume = np.linalg.slogdet(root)[1] - np.log(width).sum()
    return peak + volume + special.logsumexp(log_weights, axis=0) - np.log(_LINEAR_DRAWS)
