"""PyMC models whose densities are not what they seem.

Each case returns (model, ln Z). The data are simulated, and no answer comes from marglik or PyMC.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import integrate, stats

from tests.known_answers.seams import log_mean, midpoints

NOTHING_LEARNT = stats.norm.logpdf(0)  # ln Z of a proper prior under `learn_nothing`


def learn_nothing(variable):
    pm.Normal("y", 0 * variable.sum(), 1, observed=0.0)


def lkj_alone(n=3, eta=2):
    with pm.Model() as model:
        learn_nothing(
            pm.LKJCholeskyCov("x", n=n, eta=eta, sd_dist=pm.Exponential.dist(1), compute_corr=False)
        )
    return model, NOTHING_LEARNT


def lkj_four():
    """Four scores that correlate by 0.2. Without the correlations, ln Z is -230.05."""
    y = np.random.default_rng(4).multivariate_normal(
        np.zeros(4), 0.8 * np.eye(4) + 0.2, 40, method="cholesky"
    )
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("chol", n=4, eta=1, sd_dist=pm.Exponential.dist(1.0))
        pm.MvNormal("y", np.zeros(4), chol=chol, observed=y)
    proposal = stats.invwishart(34, y.T @ y * 34 / 40)
    cov = proposal.rvs(40_000, random_state=0)
    sd = np.sqrt(np.einsum("kii->ki", cov))
    volume = 32 * np.pi**2 / 27  # of the 4 by 4 correlation matrices
    prior = -np.log(volume) - (sd + np.log(2) + 4 * np.log(sd)).sum(1)
    misfit = np.einsum("kij,ij->k", np.linalg.inv(cov), y.T @ y)
    like = -80 * np.log(2 * np.pi) - 20 * np.linalg.slogdet(cov)[1] - misfit / 2
    return model, log_mean(prior + like - proposal.logpdf(cov.transpose(1, 2, 0)))


def ring(n=12, how="car"):
    """A spatial field on a ring: "car", "batched" with an axis more, "observed" or "icar"."""
    near = np.isin(abs(np.arange(n)[:, None] - np.arange(n)), (1, n - 1)).astype(int)
    cov = np.linalg.inv(2 * np.eye(n) - 0.8 * near)
    y = np.linalg.cholesky(cov + 0.25 * np.eye(n)) @ np.random.default_rng(0).normal(size=n)
    with pm.Model() as model:
        level = pm.Normal("level")
        if how == "observed":
            pm.CAR("y", level * np.ones(n), near, alpha=0.8, tau=1.0, observed=y[None])
            return model, stats.multivariate_normal(cov=cov + 1).logpdf(y)
        if how == "icar":  # its soft sum to zero makes it proper
            field = pm.ICAR("field", W=near)
            cov = np.linalg.inv(2 * np.eye(n) - near + 1 / (0.001 * n) ** 2)
        else:
            field = pm.CAR(
                "field", np.zeros((1, n) if how == "batched" else n), near, alpha=0.8, tau=1.0
            )
        pm.Normal("y", level + field.ravel(), 0.5, observed=y)
    return model, stats.multivariate_normal(cov=cov + 1 + 0.25 * np.eye(n)).logpdf(y)


def effect_switch():
    """The probability passes 1 for one value of the switch alone."""
    with pm.Model() as model:
        p, switch = pm.Uniform("p"), pm.Bernoulli("switch", 0.5)
        pm.Binomial("control", 20, p, observed=15)
        pm.Binomial("treated", 20, p + 0.3 * switch, observed=15)

    def both(p, shift):
        return stats.binom.pmf(15, 20, p) * stats.binom.pmf(15, 20, p + shift) / 2

    return model, np.log(sum(integrate.quad(both, 0, 1 - shift, (shift,))[0] for shift in (0, 0.3)))


def crossed_clip():
    """The data favour a lower limit above the upper, where PyTensor's clip is not NumPy's."""
    x = np.linspace(0, 4, 9)
    y = np.where(x < 2.2, 2.2, 1.1)
    with pm.Model() as model:
        pm.Normal("y", pt.clip(x, pm.Normal("a", 1, 1), pm.Normal("b", 2, 1)), 0.5, observed=y)
    a, b = (each.reshape(-1, 1) for each in np.meshgrid(*[midpoints(-8, 8, 800)] * 2))
    like = stats.norm.logpdf(y, np.where(x < a, a, np.where(x > b, b, x)), 0.5).sum(1)
    return model, log_mean(
        like + stats.norm.logpdf(a[:, 0], 1) + stats.norm.logpdf(b[:, 0], 2)
    ) + np.log(256)


def ordered(how="descending"):
    """Orderings: "descending", "integer means" or "parent"."""
    order = pm.distributions.transforms.Ordered
    with pm.Model() as model:
        if how == "descending":
            x = pm.Normal("x", shape=3, transform=order(ascending=False), initval=[1, 0, -1])
        elif how == "integer means":
            free = pm.Laplace.dist(np.array([0, 3, 6]), 1.0)
            x = pm.Truncated("x", free, -20.0, 20.0, transform=order(), initval=[0.0, 3, 6])
        else:
            x = pm.Normal("x", [0.0, 1.0], pm.Exponential("scale", 1), transform=order())
        learn_nothing(x)
    return model, NOTHING_LEARNT


def imputed_pair():
    shape = np.array([[1, 0.5], [0.5, 1]])
    with pm.Model() as model:
        pm.MvNormal(
            "y",
            pm.Normal("mean") * np.ones(2),
            shape,
            observed=np.array([[0.3, np.nan], [0.1, -0.2]]),
        )
    cov = 1 + np.array([[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
    return model, stats.multivariate_normal(cov=cov).logpdf([0.3, 0.1, -0.2])


def beside_a_potential(rows=10):
    """Comparing two numbers of rows must be refused, as it is without the Potential."""
    with pm.Model() as model:
        mean = pm.Normal("mean")
        pm.Normal("y", mean, 1, observed=np.random.default_rng(8).normal(size=10)[:rows])
        pm.Potential("below_limit", pm.logcdf(pm.Normal.dist(mean, 1), 0.0))
    return model, None


def bambi_line():
    """A Bambi model whose intercept is 2, far from its predictor's mean."""
    import bambi
    import pandas as pd

    x = np.linspace(90, 110, 40)
    y = 2 + 0.5 * x + np.random.default_rng(9).normal(0, 0.05, 40)
    return bambi.Model("y ~ x", pd.DataFrame({"x": x, "y": y})), None
