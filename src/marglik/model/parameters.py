"""A model's named parameters, laid out as one flat vector."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from marglik.common.arrays import Array, as_slice
from marglik.common.errors import MarglikError, suggestion
from marglik.model.priors.derived import as_prior
from marglik.model.priors.prior import Prior

_REMOTE_PROBIT = 5.5  # a tail of 2e-8


class Parameters:
    """Priors by name. Batches of values are arrays with a row for each point."""

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        self.priors = dict(priors)
        self.scalars: list[Prior] = []
        self.labels: list[str] = []
        self.columns: dict[str, Any] = {}
        for name, prior in self.priors.items():
            start, shape = len(self.scalars), prior.dimensions
            self.scalars += prior.scalars()
            self.labels += [name + (str(list(at)) if at else "") for at in np.ndindex(shape)]
            self.columns[name] = (
                np.arange(start, len(self.scalars)).reshape(shape) if shape else start
            )
        alike: dict[Prior, list[int]] = {}
        for column, prior in enumerate(self.scalars):
            alike.setdefault(prior, []).append(column)
        #: Each distinct prior, with the columns that have it.
        self.alike = [(prior, np.array(columns)) for prior, columns in alike.items()]
        self._alike = [(prior, as_slice(columns)) for prior, columns in self.alike]

    def __len__(self) -> int:
        return len(self.scalars)

    @cached_property
    def middle(self) -> Array:
        """Values near the medians, but not on them, where a function may be special."""
        return self.from_probits(np.full((1, len(self)), 0.1))[0]

    def indices(self, names: Iterable[str]) -> Array:
        """The columns that hold these parameters."""
        return np.array([at for name in names for at in np.ravel(self.columns[name])], dtype=int)

    def name_values(self, columns: Array, names: Iterable[str] | None = None) -> dict[str, Any]:
        """Values by name, from an array whose first axis runs over the flat vector."""
        return {name: columns[self.columns[name]] for name in names or self.priors}

    def from_probits(self, probits: Array) -> Array:
        return self._each("from_score", probits)

    def to_probits(self, values: Array) -> Array:
        return self._each("to_score", values)

    def log_densities(self, values: Array) -> Array:
        return self._each("log_density", values)

    def remote(self, values: Array) -> Array:
        """Which rows lie where the prior has next to no mass, or all but on one of its bounds.

        Searches and heavy-tailed proposals go there, and a function need not be defined there.
        """
        with np.errstate(all="ignore"):
            return np.abs(self.to_probits(values)).max(axis=1, initial=0.0) > _REMOTE_PROBIT

    def _each(self, operation: str, rows: Array) -> Array:
        result = np.empty(rows.shape)
        for prior, columns in self._alike:
            result[:, columns] = getattr(prior, operation)(rows[:, columns])
        return result


def function_name(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", type(function).__name__)


def declare(
    function: Callable[..., Any], given: Mapping[str, Any], *, takes_x: bool
) -> tuple[dict[str, Prior], dict[str, Any]]:
    """Match what a user gave to a function's arguments: its priors, and its fixed values."""
    if not callable(function):
        raise MarglikError(f"Expected a function, not {function!r}.")
    values = {name: as_prior(name, given[name]) for name in _ordered(function, given, takes_x)}
    priors = {name: value for name, value in values.items() if isinstance(value, Prior)}
    return priors, {name: value for name, value in values.items() if name not in priors}


def _ordered(function: Callable[..., Any], given: Mapping[str, Any], takes_x: bool) -> list[str]:
    title = function_name(function)
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return list(given)  # compiled code need not publish a signature
    if takes_x and not arguments:
        raise MarglikError(f"{title} must take x as its first argument.")
    arguments = arguments[takes_x:]
    named = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    names = [argument.name for argument in named]
    unknown = [name for name in given if name not in names]
    if unknown and not any(a.kind == a.VAR_KEYWORD for a in arguments):
        raise MarglikError(
            f"{title} has no parameter {unknown[0]!r}. {suggestion(unknown[0], names)}"
        )
    missing = [a.name for a in named if a.name not in given and a.default is a.empty]
    if missing:
        raise MarglikError(
            f"{title} has no prior for {', '.join(missing)}. Give one, as in "
            f"{missing[0]}=ml.Uniform(0, 1), or a number to fix it."
        )
    return [name for name in names if name in given] + unknown
