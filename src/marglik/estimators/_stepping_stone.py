"""The stepping-stone estimator."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from marglik.estimators.power_posteriors import POPULATIONS, log_likelihoods
from marglik.estimators.tools import log_mean, rival


def estimate(model: Any, rng: Generator, draws: Any, budget: int | None) -> tuple[float, float]:
    """A product of ratios between neighbouring power posteriors (Xie et al. 2011).

    The powers are the paper's quantiles of Beta(0.3, 1). It has no error from their spacing, but
    its draws must mix at each, which they cannot where a narrow mode takes over suddenly.

    Examples
    --------
    >>> found = ml.evidence(ml.problems["coin"].model(), ml.estimators.stepping_stone, seed=1)
    """
    powers, logs = log_likelihoods(model, rng, draws, budget, exponent=1 / 0.3)
    terms = np.diff(powers)[:, None, None] * logs[:-1]
    ratios, errors = np.transpose([log_mean(each.ravel()) for each in terms])
    # The paper's error is for independent draws, so the populations' scatter is taken if more.
    scatter = logsumexp(terms, axis=2).sum(axis=0).std(ddof=1) / np.sqrt(POPULATIONS)
    return ratios.sum(), max(float(np.linalg.norm(errors)), scatter)


stepping_stone = rival(estimate, "stepping-stone")
