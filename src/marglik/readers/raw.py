"""A curve as a file holds it, before points are dropped or errors estimated."""

from dataclasses import dataclass

from marglik.common.arrays import Array
from marglik.common.remarks import Note

Column = str | int


@dataclass(frozen=True)
class Raw:
    """Missing values are NaN. `runs` has a row for each repeat, of which `y` is the mean."""

    label: str
    x: Array
    y: Array
    sigma: Array | None = None
    runs: Array | None = None
    notes: tuple[Note, ...] = ()
    warnings: tuple[str, ...] = ()

    @staticmethod
    def of_runs(label: str, x: Array, runs: Array, notes: tuple[Note, ...] = ()) -> "Raw":
        return Raw(label, x, runs.mean(axis=0), None, runs if len(runs) > 1 else None, notes)


@dataclass(frozen=True)
class Layout:
    """The user's answers to what a table may leave ambiguous."""

    columns: tuple[Column, ...] | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
