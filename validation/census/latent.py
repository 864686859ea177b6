"""Mixtures, and item-response, capture-recapture and factor models."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from validation.census import integration as by
from validation.census.declaring import ORDERED, kind


def log_normal_mixture(y, at):
    parts = np.exp(by.log_normal(y, at.means[:, :, None], at.sigma[:, :, None]))
    return np.log((at.weights[:, :, None] * parts).sum(1))


@kind("mixture")
def two_clusters():
    """Two overlapping normal clusters with ordered means and their own widths."""
    rng = np.random.default_rng(30)
    y = np.where(rng.random(200) < 0.35, rng.normal(-1.5, 0.6, 200), rng.normal(1, 0.9, 200))
    with pm.Model(coords={"cluster": range(2)}) as model:
        means = pm.Normal("means", 0, 3, dims="cluster", transform=ORDERED, initval=[-1, 1])
        sigma = pm.HalfNormal("sigma", 2, dims="cluster")
        weights = pm.Dirichlet("weights", np.ones(2), dims="cluster")
        pm.NormalMixture("y", w=weights, mu=means, sigma=sigma, observed=y)
    return model, by.Integral(
        lambda at: log_normal_mixture(y, at),
        means=by.ordered_normal([0, 0], 3),
        sigma=by.half_normal(2, 2),
        weights=by.dirichlet(1, 2),
    )


@kind("mixture")
def three_clusters():
    """Three clusters of one width, whose ordered means have staggered priors."""
    rng = np.random.default_rng(31)
    y = rng.normal(rng.choice([-3, 0, 4], 300, p=[0.25, 0.45, 0.3]))
    with pm.Model() as model:
        means = pm.Normal("means", [-2.0, 0.0, 2.0], 3, transform=ORDERED)
        parts = pm.Normal.dist(means, pm.Exponential("sigma", 1))
        pm.Mixture("y", pm.Dirichlet("weights", np.full(3, 2.0)), parts, observed=y)
    return model, by.Integral(
        lambda at: log_normal_mixture(y, at),
        means=by.ordered_normal([-2, 0, 2], 3),
        sigma=by.exponential(1),
        weights=by.dirichlet(2, 3),
    )


@kind("mixture")
def unlabelled_counts():
    """Light and heavy users as two Poisson rates, with nothing to fix their labels."""
    rng = np.random.default_rng(32)
    y = rng.poisson(rng.choice([2, 7], 150, p=[0.7, 0.3]))
    with pm.Model() as model:
        rates, share = pm.Gamma("rates", 2, 0.4, shape=2), pm.Beta("share", 2, 2)
        pm.Mixture("y", [share, 1 - share], [pm.Poisson.dist(rates[k]) for k in (0, 1)], observed=y)

    def likelihood(at):
        first, second = (by.log_poisson(y, np.log(at.rates[:, [k]])) for k in (0, 1))
        return np.logaddexp(np.log(at.share) + first, np.log1p(-at.share) + second)

    # The two labellings have equal mass, so the sorted rates give the same integral.
    rates = by.Prior(
        2,
        lambda free: (np.exp(free).cumsum(1), free),
        lambda rates: np.log(2) + by.total(stats.gamma.logpdf(rates, 2, scale=2.5)),
    )
    return model, by.Integral(likelihood, rates=rates, share=by.beta(2, 2))


def over_abilities(at, y, logits):
    """The likelihood of each distinct row of answers, times the number who gave it."""
    patterns, counts = np.unique(y, axis=0, return_counts=True)

    def given(ability):
        return logits(ability) @ patterns.T - np.logaddexp(0, logits(ability)).sum(1, keepdims=True)

    return counts * by.over_effect(at, given)


@kind("item response")
def rasch():
    """Eight questions put to 60 pupils, in long form, with centred abilities."""
    rng = np.random.default_rng(33)
    y = rng.binomial(1, special.expit(rng.normal(0, 1.2, (60, 1)) - np.linspace(-1.5, 1.5, 8)))
    pupil, question = np.divmod(np.arange(480), 8)
    with pm.Model(coords={"pupil": range(60), "question": range(8)}) as model:
        ability = pm.Normal("ability", 0, pm.HalfNormal("spread", 2), dims="pupil")
        difficulty = pm.Normal("difficulty", 0, 2, dims="question")
        pm.Bernoulli("y", logit_p=ability[pupil] - difficulty[question], observed=y.ravel())
    return model, by.Integral(
        lambda at: over_abilities(at, y, lambda ability: at.spread * ability - at.difficulty),
        spread=by.half_normal(2),
        difficulty=by.normal(0, 2, 8),
    )


@kind("item response")
def two_parameter_items():
    """Six questions with their own discriminations (2PL), put to 120 pupils."""
    rng = np.random.default_rng(34)
    logits = rng.lognormal(0.1, 0.3, 6) * (rng.normal(size=(120, 1)) - np.linspace(-1, 1, 6))
    y = rng.binomial(1, special.expit(logits))
    with pm.Model(coords={"pupil": range(120), "question": range(6)}) as model:
        ability = pm.Normal("ability", dims="pupil")
        slope = pm.LogNormal("slope", 0, 0.5, dims="question")
        difficulty = pm.Normal("difficulty", 0, 1.5, dims="question")
        logit = slope * (ability[:, None] - difficulty)
        pm.Bernoulli("y", logit_p=logit, observed=y, dims=("pupil", "question"))
    return model, by.Integral(
        lambda at: over_abilities(at, y, lambda ability: at.slope * (ability - at.difficulty)),
        slope=by.each(stats.lognorm(0.5), 6),
        difficulty=by.normal(0, 1.5, 6),
    )


def recapture_chances(survival, capture, release):
    """The chance of being next seen in each later year, and then that of never being seen."""
    chances, unseen = [], 1
    for year in range(release, 5):
        chances.append(unseen * survival[year] * capture)
        unseen = unseen * survival[year] * (1 - capture)
    return [*chances, 1 - sum(chances)]


@kind("capture-recapture")
def ringed_birds():
    """Cormack-Jolly-Seber on an m-array, with a survival for each of five years."""
    rng = np.random.default_rng(35)
    true = [0.6, 0.45, 0.7, 0.6, 0.55]
    seen = [rng.multinomial(60, recapture_chances(true, 0.6, year)) for year in range(5)]
    with pm.Model(coords={"year": range(5)}) as model:
        survival, capture = pm.Uniform("survival", 0, 1, dims="year"), pm.Uniform("capture", 0, 1)
        for year, counts in enumerate(seen):
            chances = pt.stack(recapture_chances(survival, capture, year))
            pm.Multinomial(f"released_{year}", 60, chances, observed=counts)

    def cohort(at, year):
        log_chances = np.log(recapture_chances(at.survival.T, at.capture[:, 0], year))
        orders = special.gammaln(61) - special.gammaln(seen[year] + 1).sum()
        return orders + seen[year] @ log_chances

    return model, by.Integral(
        lambda at: sum(cohort(at, year) for year in range(5)),
        survival=by.beta(1, 1, 5),
        capture=by.beta(1, 1),
    )


@kind("capture-recapture")
def uneven_catchability():
    """A closed population with logit-normal catchability (Mh), augmented to 150 animals."""
    rng = np.random.default_rng(36)
    caught = rng.binomial(6, special.expit(rng.normal(-0.8, 0.8, 80)))
    y = np.pad(caught[caught > 0], (0, 150 - np.count_nonzero(caught)))
    with pm.Model() as model:
        present = pm.Beta("present", 1, 1)
        mean, spread = pm.Normal("mean", 0, 1.5), pm.HalfNormal("spread", 1)
        p = pm.math.invlogit(mean + spread * pm.Normal("raw", shape=150))
        pm.Deterministic("population", 150 * present)
        pm.ZeroInflatedBinomial("y", psi=present, n=6, p=p, observed=y)

    def likelihood(at):
        times = np.arange(7)

        def given(effect):
            logit = at.mean + at.spread * effect
            return np.log(special.comb(6, times)) + times * logit - 6 * np.logaddexp(0, logit)

        chances = at.present * np.exp(by.over_effect(at, given)) + (1 - at.present) * (times == 0)
        return np.bincount(y, minlength=7) * np.log(chances)

    return model, by.Integral(
        likelihood, present=by.beta(1, 1), mean=by.normal(0, 1.5), spread=by.half_normal(1)
    )


@kind("factor")
def factor_scores():
    """Four survey items on one factor, with each person's score and a first loading of one."""
    rng = np.random.default_rng(37)
    y = 3 + rng.normal(0, 0.8, (100, 1)) * [1, 0.8, 1.2, 0.6] + rng.normal(0, 0.6, (100, 4))
    with pm.Model(coords={"person": range(100), "item": range(4)}) as model:
        loadings = pt.concatenate([pt.ones(1), pm.Normal("loadings", 1, 1, shape=3)])
        scores = pm.Normal("scores", 0, pm.Exponential("spread", 1), dims="person")
        mean = pm.Normal("means", 3, 2, dims="item") + scores[:, None] * loadings
        sigma = pm.HalfNormal("sigma", 1, dims="item")
        pm.Normal("y", mean, sigma, observed=y, dims=("person", "item"))

    def likelihood(at):
        loadings = at.spread * np.pad(at.loadings, ((0, 0), (1, 0)), constant_values=1)
        covariance = loadings[:, :, None] * loadings[:, None] + by.diagonal(at.sigma**2, 4)
        return by.log_gaussian(y - at.means[:, None], covariance)

    return model, by.Integral(
        likelihood,
        loadings=by.normal(1, 1, 3),
        spread=by.exponential(1),
        means=by.normal(3, 2, 4),
        sigma=by.half_normal(1, 4),
    )


