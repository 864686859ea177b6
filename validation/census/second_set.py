"""Ten more everyday models, fixed before any of them was run."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from validation.census import integration as by
from validation.census.declaring import ORDERED, kind
from validation.census.fields import distances
from validation.census.multilevel import correlation_root
from validation.census.regressions import log_ordinal, sparse_data


@kind("GLM")
def plant_cover():
    """Shares of ground covered, by a beta regression whose precision depends on grazing."""
    rng = np.random.default_rng(60)
    rain, grazed = rng.normal(size=140), rng.integers(2, size=140)
    x = np.column_stack([np.ones(140), grazed, rain, rain**2])

    def shapes(mean, precision):
        return mean * precision, (1 - mean) * precision

    y = rng.beta(*shapes(special.expit(x @ [0.2, -0.7, 0.5, -0.15]), np.exp(2.8 - 0.6 * grazed)))
    with pm.Model(coords={"predictor": ["one", "grazed", "rain", "rain squared"]}) as model:
        mean = pm.math.invlogit(pt.dot(x, pm.StudentT("beta", nu=3, sigma=2.5, dims="predictor")))
        precision = pt.exp(pm.Normal("level", 2, 2) + pm.Normal("change", 0, 1) * grazed)
        pm.Beta("y", mu=mean, nu=precision, observed=y)

    def likelihood(at):
        precision = np.exp(at.level + at.change * grazed)
        return stats.beta.logpdf(y, *shapes(special.expit(at.beta @ x.T), precision))

    return model, by.Integral(
        likelihood,
        beta=by.each(stats.t(3, scale=2.5), 4),
        level=by.normal(2, 2),
        change=by.normal(0, 1),
    )


@kind("crossed effects")
def reading_times():
    """Log-normal times of 24 readers on 16 sentences, with zero-sum effects of the sentences."""
    rng = np.random.default_rng(61)
    reader, sentence = np.divmod(np.flatnonzero(rng.random(384) > 0.08), 16)
    hard = (reader + sentence) % 2 - 0.5
    effects = rng.normal(0, 0.25, 24)[reader] + rng.normal(0, 0.08, 16)[sentence]
    y = rng.lognormal(6 + 0.06 * hard + effects, 0.35)
    with pm.Model(coords={"reader": range(24), "sentence": range(16)}) as model:
        spreads = pm.HalfNormal("spreads", 0.5, shape=2)
        readers = spreads[0] * pm.Normal("raw", dims="reader")
        sentences = pm.ZeroSumNormal("sentences", sigma=spreads[1], dims="sentence")
        mean = pm.Normal("intercept", 6, 1.5) + pm.Normal("cost", 0, 0.2) * hard
        sigma = pm.Exponential("sigma", 2)
        pm.LogNormal("y", mean + readers[reader] + sentences[sentence], sigma, observed=y)
    design = np.column_stack(
        [np.full(len(y), 1.5), 0.2 * hard, np.eye(24)[reader], np.eye(16)[sentence] - 1 / 16]
    )

    def likelihood(at):
        widths = np.pad(at.spreads.repeat([24, 16], 1), ((0, 0), (2, 0)), constant_values=1)
        return by.over_coefficients(np.log(y)[None] - 6, design, widths, at.sigma) - np.log(y).sum()

    return model, by.Integral(likelihood, spreads=by.half_normal(0.5, 2), sigma=by.exponential(2))


@kind("survival")
def cure_fraction():
    """Censored log-logistic times to a relapse that the cured never have, as a `CustomDist`."""
    rng = np.random.default_rng(62)
    treated, age = rng.integers(2, size=220), rng.normal(size=220)
    relapse = np.exp(0.5 - 0.3 * age + rng.logistic(0, 0.5, 220))
    relapse[rng.random(220) < special.expit(-0.9 + 0.8 * treated)] = np.inf
    end = rng.uniform(3, 10, 220)
    y, seen = np.minimum(relapse, end), relapse < end

    def logp(time, cured, location, scale, seen):
        log_time = pm.Logistic.dist(location, scale)
        density = pt.log1p(-cured) + pm.logp(log_time, pt.log(time)) - pt.log(time)
        survival = pt.log1p(-(1 - cured) * pt.exp(pm.logcdf(log_time, pt.log(time))))
        return pt.switch(seen, density, survival)

    with pm.Model() as model:
        cure, timing = pm.Normal("cure", 0, 1.5, shape=2), pm.Normal("timing", 0, 2, shape=2)
        cured, location = pm.math.invlogit(cure[0] + cure[1] * treated), timing[0] + timing[1] * age
        pm.CustomDist("y", cured, location, pm.HalfNormal("scale", 1), seen, logp=logp, observed=y)

    def likelihood(at):
        cured = special.expit(at.cure[:, :1] + at.cure[:, 1:] * treated)
        alive = special.expit((at.timing[:, :1] + at.timing[:, 1:] * age - np.log(y)) / at.scale)
        density = alive * (1 - alive) / (at.scale * y)
        return np.log(np.where(seen, (1 - cured) * density, cured + (1 - cured) * alive))

    return model, by.Integral(
        likelihood, cure=by.normal(0, 1.5, 2), timing=by.normal(0, 2, 2), scale=by.half_normal(1)
    )


@kind("ordinal")
def tasting_panel():
    """Eight wines rated from one to five by 20 judges, each with an intercept of their own."""
    rng = np.random.default_rng(63)
    judge, wine = np.divmod(np.arange(160), 8)
    x = np.column_stack([wine % 2, wine // 4])
    taste = x @ [1.5, 0.8] + rng.normal(0, 0.9, 20)[judge] + rng.logistic(size=160)
    y = np.digitize(taste, [-1.3, 0.4, 2, 3.4])
    with pm.Model(coords={"judge": range(20), "predictor": ["warm", "skins"]}) as model:
        cuts = pm.Normal("cuts", [-2.0, -0.5, 0.5, 2.0], 2.5, transform=ORDERED)
        own = pm.HalfStudentT("spread", nu=3, sigma=2.5) * pm.Normal("raw", dims="judge")
        level = pt.dot(x, pm.Normal("beta", 0, 2, dims="predictor")) + own[judge]
        pm.OrderedLogistic("y", eta=level, cutpoints=cuts, observed=y, compute_p=False)

    def likelihood(at):
        def given(effect):
            terms = log_ordinal(y, at.beta @ x.T + at.spread * effect, at.cuts, special.expit)
            return terms.reshape(-1, 20, 8).sum(2)

        return by.over_effect(at, given)

    half_t = by.Prior(
        1, lambda free: (np.exp(free), free), lambda x: np.log(2) + stats.t.logpdf(x, 3, scale=2.5)
    )
    return model, by.Integral(
        likelihood,
        aim=0.006,
        cuts=by.ordered_normal([-2, -0.5, 0.5, 2], 2.5),
        spread=half_t,
        beta=by.normal(0, 2, 2),
    )


@kind("abundance")
def repeated_counts():
    """Birds counted thrice at 60 sites (N-mixture), with up to 60 a site summed in a Potential."""
    rng = np.random.default_rng(64)
    forest, wind = rng.normal(size=60), rng.normal(size=(60, 3))
    y = rng.binomial(rng.poisson(np.exp(1.2 + 0.5 * forest))[:, None], special.expit(-0.6 * wind))
    sizes = np.arange(61)[:, None]
    with pm.Model() as model:
        density, sight = pm.Normal("density", 0, 2, shape=2), pm.Normal("sight", 0, 1.5, shape=2)
        present = pm.Poisson.dist(pt.exp(density[0] + density[1] * forest))
        counted = pm.Binomial.dist(sizes[:, :, None], pm.math.invlogit(sight[0] + sight[1] * wind))
        joint = pm.logp(present, sizes) + pm.logp(counted, y).sum(axis=2)
        pm.Potential("likelihood", pm.math.logsumexp(joint, axis=0).sum())
    with np.errstate(divide="ignore"):
        ways = np.log(special.comb(sizes[:, :, None], y)).sum(2) - special.gammaln(sizes + 1)

    def likelihood(at):
        log_rate = at.density[:, :1] + at.density[:, 1:] * forest
        logit = at.sight[:, :1, None] + at.sight[:, 1:, None] * wind
        unseen = log_rate + special.log_expit(-logit).sum(2)
        summed = special.logsumexp(ways + sizes * unseen[:, None], axis=1)
        return summed + (y * logit).sum(2) - np.exp(log_rate)

    return model, by.Integral(likelihood, density=by.normal(0, 2, 2), sight=by.normal(0, 1.5, 2))


def paired_results(prevalence, sensitivity, specificity):
    """The chances that both tests are positive, only the first, only the second, and neither."""
    ill = [(each, 1 - each) for each in (sensitivity[0], sensitivity[1])]
    well = [(1 - each, each) for each in (specificity[0], specificity[1])]
    return [
        prevalence * ill[0][i] * ill[1][j] + (1 - prevalence) * well[0][i] * well[1][j]
        for i in (0, 1)
        for j in (0, 1)
    ]


@kind("measurement error")
def imperfect_tests():
    """Two tests and no gold standard, in three herds of different prevalence (Hui-Walter)."""
    rng = np.random.default_rng(65)
    tested = np.array([180, 120, 150])
    true = paired_results(np.array([0.06, 0.25, 0.5]), [0.9, 0.75], [0.93, 0.99])
    y = rng.multinomial(tested, np.transpose(true))
    with pm.Model(coords={"herd": range(3), "test": ["antibody", "culture"]}) as model:
        prevalence = pm.Beta("prevalence", 1, 1, dims="herd")
        sensitivity = pm.Beta("sensitivity", 4, 1.5, dims="test")
        specificity = pm.Beta("specificity", 10, 1, dims="test")
        chances = pt.stack(paired_results(prevalence, sensitivity, specificity), axis=1)
        pm.Multinomial("y", tested, chances, observed=y)
    orders = special.gammaln(tested + 1).sum() - special.gammaln(y + 1).sum()

    def likelihood(at):
        accuracy = at.sensitivity.T[:, :, None], at.specificity.T[:, :, None]
        return orders + by.total(y * np.log(np.stack(paired_results(at.prevalence, *accuracy), 2)))

    return model, by.Integral(
        likelihood,
        prevalence=by.beta(1, 1, 3),
        sensitivity=by.beta(4, 1.5, 2),
        specificity=by.beta(10, 1, 2),
    )


@kind("missing data")
def missed_visits():
    """Blood pressure at three visits, as a multivariate normal whose NaN entries are imputed."""
    rng = np.random.default_rng(66)
    y = [145, 138, 135] + rng.normal(size=(80, 3)) @ [[12, 8, 7], [0, 10, 5], [0, 0, 10]]
    y[rng.random((80, 3)) < [0, 0.12, 0.25]] = np.nan
    with pm.Model() as model:
        means = pm.Normal("means", 140, 20, shape=3)
        root, _, _ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.HalfNormal.dist(20, shape=3))
        pm.MvNormal("y", means, chol=root, observed=y)
    seen = ~np.isnan(y)

    def likelihood(at):
        root = at.spreads[:, :, None] * correlation_root(at)

        def of_pattern(visits):
            rows, part = y[(seen == visits).all(1)], root[:, visits]
            residuals = (rows - at.means[:, None])[:, :, visits]
            return by.log_gaussian(residuals, part @ part.swapaxes(1, 2))

        return sum(map(of_pattern, np.unique(seen, axis=0)))

    return model, by.Integral(
        likelihood,
        means=by.normal(140, 20, 3),
        spreads=by.half_normal(20, 3),
        first=by.correlation(2.5, 2),
        second=by.correlation(2),
    )


@kind("shrinkage")
def explained_variance():
    """Twelve predictors that share a beta prior on R² through a Dirichlet (R2D2)."""
    x, y = sparse_data(67, 120, 12)
    x = stats.zscore(x)
    with pm.Model(coords={"predictor": range(12)}) as model:
        r2, sigma = pm.Beta("r2", 1, 2), pm.HalfNormal("sigma", 2.5)
        shares = pm.Dirichlet("shares", np.full(12, 0.5), dims="predictor")
        beta = pm.Normal("raw", dims="predictor") * sigma * pt.sqrt(shares * r2 / (1 - r2))
        pm.Normal("y", pm.Normal("intercept", 0, 5) + pt.dot(x, beta), sigma, observed=y)

    def likelihood(at):
        widths = at.sigma * np.sqrt(at.shares * at.r2 / (1 - at.r2))
        return by.over_coefficients(y - at.intercept, x, widths, at.sigma)

    return model, by.Integral(
        likelihood,
        r2=by.beta(1, 2),
        sigma=by.half_normal(2.5),
        shares=by.dirichlet(0.5, 12),
        intercept=by.normal(0, 5),
    )


@kind("time series")
def seasonal_cases():
    """Five years of monthly counts, with a season, an intervention and a latent AR(1)."""
    rng = np.random.default_rng(68)
    month = np.arange(60)
    x = np.column_stack([np.sin(np.pi * month / 6), np.cos(np.pi * month / 6), month >= 36])
    lags = abs(month[:, None] - month)
    noise = np.linalg.cholesky(0.3**2 * 0.6**lags) @ rng.normal(size=60)
    y = rng.poisson(np.exp(2.5 + x @ [0.3, 0.4, -0.35] + noise))
    with pm.Model(coords={"month": month, "predictor": ["sine", "cosine", "after"]}) as model:
        rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma", 0.5)
        first = pm.Normal.dist(0, sigma / pt.sqrt(1 - rho**2))
        latent = pm.AR("latent", [rho], sigma=sigma, init_dist=first, ar_order=1, dims="month")
        trend = pm.Normal("intercept", 2, 2) + pt.dot(x, pm.Normal("beta", 0, 1, dims="predictor"))
        pm.Poisson("y", pt.exp(trend + latent), observed=y, dims="month")

    def likelihood(at):
        latent = (at.sigma**2 / (1 - at.rho**2))[:, :, None] * at.rho[:, :, None] ** lags
        return by.over_field(at, 2, latent + 4 + x @ x.T, by.poisson_terms(y), np.log(y + 1))

    return model, by.Integral(
        likelihood, aim=0.008, rho=by.correlation(1), sigma=by.half_normal(0.5)
    )


@kind("spatial")
def spatial_lag():
    """Prices in 100 districts that follow their neighbours', with the Jacobian as a Potential."""
    rng = np.random.default_rng(69)
    borders = distances(np.column_stack(np.divmod(np.arange(100), 10))) == 1
    weights = borders / borders.sum(1, keepdims=True)
    x = np.column_stack([np.ones(100), rng.normal(size=(100, 2))])
    y = np.linalg.solve(np.eye(100) - 0.5 * weights, rng.normal(x @ [6, 0.3, -0.15], 0.25))
    with pm.Model(coords={"predictor": ["one", "income", "crime"]}) as model:
        rho, beta = pm.Uniform("rho", -1, 1), pm.Normal("beta", 0, 10, dims="predictor")
        sigma = pm.HalfCauchy("sigma", 1)
        pm.Normal("y", rho * (weights @ y) + pt.dot(x, beta), sigma, observed=y)
        pm.Potential("jacobian", pt.log1p(-rho * np.linalg.eigvals(weights).real).sum())

    def likelihood(at):
        filters = np.eye(100) - at.rho[:, :, None] * weights
        rest = by.over_coefficients(filters @ y, x, np.full(3, 10), at.sigma)
        return rest + np.linalg.slogdet(filters)[1]

    return model, by.Integral(likelihood, rho=by.correlation(1), sigma=by.half_cauchy(1))
