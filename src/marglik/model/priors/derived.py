"""Priors made from other distributions: truncated ones, and those of `scipy.stats`."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from marglik.common.arrays import Array, as_numbers
from marglik.common.errors import MarglikError
from marglik.model.priors.distributions import LogUniform, Normal, Uniform
from marglik.model.priors.prior import Prior
from marglik.model.priors.tails import with_far_probits, with_far_values


@dataclass(frozen=True, eq=False, repr=False)
class Truncated(Prior):
    """Another prior cut to a range and scaled to integrate to 1 again.

    Parameters
    ----------
    dist : prior or frozen `scipy.stats` distribution
        The prior to cut.
    lower, upper : float, optional
        The range kept. Leave one out to cut one side only.

    Examples
    --------
    >>> prior = ml.Truncated(ml.Normal(1, 2), lower=0)  # cut at 0, and normalised again
    """

    dist: Any
    lower: Any = None
    upper: Any = None

    far_probit = 20.0  # the probit of the whole distribution is further out than this one's

    def __post_init__(self) -> None:
        dist = as_prior("Truncated's dist", self.dist)
        if not isinstance(dist, Prior):
            raise MarglikError(f"Truncated needs a prior to cut, not {self.dist!r}.")
        object.__setattr__(self, "dist", dist)
        super().__post_init__()

    def check(self) -> None:
        if self.dimensions:
            self.scalars()
        elif not (self.support[0] < self.support[1] and self._mass > 0):
            raise MarglikError(f"{self!r} is an empty range: it holds none of the prior.")

    @property
    def support(self) -> tuple[float, float]:
        lower, upper = self.dist.support
        return (
            lower if self.lower is None else max(self.lower, lower),
            upper if self.upper is None else min(self.upper, upper),
        )

    @property
    def coordinate(self) -> str:
        if self.support[0] > self.dist.support[0] or self.dist.coordinate == "plain":
            return "plain"
        return "logit" if np.isfinite(self.support[1]) else "log"

    @property
    def gaussian(self) -> tuple[float, float] | None:
        return self.dist.gaussian

    @cached_property
    def _ends(self) -> Array:
        return self.dist.to_score(np.array(self.support))

    @cached_property
    def _mass(self) -> float:
        return float(_between(*self._ends))

    def log_density(self, value: Array) -> Array:
        lower, upper = self.support
        inside = (value >= lower) & (value <= upper)
        return np.where(inside, self.dist.log_density(value) - np.log(self._mass), -np.inf)

    def from_score(self, score: Array) -> Array:
        low, high = self._ends
        below = ndtr(low) * ndtr(-score) + ndtr(high) * ndtr(score)
        above = ndtr(-low) * ndtr(-score) + ndtr(-high) * ndtr(score)
        inner = np.clip(np.where(below < 0.5, ndtri(below), -ndtri(above)), -37, 37)
        return with_far_values(self.tails, score, self.dist.from_score(inner))

    def to_score(self, value: Array) -> Array:
        low, high = self._ends
        inner = np.clip(self.dist.to_score(value), low, high)
        below, above = _between(low, inner) / self._mass, _between(inner, high) / self._mass
        return with_far_probits(
            self.tails, value, np.where(below < 0.5, ndtri(below), -ndtri(above))
        )

    def widened(self, factor: float) -> Prior:
        return replace(self, dist=self.dist.widened(factor))


def _between(low: Any, high: Any) -> Array:
    """Normal probability between two scores, taken from the nearer tail."""
    return np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))


@dataclass(frozen=True, eq=False, repr=False)
class ScipyPrior(Prior):
    """A frozen continuous distribution of `scipy.stats`."""

    frozen: Any = field(kw_only=True)

    far_probit = 7.0  # many of SciPy's upper tails are 1 less the lower

    def freeze(self, stats: Any) -> Any:
        return self.frozen

    @cached_property
    def dimensions(self) -> tuple[int, ...]:
        return np.shape(self.frozen.median())

    def scalars(self) -> list[Prior]:
        if not self.dimensions:
            return [self]
        settings = _settings(self.frozen)
        columns = [np.broadcast_to(value, self.dimensions).ravel() for value in settings.values()]
        return [
            ScipyPrior(frozen=self.frozen.dist(**dict(zip(settings, row, strict=True))))
            for row in zip(*columns, strict=True)
        ]

    def __repr__(self) -> str:
        # The quantiles tell apart distributions that share a name, such as two histograms.
        settings = (f"{k}={np.asarray(v).tolist()}" for k, v in _settings(self.frozen).items())
        name = self.frozen.dist.name
        if type(self.frozen.dist).__name__ != f"{name}_gen":
            name = f"{name}[deciles {np.ravel(self.frozen.ppf(np.arange(1, 10) / 10)).tolist()}]"
        return f"scipy.stats.{name}({', '.join(settings)})"

    def widened(self, factor: float) -> Prior:
        settings = _settings(self.frozen)
        settings["scale"] = settings["scale"] * factor
        return ScipyPrior(frozen=self.frozen.dist(**settings))


def _settings(frozen: Any) -> dict[str, Any]:
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return {"loc": 0.0, "scale": 1.0, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}


def as_prior(name: str, value: Any) -> Prior | float | Array:
    """What a user gave for a parameter: a prior, or the number or array that fixes it."""
    if isinstance(value, Prior):
        return value
    if isinstance(value, Real | np.ndarray):
        fixed = as_numbers(f"The fixed value of {name}", value)
        return fixed if fixed.ndim else float(fixed)
    if hasattr(value, "dist") and hasattr(value, "ppf"):
        return _from_scipy(name, value)
    raise MarglikError(
        f"{name} needs a prior such as ml.Uniform(0, 1), a frozen scipy.stats distribution, "
        f"or a number that fixes it; it was given {value!r}."
    )


def _from_scipy(name: str, frozen: Any) -> Prior:
    if not hasattr(frozen.dist, "pdf"):
        raise MarglikError(
            f"The prior of {name} is discrete. Declare one model for each value, or sum it out."
        )
    with np.errstate(all="ignore"):
        if not np.all(np.isfinite(frozen.median())):
            raise MarglikError(f"The scipy.stats prior of {name} has invalid arguments.")
    if frozen.dist.name == "uniform":
        return Uniform(*frozen.support())
    if frozen.dist.name == "norm":
        return Normal(frozen.mean(), frozen.std())
    if frozen.dist.name in ("loguniform", "reciprocal") and not np.any(_settings(frozen)["loc"]):
        return LogUniform(*frozen.support())
    return ScipyPrior(frozen=frozen)
