"""The benchmarks on which papers about the evidence test their methods."""

from collections.abc import Callable
from functools import partial
from math import lgamma
from typing import Any

import numpy as np
from scipy import special, stats

from marglik.common.arrays import Array
from marglik.known_answers import declaring as ml
from marglik.known_answers.entry import Entry
from marglik.known_answers.integrals import (
    about_the_mode,
    log_mean_exp,
    log_normal,
    log_trapezoid,
    midpoints,
)
from marglik.known_answers.population import over_the_cube
from marglik.readers.public_data import data_file

U = ml.Uniform
_RADIATA, _SLEEP, _BOD = "evidence/radiata_friel_data.csv", "evidence/sleep.csv", "evidence/BOD.csv"
_PIMA, _GALAXIES = ("evidence/Pima.tr.csv", "evidence/Pima.te.csv"), "evidence/galaxies_MASS.csv"


def _table(*names: str) -> Any:
    import pandas

    return pandas.concat([pandas.read_csv(data_file(name)) for name in names])


def radiata_data(column: str) -> tuple[Array, Array]:
    rows = _table(_RADIATA)
    return (rows[column] - rows[column].mean()).to_numpy(), rows.y.to_numpy(dtype=float)


def radiata(column: str) -> ml.Model:
    x, y = radiata_data(column)

    def log_likelihood(a: Any, b: Any, tau: Any) -> Array:
        # a and b are standard normal; scaled by 1/√τ they are the usual coefficients.
        mean = 3000 + a / np.sqrt(0.06 * tau) + (185 + b / np.sqrt(6 * tau)) * x
        return log_normal(y, mean, tau**-0.5)

    standard = ml.Normal(0, 1)
    return ml.Model.pointwise(log_likelihood, a=standard, b=standard, tau=ml.Gamma(3, 180000))


def radiata_conjugate(column: str) -> ml.Model:
    x, y = radiata_data(column)
    design, precision = ml.bases.polynomial(x, 1), ml.Gamma(3, 180000)
    return ml.ConjugateModel(
        design, ml.Data(x, y), mean=[3000, 185], cov=[1 / 0.06, 1 / 6], precision=precision
    )


def radiata_pymc(column: str) -> ml.Model:
    import pymc as pm

    x, y = radiata_data(column)
    with pm.Model() as model:
        tau = pm.Gamma("tau", 3, 180000)
        a, b = pm.Normal("a", 3000, tau=0.06 * tau), pm.Normal("b", 185, tau=6 * tau)
        pm.Normal("y", a + b * x, tau=tau, observed=y)
    return ml.from_pymc(model)


def radiata_answer(column: str) -> float:
    x, y = radiata_data(column)
    shape = 180000 / 3 * (np.eye(len(x)) + 1 / 0.06 + np.outer(x, x) / 6)
    return stats.multivariate_t(3000 + 185 * x, shape, df=6).logpdf(y)


def pima_data(with_age: bool) -> tuple[Array, Array]:
    rows = _table(*_PIMA)
    columns = rows[["npreg", "glu", "bmi", "ped", *["age"] * with_age]]
    design = np.column_stack([np.ones(len(rows)), (columns - columns.mean()) / columns.std()])
    return design, (rows.type == "Yes").to_numpy(dtype=int)


def _pima_likelihood(with_age: bool) -> Callable[[Array], Any]:
    design, y = pima_data(with_age)
    signed = design * (1 - 2 * y)[:, None]
    return lambda beta: -np.logaddexp(0, signed @ beta).sum(axis=0)


def pima(with_age: bool) -> ml.Model:
    return ml.Model(_pima_likelihood(with_age), beta=ml.Normal(0, 10, shape=5 + with_age))


def pima_pymc(with_age: bool) -> ml.Model:
    import pymc as pm

    design, y = pima_data(with_age)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=design.shape[1])
        pm.Bernoulli("y", logit_p=design @ beta, observed=y)
    return ml.from_pymc(model)


