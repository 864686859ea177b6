"""How data scatter about a curve. Pass one as ``curve.given(data, noise=...)``."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import lru_cache
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator
from scipy.special import exprel, gammaln

from marglik.common.arrays import LOG_2PI, Array
from marglik.common.errors import MarglikError
from marglik.model.curve import autoregression
from marglik.model.data import Data, log_normalisation, whiten
from marglik.model.priors.derived import as_prior
from marglik.model.priors.distributions import LogUniform, Uniform
from marglik.model.priors.prior import Prior

__all__ = ["Autoregressive", "Gaussian", "NegativeBinomial", "Poisson", "Proportional", "StudentT"]

# Speed: counts pooled for a variance that only guides the search.
_POOLED_COUNTS = 7
# Correctness: from here on, four terms of Stirling's series give ln Γ to 2e-15.
_STIRLING_FROM = 20.0


@dataclass(frozen=True)
class Noise:
    """A noise model. Its fields are priors or fixed numbers, named ``noise_<field>`` in a model."""

    #: Whether a Gaussian with the right errors is a fair guide to it.
    has_light_tails: ClassVar[bool] = True

    def settings(self, data: Data) -> dict[str, Any]:
        """The prior or fixed value of each field, checked against the data."""
        given = {each.name: getattr(self, each.name) for each in fields(self)}
        if "scale" in given and given["scale"] is None:
            given["scale"] = 1.0 if data.sigma is not None else default_scale(data)
        settings = {name: as_prior(f"The noise's {name}", value) for name, value in given.items()}
        for name, value in settings.items():
            if isinstance(value, Prior):
                valid = not value.dimensions and value.support[0] >= 0
            else:
                valid = isinstance(value, float) and value > 0
            if not valid:
                raise MarglikError(
                    f"The noise's {name} must be one positive number, which {value!r} is not. "
                    "ml.LogUniform is the usual prior."
                )
        return settings

    def terms(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        """Terms that sum to ln L: one for each point if the points are independent."""
        raise NotImplementedError

    def residuals(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        """Residuals that are about standard normal and independent if the model is right."""
        return whiten(data, data.y - mean) / values["scale"]

    def weights(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        """Factors on the whitened residuals, with which least squares has the gradient of ln L."""
        return np.ones(mean.shape) / values["scale"]

    def correlations(self, values: Mapping[str, Any]) -> list[Any]:
        """The partial autocorrelations among these settings, or among their slots."""
        return []

    def as_gaussian(self, data: Data) -> Data:
        """The data with errors under which least squares finds about the same features."""
        return data

    def draw(self, mean: Array, sigma: float, values: Mapping[str, Any], rng: Generator) -> Array:
        """Simulated observations, whose stated errors are `sigma`."""
        return mean + values["scale"] * sigma * rng.standard_normal(len(mean))

    def observe(self, pm: Any, name: str, data: Data, mean: Any, values: Mapping[str, Any]) -> None:
        """Add the observed variable to the open PyMC model."""
        raise NotImplementedError


def default_scale(data: Data) -> Prior:
    """A prior on the noise of data without errors. Every model shares it, so its width cancels."""
    spread = float(np.std(data.y)) or float(np.abs(data.y).max()) or 1.0
    decade = 10.0 ** np.ceil(np.log10(spread))
    return LogUniform(float(f"{decade * 1e-10:g}"), float(f"{decade * 100:g}"))


def _sigma(data: Data) -> Array:
    return np.ones(len(data)) if data.sigma is None else data.sigma


@dataclass(frozen=True)
class Gaussian(Noise):
    """Gaussian noise: the data's errors or covariance, times a scale.

    Parameters
    ----------
    scale : prior or float, optional
        A factor on the data's errors; for data without errors, the standard deviation itself.
        By default 1, or for data without errors a wide `LogUniform` that `model.priors` shows.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [1.02, 0.58, 0.38, 0.21, 0.14], sigma=0.02)
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> model = line.given(data, ml.noise.Gaussian(scale=ml.LogUniform(0.1, 10)))
    """

    scale: Any = None

    def terms(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        share = (
            log_normalisation(data) / len(data) if data.cov is not None else -np.log(_sigma(data))
        )
        constant = share - 0.5 * LOG_2PI - np.log(values["scale"])
        return constant - 0.5 * self.residuals(data, mean, values) ** 2

    def observe(self, pm: Any, name: str, data: Data, mean: Any, values: Mapping[str, Any]) -> None:
        if data.cov is None:
            pm.Normal(name, mean, values["scale"] * _sigma(data), observed=data.y)
        else:
            factor = np.linalg.cholesky(data.cov)
            pm.MvNormal(name, mean, chol=values["scale"] * factor, observed=data.y)


@dataclass(frozen=True, init=False)
class Autoregressive(Gaussian):
    """Gaussian noise that is correlated from point to point, in the order of x.

    Smoothing, drift and slow electronics all leave such noise, and taken as independent it passes
    for lines. The correlation depends on how many points apart two are, not on their distance.

    Parameters
    ----------
    rho : prior or float, or a sequence of them
        The correlation of neighbours, between -1 and 1. A sequence gives a higher order by its
        partial autocorrelations, which are named ``noise_rho_1`` and so on.
    scale : prior or float, optional
        As for `Gaussian`. With the errors it gives each point's whole standard deviation.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [1.02, 0.58, 0.38, 0.21, 0.14], sigma=0.02)
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> model = line.given(data, ml.noise.Autoregressive(ml.Uniform(-1, 1)))
    """

    rho: Any = None

    def __init__(self, rho: Any, scale: Any = None) -> None:
        is_many = isinstance(rho, list | tuple) or (isinstance(rho, np.ndarray) and rho.ndim > 0)
        vars(self).update(rho=tuple(rho) if is_many else rho, scale=scale)

    def settings(self, data: Data) -> dict[str, Any]:
        if data.cov is not None or data.x.ndim > 1:
            raise MarglikError("Autoregressive noise needs a single x, and no covariance.")
        if self.rho == ():
            raise MarglikError("The noise's rho is empty. Give a prior or number for each lag.")
        is_many = isinstance(self.rho, tuple)
        given = {f"rho_{k}": v for k, v in enumerate(self.rho, 1)} if is_many else {"rho": self.rho}
        found = {name: as_correlation(name, value) for name, value in given.items()}
        return found | Gaussian(self.scale).settings(data)

    def correlations(self, values: Mapping[str, Any]) -> list[Any]:
        return [value for name, value in values.items() if name != "scale"]

    def terms(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        logs = autoregression.log_deviations(len(data), self.correlations(values))
        return super().terms(data, mean, values) - logs[..., np.argsort(_by_x(data))]

    def residuals(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        decorrelate(data, found := super().residuals(data, mean, values), self.correlations(values))
        return found

    def draw(self, mean: Array, sigma: float, values: Mapping[str, Any], rng: Generator) -> Array:
        """The points must come in the order of x."""
        series = autoregression.simulated(len(mean), self.correlations(values), rng)
        return mean + values["scale"] * sigma * series

    def observe(self, pm: Any, name: str, data: Data, mean: Any, values: Mapping[str, Any]) -> None:
        """Each point given the observed ones before it, so its predictions are one step ahead."""
        order, sigma = _by_x(data), _sigma(data)
        rank, errors = np.argsort(order), (data.y - mean) / sigma
        predicted = variance = np.zeros(len(data))
        orders = autoregression.predictors(self.correlations(values))
        for count, (coefficients, left) in enumerate(orders):
            is_own = (np.minimum(rank, len(orders) - 1) == count).astype(float)
            variance = variance + is_own * left
            for lag, coefficient in enumerate(coefficients, 1):
                before = errors[order[np.maximum(rank - lag, 0)]]
                predicted = predicted + is_own * coefficient * before
        deviation = values["scale"] * sigma * variance**0.5
        pm.Normal(name, mean + sigma * predicted, deviation, observed=data.y)


def as_correlation(name: str, given: Any) -> Any:
    """Return it as a prior or number, or raise an error if it may lie outside -1 to 1."""
    value = as_prior(f"The noise's {name}", given)
    if isinstance(value, Prior):
        valid = not value.dimensions and value.support[0] >= -1 and value.support[1] <= 1
    else:
        valid = isinstance(value, float) and abs(value) < 1
    if not valid:
        raise MarglikError(
            f"The noise's {name} must be one number between -1 and 1, which {value!r} is not. "
            "ml.Uniform(-1, 1) is the usual prior."
        )
    return value


@lru_cache(maxsize=64)
def _by_x(data: Data) -> Array:
    return np.argsort(data.x, kind="stable")


def decorrelate(data: Data, vectors: Array, correlations: list[Any]) -> None:
    """Turn vectors on the points in place into their one-step errors, in the order of x."""
    if (data.x[1:] >= data.x[:-1]).all():
        return autoregression.to_innovations(vectors, correlations)
    autoregression.to_innovations(ordered := vectors[..., _by_x(data)], correlations)
    vectors[..., _by_x(data)] = ordered
    return None


@dataclass(frozen=True)
class StudentT(Noise):
    """Independent noise with heavy tails, which outliers sway less.

    Parameters
    ----------
    nu : prior or float, default 4
        Degrees of freedom.
    scale : prior or float, optional
        As for `Gaussian`.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [1.02, 0.58, 0.38, 0.21, 0.14], sigma=0.02)
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> model = line.given(data, ml.noise.StudentT(nu=4))
    """

    nu: Any = 4.0
    scale: Any = None

    has_light_tails = False

    def settings(self, data: Data) -> dict[str, Any]:
        if data.cov is not None:
            raise MarglikError("Student-t noise needs independent points, not a covariance.")
        return super().settings(data)

    def terms(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        nu = values["nu"]
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * np.log(np.pi * nu)
        spread = np.log1p(self.residuals(data, mean, values) ** 2 / nu)
        return constant - np.log(values["scale"] * _sigma(data)) - (nu + 1) / 2 * spread

    def draw(self, mean: Array, sigma: float, values: Mapping[str, Any], rng: Generator) -> Array:
        return mean + values["scale"] * sigma * rng.standard_t(values["nu"], len(mean))

    def weights(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        nu, squares = values["nu"], self.residuals(data, mean, values) ** 2
        return np.sqrt((nu + 1) / (nu + squares)) / values["scale"]

    def as_gaussian(self, data: Data) -> Data:
        """A point that stands out from its neighbours costs in χ² what it does under this noise."""
        order = np.lexsort(data.x.reshape(len(data), -1).T)
        y, sigma = data.y[order], np.broadcast_to(_sigma(data), len(data))[order]
        around = np.lib.stride_tricks.sliding_window_view(np.pad(y, 2, "edge"), 5)
        apart = (y - np.median(around, axis=1)) / sigma
        # For Gaussian noise the median step between neighbours is 0.95 standard deviations.
        scatter = np.median(np.abs(np.diff(y, prepend=y[0])) / sigma)
        if not scatter:
            return data
        nu = self.nu if isinstance(self.nu, Real) else StudentT.nu
        excess = np.maximum((apart / scatter) ** 2 / nu, 1e-12)
        widened = sigma * np.sqrt(excess / np.log1p(excess))
        return Data(data.x, data.y, widened[np.argsort(order)])

    def observe(self, pm: Any, name: str, data: Data, mean: Any, values: Mapping[str, Any]) -> None:
        sigma = values["scale"] * _sigma(data)
        pm.StudentT(name, nu=values["nu"], mu=mean, sigma=sigma, observed=data.y)


@dataclass(frozen=True)
class Poisson(Noise):
    """Counts whose mean is the curve. The data's errors are not used.

    Parameter values that make the curve negative have zero likelihood.

    Examples
    --------
    >>> counts = ml.Data([0, 1, 2, 3, 4], [21, 9, 5, 0, 1])
    >>> line = ml.curves.exponential(ml.Uniform(0, 50), ml.Uniform(0, 5))
    >>> model = line.given(counts, ml.noise.Poisson())
    """

    def settings(self, data: Data) -> dict[str, Any]:
        _require_counts("Poisson", data)
        return {}

    def terms(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        terms = _times_log(data.y, mean) - mean - gammaln(data.y + 1)
        return np.where((mean < 0) | (mean == np.inf), -np.inf, terms)

    def residuals(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        return (data.y - mean) / np.sqrt(np.maximum(mean, 1e-300))

    def weights(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        return _sigma(data) / np.sqrt(np.maximum(mean, 1e-300))

    def draw(self, mean: Array, sigma: float, values: Mapping[str, Any], rng: Generator) -> Array:
        return rng.poisson(_as_mean_counts(mean)).astype(float)

    def as_gaussian(self, data: Data) -> Data:
        # A count is a poor estimate of its own variance, so its neighbours help.
        padded = np.pad(data.y, _POOLED_COUNTS // 2, "edge")
        pooled = np.convolve(padded, np.ones(_POOLED_COUNTS), "valid")
        return Data(data.x, data.y, np.sqrt((pooled + 1) / _POOLED_COUNTS))

    def observe(self, pm: Any, name: str, data: Data, mean: Any, values: Mapping[str, Any]) -> None:
        pm.Poisson(name, mean, observed=data.y.astype(int))


def _times_log(counts: Array, values: Array) -> Array:
    """counts × ln values, and 0 where there is no count: `xlogy`, in a fifth of its time."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return counts * np.log(values + (counts == 0))


