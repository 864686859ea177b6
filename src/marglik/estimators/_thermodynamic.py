"""Thermodynamic integration."""

from typing import Any

import numpy as np
from numpy.random import Generator

from marglik.estimators.power_posteriors import POPULATIONS, log_likelihoods
from marglik.estimators.tools import rival


def estimate(model: Any, rng: Generator, draws: Any, budget: int | None) -> tuple[float, float]:
    """The integral over β of the mean ln L under prior × likelihood^β (Friel and Pettitt 2008).

    The powers are (k/K)^5, and the trapezoid rule is corrected by the variance of ln L (Friel, Hurn
    and Wyse 2014). Its error leaves out that of the rule, which is large on a short ladder.
    It does not apply if the likelihood is zero on part of the prior.

    Examples
    --------
    >>> found = ml.evidence(ml.problems["coin"].model(), ml.estimators.thermodynamic, seed=1)
    """
    powers, logs = log_likelihoods(model, rng, draws, budget, exponent=5)
    if not np.isfinite(logs).all():
        raise ValueError("the likelihood is zero on part of the prior, so its mean ln L is -inf")
    means, variances = logs.mean(axis=2), logs.var(axis=2, ddof=1)
    corrections = np.diff(powers) ** 2 / 12 @ np.diff(variances, axis=0)
    values = np.trapezoid(means, powers, axis=0) - corrections
    # The paper's error is for independent draws, so the populations' scatter is taken if more.
    independent = np.gradient(powers) ** 2 @ variances.mean(axis=1) / logs.shape[2]
    return values.mean(), np.sqrt(max(independent, values.var(ddof=1)) / POPULATIONS)


thermodynamic = rival(estimate, "thermodynamic")
