"""Simulated problems with dials, for `sweep`. Each truth is exact, or by quadrature.

Each takes a NumPy generator and its settings. None of marglik's methods has a part in the truths.
"""

from numbers import Real

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from marglik.common.arrays import LOG_2PI, Array
from marglik.common.errors import MarglikError, require_count, require_positive
from marglik.known_answers.integrals import (
    log_gain,
    log_normal,
    log_normal_between,
    log_over_amplitude,
    log_trapezoid,
)
from marglik.known_answers.pairs_of_lines import pair_ceilings, pair_gains
from marglik.known_answers.refined_grids import log_integral, refined
from marglik.model.data import Data
from marglik.model.declarations.curve import Curve
from marglik.model.declarations.model import Model
from marglik.model.declarations.problem import Problem
from marglik.model.priors.distributions import Gamma, LogUniform, Normal, Uniform

__all__ = [
    "faint_line",
    "funnel",
    "gaussian",
    "normal_gamma",
    "rosenbrock",
    "two_decays",
    "two_modes",
]

_EXACT, _QUADRATURE = "Simulated; in closed form", "Simulated; by quadrature"
#: How far a truth by quadrature may be off.
_ERROR = 0.01


def _problem(model: Model, log_z: float, error: float = 0.0) -> Problem:
    return Problem(lambda: model, float(log_z), error, source=_QUADRATURE if error else _EXACT)


def _require_not_negative(name: str, value: float) -> None:
    if not (isinstance(value, Real) and 0 <= value < np.inf):
        raise MarglikError(f"{name} must be a number of at least 0, not {value!r}.")


def gaussian(rng: Generator, dimension: int = 2, n: int = 20) -> Problem:
    """The mean of n standard normal vectors, under a standard normal prior.

    Parameters
    ----------
    rng : numpy.random.Generator
    dimension, n : int
        The entries of the mean, and the number of vectors.

    Examples
    --------
    >>> problem = ml.families.gaussian(np.random.default_rng(1), dimension=5, n=100)
    """
    require_count("dimension", dimension)
    require_count("n", n)
    y = rng.normal(rng.normal(size=dimension), 1, (n, dimension))
    squares = (y**2).sum(axis=1) + dimension * LOG_2PI

    def log_likelihood(mean: Array) -> Array:
        products = np.tensordot(mean, y, (0, 1)).reshape(*mean.shape[1:-1], n)
        return products - (squares + (mean**2).sum(axis=0)) / 2

    log_z = -(squares.sum() - (y.sum(axis=0) ** 2).sum() / (n + 1) + dimension * np.log(n + 1)) / 2
    return _problem(Model.pointwise(log_likelihood, mean=Normal(0, 1, shape=dimension)), log_z)


def rosenbrock(rng: Generator, steepness: float = 100.0) -> Problem:
    """A curved valley: ln L = −steepness (b − a²)² − (a − 1)², with Uniform(−10, 10) priors.

    Parameters
    ----------
    rng : numpy.random.Generator
        It is not used, as there are no data.
    steepness : float
        The valley narrows as its square root.

    Examples
    --------
    >>> problem = ml.families.rosenbrock(np.random.default_rng(1), steepness=10)
    """
    require_positive("steepness", steepness)
    model = Model(
        lambda a, b: -steepness * (b - a**2) ** 2 - (a - 1) ** 2,
        a=Uniform(-10, 10),
        b=Uniform(-10, 10),
    )
    a, scale = np.linspace(-10, 10, 40_001), np.sqrt(2 * steepness)
    across = log_normal_between(scale * (-10 - a**2), scale * (10 - a**2))
    log_z = log_trapezoid(across - (a - 1) ** 2, a) + np.log(np.pi / steepness) / 2 - np.log(400)
    return _problem(model, log_z, 1e-4)