def _require_counts(kind: str, data: Data) -> None:
    if len(bad := np.flatnonzero((data.y < 0) | (data.y != np.round(data.y)))):
        raise MarglikError(
            f"{kind} noise needs counts, but y is {data.y[bad[0]]:g} in row {bad[0]} "
            "(counting from 0)."
        )


def _as_mean_counts(mean: Array) -> Array:
    if not (mean >= 0).all():
        raise MarglikError(f"Counts need a curve of 0 or more, but it reaches {mean.min():g}.")
    return mean


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts that scatter more than Poisson's: their variance is mean + mean² / alpha.

    Parameters
    ----------
    alpha : prior or float
        As in PyMC. A large one gives Poisson noise, and 1/√alpha is the extra relative scatter.

    Examples
    --------
    >>> counts = ml.Data([0, 1, 2, 3, 4], [21, 9, 5, 0, 1])
    >>> line = ml.curves.exponential(ml.Uniform(0, 50), ml.Uniform(0, 5))
    >>> model = line.given(counts, ml.noise.NegativeBinomial(ml.LogUniform(0.1, 1000)))
    """

    alpha: Any

    def settings(self, data: Data) -> dict[str, Any]:
        _require_counts("Negative binomial", data)
        return Noise.settings(self, data)

    def terms(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        # By the beta function, since a difference of two gamma functions fails at a large alpha.
        alpha, y = values["alpha"], data.y
        terms = _times_log(y, mean / (alpha + mean)) - alpha * np.log1p(mean / alpha)
        terms -= np.log(y + alpha) + _log_beta(y + 1, alpha)
        return np.where((mean < 0) | (mean == np.inf), -np.inf, terms)

    def residuals(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        return super().residuals(data, mean, values) / _excess(mean, values["alpha"])

    def weights(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        return super().weights(data, mean, values) / _excess(mean, values["alpha"])

    def draw(self, mean: Array, sigma: float, values: Mapping[str, Any], rng: Generator) -> Array:
        factors = rng.gamma(values["alpha"], 1 / values["alpha"], len(mean))
        return rng.poisson(_as_mean_counts(mean) * factors).astype(float)

    def as_gaussian(self, data: Data) -> Data:
        """The extra scatter is judged by the steps between neighbours."""
        sigma, order = _sigma(super().as_gaussian(data)), np.lexsort(np.atleast_2d(data.x.T))
        pooled = sigma[order][1:] ** 2
        extra = (np.diff(data.y[order]) ** 2 / 2 - pooled).sum() / ((pooled**2).sum() or 1.0)
        return Data(data.x, data.y, sigma * np.sqrt(1 + sigma**2 * max(extra, 0.0)))

    def observe(self, pm: Any, name: str, data: Data, mean: Any, values: Mapping[str, Any]) -> None:
        pm.NegativeBinomial(name, mu=mean, alpha=values["alpha"], observed=data.y.astype(int))


def _log_beta(a: Array, b: Any) -> Array:
    """ln B(a, b), by Stirling's series. It is several times as quick as `betaln`."""
    leading = (0.5 - a) * np.log1p(b / a) + (0.5 - b) * np.log1p(a / b) - 0.5 * np.log(a + b)
    return leading + 0.5 * LOG_2PI + _past_stirling(a) + _past_stirling(b) - _past_stirling(a + b)


