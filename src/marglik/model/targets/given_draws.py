"""Draws by name, from any sampler, as rows of a model's flat vector."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array, thinned
from marglik.common.errors import MarglikError, suggestion
from marglik.model.shortcuts import same_log_likelihood
from marglik.model.targets.target import Target

# Speed: the draws at which it is checked that the order of the lines leaves ln L as it is.
_CHECKED = 12


def named_arrays(target: Target, given: Any, fewest: int = 1) -> dict[str, Array]:
    """Return checked (chain, draw, ...) arrays: of each free variable, or of each entry.

    `given` is an `Evidence`, ArviZ data, a dict of such arrays, or one (chain, draw, entry) array.
    Each chain must have `fewest` draws.
    """
    if not len(target.parameters):
        raise MarglikError("The model has no free parameter, so there are no draws of it.")
    posterior = given.draws if hasattr(given, "log_z") else getattr(given, "posterior", given)
    if hasattr(given, "log_z") and not posterior:
        raise MarglikError(f"The result of {given.method} has no draws. Use a sampler's.")
    named, labels = target.with_own_names(_by_name(target, posterior)), target.parameters.labels
    # Variables come first: as they are reported, they may differ from parameters of the same name.
    has_variables = all(name in named for name in target.free_variables)
    is_flat = not has_variables and all(label in named for label in labels)
    return _arrays(named, dict.fromkeys(labels, ()) if is_flat else _shapes(target), fewest)


def rows_of(target: Target, arrays: Mapping[str, Array]) -> Array:
    """Return the draws of `named_arrays` as (draw, entry), one chain after another."""
    with np.errstate(all="ignore"):
        if list(arrays) == target.free_variables:
            return target.rows_of_draws(arrays)
        return np.column_stack([*map(np.ravel, arrays.values())])


def in_every_order(target: Target, rows: Array, rng: np.random.Generator) -> Array:
    """Return the rows with each one's indistinguishable lines in a random order."""
    for lines in target.groups:
        shuffled = rows.copy()
        orders = rng.permuted(np.tile(np.arange(len(lines)), (len(rows), 1)), axis=1)
        shuffled[:, lines] = rows[np.arange(len(rows))[:, None, None], lines[orders]]
        with tally.uncounted():
            before, after = (
                target.log_likelihood(thinned(each, _CHECKED)) for each in (rows, shuffled)
            )
        rows = shuffled if same_log_likelihood(after, before) else rows
    return rows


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


def _arrays(
    named: Mapping[Any, Any], shapes: Mapping[str, tuple[int, ...]], fewest: int
) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for name, shape in shapes.items():
        if name not in named:
            spare = [str(each) for each in named if each not in shapes]
            advice = suggestion(name, spare) if spare else f"It needs {', '.join(shapes)}."
            raise MarglikError(f"The posterior has no draws of {name}. {advice}")
        arrays[name] = array = _array(name, named[name], shape, fewest)
        first = next(iter(arrays))
        if array.shape[:2] != arrays[first].shape[:2]:
            raise MarglikError(
                f"The draws of {name} have (chain, draw) = {array.shape[:2]}, but those of "
                f"{first} have {arrays[first].shape[:2]}."
            )
    return arrays


def _array(name: str, draws: Any, shape: tuple[int, ...], fewest: int) -> Array:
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
    if array.shape[1] < fewest:
        raise MarglikError(
            f"The draws of {name} have the shape {array.shape}, but (chain, draw, ...) needs "
            f"{fewest} or more draws in a chain."
        )
    if not np.isfinite(array).all():
        raise MarglikError(f"The draws of {name} are impossible: some are NaN or infinite.")
    return array
