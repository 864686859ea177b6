"""The evidence lower bound of variational inference."""

from typing import Any

import numpy as np
from numpy.random import Generator

from marglik.estimators.tools import MOST_SPLITS, TRIED, one_mode, rival

# The calls used if the budget allows, the posterior draws to start from, and those of the bound.
_CALLS, _GUIDES, _DRAWS = 400_000, 2000, 4000
# The most steps, the gradients in each beyond two for each coordinate, and the first step's length.
_STEPS, _GRADIENTS, _LENGTH = 20, 60, 0.5


def estimate(model: Any, rng: Generator, draws: Any, budget: int | None) -> float:
    """The ELBO of a Gaussian with a full covariance, as in ADVI (Kucukelbir et al. 2017).

    The Gaussian is in unconstrained coordinates. It starts at the draws about the highest mode, and
    takes natural-gradient steps (Khan and Rue 2023). The bound is exact for a Gaussian posterior,
    and otherwise too low: by ln N! for N swappable lines, as it covers one mode.

    Examples
    --------
    >>> found = ml.evidence(ml.problems["coin"].model(), ml.estimators.elbo, seed=1)
    """
    density, calls = model.flat().unconstrained(), min(budget or _CALLS, _CALLS)
    points, size = density.from_values(draws[: min(_GUIDES, calls // 4)]), draws.shape[1]
    mean, root = one_mode(density, points, density.log_density(points), rng)
    pairs, count = size + _GRADIENTS // 2, min(_DRAWS, calls // 4)
    # By differences, a gradient may take four calls for each coordinate.
    affordable = (calls // 2 - MOST_SPLITS * TRIED) // (2 * pairs * (4 * size + 1))
    for step in range(min(_STEPS, affordable)):
        normal = np.kron([[1], [-1]], rng.standard_normal((pairs, size)))
        gradients = density.gradient(mean + normal @ root.T) @ root
        if not np.isfinite(gradients).all():
            raise ValueError("the density is zero at some of the Gaussian's draws")
        # Regressing the gradients on the draws gives the mean Hessian, by Stein's lemma.
        curvature, length = -np.linalg.lstsq(normal, gradients)[0], _LENGTH / (1 + step / 4)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        precisions = np.clip(1 + length * (values - 1), 0.5, 4)
        move = vectors @ np.clip(length * (gradients.mean(axis=0) @ vectors) / precisions, -1, 1)
        mean, root = mean + root @ move, root @ vectors / np.sqrt(precisions)
    normal = rng.standard_normal((count, size))
    log_gaussian = -((normal**2).sum(axis=1) + size * np.log(2 * np.pi)) / 2
    logs = density.log_density(mean + normal @ root.T)
    return (logs - log_gaussian).mean() + np.linalg.slogdet(root)[1]


elbo = rival(estimate, "elbo", kind="approximate")