def _past_stirling(z: Any) -> Array:
    """ln Γ(z) less Stirling's (z − ½) ln z − z + ½ ln 2π."""
    inverse = 1 / np.maximum(z := np.atleast_1d(z), _STIRLING_FROM)
    square = inverse**2
    found = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    small = z[is_small := z < _STIRLING_FROM]
    found[is_small] = gammaln(small) - (small - 0.5) * np.log(small) + small - 0.5 * LOG_2PI
    return found


def _excess(mean: Array, alpha: Any) -> Array:
    """The negative binomial's standard deviation over Poisson's."""
    return np.sqrt(1 + np.maximum(mean, 0.0) / alpha)


@dataclass(frozen=True)
class ScaledPoisson(Poisson):
    """Counts times known factors, which the errors give: see `size_of_a_count`."""

    def settings(self, data: Data) -> dict[str, Any]:
        return super().settings(_counted(data))

    def terms(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        return super().terms(_counted(data), mean / _sizes(data), values)

    def residuals(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        return super().residuals(data, mean, values) / np.sqrt(_sizes(data))

    def weights(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        return super().weights(data, mean, values) / np.sqrt(_sizes(data))

    def as_gaussian(self, data: Data) -> Data:
        return Data(data.x, data.y, _sigma(super().as_gaussian(_counted(data))) * _sizes(data))

    def observe(self, pm: Any, name: str, data: Data, mean: Any, values: Mapping[str, Any]) -> None:
        super().observe(pm, name, _counted(data), mean / _sizes(data), values)


def size_of_a_count(y: Array, sigma: Array) -> Array:
    """n counts of size f are y = f n with the error f √n, or f if there are none."""
    return np.where(y > 0, sigma**2 / np.where(y > 0, y, 1.0), sigma)


def _sizes(data: Data) -> Array:
    return size_of_a_count(data.y, _sigma(data))


@lru_cache(maxsize=4)
def _counted(data: Data) -> Data:
    return Data(data.x, np.rint(data.y / _sizes(data)))


@dataclass(frozen=True)
class Proportional(Noise):
    """Errors in proportion to the curve, as concentrations have: ln y is Gaussian about ln curve.

    Parameters
    ----------
    scale : prior or float, optional
        The relative error. By default ``LogUniform(0.0001, 2)``. The data's errors are not used.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3], [1.02, 0.58, 0.38, 0.21])
    >>> line = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5))
    >>> model = line.given(data, ml.noise.Proportional(ml.LogUniform(0.01, 1)))
    """

    scale: Any = None

    def settings(self, data: Data) -> dict[str, Any]:
        if (data.y <= 0).any():
            raise MarglikError(
                f"Proportional noise needs y above 0, but {(data.y <= 0).sum()} of {len(data)} "
                "values are not. Leave them out by their range of x."
            )
        scale = LogUniform(1e-4, 2) if self.scale is None else self.scale
        return Noise.settings(Proportional(scale), data)

    def terms(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        squares = self.residuals(data, mean, values) ** 2
        terms = -0.5 * (squares + LOG_2PI) - np.log(values["scale"] * data.y)
        return np.where(mean <= 0, -np.inf, terms)

    def residuals(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        return np.log(data.y / np.maximum(mean, 1e-300)) / values["scale"]

    def weights(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        mean = np.maximum(mean, 1e-100 * data.y)
        return _sigma(data) / (values["scale"] * mean * np.sqrt(exprel(np.log(data.y / mean))))

    def as_gaussian(self, data: Data) -> Data:
        curvature = np.diff(np.log(data.y), 2) if len(data) > 2 else np.ones(1)
        return Data(data.x, data.y, data.y * max(np.median(np.abs(curvature)) / np.sqrt(6), 1e-4))

    def draw(self, mean: Array, sigma: float, values: Mapping[str, Any], rng: Generator) -> Array:
        return mean * np.exp(values["scale"] * rng.standard_normal(len(mean)))

    def observe(self, pm: Any, name: str, data: Data, mean: Any, values: Mapping[str, Any]) -> None:
        pm.LogNormal(name, pm.math.log(mean), values["scale"], observed=data.y)


#: What a name alone stands for. The extra scatter of counts may be from 1% to three times the mean.
_NAMED = {
    "gaussian": Gaussian(),
    "poisson": Poisson(),
    "student-t": StudentT(),
    "proportional": Proportional(),
    "autoregressive": Autoregressive(Uniform(-1, 1)),
    "negative-binomial": NegativeBinomial(LogUniform(0.1, 10_000)),
}


def as_noise(noise: Any) -> Noise:
    """A noise model from what a user gave: one itself, its name, or a Gaussian's scale."""
    if isinstance(noise, str):
        if noise.lower() not in _NAMED:
            raise MarglikError(f"There is no noise {noise!r}. Choose from: {', '.join(_NAMED)}.")
        return _NAMED[noise.lower()]
    if isinstance(noise, type) and issubclass(noise, Noise):
        return next((each for each in _NAMED.values() if type(each) is noise), None) or noise()
    return noise if isinstance(noise, Noise) else Gaussian(noise)