def pima_answer(with_age: bool) -> float:
    likelihood = _pima_likelihood(with_age)
    return about_the_mode(
        lambda beta: likelihood(beta) + log_normal(beta, 0, 10).sum(), np.zeros(5 + with_age)
    )


def sleep_differences() -> Array:
    extra = _table(_SLEEP).extra.to_numpy()
    return extra[10:] - extra[:10]


def sleep(effect: bool) -> ml.Model:
    differences = sleep_differences()
    return ml.Model.pointwise(
        lambda delta, sigma: log_normal(differences, delta * sigma, sigma),
        delta=ml.Cauchy(0, 2**-0.5) if effect else 0,
        sigma=ml.LogUniform(1e-3, 1e3),
    )


def sleep_answer(effect: bool) -> float:
    sigmas = np.exp(midpoints(np.log(1e-3), np.log(1e3), 400))[:, None]
    deltas = stats.cauchy.ppf(midpoints(0, 1, 2000), 0, 2**-0.5) * effect
    return log_mean_exp(sum(log_normal(y, deltas * sigmas, sigmas) for y in sleep_differences()))


def _speeds() -> Array:
    speeds = _table(_GALAXIES).dat.to_numpy() / 1000
    speeds[77] = 26.960  # the data set's known misprint
    return speeds


def galaxies(components: int, equal: bool) -> ml.Model:
    import pymc as pm

    with pm.Model() as model:
        ordered, start = pm.distributions.transforms.ordered, np.linspace(10, 30, components)
        means = pm.Normal("means", 20, 10, shape=components, transform=ordered, initval=start)
        variance = pm.InverseGamma("variance", 3, 20, shape=() if equal else components)
        weights = pm.Dirichlet("weights", np.ones(components))
        pm.NormalMixture("speeds", weights, means, sigma=variance**0.5, observed=_speeds())
    return ml.from_pymc(model)


def galaxies_answer(components: int, equal: bool) -> float:
    speeds = _speeds()[:, None, None]

    def log_likelihood(cube: Array) -> Array:
        means, sticks, variances = np.split(cube, [components, 2 * components - 1], axis=1)
        left = np.cumprod(sticks ** (1 / np.arange(components - 1, 0, -1)), axis=1)
        weights = -np.diff(left, prepend=1.0, append=0.0)
        sigmas = np.sqrt(stats.invgamma.ppf(variances, 3, scale=20))
        terms = log_normal(speeds, 20 + 10 * special.ndtri(means), sigmas)
        return special.logsumexp(terms, axis=2, b=weights).sum(axis=0)

    size = 2 * components - 1 + (1 if equal else components)
    return over_the_cube(log_likelihood, size, range(components), rounds=50)


def keplerian(
    time: Array, period: Any, amplitude: Any, eccentricity: Any, periastron: Any, phase: Any
) -> Array:
    mean = (2 * np.pi * time / period + phase) % (2 * np.pi)
    anomaly = mean + 0.85 * eccentricity * np.sign(np.pi - mean)
    for _ in range(6):
        excess = anomaly - eccentricity * np.sin(anomaly) - mean
        anomaly -= excess / (1 - eccentricity * np.cos(anomaly))
    cosine = np.cos(anomaly)
    along, across = cosine - eccentricity, np.sqrt(1 - eccentricity**2) * np.sin(anomaly)
    turned = along * np.cos(periastron) - across * np.sin(periastron)
    return amplitude * (turned / (1 - eccentricity * cosine) + eccentricity * np.cos(periastron))


def _eprv3_files(number: int) -> tuple[str, str]:
    return f"evidence/rvs_000{number}.txt", f"evidence/prior_bounds_000{number}.txt"


