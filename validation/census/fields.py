"""Gaussian processes and spatial models."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from validation.census import integration as by
from validation.census.declaring import kind

#: What PyMC's Gaussian processes add to the diagonal.
JITTER = 1e-6


def distances(places):
    return np.linalg.norm(places[:, None] - places, axis=2)


def matern_five_halves(at, apart):
    scaled = np.sqrt(5) * apart / at.length[:, :, None]
    shape = (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
    return at.height[:, :, None] ** 2 * shape + JITTER * np.eye(len(apart))


def squared_exponential(at, apart):
    shape = np.exp(-((apart / at.length[:, :, None]) ** 2) / 2)
    return at.height[:, :, None] ** 2 * shape + JITTER * np.eye(len(apart))


@kind("Gaussian process")
def marginal_process():
    """A smooth curve through 80 noisy points, by `gp.Marginal` with a Matérn kernel."""
    rng = np.random.default_rng(50)
    x = np.sort(rng.uniform(0, 10, 80))[:, None]
    y = rng.normal(np.sin(1.3 * x[:, 0]) + 0.15 * x[:, 0], 0.4)
    with pm.Model() as model:
        length, height = pm.Gamma("length", 2, 1), pm.HalfCauchy("height", 5)
        process = pm.gp.Marginal(cov_func=height**2 * pm.gp.cov.Matern52(1, length))
        process.marginal_likelihood("y", X=x, y=y, sigma=pm.HalfCauchy("sigma", 5))

    def likelihood(at):
        covariance = matern_five_halves(at, distances(x)) + by.diagonal(at.sigma**2, 80)
        return by.log_gaussian(y[None, None], covariance)

    return model, by.Integral(
        likelihood,
        aim=0.006,
        length=by.gamma(2, 1),
        height=by.half_cauchy(5),
        sigma=by.half_cauchy(5),
    )


@kind("Gaussian process")
def latent_process():
    """Sixty binary outcomes whose log odds are a `gp.Latent`."""
    rng = np.random.default_rng(51)
    x = np.linspace(0, 10, 60)[:, None]
    y = rng.binomial(1, special.expit(2 * np.sin(0.9 * x[:, 0])))
    with pm.Model() as model:
        length, height = pm.InverseGamma("length", 5, 8), pm.HalfNormal("height", 2)
        process = pm.gp.Latent(cov_func=height**2 * pm.gp.cov.ExpQuad(1, length))
        pm.Bernoulli("y", logit_p=process.prior("f", X=x), observed=y)

    def likelihood(at):
        covariance = squared_exponential(at, distances(x))
        return by.over_field(at, 0, covariance, by.bernoulli_terms(y), np.zeros(60))

    return model, by.Integral(
        likelihood, aim=0.008, length=by.each(stats.invgamma(5, scale=8)), height=by.half_normal(2)
    )


@kind("Gaussian process")
def hilbert_process():
    """A curve through 200 points, by `gp.HSGP` with 30 basis functions."""
    rng = np.random.default_rng(52)
    x = np.linspace(-5, 5, 200)
    y = rng.normal(2 + np.sin(1.5 * x) * np.exp(-(x**2) / 20), 0.3)
    with pm.Model() as model:
        length, height = pm.LogNormal("length", 0, 0.7), pm.Exponential("height", 1)
        process = pm.gp.HSGP(m=[30], c=1.5, cov_func=height**2 * pm.gp.cov.ExpQuad(1, length))
        mean = pm.Normal("intercept", 0, 5) + process.prior("f", X=x[:, None])
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=y)
    frequencies = np.pi * np.arange(1, 31) / 15
    basis = np.sin(frequencies * (x[:, None] + 7.5)) / np.sqrt(7.5)

    def likelihood(at):
        spectrum = np.sqrt(2 * np.pi) * at.length * np.exp(-((at.length * frequencies) ** 2) / 2)
        return by.over_coefficients(
            y - at.intercept, basis, at.height * np.sqrt(spectrum), at.sigma
        )

    return model, by.Integral(
        likelihood,
        length=by.each(stats.lognorm(0.7)),
        height=by.exponential(1),
        intercept=by.normal(0, 5),
        sigma=by.half_normal(1),
    )


def disease_map(seed):
    """Fifty counties on a grid: who borders whom, a predictor, and expected and observed cases."""
    rng = np.random.default_rng(seed)
    places = np.column_stack(np.divmod(np.arange(50), 10))
    x, expected = rng.normal(size=50), rng.uniform(3, 30, 50)
    risk = 0.2 * x + 0.5 * np.sin(places @ [0.5, 0.6]) + rng.normal(0, 0.15, 50)
    return (distances(places) == 1).astype(int), x, expected, rng.poisson(expected * np.exp(risk))


def over_counties(at, covariance, x, expected, y):
    """With the intercept and the slope, both standard normal, taken into the field."""
    whole = covariance + 1 + np.outer(x, x)
    return by.over_field(at, np.log(expected), whole, by.poisson_terms(y), np.log(y + 1))


@kind("spatial")
def proper_car():
    """Cases in 50 counties, with a conditional autoregression of unknown dependence."""
    borders, x, expected, y = disease_map(53)
    with pm.Model(coords={"county": range(50)}) as model:
        alpha, tau = pm.Beta("alpha", 1, 1), pm.Gamma("tau", 2, 0.5)
        field = pm.CAR("field", np.zeros(50), borders, alpha=alpha, tau=tau, dims="county")
        risk = pm.Normal("intercept") + pm.Normal("slope") * x + field
        pm.Poisson("y", expected * pt.exp(risk), observed=y, dims="county")

    def likelihood(at):
        precision = at.tau[:, :, None] * (np.diag(borders.sum(1)) - at.alpha[:, :, None] * borders)
        return over_counties(at, np.linalg.inv(precision), x, expected, y)

    return model, by.Integral(likelihood, aim=0.008, alpha=by.beta(1, 1), tau=by.gamma(2, 0.5))


@kind("spatial")
def besag_york_mollie():
    """Cases in 50 counties, with a scaled mixture of ICAR and independent effects (BYM2)."""
    borders, x, expected, y = disease_map(54)
    laplacian = np.diag(borders.sum(1)) - borders
    scaling = np.exp(np.log(np.diag(np.linalg.pinv(laplacian, 1e-10))).mean())
    with pm.Model(coords={"county": range(50)}) as model:
        smooth, rough = (
            pm.ICAR("smooth", W=borders, dims="county"),
            pm.Normal("rough", dims="county"),
        )
        share, sigma = pm.Beta("share", 0.5, 0.5), pm.HalfNormal("sigma", 1)
        field = sigma * (pt.sqrt(share / scaling) * smooth + pt.sqrt(1 - share) * rough)
        risk = pm.Normal("intercept") + pm.Normal("slope") * x + field
        pm.Poisson("y", expected * pt.exp(risk), observed=y, dims="county")
    intrinsic = np.linalg.inv(laplacian + 1 / (0.001 * 50) ** 2)  # with the soft sum to zero

    def likelihood(at):
        mixed = at.share[:, :, None] * intrinsic / scaling + by.diagonal(1 - at.share, 50)
        return over_counties(at, at.sigma[:, :, None] ** 2 * mixed, x, expected, y)

    return model, by.Integral(
        likelihood, aim=0.008, share=by.beta(0.5, 0.5), sigma=by.half_normal(1)
    )


@kind("spatial")
def kriging():
    """Soil samples at 60 places, with a trend, an exponential covariance and a nugget."""
    rng = np.random.default_rng(55)
    apart, x = distances(rng.uniform(0, 10, (60, 2))), rng.normal(size=60)
    root = np.linalg.cholesky(np.exp(-apart / 2.5) + 0.1 * np.eye(60))
    y = 5 + 0.5 * x + root @ rng.normal(size=60)
    with pm.Model() as model:
        reach = pm.Uniform("reach", 0.1, 10)
        sill, nugget = pm.InverseGamma("sill", 2, 1), pm.InverseGamma("nugget", 2, 0.2)
        mean = pm.Normal("intercept", 0, 10) + pm.Normal("slope", 0, 10) * x
        pm.MvNormal("y", mean, cov=sill * pt.exp(-apart / reach) + nugget * np.eye(60), observed=y)

    def likelihood(at):
        field = at.sill[:, :, None] * np.exp(-apart / at.reach[:, :, None])
        trend = 100 * (1 + np.outer(x, x))
        return by.log_gaussian(y[None, None], trend + field + by.diagonal(at.nugget, 60))

    return model, by.Integral(
        likelihood,
        aim=0.006,
        reach=by.each(stats.uniform(0.1, 9.9)),
        sill=by.each(stats.invgamma(2, scale=1)),
        nugget=by.each(stats.invgamma(2, scale=0.2)),
    )
