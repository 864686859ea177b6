"""Batched Gaussians cut off by bounds: factorising them, and approximating or drawing the cuts."""

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from marglik.common.arrays import Array, jittered_cholesky

# Speed: sweeps over the bounds, and in standard deviations how far off one is still felt.
_SWEEPS, _FELT = 3, -5.0
_ROOT_HALF, _ROOT_2_OVER_PI = np.sqrt(0.5), np.sqrt(2 / np.pi)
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
    root = _inverse(cholesky(bordered[:, :size, :size]).transpose(1, 2, 0))
    # The covariance, with the mean as one more row, so that one update serves both.
    state = np.empty((size + 1, size, len(bordered)))
    state[:size] = np.einsum("kib,kjb->ijb", root, root)
    state[size] = np.einsum("ijb,jb->ib", state[:size], bordered[:, size, :size].T)
    places, bounds, sides = np.array(edges).T
    places = places.astype(int)
    depths = (
        sides[:, None] * (bounds[:, None] - state[size, places]) / np.sqrt(state[places, places])
    )
    # Where the amplitudes are well determined, few rows come near any bound.
    near = np.flatnonzero((depths > _FELT).any(axis=0))
    state, own = state.take(near, axis=2), np.zeros((2, size, len(near)))
    for _ in range(_SWEEPS if len(near) else 0):
        for at, bound, side in edges:
            _refit(state, own[0, at], own[1, at], at, bound, side)
    stiffness[:, near], push[:, near] = np.maximum(own[0], 0.0), own[1] * (own[0] > 0)
    return stiffness, push


def _refit(state: Array, stiffness: Array, push: Array, at: int, bound: float, side: float) -> None:
    """Renew one factor in place, given the others."""
    variance, mean = state[at, at], state[-1, at]
    precision = 1 / variance - stiffness
    pull, root = mean / variance - push, np.sqrt(precision)
    depth = (bound * precision - pull) / root if side > 0 else (pull - bound * precision) / root
    if not ((depth > _FELT).any() or stiffness.any()):
        return
    shift = _ROOT_2_OVER_PI / erfcx(depth * _ROOT_HALF)
    narrowing = 1 / np.maximum(1 - shift * (shift - depth), 1e-5)
    new_push = narrowing * (pull + side * shift * root) - pull
    felt = (depth > _FELT) & (narrowing > 1) & np.isfinite(new_push)
    stiffer = np.where(felt, precision * (narrowing - 1), 0.0) - stiffness
    pushed = np.where(felt, new_push, 0.0) - push
    column = state[at] / (1 + stiffer * variance)
    moves = stiffer * state[:, at]
    moves[-1] -= pushed
    state -= moves[:, None] * column
    stiffness += stiffer
    push += pushed


def _inverse(lower: Array) -> Array:
    """Of triangular matrices with the batch last. At these sizes LAPACK's call costs more."""
    found = np.zeros(lower.shape)
    for row in range(len(lower)):
        found[row, row] = 1 / lower[row, row]
        known = np.einsum("kb,kjb->jb", lower[row, :row], found[:row, :row])
        found[row, :row] = -known * found[row, row]
    return found


def truncate(probit: Array, ends: Array) -> tuple[Array, Array]:
    """The standard normal cut to `ends`: its value at a score, and ln of the mass kept."""
    # Mirror each case into the lower tail, where probabilities keep their precision.
    sign = np.copysign(1.0, -np.minimum(np.maximum(probit, ends[0]), ends[1]))
    log_ends, log_tails = log_ndtr(sign * ends), log_ndtr(np.array([-probit, probit]))
    value = sign * ndtri_exp(np.logaddexp(*(log_ends + log_tails)))
    first, second = log_ends
    return value, np.maximum(first, second) + np.log(-np.expm1(-np.abs(first - second)))


def cholesky(matrices: Array) -> Array:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return np.array([jittered_cholesky(matrix, _JITTERS) for matrix in matrices])
