"""Errors for curves that come without them: from repeated runs, or from one curve's scatter."""

import numpy as np

from marglik.common.arrays import Array

# Neighbouring points over which a variance or a correlation is pooled (a Gaussian's width).
_POOLED = 5.0


def standard_errors(runs: Array) -> Array:
    return runs.std(axis=0, ddof=1) / np.sqrt(len(runs))


def scatter_errors(x: Array, y: Array) -> Array:
    """From how far each point is off the cubic through its four neighbours, pooled locally."""
    order = np.argsort(x, kind="stable")
    roughness = np.pad(np.convolve(y[order], [1, -4, 6, -4, 1], "valid") ** 2 / 70, 2, "edge")
    pooled = _pooled(roughness, _POOLED)
    floor = 1e-6 * np.ptp(y) or 1.0  # rounded data can be locally smooth
    return np.sqrt(pooled + floor**2)[np.argsort(order)]


def shrinkage_covariance(x: Array, runs: Array) -> tuple[Array, float]:
    """The covariance of the runs' mean, and the weight given to its smooth target.

    Fewer runs than points give a singular sample covariance. Shrinking it towards its diagonal
    would throw away the correlation that matters, so the target keeps it: variances pooled over
    neighbours, and a correlation that decays with distance. The weight is the one that best
    predicts each run from the others.
    """
    order = np.argsort(x, kind="stable")
    deviations = (runs - runs.mean(axis=0))[:, order]
    count, variance = len(runs), deviations.var(axis=0, ddof=1)
    # Pool about the trend, so that noise falling steeply with lag is not smeared along it.
    trend = np.exp(_pooled(np.log(variance), _POOLED / 2))
    spread = np.sqrt(trend * _pooled(variance / trend, _POOLED / 2))
    scaled = deviations / spread
    target = _smooth_correlation(scaled)
    weight = _target_weight(scaled, target)
    blend = weight * target + (1 - weight) * scaled.T @ scaled / (count - 1)
    back = np.argsort(order)
    return (blend * np.outer(spread, spread) / count)[np.ix_(back, back)], weight


def _pooled(values: Array, width: float) -> Array:
    reach = int(4 * width)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    total, weight = (np.convolve(v, kernel)[reach:-reach] for v in (values, np.ones(len(values))))
    return total / weight


def _smooth_correlation(scaled: Array) -> Array:
    """White noise plus a part that decays exponentially, in shares that drift along the curve."""
    from scipy.linalg import cho_factor, cho_solve

    products = np.pad((scaled[:, 1:] * scaled[:, :-1]).mean(axis=0), (0, 1), "edge")
    squares = np.pad((scaled[:, 1:] ** 2 + scaled[:, :-1] ** 2).mean(axis=0) / 2, (0, 1), "edge")
    neighbours = _pooled(products, 2 * _POOLED) / _pooled(squares, 2 * _POOLED)
    distance = np.abs(np.subtract.outer(*[np.arange(len(neighbours))] * 2))

    def candidate(decay: float) -> Array:
        share = np.sqrt(np.clip(neighbours / decay, 0.0, 0.999))
        return np.where(distance == 0, 1.0, np.outer(share, share) * decay**distance)

    def cost(correlation: Array) -> float:
        factor = cho_factor(correlation)
        misfit = np.sum(scaled.T * cho_solve(factor, scaled.T))
        return float(misfit + 2 * (len(scaled) - 1) * np.log(np.diag(factor[0])).sum())

    return min(map(candidate, np.exp(-1 / np.geomspace(0.7, 100, 14))), key=cost)


def _target_weight(scaled: Array, target: Array) -> float:
    count, size = scaled.shape
    white = np.linalg.solve(np.linalg.cholesky(target), scaled.T).T
    weights = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 1.0])
    cost = np.zeros(len(weights))
    for left_out in range(min(count, 30)):
        others = np.delete(white, left_out, axis=0)
        mean = others.mean(axis=0)
        _, singular, axes = np.linalg.svd(others - mean, full_matrices=False)
        miss = (white[left_out] - mean) * np.sqrt((count - 1) / count)
        along = (axes @ miss) ** 2
        variances = weights[:, None] + np.outer(1 - weights, singular**2 / (count - 2))
        cost += (along / variances + np.log(variances)).sum(axis=1)
        cost += (miss @ miss - along.sum()) / weights + (size - len(along)) * np.log(weights)
    return float(weights[cost.argmin()])
