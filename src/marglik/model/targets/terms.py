"""A model's log density as the sum of its terms."""

from typing import Protocol

from marglik.common.arrays import Array


class Terms(Protocol):
    def __call__(self, rows: Array) -> Array:
        """Return the terms of ln(prior × likelihood), as (row, term), at unconstrained rows."""
