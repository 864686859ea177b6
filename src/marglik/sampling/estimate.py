"""What every sampler returns, and the calls that it must leave for the checks that follow it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.common.remarks import Note, Reason
from marglik.spaces.space import Space

#: Draws kept in a result: enough for a 95% interval to about a tenth of its standard deviation.
POSTERIOR_DRAWS = 2000
# Speed: the calls that the last checks take at least, and more for each linear parameter.
_FOR_CHECKS, _FOR_EACH_AMPLITUDE = 100, 15


@dataclass(frozen=True)
class Estimate:
    """ln Z with its standard error, and the posterior draws and diagnostics that came with it."""

    space: Space
    #: Equally weighted draws in the space's coordinates, as (chain, draw, coordinate).
    chains: Array
    log_z: float
    error: float
    details: dict[str, Any] = field(default_factory=dict)
    reasons: list[Reason] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    #: The sampler's statistics, each as (chain, draw).
    statistics: dict[str, Array] = field(default_factory=dict)

    @property
    def points(self) -> Array:
        """The draws of all the chains, as (draw, coordinate)."""
        return self.chains.reshape(-1, self.space.dimension)

    def adding(self, reasons: Iterable[Reason] = (), notes: Iterable[Note] = ()) -> "Estimate":
        """Return the same estimate with more reasons and notes."""
        return replace(self, reasons=[*self.reasons, *reasons], notes=[*self.notes, *notes])


def reserved_calls(space: Space) -> int:
    """Return the calls that a sampler must leave unspent."""
    return _FOR_CHECKS + _FOR_EACH_AMPLITUDE * int(space.linear.sum())


def affordable(space: Space, points: float, share: float = 1.0) -> int:
    """Return how many of these points fit in this share of what a sampler may still spend."""
    each = space.calls_per_point
    return tally.afford(points * each, share, reserved_calls(space)) // each