def normal_gamma(rng: Generator, width: float = 1.0, n: int = 100) -> Problem:
    """A normal sample of unknown mean and precision, under their conjugate prior.

    The precision is Gamma(1, 1), and the mean is `width` × `z` standard deviations. The data do
    not depend on the width, so it shows whether an estimator feels the prior (Friel and Wyse 2012).

    Parameters
    ----------
    rng : numpy.random.Generator
    width : float
        Of the mean's prior, in standard deviations of the data.
    n : int
        The size of the sample.

    Examples
    --------
    >>> problem = ml.families.normal_gamma(np.random.default_rng(1), width=100)
    """
    require_positive("width", width)
    require_count("n", n)
    y = rng.normal(size=n)

    def log_likelihood(z: Array, precision: Array) -> Array:
        return (np.log(precision) - LOG_2PI - (np.sqrt(precision) * y - width * z) ** 2) / 2

    rate = 1 + (y @ y - y.sum() ** 2 / (n + width**-2)) / 2
    log_z = gammaln(1 + n / 2) - (1 + n / 2) * np.log(rate) - np.log1p(n * width**2) / 2
    model = Model.pointwise(log_likelihood, z=Normal(0, 1), precision=Gamma(1, 1))
    return _problem(model, log_z - n / 2 * LOG_2PI)


def two_modes(
    rng: Generator, separation: float = 5.0, weight: float = 0.3, dimension: int = 2
) -> Problem:
    """A likelihood that is a mixture of two standard normals, under a Normal(0, 20) prior.

    Parameters
    ----------
    rng : numpy.random.Generator
        It draws the direction in which they lie apart.
    separation : float
        Their distance, in standard deviations.
    weight : float
        The second one's share, between 0 and 1.
    dimension : int

    Examples
    --------
    >>> problem = ml.families.two_modes(np.random.default_rng(1), separation=8)
    """
    _require_not_negative("separation", separation)
    require_count("dimension", dimension)
    if not (isinstance(weight, Real) and 0 < weight < 1):
        raise MarglikError(f"weight must lie between 0 and 1, not {weight!r}.")
    direction = rng.normal(size=dimension)
    centre = separation / 2 * direction / np.linalg.norm(direction)

    def log_likelihood(place: Array) -> Array:
        first, second = (log_normal(place.T, sign * centre).sum(axis=-1) for sign in (1, -1))
        return np.logaddexp(first + np.log1p(-weight), second + np.log(weight))

    model = Model(log_likelihood, place=Normal(0, 20, shape=dimension))
    return _problem(model, log_normal(centre, 0, np.hypot(20, 1)).sum())


def funnel(rng: Generator, width: float = 1.0, groups: int = 8) -> Problem:
    """Effects with an unknown scale, each seen once with an error of 1 (Neal 2003).

    The hierarchy is centred, so it narrows to a neck as the scale falls. Each effect's prior is
    Normal(0, 5) times a factor in the likelihood that makes it Normal(0, scale).

    Parameters
    ----------
    rng : numpy.random.Generator
    width : float
        Of the normal prior on ln of the scale. The wider it is, the deeper the neck.
    groups : int
        The number of effects, whose true scale is 1.

    Examples
    --------
    >>> problem = ml.families.funnel(np.random.default_rng(1), width=0.5)
    """
    require_positive("width", width)
    require_count("groups", groups)
    y = rng.normal(0, np.sqrt(2), groups)

    def log_likelihood(log_scale: Array, effects: Array) -> Array:
        whole = -log_scale - (effects / np.exp(np.clip(log_scale, -300, 300))) ** 2 / 2
        ratio = whole - LOG_2PI / 2 - log_normal(effects, 0, 5)
        return ratio.sum(axis=0) + log_normal(effects.T, y).sum(axis=-1)

    model = Model(log_likelihood, log_scale=Normal(0, width), effects=Normal(0, 5, shape=groups))
    grid = np.linspace(-10 * width, min(10 * width, 100), 20_001)
    logs = log_normal(y, 0, np.hypot(1, np.exp(grid))[:, None]).sum(axis=1)
    return _problem(model, log_trapezoid(logs + log_normal(grid, 0, width), grid), 1e-4)


