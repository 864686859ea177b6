"""The harmonic mean estimator."""

from typing import Any

from numpy.random import Generator

from marglik.estimators.tools import log_mean, rival


def estimate(model: Any, rng: Generator, draws: Any, budget: int | None) -> tuple[float, float]:
    """The harmonic mean of the likelihood at posterior draws (Newton and Raftery 1994).

    It works where the data say less than the prior. Otherwise its variance is infinite, and it is
    too high by far more than its error.

    Examples
    --------
    >>> found = ml.evidence(ml.problems["coin"].model(), ml.estimators.harmonic_mean, seed=1)
    """
    log_inverse, error = log_mean(-model.flat().data_log_likelihood(draws[:budget]))
    return -log_inverse, error


harmonic_mean = rival(estimate, "harmonic-mean")
