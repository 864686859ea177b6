"""Every distribution of PyMC, at several parameters and sizes.

A scalar family has one entry for each set of parameters. The others list whole sets.
"""

import numpy as np
import pymc as pm

a = np.array

CONTINUOUS = {
    "AsymmetricLaplace": lambda: dict(kappa=[0.5, 1, 3], mu=[0, -2, 1], b=[1, 0.3, 4]),
    "Beta": lambda: dict(alpha=[0.7, 2, 30], beta=[0.8, 5, 1]),
    "Cauchy": lambda: dict(alpha=[0, 3, -1], beta=[1, 0.2, 5]),
    "ChiSquared": lambda: dict(nu=a([1, 3, 20])),
    "ExGaussian": lambda: dict(mu=[0, 2, 1], sigma=[1, 0.3, 2], nu=[1, 4, 0.05]),
    "Exponential": lambda: dict(lam=[1, 0.1, 7]),
    "Gamma": lambda: dict(alpha=[0.6, 2, 40], beta=[1, 0.2, 6]),
    "Gumbel": lambda: dict(mu=[0, 2, -3], beta=[1, 0.3, 4]),
    "HalfCauchy": lambda: dict(beta=[1, 0.1, 6]),
    "HalfNormal": lambda: dict(sigma=[1, 0.1, 6]),
    "HalfStudentT": lambda: dict(nu=[1, 4, 30], sigma=[1, 0.2, 5]),
    "Interpolated": lambda: dict(x_points=a([0.0, 1, 4]), pdf_points=a([0.0, 5, 0]), shape=2),
    "InverseGamma": lambda: dict(alpha=[1, 3, 20], beta=[1, 0.2, 6]),
    "Kumaraswamy": lambda: dict(a=[0.8, 2, 6], b=[1, 5, 0.9]),
    "Laplace": lambda: dict(mu=[0, 2, -3], b=[1, 0.3, 4]),
    "LogNormal": lambda: dict(mu=[0, 2, -3], sigma=[1, 0.3, 2]),
    "Logistic": lambda: dict(mu=[0, 2, -3], s=[1, 0.3, 4]),
    "LogitNormal": lambda: dict(mu=[0, 2, -1], sigma=[1, 0.3, 2]),
    "Mixture": lambda: dict(
        w=[[0.3, 0.7], [0.9, 0.1]], comp_dists=[pm.Gamma.dist(2, 1), pm.HalfNormal.dist(3)]
    ),
    "Moyal": lambda: dict(mu=[0, 2, -3], sigma=[1, 0.3, 4]),
    "Normal": lambda: dict(mu=[0, 2, -3], sigma=[1, 0.3, 4]),
    "NormalMixture": lambda: dict(w=[[0.3, 0.7], [0.9, 0.1]], mu=[-1, 2], sigma=[1, 0.5]),
    "Pareto": lambda: dict(alpha=[1, 3, 9], m=[1, 0.2, 5]),
    "PolyaGamma": lambda: dict(h=[1, 3], z=[0, 2]),
    "Rice": lambda: dict(nu=[0.2, 2, 9], sigma=[1, 0.5, 3]),
    "SkewNormal": lambda: dict(mu=[0, 2, -3], sigma=[1, 0.3, 4], alpha=[0, 4, -2]),
    "SkewStudentT": lambda: dict(a=[1, 5, 2], b=[1, 2, 8], mu=[0, 1, -2], sigma=[1, 0.3, 4]),
    "StudentT": lambda: dict(nu=[1, 4, 30], mu=[0, 2, -3], sigma=[1, 0.2, 5]),
    "Triangular": lambda: dict(lower=[0, -3, 1], c=[0.5, -2.5, 7], upper=[1, 2, 8]),
    "Truncated": lambda: dict(dist=pm.Logistic.dist([0, 2, -1], 2), lower=[-1, 0, 2], upper=5),
    "TruncatedNormal": lambda: dict(mu=[0, 2, -3], sigma=[1, 0.3, 4], lower=[-1, 2.2, 0]),
    "Uniform": lambda: dict(lower=[0, -3, 1], upper=[1, 2, 80]),
    "VonMises": lambda: dict(mu=[0, 2, -3], kappa=[1, 0.2, 30]),
    "Wald": lambda: dict(mu=[1, 3, 0.5], lam=[1, 0.4, 6], alpha=[0, 0, 2]),
    "Weibull": lambda: dict(alpha=[0.8, 2, 9], beta=[1, 0.2, 5]),
}