_LARGEST_AMPLITUDE, _RATES = 2.0, (0.1, 30.0)


def _decay(x: Array, amplitude: Array, rate: Array) -> Array:
    return amplitude * np.exp(-rate * x)


def two_decays(
    rng: Generator, ratio: float = 3.0, noise: float = 0.01, n: int = 100
) -> dict[str, Problem]:
    """One decay against two, ``"N=1"`` and ``"N=2"``, on data that hold two of amplitude 0.5.

    x runs from 0 to 5. The priors are Uniform(0, 2) on amplitudes and LogUniform(0.1, 30) on rates.

    Parameters
    ----------
    rng : numpy.random.Generator
    ratio : float
        Of the second rate to the first, which is 1.
    noise : float
        The error of each point.
    n : int
        The number of points.

    Examples
    --------
    >>> problems = ml.families.two_decays(np.random.default_rng(1), ratio=3, noise=0.01)
    """
    require_positive("ratio", ratio)
    require_positive("noise", noise)
    require_count("n", n, least=5)
    x = np.linspace(0, 5, n)
    data = Data(x, rng.normal((np.exp(-x) + np.exp(-ratio * x)) / 2, noise), noise)
    line = Curve(_decay, amplitude=Uniform(0, _LARGEST_AMPLITUDE), rate=LogUniform(*_RATES))
    y, constant = data.y / noise, log_normal(data.y, 0, noise).sum()
    first = np.log(np.geomspace(_RATES[0], _RATES[1], 80))

    def shapes(log_rates: Array) -> Array:
        return np.exp(-np.exp(log_rates)[:, None] * x) / noise

    def of_one(log_rates: Array) -> Array:
        return log_gain(shapes(log_rates), y, 0, _LARGEST_AMPLITUDE) - np.log(np.ptp(first))

    def of_two(log_rates: Array) -> Array:
        return pair_gains(shapes(log_rates), y, _LARGEST_AMPLITUDE) - 2 * np.log(np.ptp(first))

    one = log_integral(of_one, grid := refined(of_one, first))
    two = log_integral(of_two, refined(lambda at: pair_ceilings(shapes(at), y), grid))
    return {
        "N=1": _problem(line.repeat(1).given(data), constant + one, _ERROR),
        "N=2": _problem(line.repeat(2).given(data), constant + two, _ERROR),
    }


def _line(x: Array, amplitude: Array, centre: Array) -> Array:
    return amplitude * np.exp(-(((x - centre) / 0.2) ** 2) / 2)


def faint_line(rng: Generator, height: float = 1.0, n: int = 200) -> dict[str, Problem]:
    """Noise alone against one line, ``"N=0"`` and ``"N=1"``, with errors of 1.

    x runs from 0 to 10, and the line is a Gaussian of width 0.2. The priors are Uniform(0, 10) on
    its height and on its centre.

    Parameters
    ----------
    rng : numpy.random.Generator
    height : float
        Of the true line, whose centre is drawn between 2 and 8.
    n : int
        The number of points.

    Examples
    --------
    >>> problems = ml.families.faint_line(np.random.default_rng(1), height=1.5)
    """
    _require_not_negative("height", height)
    require_count("n", n, least=5)
    x = np.linspace(0, 10, n)
    data = Data(x, rng.normal(_line(x, np.array(height), np.array(rng.uniform(2, 8)))), 1.0)

    def over_height(centres: Array) -> Array:
        return log_over_amplitude(_line(x, np.ones(1), centres[:, None]), data, 0, 10)

    grid = refined(over_height, np.linspace(0, 10, 401))
    line = Curve(_line, amplitude=Uniform(0, 10), centre=Uniform(0, 10))
    nothing = Curve(_line, amplitude=0.0, centre=5.0)
    return {
        "N=0": _problem(nothing.given(data), log_normal(data.y).sum()),
        "N=1": _problem(
            line.repeat(1).given(data), log_integral(over_height, grid) - np.log(10), _ERROR
        ),
    }
