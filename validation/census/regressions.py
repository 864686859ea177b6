"""Generalised linear, ordinal, survival and shrinkage regressions."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from validation.census import integration as by
from validation.census.declaring import ORDERED, kind


@kind("GLM")
def logistic():
    """Loan defaults by age in years, income and a past default, with wide priors."""
    rng = np.random.default_rng(1)
    x = np.column_stack([rng.uniform(20, 70, 400), rng.normal(size=400), rng.random(400) < 0.15])
    y = rng.binomial(1, special.expit(0.3 + x @ [-0.04, -0.6, 1.2]))
    with pm.Model(coords={"row": range(400), "predictor": ["age", "income", "past"]}) as model:
        design = pm.Data("design", x, dims=("row", "predictor"))
        intercept, slopes = (
            pm.Normal("intercept", 0, 10),
            pm.Normal("slopes", 0, 2.5, dims="predictor"),
        )
        p = pm.Deterministic("p", pm.math.invlogit(intercept + design @ slopes), dims="row")
        pm.Bernoulli("y", p, observed=y, dims="row")
    return model, by.Integral(
        lambda at: by.log_bernoulli(y, at.intercept + at.slopes @ x.T),
        intercept=by.normal(0, 10),
        slopes=by.normal(0, 2.5, 3),
    )


@kind("GLM")
def negative_binomial():
    """Overdispersed insurance claims with an exposure and an interaction."""
    rng = np.random.default_rng(2)
    urban, power, years = rng.integers(2, size=250), rng.normal(size=250), rng.uniform(0.5, 5, 250)
    x = np.column_stack([np.ones(250), urban, power, urban * power])
    y = rng.poisson(years * np.exp(x @ [-0.3, 0.5, 0.3, 0.1]) * rng.gamma(3, 1 / 3, 250))
    with pm.Model() as model:
        mean = pm.math.exp(pm.math.dot(x, pm.Normal("beta", 0, 2, shape=4)) + np.log(years))
        pm.NegativeBinomial("y", mu=mean, alpha=pm.Exponential("alpha", 0.5), observed=y)

    def likelihood(at):
        return stats.nbinom.logpmf(
            y, at.alpha, at.alpha / (at.alpha + years * np.exp(at.beta @ x.T))
        )

    return model, by.Integral(likelihood, beta=by.normal(0, 2, 4), alpha=by.exponential(0.5))


@kind("GLM")
def robust_line():
    """A line with a few outliers, by a Student-t of unknown degrees of freedom."""
    rng = np.random.default_rng(3)
    x = rng.uniform(0, 10, 100)
    y = 1 + 2 * x + rng.normal(size=100) * np.where(rng.random(100) < 0.06, 8, 1)
    with pm.Model() as model:
        mean = pm.Normal("intercept", 0, 20) + pm.Normal("slope", 0, 20) * pm.Data("x", x)
        nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfCauchy("sigma", 10)
        pm.StudentT("y", nu=nu, mu=mean, sigma=sigma, observed=y)
    return model, by.Integral(
        lambda at: stats.t.logpdf(y, at.nu, at.intercept + at.slope * x, at.sigma),
        intercept=by.normal(0, 20),
        slope=by.normal(0, 20),
        nu=by.gamma(2, 0.1),
        sigma=by.half_cauchy(10),
    )


@kind("GLM")
def softmax_choice():
    """A choice among three ways to travel, with the first as the reference."""
    rng = np.random.default_rng(4)
    x = np.column_stack([np.ones(200), rng.normal(size=(200, 2))])
    y = np.argmax(x @ [[0, 0.4, -0.5], [0, 1, -0.4], [0, 0.2, 0.9]] + rng.gumbel(size=(200, 3)), 1)
    coords = {"predictor": ["one", "distance", "income"], "way": ["bus", "car"]}
    with pm.Model(coords=coords) as model:
        beta = pm.Normal("beta", 0, 2, dims=("predictor", "way"))
        scores = pt.concatenate([pt.zeros((200, 1)), pt.dot(x, beta)], axis=1)
        pm.Categorical("y", p=pm.math.softmax(scores, axis=1), observed=y)

    def likelihood(at):
        scores = np.pad(x @ at.beta.reshape(-1, 3, 2), ((0, 0), (0, 0), (1, 0)))
        return special.log_softmax(scores, axis=2)[:, np.arange(200), y]

    return model, by.Integral(likelihood, beta=by.normal(0, 2, 6))


@kind("GLM")
def zero_inflated():
    """Fish caught by visitors, some of whom did not fish, with a predictor in each part."""
    rng = np.random.default_rng(5)
    people, children = rng.integers(1, 5, 250), rng.poisson(0.7, 250)
    y = rng.binomial(1, special.expit(1 - children)) * rng.poisson(np.exp(-0.4 + 0.5 * people))
    with pm.Model() as model:
        zero, count = pm.Normal("zero", 0, 1.5, shape=2), pm.Normal("count", 0, 1, shape=2)
        psi = pm.math.sigmoid(zero[0] + zero[1] * children)
        pm.ZeroInflatedPoisson("y", psi=psi, mu=pt.exp(count[0] + count[1] * people), observed=y)

    def likelihood(at):
        psi = special.expit(at.zero[:, :1] + at.zero[:, 1:] * children)
        fished = np.exp(by.log_poisson(y, at.count[:, :1] + at.count[:, 1:] * people))
        return np.log(psi * fished + (1 - psi) * (y == 0))

    return model, by.Integral(likelihood, zero=by.normal(0, 1.5, 2), count=by.normal(0, 1, 2))


@kind("GLM")
def hurdle_gamma():
    """Medical costs that are zero or gamma, with a log link."""
    rng = np.random.default_rng(6)
    x = np.column_stack([np.ones(200), rng.normal(size=200)])
    y = rng.binomial(1, special.expit(x @ [0.7, 0.6])) * rng.gamma(2, np.exp(x @ [5, 0.4]) / 2)
    with pm.Model() as model:
        psi = pm.math.invlogit(pt.dot(x, pm.Normal("use", 0, 2, shape=2)))
        mean = pt.exp(pt.dot(x, pm.Normal("cost", [5, 0], 2)))
        shape = pm.HalfNormal("shape", 5)
        pm.HurdleGamma("y", psi=psi, alpha=shape, beta=shape / mean, observed=y)

    def likelihood(at):
        scale = np.exp(at.cost @ x[y > 0].T) / at.shape
        costs = stats.gamma.logpdf(y[y > 0], at.shape, scale=scale)
        return np.hstack([by.log_bernoulli(y > 0, at.use @ x.T), costs])

    return model, by.Integral(
        likelihood,
        use=by.normal(0, 2, 2),
        cost=by.normal(np.array([5, 0]), 2, 2),
        shape=by.half_normal(5),
    )


def log_ordinal(y, level, cuts, cumulative):
    edges = np.pad(cuts, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf)))
    return np.log(cumulative(edges[:, y + 1] - level) - cumulative(edges[:, y] - level))


@kind("ordinal")
def ordered_logistic():
    """Answers on a five-point scale, with one prior for all the ordered cut points."""
    rng = np.random.default_rng(7)
    x = np.column_stack([rng.integers(2, size=300), rng.normal(size=300)])
    y = np.digitize(x @ [-0.7, 0.5] + rng.logistic(size=300), [-2, -0.8, 0.3, 1.6])
    with pm.Model() as model:
        cuts = pm.Normal("cuts", 0, 1.5, shape=4, transform=ORDERED, initval=[-2, -1, 1, 2])
        level = pt.dot(x, pm.Normal("beta", 0, 0.5, shape=2))
        pm.OrderedLogistic("y", eta=level, cutpoints=cuts, observed=y)
    return model, by.Integral(
        lambda at: log_ordinal(y, at.beta @ x.T, at.cuts, special.expit),
        cuts=by.ordered_normal([0, 0, 0, 0], 1.5),
        beta=by.normal(0, 0.5, 2),
    )


@kind("ordinal")
def monotonic_probit():
    """An ordered probit with staggered cut points and a Dirichlet effect of education."""
    rng = np.random.default_rng(8)
    education = rng.integers(5, size=250)
    y = np.digitize(
        np.array([0, 0.2, 0.7, 0.8, 1])[education] + rng.normal(size=250), [-0.5, 0.5, 1.4]
    )
    with pm.Model() as model:
        cuts = pm.Normal("cuts", [-1.0, 0.0, 1.0], 2, transform=ORDERED)
        steps = pt.concatenate([pt.zeros(1), pm.Dirichlet("steps", np.full(4, 2.0))])
        level = pm.Normal("effect", 0, 1) * pt.cumsum(steps)[education]
        pm.OrderedProbit("y", eta=level, cutpoints=cuts, observed=y, compute_p=False)

    def likelihood(at):
        level = at.effect * np.pad(at.steps, ((0, 0), (1, 0))).cumsum(1)[:, education]
        return log_ordinal(y, level, at.cuts, special.ndtr)

    return model, by.Integral(
        likelihood,
        cuts=by.ordered_normal([-1, 0, 1], 2),
        steps=by.dirichlet(2, 4),
        effect=by.normal(0, 1),
    )


@kind("survival")
def censored_weibull():
    """Accelerated failure times, censored at each patient's end of follow-up."""
    rng = np.random.default_rng(9)
    x = np.column_stack([np.ones(150), rng.integers(2, size=150), rng.normal(size=150)])
    end = rng.uniform(12, 48, 150)
    y = np.minimum(np.exp(x @ [3, 0.5, -0.3]) * rng.weibull(1.4, 150), end)
    with pm.Model(coords={"predictor": ["one", "treated", "age"]}) as model:
        scale = pt.exp(pt.dot(x, pm.Normal("beta", 0, 5, dims="predictor")))
        times = pm.Weibull.dist(alpha=pm.Gamma("shape", 2, 1), beta=scale)
        pm.Censored("y", times, lower=None, upper=end, observed=y)

    def likelihood(at):
        hazard = (y / np.exp(at.beta @ x.T)) ** at.shape
        return (y < end) * np.log(at.shape * hazard / y) - hazard

    return model, by.Integral(likelihood, beta=by.normal(0, 5, 3), shape=by.gamma(2, 1))