@kind("factor")
def two_factors():
    """Six centred tests on two correlated factors, written as one multivariate normal."""
    rng = np.random.default_rng(38)
    factor = np.repeat([0, 1], 3)
    scores = rng.normal(size=(200, 2)) @ [[1, 0.4], [0, 0.9]]
    y = scores[:, factor] * rng.uniform(0.6, 0.9, 6) + rng.normal(0, 0.6, (200, 6))
    same = factor[:, None] == factor
    with pm.Model(coords={"test": range(6)}) as model:
        loadings = pm.HalfNormal("loadings", 1, dims="test")
        sigma, link = pm.Exponential("sigma", 1, dims="test"), pm.Uniform("link", -1, 1)
        covariance = pt.outer(loadings, loadings) * pt.where(same, 1, link) + pt.diag(sigma**2)
        pm.MvNormal("y", np.zeros(6), cov=covariance, observed=y)

    def likelihood(at):
        links = np.where(same, 1, at.link[:, :, None])
        common = at.loadings[:, :, None] * at.loadings[:, None] * links
        return by.log_gaussian(y[None], common + by.diagonal(at.sigma**2, 6))

    return model, by.Integral(
        likelihood,
        loadings=by.half_normal(1, 6),
        sigma=by.exponential(1, 6),
        link=by.correlation(1),
    )
