"""Decays under correlated noise and overdispersed counts, with a free parameter of the noise."""

import numpy as np
from scipy import stats

from marglik.curves import exponential
from marglik.known_answers.entry import QUADRATURE, Case, Entry
from marglik.known_answers.integrals import log_mean_exp, midpoints
from marglik.model.curve.noise import Autoregressive, NegativeBinomial
from marglik.model.data import Data
from marglik.model.priors.distributions import LogUniform, Normal, Uniform

_X = np.linspace(0, 10, 60)


def correlated_noise(sigma: float = 0.05) -> Case:
    """The answer is by dense covariances, with the amplitude integrated in closed form."""
    lags = np.abs(np.subtract.outer(*[np.arange(len(_X))] * 2))
    white = np.random.default_rng(41).normal(0, sigma, len(_X))
    y = np.exp(-0.5 * _X) + np.linalg.cholesky(0.6**lags) @ white
    curve = exponential(Normal(0, 1), Uniform(0, 2))

    def answer() -> float:
        shapes, logs = np.exp(-np.outer(_X, midpoints(0, 2, 400))), []
        for rho in midpoints(-1, 1, 200):
            root = np.linalg.cholesky(sigma**2 * rho**lags)
            data, design = np.linalg.solve(root, y), np.linalg.solve(root, shapes)
            precision = 1 + (design**2).sum(axis=0)
            alone = stats.norm.logpdf(data).sum() - np.log(np.diag(root)).sum()
            logs.append(alone + ((data @ design) ** 2 / precision - np.log(precision)) / 2)
        return log_mean_exp(logs)

    return curve.given(Data(_X, y, sigma), Autoregressive(Uniform(-1, 1))), answer


def overdispersed_counts() -> Case:
    """The answer is by SciPy's negative binomial, on a grid over all three parameters."""
    rng = np.random.default_rng(42)
    # Poisson counts about gamma factors, from the kinds of draw that `catalogue.streams` watches.
    y = rng.poisson(80 * np.exp(-0.4 * _X) * stats.gamma(5, scale=1 / 5).ppf(rng.random(len(_X))))
    curve = exponential(Uniform(20, 200), Uniform(0.1, 0.8))

    def answer() -> float:
        shapes = np.exp(-np.outer(midpoints(0.1, 0.8, 70), _X))
        means = midpoints(20, 200, 50)[:, None, None] * shapes
        alphas = np.exp(midpoints(np.log(0.5), np.log(500), 40))
        return log_mean_exp([stats.nbinom.logpmf(y, a, a / (a + means)).sum(-1) for a in alphas])

    return curve.given(Data(_X, y), NegativeBinomial(LogUniform(0.5, 500))), answer


ENTRIES = [
    Entry.of_case("decay, correlated noise", correlated_noise, 0.002, "smooth", QUADRATURE),
    Entry.of_case("decay, overdispersed", overdispersed_counts, 0.002, "smooth", QUADRATURE),
]