def _eprv3_likelihood(number: int) -> Callable[..., Array]:
    """The amplitude and the jitter are 1 more than the challenge's, whose priors are on that."""
    time, velocity, sigma = np.loadtxt(data_file(_eprv3_files(number)[0])).T
    gaps = time[:, None] - time
    activity = 3 * np.exp(-0.5 * (np.sin(np.pi * gaps / 20) ** 2 / 0.25 + gaps**2 / 2500))
    variances, axes = np.linalg.eigh(activity + np.diag(sigma**2))

    def log_likelihood(offset: Any, jitter: Any, **orbit: Any) -> Array:
        planet = keplerian(time, **orbit | {"amplitude": orbit["amplitude"] - 1}) if orbit else 0
        residuals = (velocity - offset - planet) @ axes
        return log_normal(residuals, 0, np.sqrt(variances + (jitter - 1) ** 2))

    return log_likelihood


def _periods(number: int) -> Array:
    return np.loadtxt(data_file(_eprv3_files(number)[1]), delimiter=",", usecols=(2, 3))[0]


def eprv3(number: int, planet: bool) -> ml.Model:
    """The simulated radial velocities of the EPRV3 evidence challenge."""
    priors: dict[str, Any] = {"offset": U(-1000, 1000), "jitter": ml.LogUniform(1, 100)}
    if planet:
        priors |= {
            "period": ml.LogUniform(*_periods(number)),
            "amplitude": ml.LogUniform(1, 1000),
            "eccentricity": ml.Truncated(stats.rayleigh(scale=0.2), upper=1),
            "periastron": U(0, 2 * np.pi),
            "phase": U(0, 2 * np.pi),
        }
    return ml.Model.pointwise(_eprv3_likelihood(number), **priors)


def eprv3_answer(number: int, planet: bool) -> float:
    terms, periods = _eprv3_likelihood(number), stats.loguniform(*_periods(number))
    rayleigh = stats.rayleigh(scale=0.2)

    def log_likelihood(cube: Array) -> Array:
        offset, jitter, *rest = cube.T[..., None]
        orbit = {}
        if planet:
            orbit = {
                "period": periods.ppf(rest[0]),
                "amplitude": 1000 ** rest[1],
                "eccentricity": rayleigh.ppf(rest[2] * rayleigh.cdf(1)),
                "periastron": 2 * np.pi * rest[3],
                # The data fix the sum of the angles, which is as uniform as either.
                "phase": 2 * np.pi * (rest[4] - rest[3]),
            }
        return terms(2000 * offset - 1000, 100**jitter, **orbit).sum(axis=1)

    return over_the_cube(log_likelihood, 2 + 5 * planet, rounds=40)


def _eggbox(x: Any, y: Any) -> Any:
    return (2 + np.cos(x / 2) * np.cos(y / 2)) ** 5


def eggbox_answer() -> float:
    grid = midpoints(0, 10 * np.pi, 2000)
    return log_mean_exp(_eggbox(grid, grid[:, None]))


def shells(dimension: int) -> ml.Model:
    def log_likelihood(theta: Array) -> Any:
        rest = (theta[1:] ** 2).sum(axis=0)
        near, far = (np.sqrt((theta[0] - centre) ** 2 + rest) for centre in (-3.5, 3.5))
        return np.logaddexp(log_normal(near, 2, 0.1), log_normal(far, 2, 0.1))

    return ml.Model(log_likelihood, theta=U(-6, 6, shape=dimension))


def shells_answer(dimension: int) -> float:
    radii = np.linspace(1, 3, 2001)
    sphere = np.log(2) + dimension / 2 * np.log(np.pi) - lgamma(dimension / 2)
    radial = log_trapezoid(log_normal(radii, 2, 0.1) + (dimension - 1) * np.log(radii), radii)
    return np.log(2) + sphere + radial - dimension * np.log(12)


def _demand(x: Any, top: Any, rate: Any) -> Any:
    return top * (1 - np.exp(-rate * x))


def bod() -> ml.Model:
    rows, curve = _table(_BOD), ml.Curve(_demand, top=U(0, 60), rate=U(0, 6))
    return curve.given(ml.Data(rows.Time, rows.demand), noise=ml.LogUniform(1e-3, 1e4))


