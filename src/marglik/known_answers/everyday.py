"""Everyday PyMC models of the kinds that the census in validation/ shows to be instructive."""

import numpy as np
from scipy import special, stats

from marglik.common.arrays import Array
from marglik.known_answers.entry import ONE_MODE, QUADRATURE, Case, Entry
from marglik.known_answers.integrals import (
    about_the_mode,
    log_exponential,
    log_half_normal,
    log_mean_exp,
    log_normal,
    midpoints,
)

#: A standard normal effect is averaged over these values, with these logarithms of weights.
_EFFECTS = np.linspace(-7, 7, 141)
_LOG_WEIGHTS = special.log_softmax(-(_EFFECTS**2) / 2)


def correlated_slopes() -> Case:
    """Most versions of PyMC have the wrong constant in its LKJ prior."""
    import pymc as pm

    rng, design = np.random.default_rng(31), np.column_stack([np.ones(6), np.linspace(-1, 1, 6)])
    effects = rng.normal(size=(20, 2)) @ np.array([[1.0, 0.4], [0, 0.6]])
    y = effects @ design.T + rng.normal(0, 0.5, (20, 6))
    with pm.Model() as model:
        root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        own = pm.Normal("z", shape=(20, 2)) @ root.T
        pm.Normal("y", own @ design.T, pm.HalfNormal("sigma", 1), observed=y)

    def log_density(point: Array) -> float:
        scales, correlation = np.exp(point[:2]), np.tanh(point[2])
        between = np.outer(scales, scales) * np.array([[1, correlation], [correlation, 1]])
        covariance = design @ between @ design.T + np.exp(2 * point[3]) * np.eye(6)
        prior = np.log(0.75 * (1 - correlation**2) ** 2)  # with the Jacobian of tanh
        prior += log_exponential(point[:2]) + log_half_normal(point[3], 1)
        return prior + stats.multivariate_normal(cov=covariance).logpdf(y).sum()

    return model, lambda: about_the_mode(log_density, [0, 0, 0, -0.5])


def intrinsic_field() -> Case:
    """PyMC's ICAR leaves out a constant that depends on its scale."""
    import pymc as pm

    rng, places = np.random.default_rng(32), np.argwhere(np.ones((5, 5)))
    near = (np.abs(places[:, None] - places).sum(axis=2) == 1).astype(int)
    y = np.sin(places @ [0.7, 0.4]) + rng.normal(0, 0.3, 25)
    with pm.Model() as model:
        field = pm.ICAR("field", W=near, sigma=pm.HalfNormal("scale", 1))
        pm.Normal("y", pm.Normal("level") + field, 0.3, observed=y)

    def answer() -> float:
        shape, scales = np.linalg.pinv(np.diag(near.sum(0)) - near, 1e-10), midpoints(0, 4, 400)
        rest = 1 + 0.001**2 + 0.09 * np.eye(25)  # the level, the field's mean and the noise
        logs = [stats.multivariate_normal(cov=each**2 * shape + rest).logpdf(y) for each in scales]
        return log_mean_exp(logs + stats.halfnorm.logpdf(scales)) + np.log(4)

    return model, answer


def binary_pairs() -> Case:
    """With two binary outcomes in each group, no effect is near Gaussian."""
    import pymc as pm

    rng = np.random.default_rng(33)
    y = rng.binomial(1, special.expit(rng.normal(0, 2, (80, 1)) + np.array([0, 1])))
    with pm.Model() as model:
        effects = pm.HalfNormal("spread", 2) * pm.Normal("z", shape=(80, 1))
        pm.Bernoulli("y", logit_p=effects + pm.Normal("visit", 0, 2, shape=2), observed=y)

    def log_density(point: Array) -> float:
        odds = np.exp(point[0]) * _EFFECTS[:, None] + point[1:]
        each = y @ odds.T - np.logaddexp(0, odds).sum(axis=1) + _LOG_WEIGHTS
        prior = log_half_normal(point[0], 2) + log_normal(point[1:], 0, 2).sum()
        return prior + special.logsumexp(each, axis=1).sum()

    return model, lambda: about_the_mode(log_density, [0.5, 0, 1])


def zero_inflated_counts() -> Case:
    """A site without a count may be empty or poor, so its effect is not log-concave."""
    import pymc as pm

    rng = np.random.default_rng(34)
    y = rng.poisson(np.exp(rng.normal(1.2, 0.7, 90))) * (rng.random(90) < 0.7)
    with pm.Model() as model:
        level = pm.Normal("level", 0, 2) + pm.HalfNormal("spread", 1) * pm.Normal("z", shape=90)
        pm.ZeroInflatedPoisson("y", pm.Uniform("present"), pm.math.exp(level), observed=y)

    def log_density(point: Array) -> float:
        rates, present = np.exp(point[0] + np.exp(point[1]) * _EFFECTS), special.expit(point[2])
        chances = stats.poisson.pmf(y[:, None], rates) @ np.exp(_LOG_WEIGHTS)
        prior = log_normal(point[0], 0, 2) + log_half_normal(point[1], 1)
        likelihood = np.log(present * chances + (1 - present) * (y == 0)).sum()
        return prior + np.log(present * (1 - present)) + likelihood

    return model, lambda: about_the_mode(log_density, [1, -0.3, 1])


def switched_effect() -> Case:
    """With the switch on, part of the prior gives a probability over 1; with it off, none does."""
    import pymc as pm

    with pm.Model() as model:
        chance = pm.Uniform("chance")
        pm.Binomial("control", 30, chance, observed=21)
        pm.Binomial("treated", 30, chance + 0.25 * pm.Bernoulli("switch", 0.5), observed=24)

    def answer() -> float:
        chances = midpoints(0, 1, 4000)
        treated = np.nan_to_num(stats.binom.pmf(24, 30, chances + np.array([[0], [0.25]])))
        return float(np.log((stats.binom.pmf(21, 30, chances) * treated).mean()))

    return model, answer


ENTRIES = [
    Entry.of_case("correlated slopes", correlated_slopes, 0.02, "PyMC, hierarchy", ONE_MODE),
    Entry.of_case("intrinsic field", intrinsic_field, 0.002, "PyMC, hierarchy", QUADRATURE),
    Entry.of_case("binary pairs", binary_pairs, 0.01, "PyMC, hierarchy", ONE_MODE),
    Entry.of_case("zero-inflated counts", zero_inflated_counts, 0.01, "PyMC, hierarchy", ONE_MODE),
    Entry.of_case("switched effect", switched_effect, 0.002, "PyMC, bounds", QUADRATURE),
]
