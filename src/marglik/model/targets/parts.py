"""A joint model as parts, whose own parameters are independent given the shared ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from marglik.common.arrays import Array

Model = TypeVar("Model")


@dataclass(frozen=True)
class Part(Generic[Model]):
    """One data set, or a few, as a model of the parameters that it reads."""

    #: The whole model's columns of those parameters, and which of them are its own.
    columns: Array
    is_own: Array
    #: As a factor of the whole's likelihood, in which only its own parameters are solved for.
    factor: Model
    #: Declares it by itself: with the shared parameters free, or fixed as in a row of the
    #: whole's values, whose other entries are then a hint.
    declare: Callable[[Array | None], Model]

    @property
    def own(self) -> Array:
        """The whole model's columns of its own parameters."""
        return self.columns[self.is_own]


@dataclass(frozen=True)
class Parts(Generic[Model]):
    """The columns of the shared parameters, and the parts."""

    shared: Array
    each: tuple[Part[Model], ...]


def groups_within(groups: tuple[Array, ...], columns: Array) -> tuple[Array, ...]:
    """Return the lines' places among these sorted columns, for each group that has any there."""
    inside = (lines[:, np.isin(lines, columns).all(axis=0)] for lines in groups)
    return tuple(np.searchsorted(columns, lines) for lines in inside if lines.size)
