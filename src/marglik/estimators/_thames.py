"""The truncated harmonic mean estimator."""

from math import inf, lgamma
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular

from marglik.estimators.tools import MOST_SPLITS, TRIED, in_ellipsoid, log_mean, one_mode, rival

# Points at which the share of the ellipsoid that the model allows is counted.
_COUNTED = 200


def estimate(model: Any, rng: Generator, draws: Any, budget: int | None) -> tuple[float, float]:
    """THAMES: reciprocal importance sampling on an ellipsoid (Metodiev et al. 2024).

    Half the draws place an ellipsoid of radius √(d + 1) in unconstrained coordinates, and the other
    half estimate 1/Z within it. Where they show several modes, it is placed on the highest. It
    needs far more draws than dimensions, and a posterior that fills its ellipsoid.

    Examples
    --------
    >>> found = ml.evidence(ml.problems["coin"].model(), ml.estimators.thames, seed=1)
    """
    density, spare = model.flat().unconstrained(), (budget or inf) - _COUNTED - MOST_SPLITS * TRIED
    points = density.from_values(draws[: int(np.clip(spare, 20, len(draws)))])
    logs, half, size = density.log_density(points), len(points) // 2, points.shape[1]
    mean, root = one_mode(density, points[:half], logs[:half], rng)
    squares = (solve_triangular(root, (points[half:] - mean).T, lower=True) ** 2).sum(axis=0)
    if not (is_inside := squares < size + 1).any():
        raise ValueError("no draw of the second half lies in the ellipsoid")
    log_ball = size / 2 * np.log(np.pi * (size + 1)) - lgamma(size / 2 + 1)
    # The paper's correction for a part of the ellipsoid where the density is zero.
    share = np.isfinite(density.log_density(in_ellipsoid(mean, root, _COUNTED, rng))).mean()
    log_volume = log_ball + np.log(np.diag(root)).sum() + np.log(share)
    log_inverse, error = log_mean(np.where(is_inside, -logs[half:] - log_volume, -np.inf))
    return -log_inverse, np.sqrt(error**2 + (1 - share) / share / _COUNTED)


thames = rival(estimate, "thames")