@kind("survival")
def piecewise_hazard():
    """Proportional hazards as Poisson counts, with a vague gamma prior for each interval."""
    rng = np.random.default_rng(10)
    spread = rng.integers(2, size=90)
    death, end = rng.exponential(40 / np.exp(0.7 * spread)), rng.uniform(20, 60, 90)
    starts = np.arange(0, 60, 10)
    exposure = np.clip(np.minimum(death, end)[:, None] - starts, 0, 10)
    died = ((death < end)[:, None] & (death[:, None] // 10 == np.arange(6))).astype(int)
    with pm.Model(coords={"interval": starts}) as model:
        baseline = pm.Gamma("baseline", 0.1, 0.1, dims="interval")
        hazard = pm.Deterministic(
            "hazard", pt.outer(pt.exp(pm.Normal("beta", 0, 10) * spread), baseline)
        )
        pm.Poisson("died", exposure * hazard, observed=died)

    def likelihood(at):
        shape, rate = 0.1 + died.sum(0), 0.1 + np.exp(at.beta * spread) @ exposure
        prior = 0.1 * np.log(0.1) - special.gammaln(0.1)
        events = at.beta[:, 0] * (spread @ died.sum(1)) + np.log(exposure[died == 1]).sum()
        return events + by.total(prior + special.gammaln(shape) - shape * np.log(rate))

    return model, by.Integral(likelihood, beta=by.normal(0, 10))


@kind("survival")
def gamma_frailty():
    """Censored exponential times in 20 clinics, each with a gamma frailty."""
    rng = np.random.default_rng(11)
    clinic, treated = np.repeat(np.arange(20), 8), rng.integers(2, size=160)
    rates = rng.gamma(3, 1 / 3, 20)[clinic] * np.exp(-2 - 0.5 * treated)
    y = np.minimum(rng.exponential(1 / rates), 15)
    with pm.Model(coords={"clinic": range(20)}) as model:
        shape = pm.Gamma("shape", 2, 0.5)
        frailty = pm.Gamma("frailty", shape, shape, dims="clinic")
        rate = frailty[clinic] * pt.exp(pm.Normal("level", 0, 3) + pm.Normal("effect") * treated)
        pm.Censored("y", pm.Exponential.dist(rate), lower=None, upper=15, observed=y)

    def likelihood(at):
        log_rate = at.level + at.effect * treated
        shape = at.shape + np.bincount(clinic, y < 15)
        rate = at.shape + (np.exp(log_rate) * y).reshape(-1, 20, 8).sum(2)
        prior = at.shape * np.log(at.shape) - special.gammaln(at.shape)
        return np.hstack(
            [log_rate * (y < 15), prior + special.gammaln(shape) - shape * np.log(rate)]
        )

    return model, by.Integral(
        likelihood, shape=by.gamma(2, 0.5), level=by.normal(0, 3), effect=by.normal(0, 1)
    )


def sparse_data(seed, rows, columns):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1))
    return x, 1 + x[:, :3] @ [1.5, -0.8, 0.3] + rng.normal(size=rows)


