"""What a simulation draws its data sets from, and how the candidates are then given them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marglik.common.arrays import Array, as_numbers
from marglik.common.errors import MarglikError, require_count, require_positive, suggestion
from marglik.model.curve.noise import Noise, Poisson, Proportional, as_noise
from marglik.model.data import Data
from marglik.model.declarations.curve import Curve, parts_of
from marglik.model.declarations.model import Model, target_of
from marglik.model.parameters import Parameters
from marglik.model.priors.derived import as_prior
from marglik.model.priors.prior import Prior
from marglik.pymc_bridge import from_pymc
from marglik.running.single import one_thread


@dataclass(frozen=True)
class FromCurve:
    """A generator of data sets from a curve and its noise, at one x and one noise level."""

    candidates: Mapping[str, Curve]
    truth: str
    curve: Curve
    #: A prior or a value for each of the curve's parameters.
    values: Mapping[str, Any]
    x: Array
    #: NaN for counts.
    sigma: float
    noise: Noise

    @property
    def setting(self) -> dict[str, Any]:
        sigma = None if np.isnan(self.sigma) else self.sigma
        return {"truth": self.truth, "points": len(self.x), "sigma": sigma}

    @property
    def key(self) -> tuple[Any, ...]:
        return self.truth, self.x, self.sigma

    def __call__(self, rng: np.random.Generator) -> dict[str, Model]:
        mean, sigma = self.curve(self.x, **_drawn(self.values, rng)), self.setting["sigma"]
        settings = _drawn(self.noise.settings(Data(self.x, np.ones(len(self.x)), sigma)), rng)
        order = np.arange(len(mean))
        if self.noise.correlations(settings):
            order = np.argsort(self.x, kind="stable")
        y = self.noise.draw(mean[order], self.sigma, settings, rng)[np.argsort(order)]
        data = Data(self.x, y, sigma)
        return {name: each.given(data, self.noise) for name, each in self.candidates.items()}


def _drawn(values: Mapping[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    free = Parameters({name: each for name, each in values.items() if isinstance(each, Prior)})
    return {**values, **free.name_values(free.from_probits(rng.standard_normal((1, len(free))))[0])}


@dataclass(frozen=True)
class FromPymc:
    """A generator of data sets from the prior predictive distribution of a PyMC model."""

    candidates: Mapping[str, Any]
    truth: str
    model: Any
    points: int

    @property
    def setting(self) -> dict[str, Any]:
        return {"truth": self.truth, "points": self.points, "sigma": None}

    @property
    def key(self) -> tuple[Any, ...]:
        return (self.truth,)

    def __call__(self, rng: np.random.Generator) -> dict[str, Model]:
        from marglik.pymc_bridge.predictive import draw_observations, given

        with one_thread():
            data = draw_observations(self.model, rng)
            return {name: from_pymc(given(each, data)) for name, each in self.candidates.items()}


#: Called with a random generator, it returns every candidate given one simulated data set. Its
#: `setting` holds the columns truth, points and sigma, and its seeds are derived from its `key`.
Generator = FromCurve | FromPymc


def generators(
    candidates: Any,
    truths: Mapping[str, Any] | None,
    x: ArrayLike | None,
    sigma: Any,
    points: Sequence[int] | None,
    noise: Any,
) -> list[Generator]:
    """A generator of data sets for each truth, sample size and noise level, checked at once."""
    kinds = {_kind(each) for each in candidates.values()} if isinstance(candidates, Mapping) else ()
    if kinds not in ({"curve"}, {"pymc"}):
        raise MarglikError(
            "candidates must be a dict of Curves, not yet given data, or else of PyMC models."
        )
    truths = dict.fromkeys(candidates) if truths is None else truths
    if not (truths and isinstance(truths, Mapping)):
        raise MarglikError("A simulation needs a candidate to simulate from, and a noise level.")
    for name, truth in truths.items():
        if name not in candidates:
            raise MarglikError(
                f"truths names no candidate {name!r}. {suggestion(name, candidates)}"
            )
        if not (truth is None or isinstance(truth, Mapping) or {_kind(truth)} == kinds):
            raise MarglikError(f"The truth of {name!r} must be None, a dict, or like a candidate.")
    if kinds == {"curve"}:
        return _of_curves(candidates, truths, x, sigma, points, as_noise(noise))
    if any(each is not None for each in (x, sigma, points, noise)):
        raise MarglikError("PyMC models hold their own x and noise. Give the candidates alone.")
    return _of_pymc({name: _in_pymc(each) for name, each in candidates.items()}, truths)


def _kind(candidate: Any) -> str | None:
    return "curve" if isinstance(candidate, Curve) else _in_pymc(candidate) and "pymc"


def _in_pymc(candidate: Any) -> Any:
    if isinstance(candidate, Model):
        return target_of(candidate).pymc_model
    return candidate if hasattr(candidate, "observed_RVs") else None


def _of_curves(
    candidates: Mapping[str, Curve],
    truths: Mapping[str, Any],
    given_x: ArrayLike | None,
    sigma: Any,
    points: Sequence[int] | None,
    noise: Noise,
) -> list[Generator]:
    if given_x is None:
        raise MarglikError("A simulation of curves needs x, where the data are simulated.")
    x, sigmas = as_numbers("x", given_x), _levels(sigma, noise)
    points = [] if points is None else np.ravel(points).tolist()
    for count in points:
        require_count("each of points", count)
    designs = [np.interp(np.linspace(0, len(x) - 1, n), np.arange(len(x)), x) for n in points]
    found: list[Generator] = []
    for name, truth in truths.items():
        curve = truth if isinstance(truth, Curve) else candidates[name]
        changes = truth if isinstance(truth, Mapping) else {}
        values = {**parts_of(curve)[1].priors, **{k: as_prior(k, v) for k, v in changes.items()}}
        curve(x, **_drawn(values, np.random.default_rng(0)))  # a wrong name fails now, not later
        found += [
            FromCurve(candidates, name, curve, values, design, level, noise)
            for design in designs or [x]
            for level in sigmas
        ]
    return found


def _levels(sigma: Any, noise: Noise) -> list[float]:
    if isinstance(noise, Poisson):
        if sigma is not None:
            raise MarglikError("Counts have no sigma: their curve sets their noise. Leave it out.")
        return [np.nan]
    if isinstance(noise, Proportional):
        if sigma is not None or noise.scale is None:
            raise MarglikError(
                "Give proportional noise as ml.noise.Proportional(0.1), and no sigma."
            )
        return [np.nan]
    levels = [] if sigma is None else np.ravel(as_numbers("sigma", sigma)).tolist()
    if not levels:
        raise MarglikError("A simulation needs a candidate to simulate from, and a noise level.")
    for level in levels:
        require_positive("sigma", level)
    noise.settings(Data([0.0], [0.0], 1.0))  # a wrong setting fails now
    return levels


def _of_pymc(candidates: Mapping[str, Any], truths: Mapping[str, Any]) -> list[Generator]:
    from marglik.pymc_bridge.predictive import observed_shapes, with_values

    sources = {n: _in_pymc(t) or with_values(candidates[n], t or {}) for n, t in truths.items()}
    first = next(iter(candidates))
    shapes = observed_shapes(candidates[first], repr(first))
    for name, model in (*candidates.items(), *sources.items()):
        if (own := observed_shapes(model, repr(name))) != shapes:
            raise MarglikError(
                f"The models must observe the same variables, but {first!r} has {shapes} and "
                f"{name!r} has {own}."
            )
    kinds = {
        frozenset(v.name for v in each.observed_RVs if "int" in v.dtype)
        for each in (*candidates.values(), *sources.values())
    }
    if len(kinds) > 1:
        raise MarglikError("Some of the models observe counts where others observe real numbers.")
    points = sum(int(np.prod(shape)) for shape in shapes.values())
    return [FromPymc(candidates, name, model, points) for name, model in sources.items()]