DISCRETE = {
    "Bernoulli": lambda: dict(p=[0.5, 0.01, 0.9]),
    "BetaBinomial": lambda: dict(n=[1, 7, 30], alpha=[0.5, 2, 9], beta=[1, 4, 0.7]),
    "Binomial": lambda: dict(n=[1, 7, 30], p=[0.5, 0.1, 0.9]),
    "Categorical": lambda: dict(p=[[0.2, 0.3, 0.5], [0.9, 0.1, 0]]),
    "Censored": lambda: dict(dist=pm.Poisson.dist([1, 4, 9]), lower=[0, 2, 1], upper=6),
    "DiracDelta": lambda: dict(c=[0, 3]),
    "DiscreteUniform": lambda: dict(lower=[0, -3, 4], upper=[1, 5, 4]),
    "DiscreteWeibull": lambda: dict(q=[0.3, 0.9, 0.6], beta=[1, 2, 0.8]),
    "Geometric": lambda: dict(p=[0.5, 0.1, 0.9]),
    "HurdleNegativeBinomial": lambda: dict(psi=[0.3, 0.9], mu=[2, 9], alpha=[1, 5]),
    "HurdlePoisson": lambda: dict(psi=[0.3, 0.9], mu=[0.5, 9]),
    "HyperGeometric": lambda: dict(N=[10, 50], k=[4, 45], n=[3, 20]),
    "Mixture": lambda: dict(w=[[0.3, 0.7], [0.9, 0.1]], comp_dists=pm.Poisson.dist([1, 8])),
    "NegativeBinomial": lambda: dict(mu=[0.5, 4, 12], alpha=[0.7, 3, 50]),
    "OrderedLogistic": lambda: dict(eta=a([0.0, 2]), cutpoints=a([-1, 0.5, 3])),
    "OrderedProbit": lambda: dict(eta=a([0.0, 2]), cutpoints=a([-1, 0.5, 3]), sigma=1.5),
    "Poisson": lambda: dict(mu=[0.1, 4, 30]),
    "Truncated": lambda: dict(dist=pm.Poisson.dist([1, 4, 9]), lower=[1, 2, 0], upper=6),
    "ZeroInflatedBinomial": lambda: dict(psi=[0.3, 0.9], n=[2, 12], p=[0.5, 0.8]),
    "ZeroInflatedNegativeBinomial": lambda: dict(psi=[0.3, 0.9], mu=[2, 9], alpha=[1, 5]),
    "ZeroInflatedPoisson": lambda: dict(psi=[0.3, 0.9], mu=[0.5, 9]),
}

#: These have point masses at the places given, and a density between them.
MIXED = {
    "Censored": (lambda: dict(dist=pm.Normal.dist([0, 2], [1, 3]), lower=0, upper=2), [0, 2]),
    "HurdleGamma": (lambda: dict(psi=[0.3, 0.9], alpha=[1, 5], beta=[2, 0.5]), [0]),
    "HurdleLogNormal": (lambda: dict(psi=[0.3, 0.9], mu=[0, 2], sigma=[1, 0.4]), [0]),
}

#: Vectors of three counts.
COUNTS = {
    "DirichletMultinomial": lambda n: dict(n=n, a=a([0.5, 2, 4])),
    "Multinomial": lambda n: dict(n=n, p=[0.2, 0.3, 0.5]),
    "OrderedMultinomial": lambda n: dict(n=n, eta=0.4, cutpoints=a([-1, 0.5])),
}


def covariance(size):
    return 0.4 + np.diag(np.arange(1.0, size + 1))


def path(size):
    """The neighbours of areas in a row."""
    return (abs(np.arange(size)[:, None] - np.arange(size)) == 1).astype(int)


def _start(size=None):
    return pm.Normal.dist(1, 2) if size is None else pm.MvNormal.dist(np.zeros(size), np.eye(size))


def _drift(x, rate):
    return -rate * x, 0.7