@kind("shrinkage")
def horseshoe():
    """Ten predictors of which three matter, under a non-centred horseshoe."""
    x, y = sparse_data(12, 100, 10)
    with pm.Model(coords={"predictor": range(10)}) as model:
        tau, local = pm.HalfCauchy("tau", 1), pm.HalfCauchy("local", 1, dims="predictor")
        raw = pm.Normal("raw", dims="predictor")
        beta = pm.Deterministic("beta", raw * local * tau, dims="predictor")
        mean = pm.Normal("intercept", 0, 5) + pt.dot(x, beta)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2.5), observed=y)
    return model, by.Integral(
        lambda at: by.over_coefficients(y - at.intercept, x, at.tau * at.local, at.sigma),
        tau=by.half_cauchy(1),
        local=by.half_cauchy(1, 10),
        intercept=by.normal(0, 5),
        sigma=by.half_normal(2.5),
    )


@kind("shrinkage")
def lasso():
    """Eight coefficients under a Laplace prior of unknown scale."""
    x, y = sparse_data(13, 80, 8)
    with pm.Model() as model:
        beta = pm.Laplace("beta", 0, pm.Exponential("scale", 1), shape=8)
        mean = pm.Normal("intercept", 0, 5) + pt.dot(x, beta)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2.5), observed=y)

    def likelihood(at):
        widths = at.scale * np.sqrt(2 * at.mixing)  # a Laplace is an exponential mixture of normals
        return by.over_coefficients(y - at.intercept, x, widths, at.sigma)

    return model, by.Integral(
        likelihood,
        scale=by.exponential(1),
        mixing=by.exponential(1, 8),
        intercept=by.normal(0, 5),
        sigma=by.half_normal(2.5),
    )
