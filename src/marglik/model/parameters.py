"""A model's named parameters, laid out as one flat vector."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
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


@dataclass(frozen=True)
class _InOrder:
    """A function ``f(x, *p)``, called with names."""

    function: Callable[..., Any]
    #: The names of the values that follow x, and the defaults of any that are not given.
    order: tuple[str, ...]
    defaults: Mapping[str, Any]
    #: The name of ``*p`` itself, if one vector under that name holds all its values.
    vector: str | None

    @property
    def __name__(self) -> str:
        return function_name(self.function)

    def __call__(self, x: Any, /, **values: Any) -> Any:
        values = {**self.defaults, **values}
        leading = [values.pop(name) for name in self.order]
        rest = values.pop(self.vector) if self.vector else ()
        return self.function(x, *leading, *rest, **values)


def by_name(function: Callable[..., Any], given: Mapping[str, Any]) -> Callable[..., Any]:
    """Return a curve's function so that it takes names. Those that it lacks go to its ``*p``."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return function
    star = next((a for a in arguments if a.kind == a.VAR_POSITIONAL), None)
    if star is None or any(a.kind == a.VAR_KEYWORD for a in arguments):
        return function
    named = [a for a in arguments[1:] if a is not star]
    if not (extra := [name for name in given if name not in {a.name for a in named}]):
        return function
    _require_priors(function, named, given)
    leading = [a for a in named if a.kind != a.KEYWORD_ONLY]
    defaults = {a.name: a.default for a in leading if a.name not in given}
    value = as_prior(extra[0], given[extra[0]])
    shape = value.dimensions if isinstance(value, Prior) else np.shape(value)
    vector = star.name if extra == [star.name] and shape else None
    order = (*(a.name for a in leading), *(() if vector else extra))
    return _InOrder(function, order, defaults, vector)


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
    _require_priors(function, named, given)
    return [name for name in names if name in given] + unknown


def _require_priors(
    function: Callable[..., Any], named: list[inspect.Parameter], given: Mapping[str, Any]
) -> None:
    missing = [a.name for a in named if a.name not in given and a.default is a.empty]
    if missing:
        raise MarglikError(
            f"{function_name(function)} has no prior for {', '.join(missing)}. Give one, as in "
            f"{missing[0]}=ml.Uniform(0, 1), or a number to fix it."
        )
