"""Varying effects, correlated slopes, missing data and measurement error."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from validation.census import integration as by
from validation.census.declaring import kind


@kind("mixed GLM")
def districts():
    """Binary answers in 30 districts of uneven size, with non-centred intercepts."""
    rng = np.random.default_rng(20)
    district, urban = (
        rng.choice(30, 400, p=rng.dirichlet(np.full(30, 3))),
        rng.integers(2, size=400),
    )
    y = rng.binomial(1, special.expit(rng.normal(-0.5, 0.7, 30)[district] + 0.7 * urban))
    with pm.Model(coords={"district": range(30)}) as model:
        mean, spread = pm.Normal("mean", 0, 1.5), pm.Exponential("spread", 1)
        raw = pm.Normal("raw", dims="district")
        intercept = pm.Deterministic("intercept", mean + spread * raw, dims="district")
        logit = intercept[pm.Data("index", district)] + pm.Normal("slope") * urban
        pm.Bernoulli("y", logit_p=logit, observed=y)
    asked, agreed = ([np.bincount(district, w * (urban == u), 30) for u in (0, 1)] for w in (1, y))

    def given(at, effect):
        logits = at.mean + at.spread * effect + at.slope * [0, 1]
        return logits @ agreed - np.logaddexp(0, logits) @ asked

    return model, by.Integral(
        lambda at: by.over_effect(at, lambda effect: given(at, effect)),
        mean=by.normal(0, 1.5),
        spread=by.exponential(1),
        slope=by.normal(0, 1),
    )


@kind("mixed GLM")
def hospital_rates():
    """Deaths in 50 hospitals, whose rates share a beta distribution."""
    rng = np.random.default_rng(21)
    cases = rng.integers(10, 120, 50)
    y = rng.binomial(cases, rng.beta(3, 27, 50))
    with pm.Model(coords={"hospital": range(50)}) as model:
        mean, weight = pm.Uniform("mean", 0, 1), pm.Pareto("weight", 1.5, 1)
        rate = pm.Beta("rate", mean * weight, (1 - mean) * weight, dims="hospital")
        pm.Binomial("y", cases, rate, observed=y, dims="hospital")
    return model, by.Integral(
        lambda at: stats.betabinom.logpmf(y, cases, at.mean * at.weight, (1 - at.mean) * at.weight),
        mean=by.beta(1, 1),
        weight=by.each(stats.pareto(1.5)),
    )


def correlation_root(at):
    """The Cholesky factor for two or three effects, from their partial correlations.

    Under LKJ(eta) these are independent (Lewandowski, Kurowicka and Joe 2009): `first`, with the
    first effect, of shape eta + (size - 2) / 2, and `second` of shape eta.
    """
    size = at.first.shape[1] + 1
    root = np.zeros((len(at.first), size, size))
    root[:, 0, 0], root[:, 1:, 0], root[:, 1:, 1] = 1, at.first, np.sqrt(1 - at.first**2)
    if size == 3:
        root[:, 2, 1:] = root[:, 2, 1:2] * np.hstack([at.second, np.sqrt(1 - at.second**2)])
    return root


def over_slopes(at, y, design):
    """The likelihood of one row of `y` for each group, with its correlated effects integrated."""
    root = design @ (at.spreads[:, :, None] * correlation_root(at))
    covariance = root @ root.swapaxes(1, 2) + by.diagonal(at.sigma**2, len(design))
    return by.log_gaussian(y - (at.means @ design.T)[:, None], covariance)


@kind("correlated slopes")
def reaction_times():
    """Milliseconds over ten days for 18 subjects, with non-centred intercepts and slopes."""
    rng = np.random.default_rng(22)
    design = np.column_stack([np.ones(10), np.arange(10)])
    y = ([250, 10] + rng.normal(size=(18, 2)) @ [[25, 1], [0, 6]]) @ design.T + rng.normal(
        0, 25, (18, 10)
    )
    subject, day = np.divmod(np.arange(180), 10)
    with pm.Model(coords={"subject": range(18), "effect": ["intercept", "slope"]}) as model:
        means = pm.Normal("means", [250, 0], [100, 20], dims="effect")
        root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(50, shape=2))
        raw = pm.Normal("raw", dims=("effect", "subject"))
        own = pm.Deterministic("own", means + pt.dot(root, raw).T, dims=("subject", "effect"))
        mean = own[subject, 0] + own[subject, 1] * day
        pm.Normal("y", mean, pm.HalfNormal("sigma", 50), observed=y.ravel())
    return model, by.Integral(
        lambda at: over_slopes(at, y, design),
        means=by.normal(np.array([250, 0]), np.array([100, 20]), 2),
        spreads=by.half_normal(50, 2),
        first=by.correlation(2),
        sigma=by.half_normal(50),
    )


@kind("correlated slopes")
def waiting_times():
    """Waits in 20 shops, with three centred multivariate normal effects for each."""
    rng = np.random.default_rng(23)
    design = np.column_stack([np.ones(12), np.arange(12) % 2, np.arange(12) >= 8])
    effects = [3.5, -1, 0.5] + rng.normal(size=(20, 3)) @ [[1, -0.4, 0.1], [0, 0.4, 0], [0, 0, 0.5]]
    y = effects @ design.T + rng.normal(0, 0.5, (20, 12))
    shop, visit = np.divmod(np.arange(240), 12)
    with pm.Model(
        coords={"shop": range(20), "effect": ["morning", "afternoon", "weekend"]}
    ) as model:
        means = pm.Normal("means", 0, 5, dims="effect")
        root, _, _ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.Exponential.dist(1, shape=3))
        own = pm.MvNormal("own", means, chol=root, dims=("shop", "effect"))
        mean = (own[shop] * design[visit]).sum(axis=1)
        pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=y.ravel())
    return model, by.Integral(
        lambda at: over_slopes(at, y, design),
        means=by.normal(0, 5, 3),
        spreads=by.exponential(1, 3),
        first=by.correlation(2.5, 2),
        second=by.correlation(2),
        sigma=by.exponential(1),
    )


@kind("missing data")
def missing_predictor():
    """A linear regression whose predictor is NaN in a fifth of the rows, and is imputed."""
    rng = np.random.default_rng(24)
    x = rng.normal(0.5, 1.2, 100)
    y, lost = 1 + 0.8 * x + rng.normal(0, 0.7, 100), rng.random(100) < 0.2
    with pm.Model() as model:
        centre, spread = pm.Normal("centre", 0, 2), pm.Exponential("spread", 1)
        filled = pm.Normal("x", centre, spread, observed=np.where(lost, np.nan, x))
        mean = pm.Normal("intercept", 0, 2) + pm.Normal("slope", 0, 1) * filled
        pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=y)

    def likelihood(at):
        mean = at.intercept + at.slope * np.where(lost, at.centre, x)
        outcomes = by.log_normal(y, mean, np.hypot(at.sigma, lost * at.slope * at.spread))
        return outcomes + ~lost * by.log_normal(x, at.centre, at.spread)

    return model, by.Integral(
        likelihood,
        centre=by.normal(0, 2),
        spread=by.exponential(1),
        intercept=by.normal(0, 2),
        slope=by.normal(0, 1),
        sigma=by.exponential(1),
    )


@kind("missing data")
def missing_biomarker():
    """A logistic regression on a positive, log-normal marker that is NaN for some patients."""
    rng = np.random.default_rng(25)
    x = rng.lognormal(0.3, 0.5, 150)
    y, lost = rng.binomial(1, special.expit(-1.5 + 0.9 * x)), rng.random(150) < 0.15
    with pm.Model() as model:
        centre, spread = pm.Normal("centre", 0, 1), pm.HalfNormal("spread", 1)
        filled = pm.LogNormal("x", centre, spread, observed=np.where(lost, np.nan, x))
        logit = pm.Normal("intercept", 0, 2.5) + pm.Normal("slope", 0, 1) * filled
        pm.Bernoulli("y", logit_p=logit, observed=y)

    def likelihood(at):
        def outcome(rows, marker):
            return by.log_bernoulli(y[rows], at.intercept + at.slope * marker)

        markers = by.log_normal(np.log(x[~lost]), at.centre, at.spread) - np.log(x[~lost])
        rest = by.over_effect(at, lambda z: outcome(lost, np.exp(at.centre + at.spread * z)))
        return np.hstack([markers + outcome(~lost, x[~lost]), rest])

    return model, by.Integral(
        likelihood,
        centre=by.normal(0, 1),
        spread=by.half_normal(1),
        intercept=by.normal(0, 2.5),
        slope=by.normal(0, 1),
    )


@kind("measurement error")
def errors_in_both():
    """Two rates in 50 regions, each with known errors, and centred true values of both."""
    rng = np.random.default_rng(26)
    x_error, y_error = rng.uniform(0.1, 0.6, 50), rng.uniform(0.1, 0.9, 50)
    x = rng.normal(size=50)
    x, y = rng.normal(x, x_error), rng.normal(rng.normal(-0.6 * x, 0.5), y_error)
    with pm.Model(coords={"region": range(50)}) as model:
        true_x = pm.Normal("true_x", 0, 1, dims="region")
        mean = pm.Normal("intercept", 0, 0.2) + pm.Normal("slope", 0, 0.5) * true_x
        true_y = pm.Normal("true_y", mean, pm.Exponential("sigma", 1), dims="region")
        pm.Normal("x", true_x, x_error, observed=x, dims="region")
        pm.Normal("y", true_y, y_error, observed=y, dims="region")

    def likelihood(at):
        trust = 1 / (1 + x_error**2)
        width = np.sqrt(at.sigma**2 + y_error**2 + at.slope**2 * (1 - trust))
        outcomes = by.log_normal(y, at.intercept + at.slope * trust * x, width)
        return outcomes + by.log_normal(x, 0, trust**-0.5)

    return model, by.Integral(
        likelihood, intercept=by.normal(0, 0.2), slope=by.normal(0, 0.5), sigma=by.exponential(1)
    )


@kind("measurement error")
def replicated_exposure():
    """Disease by a true exposure that is measured twice, with an unknown error."""
    rng = np.random.default_rng(27)
    x = rng.normal(size=100)
    readings, y = rng.normal(x, 0.6, (2, 100)), rng.binomial(1, special.expit(-0.4 + x))
    with pm.Model() as model:
        spread, noise = pm.HalfNormal("spread", 2), pm.HalfNormal("noise", 1)
        exposure = pm.Normal("exposure", 0, spread, shape=100)
        pm.Normal("readings", exposure, noise, observed=readings)
        logit = pm.Normal("intercept", 0, 2) + pm.Normal("slope", 0, 2) * exposure
        pm.Bernoulli("y", logit_p=logit, observed=y)

    def likelihood(at):
        average, error = readings.mean(0), at.noise / np.sqrt(2)
        width = np.hypot(at.spread, error)
        centre = at.intercept + at.slope * average * (at.spread / width) ** 2
        blur = at.slope * at.spread * error / width
        outcomes = by.over_effect(at, lambda z: by.log_bernoulli(y, centre + blur * z))
        gaps = by.log_normal(readings[0] - readings[1], 0, 2 * error)
        return outcomes + gaps + by.log_normal(average, 0, width)

    return model, by.Integral(
        likelihood,
        spread=by.half_normal(2),
        noise=by.half_normal(1),
        intercept=by.normal(0, 2),
        slope=by.normal(0, 2),
    )
