"""Chib and Jeliazkov's estimator."""

from math import inf
from typing import Any

import numpy as np
from numpy.random import Generator

from marglik.estimators.tools import MOST_SPLITS, TRIED, log_mean, one_mode, rival

# Of the tailored proposal. The paper uses a Student-t too.
_DEGREES_OF_FREEDOM = 15


def estimate(model: Any, rng: Generator, draws: Any, budget: int | None) -> tuple[float, float]:
    """Z = likelihood × prior / posterior at one high point (Chib and Jeliazkov 2001).

    The posterior's density there comes from the balance of a Metropolis-Hastings step in one block,
    with a Student-t proposal tailored to the highest mode, in unconstrained coordinates. Half the
    draws fit that proposal. A mode that the draws lack is missed, with no sign of it.

    Examples
    --------
    >>> found = ml.evidence(ml.problems["coin"].model(), ml.estimators.chib_jeliazkov, seed=1)
    """
    from scipy.stats import multivariate_t

    density, spare = model.flat().unconstrained(), (budget or inf) - MOST_SPLITS * TRIED - 1
    points = density.from_values(draws[: int(np.clip(spare / 1.5, 20, len(draws)))])
    logs, half = density.log_density(points), len(points) // 2
    mean, root = one_mode(density, points[:half], logs[:half], rng)
    # The proposal is a standard one in these coordinates, which spares it any scaling.
    proposal = multivariate_t(np.zeros(len(mean)), df=_DEGREES_OF_FREEDOM)
    white = np.linalg.solve(root, (points - mean).T).T
    offers = proposal.rvs(half, rng).reshape(half, -1)
    ratios = logs - proposal.logpdf(white)
    offered = density.log_density(mean + offers @ root.T) - proposal.logpdf(offers)
    high = np.argmax(logs[:half])
    into, into_error = log_mean(np.minimum(ratios[high] - ratios[half:], 0))
    out_of, out_error = log_mean(np.minimum(offered - ratios[high], 0))
    log_z = ratios[high] + np.log(np.diag(root)).sum() - into + out_of
    return log_z, np.hypot(into_error, out_error)


chib_jeliazkov = rival(estimate, "chib-jeliazkov")
