"""Other PyMC models as people write them: long, recursive, discrete, ordered or cut."""

from math import lgamma

import numpy as np
from scipy import signal, special, stats

from marglik.common.arrays import Array
from marglik.known_answers.entry import CLOSED_FORM, ONE_MODE, QUADRATURE, Case, Entry
from marglik.known_answers.integrals import (
    about_the_mode,
    log_half_cauchy,
    log_half_normal,
    log_mean_exp,
    log_normal,
    log_trapezoid,
)


def logistic(rows: int = 20_000, count: int = 10) -> Case:
    import pymc as pm

    rng = np.random.default_rng(8)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, count - 1))])
    y = (rng.random(rows) < special.expit(design @ rng.normal(0, 0.5, count))) * 1
    with pm.Model() as model:
        odds = pm.Data("X", design) @ pm.Normal("b", 0, 2.5, shape=count)
        pm.Bernoulli("y", logit_p=odds, observed=y)

    def log_density(slopes: Array) -> float:
        odds = design @ slopes
        return log_normal(slopes, 0, 2.5).sum() + y @ odds - np.logaddexp(0, odds).sum()

    return model, lambda: about_the_mode(log_density, np.zeros(count), 1024, freedom=50)


def ordinal() -> Case:
    """Its cut points are ordered but have different means, so the ordering cuts their prior."""
    import pymc as pm

    rng, means = np.random.default_rng(9), np.array([-1.0, 0, 1])
    x = rng.normal(size=200)
    y = np.searchsorted([-1, 0.2, 1.5], 0.8 * x + rng.logistic(size=200))
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("c", means, 2, shape=3, transform=ordered, initval=means)
        pm.OrderedLogistic("y", eta=pm.Normal("b", 0, 1) * x, cutpoints=cuts, observed=y)

    def log_density(point: Array) -> float:
        edges, shift = np.r_[-np.inf, point[1:], np.inf], point[0] * x
        shares = special.expit(edges[y + 1] - shift) - special.expit(edges[y] - shift)
        return log_normal(point[0]) + log_normal(point[1:], means, 2).sum() + np.log(shares).sum()

    def answer() -> float:
        middle = np.linspace(-20, 20, 4001)
        ends = stats.norm.logcdf(middle, -1, 2) + stats.norm.logsf(middle, 1, 2)
        kept = log_trapezoid(ends + log_normal(middle, 0, 2), middle)
        return about_the_mode(log_density, [0.8, -1, 0.2, 1.5]) - kept

    return model, answer


def smoothing() -> Case:
    """Exponential smoothing, which needs a `scan`."""
    import pymc as pm
    import pytensor

    shocks = np.r_[0, np.random.default_rng(16).normal(size=199)]
    y = signal.lfilter([1], [1, -0.6], shocks)
    with pm.Model() as model:
        odds, sigma = pm.Normal("rho", 0, 1), pm.HalfNormal("s", 2)
        level, _ = pytensor.scan(
            lambda value, last, share: share * value + (1 - share) * last,
            sequences=[pytensor.tensor.as_tensor(y[:-1])],
            outputs_info=[pytensor.tensor.zeros((), "float64")],
            non_sequences=[pm.math.sigmoid(odds)],
        )
        pm.Normal("y", level, sigma, observed=y[1:])

    def log_density(point: Array) -> float:
        share = special.expit(point[0])
        terms = log_normal(y[1:], signal.lfilter([share], [1, share - 1], y[:-1]), np.exp(point[1]))
        return log_normal(point[0]) + log_half_normal(point[1], 2) + terms.sum()

    return model, lambda: about_the_mode(log_density, [0.5, 0])


def change_point() -> Case:
    import pymc as pm

    years = np.arange(111)
    y = np.random.default_rng(19).poisson(np.where(years < 40, 3.1, 0.9))
    with pm.Model() as model:
        is_early = pm.DiscreteUniform("k", 0, 110) >= years
        rates = pm.math.switch(is_early, pm.Exponential("early", 1), pm.Exponential("late", 1))
        pm.Poisson("y", rates, observed=y)

    def period(counts: Array) -> float:
        return lgamma(counts.sum() + 1) - (counts.sum() + 1) * np.log(len(counts) + 1)

    splits = [period(y[: last + 1]) + period(y[last + 1 :]) for last in years]
    return model, lambda: log_mean_exp(splits) - special.gammaln(y + 1).sum()


