"""Likelihoods of awkward shapes, whose integrals are known."""

from collections.abc import Callable
from functools import partial
from math import lgamma
from typing import Any

import numpy as np
from scipy import integrate, special, stats

from marglik.common.arrays import Array
from marglik.known_answers import declaring as ml
from marglik.known_answers.entry import CLOSED_FORM, ONE_MODE, QUADRATURE, Case, Entry
from marglik.known_answers.integrals import about_the_mode, log_mean_exp, log_normal, midpoints

U = ml.Uniform


def _two_modes(a: Any, b: Any) -> Any:
    narrow = np.log(0.7) + log_normal(a, 6, 0.03) + log_normal(b, -5, 0.03)
    return np.logaddexp(narrow, np.log(0.3) + log_normal(a, -3, 1) + log_normal(b, 2, 1))


def _ridge_answer() -> float:
    def across(a: float) -> float:
        return (stats.norm.cdf(5 * a, 1, 0.02) - stats.norm.cdf(0, 1, 0.02)) / a

    return np.log(integrate.quad(across, 0.1, 5, points=[0.2])[0] / 25)


def _steps(a: Any, b: Any) -> Any:
    radius = np.maximum(np.abs(a), np.abs(b))
    return np.where(radius < 0.1, 5.0, np.where(radius < 0.5, 2.0, 0.0))


def _coin(p: Any) -> Any:
    return np.log(45) + special.xlogy(2, p) + special.xlog1py(8, -p)


def _window(a: Any) -> Any:
    return np.where(np.abs(a - 0.37) < 5e-4, -(((a - 0.37) / 5e-4) ** 2), -np.inf)


def _seen(t: Any) -> Any:
    return log_normal(0.8, t, 0.15)


def _with_prior(name: str, prior: Any, frozen: Any) -> Entry:
    """Any prior, against quadrature over its quantiles by SciPy's own distribution."""

    def answer() -> float:
        return log_mean_exp(_seen(frozen.ppf(midpoints(0, 1, 400_000))))

    return Entry(name, lambda: ml.Model(_seen, t=prior), answer, 0.0, "smooth", QUADRATURE)


def _exact(name: str, tags: str, answer: Any, function: Callable[..., Any], **priors: Any) -> Entry:
    source = QUADRATURE if callable(answer) else CLOSED_FORM
    # A sum near -1e12 is rounded to 1e-4.
    error = 1e-3 if not callable(answer) and abs(answer) > 1e10 else 0.0
    return Entry(name, lambda: ml.Model(function, **priors), answer, error, tags, source)


def rotated_gaussian(dimension: int) -> Case:
    """Its widths run from 0.03 to 1, along axes at random angles."""
    rotation = np.linalg.qr(np.random.default_rng(4).standard_normal((dimension, dimension)))[0]
    widths = np.geomspace(0.03, 1, dimension)

    def log_likelihood(theta: Array) -> Any:
        return log_normal(np.moveaxis(theta, 0, -1) @ rotation, 0.5, widths).sum(axis=-1)

    model = ml.Model(log_likelihood, theta=ml.Normal(0, 2, shape=dimension))
    return model, lambda: log_normal(0.5, 0, np.hypot(2, widths)).sum()


def spike_and_slab(dimension: int = 10, offset: float = 0.0) -> Case:
    """Skilling's phase transition: a spike of a tenth the width holds 100 times the slab's mass."""

    def log_likelihood(t: Array) -> Any:
        spike = np.log(100) + log_normal(t, offset, 0.01).sum(0)
        return np.logaddexp(log_normal(t, 0, 0.1).sum(0), spike)

    return ml.Model(log_likelihood, t=U(-0.5, 0.5, shape=dimension)), lambda: np.log(101)


