"""How data scatter about a curve. Pass one as ``curve.given(data, noise=...)``."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import lru_cache
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator
from scipy.special import exprel, gammaln, xlogy

from marglik.common.arrays import LOG_2PI, Array
from marglik.common.errors import MarglikError
from marglik.model.data import Data, log_normalisation, whiten
from marglik.model.priors.derived import as_prior
from marglik.model.priors.distributions import LogUniform
from marglik.model.priors.prior import Prior

__all__ = ["Gaussian", "Poisson", "Proportional", "StudentT"]

# Speed: counts pooled for a variance that only guides the search.
_POOLED_COUNTS = 7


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
        bad = np.flatnonzero((data.y < 0) | (data.y != np.round(data.y)))
        if len(bad):
            raise MarglikError(
                f"Poisson noise needs counts, but y is {data.y[bad[0]]:g} in row {bad[0]} "
                "(counting from 0)."
            )
        return {}

    def terms(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        terms = xlogy(data.y, mean) - mean - gammaln(data.y + 1)
        return np.where((mean < 0) | (mean == np.inf), -np.inf, terms)

    def residuals(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        return (data.y - mean) / np.sqrt(np.maximum(mean, 1e-300))

    def weights(self, data: Data, mean: Array, values: Mapping[str, Any]) -> Array:
        return _sigma(data) / np.sqrt(np.maximum(mean, 1e-300))

    def draw(self, mean: Array, sigma: float, values: Mapping[str, Any], rng: Generator) -> Array:
        if not (mean >= 0).all():
            raise MarglikError(f"Counts need a curve of 0 or more, but it reaches {mean.min():g}.")
        return rng.poisson(mean).astype(float)

    def as_gaussian(self, data: Data) -> Data:
        # A count is a poor estimate of its own variance, so its neighbours help.
        padded = np.pad(data.y, _POOLED_COUNTS // 2, "edge")
        pooled = np.convolve(padded, np.ones(_POOLED_COUNTS), "valid")
        return Data(data.x, data.y, np.sqrt((pooled + 1) / _POOLED_COUNTS))

    def observe(self, pm: Any, name: str, data: Data, mean: Any, values: Mapping[str, Any]) -> None:
        pm.Poisson(name, mean, observed=data.y.astype(int))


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


def as_noise(noise: Any) -> Noise:
    """A noise model from what a user gave: one itself, its name, or a Gaussian's scale."""
    named = {"gaussian": Gaussian, "poisson": Poisson, "student-t": StudentT}
    named |= {"proportional": Proportional}
    if isinstance(noise, str):
        if noise.lower() not in named:
            raise MarglikError(f"There is no noise {noise!r}. Choose from: {', '.join(named)}.")
        return named[noise.lower()]()
    if isinstance(noise, type) and issubclass(noise, Noise):
        return noise()
    return noise if isinstance(noise, Noise) else Gaussian(noise)
