"""What only some models offer, such as those from PyMC."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from marglik.common.arrays import Array


class LogDensity(Protocol):
    #: About how many array elements one call costs.
    work: int

    def __call__(self, values: Array, inverse_temperature: float = 1.0) -> tuple[float, Array]:
        """ln of the prior times a power of the likelihood at one vector, and its gradient."""

    def of_rows(self, rows: Array, inverse_temperature: float = 1.0) -> Array:
        """The gradient alone, at each row."""

    def for_many_calls(self) -> "LogDensity":
        """The same, made quicker if tens of thousands of calls would repay that."""


@dataclass(frozen=True)
class Origin:
    """A tame place to start from. Draws from a vague prior may be a hundred decades out."""

    start: Array
    #: How far each coordinate can go from there within its prior.
    reach: Array
    #: Which coordinates stand for a bounded value, as the logarithm of a scale does.
    is_transformed: Array

    def of_columns(self, columns: Array) -> "Origin":
        return Origin(self.start[columns], self.reach[columns], self.is_transformed[columns])


@dataclass(frozen=True)
class Form:
    """The model in some unconstrained coordinates, with the same layout and the same Z."""

    gradient: LogDensity
    origin: Origin
    #: From rows of these coordinates to rows of the model's own, and back.
    to_values: Callable[[Array], Array]
    of_values: Callable[[Array], Array]


@dataclass(frozen=True)
class Layout:
    """The names of the axes of a model's variables, the labels along them, and its data."""

    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    coords: Mapping[str, Array] = field(default_factory=dict)
    observed: Mapping[str, Array] = field(default_factory=dict)

    def storable(self) -> "Layout":
        """With labels that are not numbers, dates or text, such as tuples, as their text."""
        coords = {
            dim: np.array([*map(str, labels)]) if labels.dtype == object else labels
            for dim, labels in self.coords.items()
        }
        return replace(self, coords=coords)
