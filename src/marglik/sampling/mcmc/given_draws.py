"""Reading and checking a user's draws, from any sampler, as rows of a model's flat vector."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, describe_values, suggestion
from marglik.model.targets.target import Target
from marglik.sampling.mcmc.chains import Chains
from marglik.spaces.space import Space

# Correctness: draws in each chain, below which neither R-hat nor an error means anything.
_FEWEST_DRAWS = 20
# Speed: more draws than this are thinned. A sampler that gives so many gives them correlated.
_MOST_DRAWS = 16_000


@dataclass(frozen=True)
class Draws:
    """Checked values as (chain, draw, parameter), and the sampler's statistics as (chain, draw)."""

    values: Array
    statistics: dict[str, Array]

    def chains_in(self, space: Space) -> Chains:
        """Return the draws in a space's coordinates, with their lines in its order."""
        with np.errstate(all="ignore"):
            points = space.locate(np.concatenate(self.values))
        if space.is_in_probits:  # rounding may have put a draw on a bound, whose probit is infinite
            points = np.where(np.abs(points) < 1e6, points, 8 * np.sign(points))
        points = space.ordering.arranged(points).reshape(self.values.shape)
        return Chains(points, self.statistics, is_given=True)


def read_draws(target: Target, given: Any) -> Draws:
    """Return the draws, thinned if they are many, or raise an error that names what is wrong."""
    if isinstance(given, Draws):
        return given
    if not len(target.parameters):
        raise MarglikError("The model has no free parameter, so there are no draws of it.")
    given = given if hasattr(given, "groups") else getattr(given, "posterior", given)  # an Evidence
    named = target.with_own_names(_by_name(target, getattr(given, "posterior", given)))
    # Variables come first: as they are reported, they may differ from parameters of the same name.
    has_variables = all(name in named for name in target.free_variables)
    is_flat = not has_variables and all(label in named for label in target.parameters.labels)
    arrays = _arrays(
        named, dict.fromkeys(target.parameters.labels, ()) if is_flat else _shapes(target)
    )
    chains, length = shape = next(iter(arrays.values())).shape[:2]
    step = max(1, min(-(-chains * length // _MOST_DRAWS), length // (2 * _FEWEST_DRAWS)))
    arrays = {name: each[:, ::step] for name, each in arrays.items()}
    with np.errstate(all="ignore"):
        rows = (
            np.column_stack([*map(np.ravel, arrays.values())])
            if is_flat
            else target.rows_of_draws(arrays)
        )
    _require_possible(target, rows)
    statistics = getattr(given, "sample_stats", {})
    diverging = np.asarray(statistics["diverging"]) if "diverging" in statistics else np.empty(0)
    kept = {"diverging": _two_or_more(diverging[:, ::step])} if diverging.shape == shape else {}
    return Draws(_two_or_more(rows.reshape(chains, -1, rows.shape[1])), kept)


def _two_or_more(chains: Array) -> Array:
    """R-hat needs two, so one chain counts as its halves."""
    half = chains.shape[1] // 2
    return chains if len(chains) > 1 else np.concatenate([chains[:, :half], chains[:, -half:]])


def _shapes(target: Target) -> dict[str, tuple[int, ...]]:
    pairs = zip(target.free_variables, target.parameters.priors, strict=True)
    return {variable: target.shape_of(name) for variable, name in pairs}


def _by_name(target: Target, posterior: Any) -> Mapping[Any, Any]:
    labels = target.parameters.labels
    if isinstance(posterior, np.ndarray):
        if posterior.ndim != 3 or posterior.shape[2] != len(labels):
            raise MarglikError(
                f"One array of draws must be (chain, draw, {len(labels)}), for "
                f"{', '.join(labels[:8])}{', ...' * (len(labels) > 8)}; not {posterior.shape}."
            )
        return dict(zip(labels, np.moveaxis(posterior, 2, 0), strict=True))
    if not isinstance(posterior, Mapping):
        raise MarglikError(
            "Draws must be ArviZ data, a dict of (chain, draw, ...) arrays by name, or one (chain, "
            f"draw, parameter) array; not a {type(posterior).__name__}."
        )
    return posterior


def _arrays(named: Mapping[Any, Any], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for name, shape in shapes.items():
        if name not in named:
            spare = [str(each) for each in named if each not in shapes]
            advice = suggestion(name, spare) if spare else f"It needs {', '.join(shapes)}."
            raise MarglikError(f"The posterior has no draws of {name}. {advice}")
        arrays[name] = array = _array(name, named[name], shape)
        first = next(iter(arrays))
        if array.shape[:2] != arrays[first].shape[:2]:
            raise MarglikError(
                f"The draws of {name} have (chain, draw) = {array.shape[:2]}, but those of "
                f"{first} have {arrays[first].shape[:2]}."
            )
    return arrays


def _array(name: str, draws: Any, shape: tuple[int, ...]) -> Array:
    if {"chain", "draw"} <= set(getattr(draws, "dims", ())):
        draws = draws.transpose("chain", "draw", ...)
    try:
        array = np.asarray(draws).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise MarglikError(f"The draws of {name} are not an array of real numbers.") from None
    if array.ndim != 2 + len(shape) or array.shape[2:] != shape or not len(array):
        wanted = ", ".join(["chain", "draw", *map(str, shape)])
        advice = " For one chain, add an axis with [None]." * (array.shape[1:] == shape)
        raise MarglikError(f"The draws of {name} must be ({wanted}), not {array.shape}.{advice}")
    if array.shape[1] < _FEWEST_DRAWS:
        raise MarglikError(
            f"The draws of {name} have the shape {array.shape}, but (chain, draw, ...) needs "
            f"{_FEWEST_DRAWS} or more draws in a chain."
        )
    if not np.isfinite(array).all():
        raise MarglikError(f"The draws of {name} are impossible: some are NaN or infinite.")
    return array


def _require_possible(target: Target, rows: Array) -> None:
    parameters = target.parameters
    lower, upper = np.transpose([prior.support for prior in parameters.scalars])
    outside = ~(np.isfinite(rows) & (rows >= lower) & (rows <= upper))
    for variable, name in zip(target.free_variables, parameters.priors, strict=True):
        columns = parameters.indices([name])
        if count := outside[:, columns].any(axis=1).sum():
            prior = target.priors.describe().get(variable, "")
            raise MarglikError(
                f"The draws of {variable} are impossible under this model: {count} of {len(rows)} "
                f"lie outside its prior {prior}".rstrip()
                + "."
            )
        if not np.ptp(rows[:, columns], axis=0).all():
            raise MarglikError(f"The draws of {variable} are impossible: they never move.")
    if (is_zero := target.log_joint(rows) == -np.inf).any():
        named = target.name_draws(rows[is_zero][:1])
        where = describe_values({name: named[name][0] for name in target.free_variables})
        raise MarglikError(
            f"The draws are impossible under this model: its density is zero at {is_zero.sum()} "
            f"of them, such as {where}."
        )
