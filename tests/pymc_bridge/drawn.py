"""PyMC models with exact draws that are not of their whole posterior."""

import numpy as np
import pymc as pm
from scipy import special, stats

L2PI = np.log(2 * np.pi)


def stuck_chains(groups=20):
    """A sign-symmetric slope in a small hierarchy, with exact draws from one of its two modes.

    Returns (model, truth, draws), for Mcmc(posterior=draws). One mode alone gives truth - ln 2.
    """
    r, g = np.random.default_rng(25), np.repeat(np.arange(groups), 3)
    x = r.normal(size=len(g))
    y = 2 * x + r.normal(0, 0.5, groups)[g] + r.normal(size=len(g))
    with pm.Model() as m:
        mean = (
            pm.Normal("a", 0, 2) ** 2 * x
            + pm.HalfNormal("tau", 1) * pm.Normal("z", shape=groups)[g]
        )
        pm.Normal("y", mean, 1, observed=y)
    A, T = np.meshgrid(np.linspace(0.5, 2.2, 400), np.linspace(0.002, 3, 750))
    res = y - A[..., None] ** 2 * x
    sums = res.reshape(*A.shape, groups, 3).sum(-1)
    lp = -0.5 * (
        len(g) * L2PI
        + groups * np.log1p(3 * T**2)
        + (res**2).sum(-1)
        - T**2 / (1 + 3 * T**2) * (sums**2).sum(-1)
    )
    lp += stats.norm.logpdf(A, 0, 2) + stats.halfnorm.logpdf(T)
    z = special.logsumexp(lp) + np.log(2 * (1.7 / 399) * (2.998 / 749))
    at = r.choice(lp.size, (4, 1000), p=special.softmax(lp).ravel())
    a, t, s = A.ravel()[at], T.ravel()[at], sums.reshape(-1, groups)[at]
    v = 1 / (1 + 3 * t[..., None] ** 2)
    return m, lambda: z, {"a": a, "tau": t, "z": r.normal(v * t[..., None] * s, v**0.5)}


def stale_draws(scale=0.5):
    """Eight schools with tau ~ HalfCauchy(scale), and exact draws made under HalfCauchy(5).

    That is a prior-sensitivity check by someone who forgot to sample again.
    """
    y, s = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    with pm.Model() as m:
        pm.Normal(
            "y",
            pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", scale) * pm.Normal("z", shape=8),
            s,
            observed=y,
        )
    r = np.random.default_rng(26)

    def weighted(b):
        mu, tau = r.normal(0, 5, 400_000), b * np.abs(r.standard_cauchy(400_000))
        return mu, tau, stats.norm.logpdf(y, mu[:, None], np.hypot(s, tau[:, None])).sum(1)

    mu, tau, w = weighted(5)
    at = r.choice(len(w), (4, 1000), p=special.softmax(w))
    mu, tau = mu[at], tau[at]
    v = 1 / (1 + (tau[..., None] / s) ** 2)
    draws = {
        "mu": mu,
        "tau": tau,
        "z": r.normal(v * tau[..., None] * (y - mu[..., None]) / s**2, v**0.5),
    }
    return m, lambda: special.logsumexp(weighted(scale)[2]) - np.log(400_000), draws
