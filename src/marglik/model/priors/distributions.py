"""The prior distributions, with PyMC's names and arguments.

Each also takes ``shape=``, or arrays as arguments, to declare a vector of independent parameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln, ndtr, ndtri, stdtr, stdtrit

from marglik.common.arrays import LOG_2PI, Array
from marglik.common.errors import MarglikError
from marglik.model.priors.prior import Prior
from marglik.model.priors.tails import LARGEST_PROBIT, with_far_probits, with_far_values


@dataclass(frozen=True, eq=False, repr=False)
class Uniform(Prior):
    """Flat between two bounds.

    Parameters
    ----------
    lower, upper : float or array_like
        Finite bounds.

    Examples
    --------
    >>> prior = ml.Uniform(0, 5)  # every value from 0 to 5 is as likely
    """

    lower: Any = 0.0
    upper: Any = 1.0

    def check(self) -> None:
        super().check()
        if np.any(self.lower >= self.upper):
            raise MarglikError(f"{self!r} is an empty range: lower must be below upper.")

    def freeze(self, stats: Any) -> Any:
        return stats.uniform(self.lower, self.upper - self.lower)

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def coordinate(self) -> str:
        return "plain"

    @property
    def gaussian(self) -> tuple[float, float] | None:
        return (self.lower + self.upper) / 2, 0.0

    def log_density(self, value: Array) -> Array:
        inside = (value >= self.lower) & (value <= self.upper)
        return np.where(inside, -np.log(self.upper - self.lower), -np.inf)

    def from_score(self, score: Array) -> Array:
        # Measured from the nearer end, so that both ends keep their precision.
        step = (self.upper - self.lower) * ndtr(-np.abs(score))
        low, high = self.interior
        return np.where(
            score < 0, np.maximum(self.lower + step, low), np.minimum(self.upper - step, high)
        )

    @cached_property
    def interior(self) -> tuple[float, float]:
        """Just inside the ends, at which many functions are undefined: log(p), 1/width."""
        margin = 1e-25 * (self.upper - self.lower)
        low = max(self.lower + margin, np.nextafter(self.lower, np.inf))
        return low, min(self.upper - margin, np.nextafter(self.upper, -np.inf))

    def to_score(self, value: Array) -> Array:
        below, above = value - self.lower, self.upper - value
        tail = ndtri(np.clip(np.minimum(below, above) / (self.upper - self.lower), 0, 1))
        return np.where(below < above, tail, -tail)

    def widened(self, factor: float) -> Prior:
        # An end at or near zero is taken as physical (no negative rates), so it stays.
        width = self.upper - self.lower
        lower = self.lower + width * (1 - factor) / 2
        lower = np.where(self.lower >= 0, np.maximum(lower, self.lower / max(factor, 1)), lower)
        lower = np.where((self.lower >= 0) & (self.lower <= 0.1 * width), self.lower, lower)
        upper = lower + factor * width
        mirrored = self.upper <= 0
        if np.all(mirrored):
            image: Any = Uniform(-self.upper, -self.lower).widened(factor)
            lower, upper = -image.upper, -image.lower
        return replace(self, lower=lower, upper=upper)


@dataclass(frozen=True, eq=False, repr=False)
class LogUniform(Uniform):
    """Flat in the logarithm: every decade between the bounds is equally likely.

    Parameters
    ----------
    lower, upper : float or array_like
        Finite bounds above 0.

    Examples
    --------
    >>> prior = ml.LogUniform(1e-6, 1e-2)  # each of four decades is as likely
    """

    positive = ("lower", "upper")

    @cached_property
    def _of_log(self) -> Uniform:
        return Uniform(np.log(self.lower), np.log(self.upper))

    def freeze(self, stats: Any) -> Any:
        return stats.loguniform(self.lower, self.upper)

    @property
    def coordinate(self) -> str:
        return "log"

    @property
    def gaussian(self) -> tuple[float, float] | None:
        return None

    def log_density(self, value: Array) -> Array:
        inside = (value >= self.lower) & (value <= self.upper)
        span = self._of_log.upper - self._of_log.lower
        return np.where(inside, -np.log(np.where(inside, value, 1.0) * span), -np.inf)

    def from_score(self, score: Array) -> Array:
        value = np.exp(self._of_log.from_score(score))
        return np.minimum(np.maximum(value, self.lower), self.upper)

    def to_score(self, value: Array) -> Array:
        return self._of_log.to_score(np.log(value))

    def widened(self, factor: float) -> Prior:
        stretch = (self.upper / self.lower) ** ((factor - 1) / 2)
        return replace(self, lower=self.lower / stretch, upper=self.upper * stretch)


@dataclass(frozen=True, eq=False, repr=False)
class Normal(Prior):
    """Gaussian.

    Parameters
    ----------
    mu, sigma : float or array_like
        Mean and standard deviation (not the variance).

    Examples
    --------
    >>> prior = ml.Normal(0, 2, shape=8)  # a vector of eight effects
    """

    mu: Any = 0.0
    sigma: Any = 1.0
    positive = ("sigma",)

    def freeze(self, stats: Any) -> Any:
        return stats.norm(self.mu, self.sigma)

    @property
    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    @property
    def gaussian(self) -> tuple[float, float] | None:
        return self.mu, self.sigma**-2

    def log_density(self, value: Array) -> Array:
        return -0.5 * (self.to_score(value) ** 2 + LOG_2PI) - np.log(self.sigma)

    def from_score(self, score: Array) -> Array:
        return self.mu + self.sigma * score

    def to_score(self, value: Array) -> Array:
        return (value - self.mu) / self.sigma

    def widened(self, factor: float) -> Prior:
        return replace(self, sigma=self.sigma * factor)


@dataclass(frozen=True, eq=False, repr=False)
class HalfNormal(Prior):
    """The positive half of a Gaussian centred on 0.

    Parameters
    ----------
    sigma : float or array_like
        Standard deviation of the whole Gaussian.

    Examples
    --------
    >>> prior = ml.HalfNormal(3)  # a scale, probably below 6
    """

    sigma: Any = 1.0
    positive = ("sigma",)

    def freeze(self, stats: Any) -> Any:
        return stats.halfnorm(scale=self.sigma)

    @property
    def gaussian(self) -> tuple[float, float] | None:
        return 0.0, self.sigma**-2

    def widened(self, factor: float) -> Prior:
        return replace(self, sigma=self.sigma * factor)


@dataclass(frozen=True, eq=False, repr=False)
class LogNormal(Prior):
    """A value whose natural logarithm is Gaussian.

    Parameters
    ----------
    mu, sigma : float or array_like
        Mean and standard deviation of the logarithm.

    Examples
    --------
    >>> prior = ml.LogNormal(0, 1)  # within a factor of about e of 1
    """

    mu: Any = 0.0
    sigma: Any = 1.0
    positive = ("sigma",)

    def freeze(self, stats: Any) -> Any:
        return stats.lognorm(self.sigma, scale=np.exp(self.mu))

    def from_score(self, score: Array) -> Array:
        return np.exp(np.clip(self.mu + self.sigma * score, -345, 345))

    def to_score(self, value: Array) -> Array:
        with np.errstate(divide="ignore"):
            return (np.log(np.maximum(value, 0.0)) - self.mu) / self.sigma

    def widened(self, factor: float) -> Prior:
        return replace(self, sigma=self.sigma * factor)


@dataclass(frozen=True, eq=False, repr=False)
class _ShapePair(Prior):
    alpha: Any
    beta: Any
    positive = ("alpha", "beta")

    def widened(self, factor: float) -> Prior:
        # The same centre, held with fewer pseudo-observations.
        return replace(self, alpha=self.alpha / factor**2, beta=self.beta / factor**2)


class Gamma(_ShapePair):
    """Gamma distribution with mean ``alpha / beta``.

    Parameters
    ----------
    alpha, beta : float or array_like
        Shape and rate (not scale).

    Examples
    --------
    >>> prior = ml.Gamma(2, 0.5)  # positive, with a mean of 4
    """

    def freeze(self, stats: Any) -> Any:
        return stats.gamma(self.alpha, scale=1 / self.beta)


class InverseGamma(_ShapePair):
    """A value whose reciprocal is ``Gamma(alpha, beta)``.

    Parameters
    ----------
    alpha, beta : float or array_like
        Shape and scale.

    Examples
    --------
    >>> prior = ml.InverseGamma(3, 2)  # a variance, with a mean of 1
    """

    def freeze(self, stats: Any) -> Any:
        return stats.invgamma(self.alpha, scale=self.beta)


class Beta(_ShapePair):
    """Beta distribution on 0 to 1.

    Parameters
    ----------
    alpha, beta : float or array_like
        The two shapes.

    Examples
    --------
    >>> prior = ml.Beta(2, 2)  # a fraction, unlikely to be 0 or 1
    """

    def freeze(self, stats: Any) -> Any:
        return stats.beta(self.alpha, self.beta)


@dataclass(frozen=True, eq=False, repr=False)
class Cauchy(Prior):
    """Cauchy distribution.

    Parameters
    ----------
    alpha, beta : float or array_like
        Centre and half width at half maximum.

    Examples
    --------
    >>> prior = ml.Cauchy(0, 1)  # near 0, but perhaps far from it
    """

    alpha: Any = 0.0
    beta: Any = 1.0
    positive = ("beta",)

    def freeze(self, stats: Any) -> Any:
        return stats.cauchy(self.alpha, self.beta)

    def widened(self, factor: float) -> Prior:
        return replace(self, beta=self.beta * factor)


@dataclass(frozen=True, eq=False, repr=False)
class StudentT(Prior):
    """Student's t distribution.

    Parameters
    ----------
    nu, mu, sigma : float or array_like
        Degrees of freedom, centre and scale.

    Examples
    --------
    >>> prior = ml.StudentT(4, 0, 1)  # like Normal(0, 1), with heavier tails
    """

    nu: Any
    mu: Any = 0.0
    sigma: Any = 1.0
    positive = ("nu", "sigma")

    def freeze(self, stats: Any) -> Any:
        return stats.t(self.nu, self.mu, self.sigma)

    # An imported model has one of these for each parameter, and SciPy takes 1 ms to make each.
    @property
    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def from_score(self, score: Array) -> Array:
        distance = -stdtrit(self.nu, ndtr(-np.minimum(np.abs(score), LARGEST_PROBIT)))
        return with_far_values(self.tails, score, self.mu + self.sigma * np.sign(score) * distance)

    def to_score(self, value: Array) -> Array:
        distance = (value - self.mu) / self.sigma
        score = -np.sign(distance) * ndtri(stdtr(self.nu, -np.abs(distance)))
        return with_far_probits(self.tails, value, score)

    def log_density(self, value: Array) -> Array:
        nu, distance = self.nu, (value - self.mu) / self.sigma
        constant = (
            gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(np.sqrt(np.pi * nu) * self.sigma)
        )
        return constant - (nu + 1) / 2 * np.log1p(distance**2 / nu)

    def widened(self, factor: float) -> Prior:
        return replace(self, sigma=self.sigma * factor)


@dataclass(frozen=True, eq=False, repr=False)
class Exponential(Prior):
    """Exponential distribution with mean ``1 / lam``.

    Parameters
    ----------
    lam : float or array_like
        The rate.

    Examples
    --------
    >>> prior = ml.Exponential(0.5)  # positive, with a mean of 2
    """

    lam: Any = 1.0
    positive = ("lam",)

    def freeze(self, stats: Any) -> Any:
        return stats.expon(scale=1 / self.lam)

    def widened(self, factor: float) -> Prior:
        return replace(self, lam=self.lam / factor)