def two_modes(dimension: int = 15) -> Case:
    """A broad mode, and a narrower one elsewhere with three times its mass."""

    def log_likelihood(t: Array) -> Any:
        return np.logaddexp(log_normal(t, -3).sum(0), np.log(3) + log_normal(t, 4, 0.3).sum(0))

    model = ml.Model(log_likelihood, t=U(-10, 10, shape=dimension))
    return model, lambda: np.log(4) - dimension * np.log(20)


def _with_hint(case: Case, place: float) -> Case:
    return case[0].near(t=place), case[1]


def top_hat(share: float = 1e-3) -> Case:
    """ln L is 0 on a share of the prior and -inf elsewhere."""
    model = ml.Model(lambda a, b: np.where(a < share, 0.0 * b, -np.inf), a=U(0, 1), b=U(0, 1))
    return model, lambda: np.log(share)


def mixture(count: int = 3, ordered: bool = False) -> Case:
    """Separate unit Gaussians of equal weight. With `ordered`, ln L is -inf out of order."""
    centres = 8.0 * np.arange(count) - 4 * (count - 1)
    y = np.repeat(centres, 15) + np.random.default_rng(0).normal(size=15 * count)

    def any_order(mu: Array) -> Any:
        return (special.logsumexp(log_normal(y, mu[..., None]), axis=0) - np.log(count)).sum(-1)

    def log_likelihood(mu: Array) -> Any:
        # np.diff runs along the last axis, so this does not broadcast, and must be seen not to.
        return np.where(np.all(np.diff(mu) > 0), any_order(mu), -np.inf)

    def answer() -> float:
        copies = 0.0 if ordered else lgamma(count + 1)
        return about_the_mode(any_order, centres) + copies - count * np.log(60)

    return ml.Model(log_likelihood if ordered else any_order, mu=U(-30, 30, shape=count)), answer


def many_parameters(count: int = 50) -> Case:
    """Poisson rates with Gamma priors."""
    y = np.random.default_rng(0).poisson(4, count).astype(float)
    constant = special.gammaln(y + 1).sum()
    model = ml.Model(
        lambda rate: y @ np.log(rate) - rate.sum(0) - constant, rate=ml.Gamma(2, 0.5, shape=count)
    )
    return model, lambda: stats.nbinom.logpmf(y, 2, 1 / 3).sum()


def corner(dimension: int) -> Case:
    """A Gaussian centred on a corner of the prior."""
    model = ml.Model(lambda t: log_normal(t, 0, 0.05).sum(0), t=U(0, 1, shape=dimension))
    return model, lambda: dimension * np.log(0.5)


def cusp(dimension: int) -> Case:
    """Laplace distributions, which have no curvature at their peak."""
    model = ml.Model(lambda t: -np.abs(t - 0.3).sum(0) / 0.05, t=U(-2, 2, shape=dimension))
    return model, lambda: dimension * np.log(0.1 / 4)


def only_the_sum(dimension: int) -> Case:
    """The data fix the sum of the parameters, and nothing else."""
    model = ml.Model(lambda t: log_normal(1.0, t.sum(0), 0.01), t=ml.Normal(0, 1, shape=dimension))
    return model, lambda: log_normal(1.0, 0, np.sqrt(dimension + 1e-4))


def _entry(name: str, case: Callable[[], Case], tags: str) -> Entry:
    return Entry.of_case(name, case, 0.0, tags, CLOSED_FORM)


