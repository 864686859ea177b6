"""Batched Gaussians cut off by bounds: factorising them, and approximating or drawing the cuts."""

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from marglik.common.arrays import Array, jittered_cholesky

_SWEEPS = 3
_JITTERS = (0.0, 1e-12, 1e-9, 1e-6)


def bound_sites(bordered: Array, edges: list[tuple[int, float, float]]) -> tuple[Array, Array]:
    """Gaussian factors that stand in for bounds, by expectation propagation (Minka 2001).

    Each edge is a parameter's place, its bound, and 1 for a lower or -1 for an upper one. Returns
    each factor's precision, and its precision times its mean, with a row for each parameter.
    """
    size = bordered.shape[1] - 1
    stiffness, push = np.zeros((2, size, len(bordered)))
    if len(edges) < 2:
        return stiffness, push
    root = np.linalg.inv(cholesky(bordered[:, :size, :size]))
    covariance = root.transpose(0, 2, 1) @ root
    mean = (covariance @ bordered[:, size, :size, None])[:, :, 0].T.copy()
    covariance = covariance.transpose(1, 2, 0).copy()
    for step, (place, bound, side) in enumerate(edges * _SWEEPS):
        if step == len(edges) and not stiffness.any():
            break
        variance = covariance[place, place]
        precision = 1 / variance - stiffness[place]
        centre = (mean[place] / variance - push[place]) / precision
        root_precision = np.sqrt(precision)
        depth = side * (bound - centre) * root_precision
        felt = depth > -5
        if not (felt.any() or stiffness[place].any()):
            continue
        shift = np.sqrt(2 / np.pi) / erfcx(depth / np.sqrt(2))
        narrowed = precision / np.maximum(1 - shift * (shift - depth), 1e-5)
        new_push = narrowed * (centre + side * shift / root_precision) - precision * centre
        felt &= (narrowed > precision) & np.isfinite(new_push)
        stiffer = np.where(felt, narrowed - precision, 0.0) - stiffness[place]
        pushed = np.where(felt, new_push, 0.0) - push[place]
        column = covariance[place] / (1 + stiffer * variance)
        mean += column * (pushed - stiffer * mean[place])
        covariance -= stiffer * column[:, None] * covariance[place]
        stiffness[place] += stiffer
        push[place] += pushed
    return np.maximum(stiffness, 0.0), push * (stiffness > 0)


def truncate(score: Array, log_tails: Array, ends: Array) -> tuple[Array, Array]:
    """The standard normal cut to `ends`: its value at a score, and ln of the mass kept."""
    # Mirror each case into the lower tail, where probabilities keep their precision.
    sign = np.copysign(1.0, -np.minimum(np.maximum(score, ends[0]), ends[1]))
    log_ends = log_ndtr(sign * ends)
    value = sign * ndtri_exp(np.logaddexp(*(log_ends + log_tails)))
    first, second = log_ends
    return value, np.maximum(first, second) + np.log(-np.expm1(-np.abs(first - second)))


def cholesky(matrices: Array) -> Array:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return np.array([jittered_cholesky(matrix, _JITTERS) for matrix in matrices])
