"""Simulated hierarchical models, whose evidence is a Gaussian integral and one quadrature."""

from functools import partial

import numpy as np
from scipy import stats

import marglik as ml
from validation.problems.exact import log_trapezoid
from validation.problems.problem import Problem


def observations(groups, sigma):
    rng = np.random.default_rng(5)
    return 1 + rng.standard_normal(groups) + sigma * rng.standard_normal(groups)


def pymc_model(groups, sigma, centred=True):
    import pymc as pm

    with pm.Model() as model:
        mean, spread = pm.Normal("mean", 0, 3), pm.HalfNormal("spread", 2)
        if centred:
            effects = pm.Normal("effects", mean, spread, shape=groups)
        else:
            effects = mean + spread * pm.Normal("offsets", shape=groups)
        pm.Normal("y", effects, sigma, observed=observations(groups, sigma))
    return model


def answer(groups, sigma, scale=2):
    spreads, y = np.linspace(0, 12, 1201), observations(groups, sigma)
    inner = [
        stats.multivariate_normal(cov=9 + (spread**2 + sigma**2) * np.eye(groups)).logpdf(y)
        for spread in spreads
    ]
    return log_trapezoid(np.array(inner) + stats.halfnorm(scale=scale).logpdf(spreads), spreads)


def _problem(name, groups, sigma, centred=True):
    return Problem(
        name,
        lambda: ml.from_pymc(pymc_model(groups, sigma, centred)),
        partial(answer, groups, sigma),
    )


PROBLEMS = [
    _problem("hierarchical, 32 parameters", 30, 0.5),
    _problem("hierarchical, not centred", 8, 2.0, centred=False),
    _problem("hierarchical, funnel", 8, 2.0),
]
