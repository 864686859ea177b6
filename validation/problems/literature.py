"""The benchmarks on which papers about the evidence test their methods."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import marglik as ml
from validation.problems.exact import log_normal, log_trapezoid
from validation.problems.problem import Problem, data_file

U = ml.Uniform


def table(name):
    return pd.read_csv(data_file(f"evidence/{name}.csv"))


def radiata_data(column):
    rows = table("radiata_friel_data")
    return (rows[column] - rows[column].mean()).to_numpy(), rows.y.to_numpy(dtype=float)


def radiata(column):
    x, y = radiata_data(column)

    def log_likelihood(a, b, tau):
        # a and b are standard normal; scaled by 1/√τ they are the usual coefficients.
        mean = 3000 + a / np.sqrt(0.06 * tau) + (185 + b / np.sqrt(6 * tau)) * x
        return log_normal(y, mean, tau**-0.5)

    return ml.Model.pointwise(
        log_likelihood, a=ml.Normal(0, 1), b=ml.Normal(0, 1), tau=ml.Gamma(3, 180000)
    )


def radiata_conjugate(column):
    x, y = radiata_data(column)
    prior = {"mean": [3000, 185], "cov": [1 / 0.06, 1 / 6], "precision": ml.Gamma(3, 180000)}
    return ml.ConjugateModel(ml.bases.polynomial(x, 1), ml.Data(x, y), **prior)


def radiata_pymc(column):
    import pymc as pm

    x, y = radiata_data(column)
    with pm.Model() as model:
        tau = pm.Gamma("tau", 3, 180000)
        a, b = pm.Normal("a", 3000, tau=0.06 * tau), pm.Normal("b", 185, tau=6 * tau)
        pm.Normal("y", a + b * x, tau=tau, observed=y)
    return ml.from_pymc(model)


def pima_data(with_age):
    rows = pd.concat([table("Pima.tr"), table("Pima.te")])
    columns = rows[["npreg", "glu", "bmi", "ped", *["age"] * with_age]]
    design = np.column_stack([np.ones(len(rows)), (columns - columns.mean()) / columns.std()])
    return design, (rows.type == "Yes").to_numpy(dtype=int)


def pima(with_age):
    design, y = pima_data(with_age)
    signed = design * (1 - 2 * y)[:, None]

    def log_likelihood(beta):
        return -np.logaddexp(0, signed @ beta).sum(axis=0)

    return ml.Model(log_likelihood, beta=ml.Normal(0, 10, shape=design.shape[1]))


def pima_pymc(with_age):
    import pymc as pm

    design, y = pima_data(with_age)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=design.shape[1])
        pm.Bernoulli("y", logit_p=design @ beta, observed=y)
    return ml.from_pymc(model)


def sleep_differences():
    extra = table("sleep").extra.to_numpy()
    return extra[10:] - extra[:10]


def sleep(effect):
    differences = sleep_differences()
    return ml.Model.pointwise(
        lambda delta, sigma: log_normal(differences, delta * sigma, sigma),
        delta=ml.Cauchy(0, 2**-0.5) if effect else 0,
        sigma=ml.LogUniform(1e-3, 1e3),
    )


def sleep_answer(effect):
    """No effect by quadrature, and the published Bayes factor on top of it."""
    logs = np.linspace(np.log(1e-3), np.log(1e3), 4001)
    inner = log_normal(sleep_differences(), 0, np.exp(logs)[:, None]).sum(axis=1)
    return log_trapezoid(inner, logs) - np.log(np.ptp(logs)) + effect * np.log(17.259)


def galaxies(components, equal):
    import pymc as pm

    speeds = table("galaxies_MASS").dat.to_numpy() / 1000
    speeds[77] = 26.960  # the data set's known misprint
    with pm.Model() as model:
        ordered = {
            "transform": pm.distributions.transforms.ordered,
            "initval": np.linspace(10, 30, components),
        }
        means = pm.Normal("means", 20, 10, shape=components, **ordered)
        variance = pm.InverseGamma("variance", 3, 20, shape=() if equal else components)
        weights = pm.Dirichlet("weights", np.ones(components))
        pm.NormalMixture("speeds", weights, means, sigma=variance**0.5, observed=speeds)
    return ml.from_pymc(model)


def keplerian(time, period, amplitude, eccentricity, periastron, phase):
    mean = (2 * np.pi * time / period + phase) % (2 * np.pi)
    anomaly = mean + 0.85 * eccentricity * np.sign(np.pi - mean)
    for _ in range(6):
        anomaly -= (anomaly - eccentricity * np.sin(anomaly) - mean) / (
            1 - eccentricity * np.cos(anomaly)
        )
    cosine = np.cos(anomaly)
    along, across = cosine - eccentricity, np.sqrt(1 - eccentricity**2) * np.sin(anomaly)
    turned = along * np.cos(periastron) - across * np.sin(periastron)
    return amplitude * (turned / (1 - eccentricity * cosine) + eccentricity * np.cos(periastron))


def eprv3(number, planet):
    """The simulated radial velocities of the EPRV3 evidence challenge."""
    time, velocity, sigma = np.loadtxt(data_file(f"evidence/rvs_000{number}.txt")).T
    gaps = time[:, None] - time
    activity = 3 * np.exp(-0.5 * (np.sin(np.pi * gaps / 20) ** 2 / 0.25 + gaps**2 / 2500))
    variances, axes = np.linalg.eigh(activity + np.diag(sigma**2))

    def log_likelihood(offset, jitter, **orbit):
        mean = offset + (
            keplerian(time, **orbit | {"amplitude": orbit["amplitude"] - 1}) if orbit else 0
        )
        return log_normal((velocity - mean) @ axes, 0, np.sqrt(variances + (jitter - 1) ** 2))

    priors = {"offset": U(-1000, 1000), "jitter": ml.LogUniform(1, 100)}
    if planet:
        bounds = np.loadtxt(
            data_file(f"evidence/prior_bounds_000{number}.txt"), delimiter=",", usecols=(2, 3)
        )
        priors |= {
            "period": ml.LogUniform(*bounds[0]),
            "amplitude": ml.LogUniform(1, 1000),
            "eccentricity": ml.Truncated(stats.rayleigh(scale=0.2), upper=1),
            "periastron": U(0, 2 * np.pi),
            "phase": U(0, 2 * np.pi),
        }
    return ml.Model.pointwise(log_likelihood, **priors)


def eggbox():
    wide = U(0, 10 * np.pi)
    return ml.Model(lambda x, y: (2 + np.cos(x / 2) * np.cos(y / 2)) ** 5, x=wide, y=wide)


def shells(dimension):
    def log_likelihood(theta):
        rest = (theta[1:] ** 2).sum(axis=0)
        radii = (np.sqrt((theta[0] - centre) ** 2 + rest) for centre in (-3.5, 3.5))
        return np.logaddexp(*(log_normal(radius, 2, 0.1) for radius in radii))

    return ml.Model(log_likelihood, theta=U(-6, 6, shape=dimension))


def bod():
    rows = table("BOD")
    curve = ml.Curve(lambda x, top, rate: top * (1 - np.exp(-rate * x)), top=U(0, 60), rate=U(0, 6))
    return curve.given(ml.Data(rows.Time, rows.demand), noise=ml.LogUniform(1e-3, 1e4))


def _real(name, build, answer, slack=0.01):
    return Problem(name, build, answer, slack, needs_data=True)


_RADIATA = {"x": -310.12829, "z": -301.70460}
_PIMA = {False: -257.233, True: -259.858}
_LN10 = np.log(10)

PROBLEMS = [
    *(
        _real(f"radiata {column}{how}", partial(build, column), value, 0.0)
        for how, build in (
            ("", radiata),
            (", PyMC", radiata_pymc),
            (", conjugate", radiata_conjugate),
        )
        for column, value in _RADIATA.items()
    ),
    *(
        _real(f"Pima{' with age' * age}{how}", partial(build, age), value)
        for how, build in (("", pima), (", PyMC", pima_pymc))
        for age, value in _PIMA.items()
    ),
    _real("sleep, no effect", partial(sleep, False), partial(sleep_answer, False), 0.0),
    _real("sleep, effect", partial(sleep, True), partial(sleep_answer, True), 0.0),
    _real("galaxies, 2 equal", partial(galaxies, 2, True), -239.762),
    _real("galaxies, 3 equal", partial(galaxies, 3, True), -226.812),
    _real("galaxies, 3 unequal", partial(galaxies, 3, False), -226.789),
    _real("EPRV3 1, no planet", partial(eprv3, 1, False), -211.977 * _LN10),
    _real("EPRV3 2, no planet", partial(eprv3, 2, False), -197.110 * _LN10),
    _real("EPRV3 1, one planet", partial(eprv3, 1, True), -191.781 * _LN10, 0.02),
    _real("BOD", bod, -18.2876 - np.log(np.log(1e7)), 0.0),
    Problem("eggbox", eggbox, 235.856),
    *(
        Problem(f"shells, {n}-d", partial(shells, n), value)
        for n, value in ((2, -1.746), (5, -5.674), (10, -14.590))
    ),
]
