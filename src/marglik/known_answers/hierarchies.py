"""Hierarchies in PyMC. Each answer integrates the Gaussian effects out exactly."""

from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, stats

from marglik.common.arrays import Array
from marglik.known_answers.entry import Case, Entry
from marglik.known_answers.integrals import (
    about_the_mode,
    gaussian_marginal,
    log_exponential,
    log_half_cauchy,
    log_half_normal,
    log_mean_exp,
    log_normal,
    log_trapezoid,
)

#: The eight schools (Rubin 1981).
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def groups(count: int, sigma: float, centred: bool = True, scale: float = 2.0) -> Case:
    """One observation of each group."""
    import pymc as pm

    rng = np.random.default_rng(5)
    y = 1 + rng.standard_normal(count) + sigma * rng.standard_normal(count)
    with pm.Model() as model:
        mean, spread = pm.Normal("mean", 0, 3), pm.HalfNormal("spread", scale)
        if centred:
            effects = pm.Normal("effects", mean, spread, shape=count)
        else:
            effects = mean + spread * pm.Normal("offsets", shape=count)
        pm.Normal("y", effects, sigma, observed=y)

    def answer() -> float:
        spreads = np.linspace(0, 12, 1201)
        covariances = (9 + (each**2 + sigma**2) * np.eye(count) for each in spreads)
        inner = [stats.multivariate_normal(cov=each).logpdf(y) for each in covariances]
        return log_trapezoid(inner + stats.halfnorm.logpdf(spreads, 0, scale), spreads)

    return model, answer


def schools(centred: bool = False) -> Case:
    import pymc as pm

    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if centred:
            theta = pm.Normal("theta", mu, tau, dims="school")
        else:
            theta = pm.Deterministic(
                "theta", mu + tau * pm.Normal("z", dims="school"), dims="school"
            )
        pm.Normal("y", theta, pm.Data("s", ERRORS, dims="school"), observed=EFFECTS, dims="school")

    def log_density(logs: Array) -> float:
        covariance = 25 + np.diag(ERRORS**2 + np.exp(2 * logs[0]))
        return log_half_cauchy(logs, 5) + stats.multivariate_normal(cov=covariance).logpdf(EFFECTS)

    return model, lambda: about_the_mode(log_density, [1.0], 1024)


def radon(count: int = 85, slopes: int = 0, centred: bool = False, rows: int = 919) -> Case:
    """Simulated in the shape of Gelman and Hill's radon data."""
    import pymc as pm

    rng = np.random.default_rng(1)
    places = np.r_[
        np.arange(count), rng.choice(count, rows - count, p=rng.dirichlet(np.ones(count)))
    ]
    x = (rng.random(rows) < 0.17) * 1.0
    y = 1.5 + rng.normal(0, 0.32, count)[places] + (-0.65 + rng.normal(0, 0.25, count)[places]) * x
    y += rng.normal(0, 0.72, rows)
    with pm.Model(coords={"county": [f"c{at}" for at in range(count)]}) as model:
        floor, county = pm.Data("floor", x, dims="obs"), pm.Data("idx", places, dims="obs")

        def effect(name: str) -> Any:
            mean, spread = pm.Normal(f"mu_{name}", 0, 10), pm.Exponential(f"sd_{name}", 1)
            if centred:
                return pm.Normal(name, mean, spread, dims="county")
            standard = pm.Normal(f"z_{name}", dims="county")
            return pm.Deterministic(name, mean + spread * standard, dims="county")

        level = effect("a")[county]
        slope = effect("b")[county] if slopes else pm.Normal("b", 0, 10)
        pm.Normal("y", level + slope * floor, pm.Exponential("sigma", 1), observed=y, dims="obs")

    member = np.eye(count)[places]
    design = np.column_stack([np.ones(rows), x, member, *[member * x[:, None]] * slopes])
    marginal = gaussian_marginal(design, y)

    def log_density(logs: Array) -> float:
        widths = np.r_[10, 10, np.repeat(np.exp(logs[1:]), count)]
        return log_exponential(logs) + marginal(widths, np.exp(logs[0]))

    return model, lambda: about_the_mode(log_density, [-0.3] + [-1] * (1 + slopes))