VECTORS = {
    "AR": lambda: [
        dict(rho=[0.5], sigma=0.7, init_dist=_start(), shape=3),
        dict(rho=[1, 0.5, -0.3], constant=True, sigma=2, init_dist=_start(), shape=5),
    ],
    "CAR": lambda: [
        dict(mu=np.ones(3), W=path(3), alpha=0.6, tau=2.0),
        dict(mu=np.zeros((2, 4)), W=1.5 * path(4), alpha=-0.3, tau=0.4),
    ],
    "Dirichlet": lambda: [dict(a=a([1.0, 2])), dict(a=a([[0.8, 2, 5], [3, 3, 3]]))],
    "EulerMaruyama": lambda: [
        dict(dt=step, sde_fn=_drift, sde_pars=(0.5,), init_dist=_start(), shape=size)
        for step, size in ((0.1, 3), (0.6, 4))
    ],
    "GARCH11": lambda: [
        dict(omega=omega, alpha_1=0.2, beta_1=0.4, initial_vol=0.8, shape=size)
        for omega, size in ((0.5, 3), (2.0, 4))
    ],
    "GaussianRandomWalk": lambda: [
        dict(mu=mu, sigma=sigma, init_dist=_start(), shape=size)
        for mu, sigma, size in ((0, 1, 3), (0.5, 0.3, 5))
    ],
    "ICAR": lambda: [dict(W=path(3)), dict(W=path(5), sigma=2.5, zero_sum_stdev=0.1)],
    "KroneckerNormal": lambda: [
        dict(mu=np.zeros(4), covs=[covariance(2), covariance(2)]),
        dict(mu=np.ones(6), covs=[covariance(2), covariance(3)], sigma=0.5),
    ],
    "LKJCholeskyCov": lambda: [
        dict(n=n, eta=eta, sd_dist=scales, compute_corr=False)
        for n, eta, scales in (
            (2, 1, pm.Gamma.dist(9, 3)),
            (3, 2.5, pm.LogNormal.dist([0, 1, -1], 0.2)),
            (4, 1, pm.Gamma.dist(30, 9)),
            (2, 3, pm.Normal.dist(1, 0.7)),
        )
    ],
    "LKJCorr": lambda: [dict(n=2, eta=1), dict(n=3, eta=2.5), dict(n=4, eta=1)],
    "MatrixNormal": lambda: [
        dict(mu=np.zeros((rows, 2)), rowcov=covariance(rows), colcov=covariance(2))
        for rows in (2, 3)
    ],
    "MvGaussianRandomWalk": lambda: [
        dict(mu=np.zeros(2), cov=covariance(2), init_dist=_start(2), steps=steps)
        for steps in (1, 2)
    ],
    "MvNormal": lambda: [
        dict(mu=np.ones(2), cov=covariance(2)),
        dict(mu=np.zeros((2, 3)), tau=covariance(3)),
        dict(mu=np.zeros(4), chol=np.linalg.cholesky(covariance(4))),
    ],
    "MvStudentT": lambda: [
        dict(nu=nu, mu=np.ones(size), scale=covariance(size)) for nu, size in ((5, 2), (12, 4))
    ],
    "MvStudentTRandomWalk": lambda: [
        dict(nu=nu, mu=np.zeros(2), scale=covariance(2), init_dist=_start(2), steps=steps)
        for nu, steps in ((6, 1), (12, 2))
    ],
    "RandomWalk": lambda: [
        dict(innovation_dist=pm.Logistic.dist(0, scale), init_dist=_start(), steps=steps)
        for scale, steps in ((1, 2), (0.3, 4))
    ],
    "StickBreakingWeights": lambda: [dict(alpha=1.0, K=2), dict(alpha=3.5, K=4)],
    "Wishart": lambda: [dict(nu=4, V=covariance(2)), dict(nu=9, V=covariance(3))],
    "ZeroSumNormal": lambda: [
        dict(sigma=1, shape=3),
        dict(sigma=2.5, shape=(2, 3)),
        dict(sigma=0.4, shape=(3, 4), n_zerosum_axes=2),
    ],
}

REFUSED = {"Flat", "HalfFlat", "Simulator"}
#: A user's own density is integrated when the model is imported.
CUSTOM = {"CustomDist", "DensityDist"}
#: Base classes, another name, and a function that declares Normal and ChiSquared variables.
NO_FAMILY = {
    *("Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"),
    *("Lognormal", "WishartBartlett"),
}
