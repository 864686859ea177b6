"""Random simulated hierarchies in PyMC, each with an evidence worked out by NumPy and SciPy."""

import numpy as np
import pymc as pm
from scipy import linalg, special, stats

from marglik.known_answers.integrals import about_the_mode, gaussian_marginal

#: Priors of a scale, in units of `size`: in PyMC, and in SciPy.
SCALES = (
    (lambda name, size: pm.HalfNormal(name, size), lambda size: stats.halfnorm(0, size)),
    (lambda name, size: pm.HalfCauchy(name, size), lambda size: stats.halfcauchy(0, size)),
    (lambda name, size: pm.Exponential(name, 1 / size), lambda size: stats.expon(0, size)),
    (lambda name, size: pm.Uniform(name, 0, 9 * size), lambda size: stats.uniform(0, 9 * size)),
    (lambda name, size: pm.LogNormal(name, np.log(size)), lambda size: stats.lognorm(1, 0, size)),
    (
        lambda name, size: pm.math.exp(pm.Normal(name, np.log(size))),
        lambda size: stats.lognorm(1, 0, size),
    ),
)
KINDS = ("centred", "not centred", "zero sum", "walk", "correlated", "slopes")


def _root(kind, count):
    """The effects are their scale times this matrix times standard normal numbers."""
    if kind == "zero sum":
        return np.eye(count) - 1 / count
    if kind == "walk":
        return np.tril(np.ones((count, count)))
    if kind == "correlated":
        return np.linalg.cholesky(linalg.toeplitz(0.7 ** np.arange(count)))
    return np.eye(count)


def _effects(kind, name, scale, count):
    if kind == "zero sum":
        return pm.ZeroSumNormal(name, scale, shape=count)
    if kind == "walk":
        first = pm.Normal.dist(0, scale)
        return pm.GaussianRandomWalk(name, sigma=scale, init_dist=first, shape=count)
    if kind == "correlated":
        return pm.MvNormal(name, 0, chol=scale * _root(kind, count))
    if kind == "not centred":
        return scale * pm.Normal(name, shape=count)
    return pm.Normal(name, 0, scale, shape=count)


def gaussian(seed):
    """A regression with one or two sets of effects, in units from 0.001 to 1,000."""
    rng = np.random.default_rng(seed)
    unit, rows = 10.0 ** rng.integers(-3, 4), int(rng.integers(60, 600))
    kinds = rng.choice(KINDS, rng.integers(1, 3)).tolist()
    counts = rng.integers(4, 60, len(kinds)).tolist()
    priors = [SCALES[at] for at in rng.integers(len(SCALES), size=len(kinds) + 1)]
    fixed = np.c_[np.ones(rows), rng.normal(size=(rows, rng.integers(0, 4)))]
    places = [rng.integers(count, size=rows) for count in counts]
    weights = [rng.normal(size=rows) if kind == "slopes" else np.ones(rows) for kind in kinds]
    blocks = [
        weight[:, None] * _root(kind, count)[place]
        for kind, count, place, weight in zip(kinds, counts, places, weights, strict=True)
    ]
    design, sizes = np.hstack([fixed, *blocks]), [fixed.shape[1], *counts]
    spreads = unit * 10 ** rng.uniform(-1.3, 0.4, len(kinds))  # some too small to see
    y = design @ rng.normal(0, np.repeat([unit, *spreads], sizes)) + rng.normal(0, unit / 2, rows)
    with pm.Model() as model:
        mean = fixed @ pm.Normal("b", 0, 5 * unit, shape=fixed.shape[1])
        for at, kind in enumerate(kinds):
            scale = priors[at + 1][0](f"scale_{at}", unit)
            mean += weights[at] * _effects(kind, f"effects_{at}", scale, counts[at])[places[at]]
        pm.Normal("y", mean, priors[0][0]("noise", unit), observed=y)

    def truth():
        marginal, frozen = gaussian_marginal(design, y), [each[1](unit) for each in priors]

        def log_density(logs):
            noise, *scales = np.exp(logs)
            prior = sum(each.logpdf(np.exp(at)) + at for each, at in zip(frozen, logs, strict=True))
            return prior + marginal(np.repeat([5 * unit, *scales], sizes), noise)

        return about_the_mode(log_density, np.log([unit / 2, *spreads]), 2048)

    return model, truth


def mixed(family="poisson", groups=40, rows=6, centred=False, seed=3):
    """Counts with an intercept for each group. `family` is "poisson", or the number of trials."""
    rng, place = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    effects = rng.normal(0, 0.7, groups)[place]
    if family == "poisson":
        y = rng.poisson(np.exp(1 + effects))
    else:
        y = rng.binomial(family, special.expit(effects - 0.3))
    with pm.Model() as model:
        mu, s = pm.Normal("mu", 0, 2), pm.HalfNormal("s", 1)
        a = (
            pm.Normal("a", mu, s, shape=groups)
            if centred
            else mu + s * pm.Normal("z", shape=groups)
        )
        if family == "poisson":
            pm.Poisson("y", pm.math.exp(a[place]), observed=y)
        else:
            pm.Binomial("y", family, logit_p=a[place], observed=y)

    def truth():
        """Each group's effect, then the mean and the spread, on even grids."""
        nodes, means = np.arange(-7, 7, 0.01), np.arange(-2, 3, 0.025)
        counts = y.reshape(groups, rows, 1)
        if family == "poisson":
            terms = stats.poisson.logpmf(counts, np.exp(nodes)).sum(axis=1)
        else:
            terms = stats.binom.logpmf(counts, family, special.expit(nodes)).sum(axis=1)
        tops = terms.max(axis=1, keepdims=True)
        shapes = 0.01 * np.exp(terms - tops).T
        table = [
            np.log(stats.norm.pdf(nodes, means[:, None], s) @ shapes + 1e-300).sum(axis=1)
            + stats.norm.logpdf(means, 0, 2)
            + stats.halfnorm.logpdf(s)
            for s in np.arange(0.01, 3, 0.02)
        ]
        return special.logsumexp(table) + tops.sum() + np.log(0.025 * 0.02)

    return model, truth


def draw(seed):
    """One in four has counts."""
    if seed % 4:
        return gaussian(seed)
    rng = np.random.default_rng(seed)
    family = ("poisson", 1, 5, 20)[rng.integers(4)]
    groups, rows = int(rng.integers(8, 120)), int(rng.integers(2, 12))
    return mixed(family, groups, rows, bool(rng.integers(2)), seed)