def crossed(subjects: int = 200, items: int = 100) -> Case:
    import pymc as pm

    rng, rows = np.random.default_rng(2), 10 * (subjects + items)
    subject, item = rng.integers(subjects, size=rows), rng.integers(items, size=rows)
    y = 1 + rng.normal(0, 0.7, subjects)[subject] + rng.normal(0, 0.4, items)[item]
    y += rng.normal(0, 1, rows)
    with pm.Model() as model:
        scales = pm.HalfNormal("s", 1, shape=3)
        mean = pm.Normal("mu", 0, 5) + scales[1] * pm.Normal("u", shape=subjects)[subject]
        pm.Normal("y", mean + scales[2] * pm.Normal("w", shape=items)[item], scales[0], observed=y)

    def answer() -> float:
        design = np.column_stack([np.ones(rows), np.eye(subjects)[subject], np.eye(items)[item]])
        marginal = gaussian_marginal(design, y)

        def log_density(logs: Array) -> float:
            widths = np.r_[5, np.repeat(np.exp(logs[1:]), [subjects, items])]
            return log_half_normal(logs, 1) + marginal(widths, np.exp(logs[0]))

        return about_the_mode(log_density, [0, -0.35, -0.9], 256)

    return model, answer


def bugs_priors() -> Case:
    """The habit of BUGS: Gamma(0.001, 0.001) on precisions, and centred effects."""
    import pymc as pm

    rng, group = np.random.default_rng(6), np.repeat(np.arange(8), 5)
    y = 2 + rng.normal(0, 0.5, 8)[group] + rng.normal(0, 1, 40)
    with pm.Model() as model:
        precisions = pm.Gamma("t", 0.001, 0.001, shape=2)
        effects = pm.Normal("a", pm.Normal("mu", 0, 100), tau=precisions[1], shape=8)
        pm.Normal("y", effects[group], tau=precisions[0], observed=y)
    marginal = gaussian_marginal(np.column_stack([np.ones(40), np.eye(8)[group]]), y)

    def log_density(logs: Array) -> float:
        sigma, spread = np.exp(-logs / 2)
        prior = stats.gamma.logpdf(np.exp(logs), 0.001, scale=1000) + logs
        return prior.sum() + marginal(np.r_[100, [spread] * 8], sigma)

    return model, lambda: about_the_mode(log_density, [0, 1])


def horseshoe(count: int = 10) -> Case:
    import pymc as pm

    rng = np.random.default_rng(7)
    design = rng.normal(size=(60, count))
    y = design[:, :2] @ [1.0, -0.5] + rng.normal(size=60)
    with pm.Model() as model:
        local = pm.Normal("z", shape=count) * pm.HalfCauchy("lam", 1, shape=count)
        pm.Normal("y", design @ (local * pm.HalfCauchy("tau", 0.2)), 1, observed=y)

    def gains(draws: int) -> Array:
        widths = np.abs(rng.standard_cauchy((draws, count)) * 0.2 * rng.standard_cauchy((draws, 1)))
        precision = design.T @ design * widths[:, :, None] * widths[:, None] + np.eye(count)
        pull = widths * (design.T @ y)
        fitted = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(1)
        return (fitted - np.linalg.slogdet(precision)[1]) / 2

    return model, lambda: log_normal(y).sum() + log_mean_exp([gains(20_000) for _ in range(40)])


def volatility(length: int = 200) -> Case:
    import pymc as pm

    rng = np.random.default_rng(15)
    y = np.exp(np.cumsum(rng.normal(0, 0.15, length))) * rng.normal(size=length)
    with pm.Model() as model:
        step, first = pm.Exponential("step", 10), pm.Normal.dist(0, 1)
        walk = pm.GaussianRandomWalk("h", sigma=step, init_dist=first, shape=length)
        pm.Normal("y", 0, pm.math.exp(walk), observed=y)

    def filtered(log_step: Array) -> float:
        grid, spacing = np.linspace(-6, 6, 601, retstep=True)
        moves = stats.norm.pdf(grid[:, None], grid, np.exp(log_step)) * spacing
        shares, total = stats.norm.pdf(grid) * spacing, 0.0
        for likelihood in stats.norm.pdf(y[:, None], 0, np.exp(grid)):
            total += np.log(shares @ likelihood)
            shares = moves @ (shares * likelihood) / (shares @ likelihood)
        return total + log_exponential(log_step, 10)

    logs = np.linspace(-3.5, -0.5, 31)
    return model, lambda: log_trapezoid(np.array([*map(filtered, logs)]), logs)


