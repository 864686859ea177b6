"""Batches of Gaussians truncated by bounds: approximating the bounds, and drawing within them.

The Gaussians are those of a curve's linear parameters, in parameter values. A "shift" is a
precision times a mean, and a "site" is a Gaussian factor that replaces a bound (Minka 2001).
"""

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from marglik.common.arrays import Array, jittered_cholesky

# Speed: the sweeps of expectation propagation over the bounds.
_SWEEPS = 3
# Speed: a bound has no site while the mean is more than this many standard deviations inside it.
_REACH = 5.0


def bound_sites(bordered: Array, edges: list[tuple[int, float, float]]) -> Array:
    """The site precisions and site shifts, as (2, parameters, rows), by expectation propagation.

    `bordered` holds each precision matrix with its shift as one more row. Each edge is a
    parameter's index, its bound, and 1 for a lower or -1 for an upper one.
    """
    size = bordered.shape[1] - 1
    sites = np.zeros((2, size, len(bordered)))
    if len(edges) < 2:
        return sites
    root = _inverse(cholesky(bordered[:, :size, :size]).transpose(1, 2, 0))
    # The covariance, with the mean as one more row, so that one update serves both.
    state = np.empty((size + 1, size, len(bordered)))
    state[:size] = np.einsum("kib,kjb->ijb", root, root)
    state[size] = np.einsum("ijb,jb->ib", state[:size], bordered[:, size, :size].T)
    depths = [side * (bound - state[-1, at]) / np.sqrt(state[at, at]) for at, bound, side in edges]
    # Where the amplitudes are well determined, few rows come near any bound.
    near = np.flatnonzero((np.array(depths) > -_REACH).any(axis=0))
    state, found = state.take(near, axis=2), np.zeros((2, size, len(near)))
    for at, bound, side in edges * _SWEEPS if len(near) else []:
        _update_site(state, found[:, at], at, bound, side)
    sites[:, :, near] = np.maximum(found[0], 0.0), found[1] * (found[0] > 0)
    return sites


def _update_site(state: Array, site: Array, at: int, bound: float, side: float) -> None:
    """Match one site to the moments of its truncated cavity, changing `site` and `state`."""
    variance, mean = state[at, at], state[-1, at]
    # The cavity is the marginal without this site.
    precision, shift = 1 / variance - site[0], mean / variance - site[1]
    root = np.sqrt(precision)
    depth = side * (bound * precision - shift) / root
    if not ((depth > -_REACH).any() or site[0].any()):
        return
    inverse_mills = np.sqrt(2 / np.pi) / erfcx(depth * np.sqrt(0.5))
    narrowing = 1 / np.maximum(1 - inverse_mills * (inverse_mills - depth), 1e-5)
    site_shift = narrowing * (shift + side * inverse_mills * root) - shift
    matters = (depth > -_REACH) & (narrowing > 1) & np.isfinite(site_shift)
    change = np.where(matters, [precision * (narrowing - 1), site_shift], 0.0) - site
    moves = change[0] * state[:, at]
    moves[-1] -= change[1]
    state -= moves[:, None] * (state[at] / (1 + change[0] * variance))
    site += change


def _inverse(lower: Array) -> Array:
    """The inverses of lower triangular matrices (n, n, rows), for which LAPACK is slower."""
    found = np.zeros(lower.shape)
    for row in range(len(lower)):
        found[row, row] = 1 / lower[row, row]
        known = np.einsum("kb,kjb->jb", lower[row, :row], found[:row, :row])
        found[row, :row] = -known * found[row, row]
    return found


def truncate(probit: Array, ends: Array) -> tuple[Array, Array]:
    """The quantile Φ(probit) of a standard normal truncated to `ends`, and ln of the mass kept.

    `ends` has shape (2, rows): the lower bounds and the upper ones.
    """
    # Mirror each case into the lower tail, where probabilities keep their precision.
    sign = np.copysign(1.0, -np.minimum(np.maximum(probit, ends[0]), ends[1]))
    log_ends, log_tails = log_ndtr(sign * ends), log_ndtr(np.array([-probit, probit]))
    value = sign * ndtri_exp(np.logaddexp(*(log_ends + log_tails)))
    first, second = log_ends
    return value, np.maximum(first, second) + np.log(-np.expm1(-np.abs(first - second)))


def cholesky(matrices: Array) -> Array:
    """The Cholesky factors of a batch of matrices, with a jitter on any that rounding spoilt."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return np.array(
            [jittered_cholesky(matrix, (0.0, 1e-12, 1e-9, 1e-6)) for matrix in matrices]
        )