def ordered_positive() -> Case:
    """`Ordered(positive=True)` on a Normal, which cuts the prior twice."""
    import pymc as pm

    y = np.array([0.5, 1.2, 2.0])
    with pm.Model() as model:
        rising = pm.distributions.transforms.Ordered(positive=True)
        values = pm.Normal("x", 0, 2, shape=3, transform=rising, initval=[0.5, 1, 2])
        pm.Normal("y", values, 0.5, observed=y)

    def answer() -> float:
        grid, spacing = np.linspace(0, 8, 8001, retstep=True)
        low, middle, high = stats.halfnorm.pdf(grid, 0, 2) * stats.norm.pdf(y[:, None], grid, 0.5)
        return np.log(6 * spacing**3 * middle @ (np.cumsum(low) * (high.sum() - np.cumsum(high))))

    return model, answer


def one_sided() -> Case:
    """A directional t test, whose Cauchy prior a transform cuts in half."""
    import pymc as pm

    y = np.random.default_rng(20).normal(0.4, 1, 20)
    with pm.Model() as model:
        positive = pm.distributions.transforms.log
        pm.Normal("y", pm.Cauchy("d", 0, 0.707, initval=0.3, transform=positive), 1, observed=y)

    def log_density(logs: Array) -> float:
        return log_half_cauchy(logs, 0.707) + log_normal(y, np.exp(logs[0])).sum()

    return model, lambda: about_the_mode(log_density, [-1], 1024)


def two_gaussians() -> Case:
    """The two narrow modes of Ching and Chen (2007), as a Potential."""
    import pymc as pm

    with pm.Model() as model:
        x = pm.Uniform("x", -2, 2, shape=4)
        light, heavy = (pm.logp(pm.Normal.dist(centre, 0.1), x).sum() for centre in (0.5, -0.5))
        pm.Potential("like", pm.math.logaddexp(np.log(0.1) + light, np.log(0.9) + heavy))
    return model, lambda: -4 * np.log(4)


def named_dims() -> Case:
    """A hierarchy in `pymc.dims`."""
    import pymc as pm
    import pymc.dims as pmd

    y = np.random.default_rng(24).normal(0.5, 1, 4)
    with pm.Model(coords={"g": range(4)}) as model:
        effects = pmd.Normal("a", 0, pmd.HalfNormal("s", 1), dims="g")
        pmd.Normal("y", effects, 1, observed=pmd.as_xtensor(y, dims=("g",)))

    def log_density(logs: Array) -> float:
        return log_half_normal(logs, 1) + log_normal(y, 0, np.hypot(1, np.exp(logs[0]))).sum()

    return model, lambda: about_the_mode(log_density, [0], 1024)


def either_sign(groups: int = 20) -> Case:
    """A slope that enters as its square, in a small hierarchy."""
    import pymc as pm

    rng, group = np.random.default_rng(25), np.repeat(np.arange(groups), 3)
    x = rng.normal(size=len(group))
    y = 2 * x + rng.normal(0, 0.5, groups)[group] + rng.normal(size=len(group))
    with pm.Model() as model:
        trend = pm.Normal("a", 0, 2) ** 2 * x
        effects = pm.HalfNormal("tau", 1) * pm.Normal("z", shape=groups)[group]
        pm.Normal("y", trend + effects, 1, observed=y)

    def answer() -> float:
        roots, spreads = np.linspace(0.5, 2.2, 400), np.linspace(0, 3, 751)
        residuals, variances = y - roots[:, None] ** 2 * x, spreads[:, None] ** 2
        sums = (residuals.reshape(-1, groups, 3).sum(-1) ** 2).sum(-1)
        gain = variances / (1 + 3 * variances) * sums - groups * np.log1p(3 * variances)
        priors = log_normal(roots, 0, 2) + stats.halfnorm.logpdf(spreads[:, None])
        inner = log_normal(residuals).sum(-1) + gain / 2 + priors
        return log_trapezoid(inner, spreads, roots) + np.log(2)

    return model, answer


ENTRIES = [
    Entry.of_case("logistic, 20,000 rows", logistic, 0.02, "PyMC, large", ONE_MODE),
    Entry.of_case("ordinal regression", ordinal, 0.01, "PyMC, bounds", ONE_MODE),
    Entry.of_case("smoothing by scan", smoothing, 0.01, "PyMC, large", ONE_MODE),
    Entry.of_case("discrete change point", change_point, 0.0, "PyMC", CLOSED_FORM),
    Entry.of_case("ordered and positive", ordered_positive, 0.002, "PyMC, bounds", QUADRATURE),
    Entry.of_case("one-sided prior", one_sided, 0.01, "PyMC, bounds", ONE_MODE),
    Entry.of_case("two Gaussians as a Potential", two_gaussians, 0.0, "PyMC, modes", CLOSED_FORM),
    Entry.of_case("pymc.dims", named_dims, 0.01, "PyMC, hierarchy", ONE_MODE),
    Entry.of_case("a slope of either sign", either_sign, 0.0, "PyMC, hierarchy, modes", QUADRATURE),
]