def gp(kind: str = "marginal") -> Case:
    """A Gaussian process, whole or as the 20 basis functions of an HSGP."""
    import pymc as pm

    x = np.linspace(-5, 5, 100)
    y = np.sin(x) + np.random.default_rng(17).normal(0, 0.3, len(x))
    with pm.Model() as model:
        kernel = pm.HalfNormal("eta", 2) ** 2 * pm.gp.cov.Matern52(1, pm.LogNormal("ell", 0.5, 0.5))
        noise = pm.HalfNormal("s", 1)
        if kind == "marginal":
            pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", x[:, None], y, sigma=noise)
        else:
            curve = pm.gp.HSGP(m=[20], L=[10.0], cov_func=kernel).prior("f", x[:, None])
            pm.Normal("y", curve, noise, observed=y)
    waves = np.pi * np.arange(1, 21) / 20
    by_basis = gaussian_marginal(np.sin(waves * (x[:, None] + 10)) / np.sqrt(10), y)

    def log_density(logs: Array) -> float:
        height, length, sigma = np.exp(logs)
        prior = log_half_normal(logs[0], 2) + log_normal(logs[1], 0.5, 0.5)
        prior += log_half_normal(logs[2], 1)
        if kind != "marginal":
            spectrum = 16 / 3 * 5**2.5 / length**5 * (5 / length**2 + waves**2) ** -3
            return prior + by_basis(height * np.sqrt(spectrum), sigma)
        apart = np.sqrt(5) * np.abs(x[:, None] - x) / length
        covariance = height**2 * (1 + apart + apart**2 / 3) * np.exp(-apart)
        root = linalg.cholesky(covariance + (sigma**2 + 1e-6) * np.eye(len(x)), lower=True)
        white = linalg.solve_triangular(root, y, lower=True)
        return prior + log_normal(white).sum() - np.log(np.diag(root)).sum()

    return model, lambda: about_the_mode(log_density, [0, 0.7, -1.2], 1024)


def _entry(name: str, case: Any, more: str = "", source: str = "Simulated") -> Entry:
    source += "; the effects exactly, and the rest by quadrature"
    return Entry.of_case(name, case, 0.02, f"hierarchy, PyMC{more}", source)


_MANY, _LARGE, _RUBIN = ", dimension", ", dimension, large", "Rubin 1981"
ENTRIES = [
    _entry("hierarchical, 32 parameters", partial(groups, 30, 0.5), _MANY),
    _entry("hierarchical, not centred", partial(groups, 8, 2.0, centred=False)),
    _entry("hierarchical, funnel", partial(groups, 8, 2.0)),
    _entry("eight schools", schools, source=_RUBIN),
    _entry("eight schools, centred", partial(schools, centred=True), source=_RUBIN),
    _entry("Gamma(0.001, 0.001) precisions", bugs_priors, ", tails"),
    _entry("HSGP", partial(gp, "hsgp"), _MANY),
    _entry("Gaussian process", gp),
    _entry("radon, 89", radon, _LARGE),
    _entry("radon, 89, centred", partial(radon, centred=True), _LARGE),
    _entry("radon, 175", partial(radon, slopes=1), _LARGE),
    _entry("radon, 175, centred", partial(radon, slopes=1, centred=True), _LARGE),
    _entry("crossed, 304", crossed, _LARGE),
    _entry("crossed, 1,004", partial(crossed, 700, 300), _LARGE),
    Entry.of_case(
        "horseshoe, 21",
        horseshoe,
        0.02,
        "hierarchy, PyMC, dimension, tails, large",
        "Simulated; the coefficients exactly, and their scales by draws from the prior",
    ),
    Entry.of_case(
        "volatility, 201",
        volatility,
        0.02,
        f"hierarchy, PyMC{_LARGE}",
        "Simulated; by a filter on a grid",
    ),
]