def bod_answer() -> float:
    """The noise in closed form, which its wide range allows."""
    rows, tops, rates = _table(_BOD), midpoints(0, 60, 1500)[:, None], midpoints(0, 6, 1500)
    pairs, half = zip(rows.Time, rows.demand, strict=True), len(rows) / 2
    squares = sum((y - _demand(x, tops, rates)) ** 2 for x, y in pairs)
    return log_mean_exp(-half * np.log(np.pi * squares)) + lgamma(half) - np.log(2 * np.log(1e7))


def _entry(
    name: str, build: Any, answer: Any, arguments: tuple[Any, ...], published: float, **more: Any
) -> Entry:
    return Entry(
        name, partial(build, *arguments), partial(answer, *arguments), published=published, **more
    )


_radiata = partial(_entry, source="Williams 1959, as in Friel and Wyse 2012", files=(_RADIATA,))
_pima = partial(_entry, source="Smith et al. 1988, as in Friel and Wyse 2012", files=_PIMA)
_LN10, _SHELLS = np.log(10), "Feroz, Hobson and Bridges 2009"

ENTRIES = [
    *(
        _radiata(
            f"radiata {column}{how}",
            build,
            radiata_answer,
            (column,),
            value,
            tags=tags,
            family=f"radiata{how}",
        )
        for how, build, tags in (
            ("", radiata, "smooth"),
            (", PyMC", radiata_pymc, "smooth, PyMC"),
            (", conjugate", radiata_conjugate, "smooth"),
        )
        for column, value in (("x", -310.12829), ("z", -301.70460))
    ),
    *(
        _pima(
            f"Pima{' with age' * age}{how}",
            build,
            pima_answer,
            (age,),
            value,
            error=0.01,
            tags=f"smooth{how}",
            family=f"Pima{how}",
        )
        for how, build in (("", pima), (", PyMC", pima_pymc))
        for age, value in ((False, -257.233), (True, -259.858))
    ),
    *(
        Entry(
            f"sleep, {'effect' if effect else 'no effect'}",
            partial(sleep, effect),
            partial(sleep_answer, effect),
            tags="smooth",
            source="Student 1908, with the priors of Rouder et al. 2009; by quadrature",
            family="sleep",
            files=(_SLEEP,),
        )
        for effect in (False, True)
    ),
    *(
        _entry(
            f"galaxies, {count} {'equal' if equal else 'unequal'}",
            galaxies,
            galaxies_answer,
            (count, equal),
            value,
            error=0.02,
            tags="modes, PyMC",
            source="Postman, Huchra and Geller 1986, with the priors of Chib 1995",
            files=(_GALAXIES,),
        )
        for count, equal, value in ((2, True, -239.762), (3, True, -226.812), (3, False, -226.789))
    ),
    *(
        _entry(
            f"EPRV3 {number}, {'one' if planet else 'no'} planet",
            eprv3,
            eprv3_answer,
            (number, planet),
            log10_z * _LN10,
            error=0.02 if planet else 0.01,
            tags="modes, ridges" if planet else "smooth",
            source="Simulated for the EPRV3 evidence challenge (Nelson et al. 2020)",
            family=f"EPRV3 {number}",
            files=_eprv3_files(number),
        )
        for number, planet, log10_z in (
            (1, False, -211.977),
            (2, False, -197.11),
            (1, True, -191.781),
        )
    ),
    Entry(
        "BOD", bod, bod_answer, 0.0, "ridges, tails", "Marske 1967; by quadrature", files=(_BOD,)
    ),
    Entry(
        "eggbox",
        lambda: ml.Model(_eggbox, x=U(0, 10 * np.pi), y=U(0, 10 * np.pi)),
        eggbox_answer,
        0.001,
        "modes",
        _SHELLS,
        published=235.856,
    ),
    *(
        _entry(
            f"shells, {size}-d",
            shells,
            shells_answer,
            (size,),
            value,
            error=0.001,
            tags=tags,
            source=_SHELLS,
        )
        for size, value, tags in (
            (2, -1.746, "modes, ridges"),
            (5, -5.674, "modes, ridges"),
            (10, -14.590, "modes, ridges, dimension"),
        )
    ),
]