ENTRIES = [
    _exact("constant", "plateaus", -3.5, lambda a, b: -3.5 + 0 * a, a=U(0, 1), b=ml.Normal(0, 1)),
    _exact("coin", "smooth", -np.log(11), _coin, p=U(0, 1)),
    _exact(
        "coin, Beta prior",
        "smooth",
        stats.betabinom.logpmf(2, 10, 0.5, 0.5),
        _coin,
        p=ml.Beta(0.5, 0.5),
    ),
    _exact(
        "finite on 0.1%",
        "narrow, bounds",
        np.log(5e-4 * np.sqrt(np.pi) * special.erf(1)),
        _window,
        a=U(0, 1),
    ),
    _exact(
        "ln L near -1e12",
        "scale",
        -1e12 - np.log(100),
        lambda a, b: log_normal(a, 1, 0.1) + log_normal(b, a, 0.2) - 1e12,
        a=U(-5, 5),
        b=U(-5, 5),
    ),
    _exact(
        "untouched parameter",
        "ridges",
        -np.log(10),
        lambda a, b: log_normal(a, 0, 0.1),
        a=U(-5, 5),
        b=U(0, 7),
    ),
    _exact("truth on a bound", "bounds", np.log(0.5), lambda a: log_normal(a, 0, 0.01), a=U(0, 1)),
    _exact(
        "prior far from the data",
        "tails",
        log_normal(12, 0, np.hypot(1, 0.3)),
        lambda a: log_normal(12, a, 0.3),
        a=ml.Normal(0, 1),
    ),
    _exact("two modes", "modes, narrow", -np.log(400), _two_modes, a=U(-10, 10), b=U(-10, 10)),
    _exact(
        "ridge",
        "ridges",
        _ridge_answer,
        lambda a, b: log_normal(a * b, 1, 0.02),
        a=U(0, 5),
        b=U(0, 5),
    ),
    _exact(
        "steps",
        "plateaus",
        np.log(0.01 * np.exp(5) + 0.24 * np.exp(2) + 0.75),
        _steps,
        a=U(-1, 1),
        b=U(-1, 1),
    ),
    _exact(
        "banana",
        "ridges",
        -np.log(12 * 42),
        lambda a, b: log_normal(a, 0, 1) + log_normal(b, a**2, 0.1),
        a=U(-6, 6),
        b=U(-2, 40),
    ),
    _exact(
        "heavy tails",
        "tails",
        np.log(np.arctan(1000) / np.pi / 100),
        lambda a: -np.log(np.pi * 0.1 * (1 + (a / 0.1) ** 2)),
        a=U(-100, 100),
    ),
    _with_prior("Gamma prior", ml.Gamma(2, 3), stats.gamma(2, scale=1 / 3)),
    _with_prior("LogUniform prior", ml.LogUniform(0.01, 100), stats.loguniform(0.01, 100)),
    _with_prior("truncated Cauchy prior", ml.Truncated(ml.Cauchy(0, 2), 0), stats.halfcauchy(0, 2)),
    _with_prior("SciPy Weibull prior", stats.weibull_min(1.5), stats.weibull_min(1.5)),
    _entry("three dimensions", partial(rotated_gaussian, 3), "smooth"),
    _entry("ten dimensions", partial(rotated_gaussian, 10), "dimension"),
    _entry("twenty dimensions", partial(rotated_gaussian, 20), "dimension"),
    _entry("50 Poisson rates", many_parameters, "dimension"),
    _entry("200 Poisson rates", partial(many_parameters, 200), "dimension, large"),
    *(_entry(f"corner, {n}-d", partial(corner, n), "bounds") for n in (2, 6)),
    *(_entry(f"cusp, {n}-d", partial(cusp, n), "tails") for n in (1, 4)),
    *(_entry(f"only the sum, {n}-d", partial(only_the_sum, n), "ridges") for n in (2, 5)),
    *(_entry(f"top hat, {n:.1%}", partial(top_hat, n), "plateaus, bounds") for n in (0.3, 0.001)),
    _entry("spike on a slab", spike_and_slab, "narrow, dimension"),
    # No search can be expected to find these two, so the models say where to look.
    _entry(
        "spike beside a slab",
        lambda: _with_hint(spike_and_slab(10, 0.031), 0.031),
        "modes, narrow, dimension",
    ),
    _entry("two modes, 15-d", lambda: _with_hint(two_modes(), 4), "modes, narrow, dimension"),
    Entry.of_case("mixture of 3", mixture, 0.01, "modes", ONE_MODE),
    Entry.of_case("mixture of 4, ordered", partial(mixture, 4, True), 0.01, "bounds", ONE_MODE),
]
