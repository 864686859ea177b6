"""A curve as a file holds it, before points are dropped or errors estimated."""

from dataclasses import dataclass, replace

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
    x_label: str = ""
    y_label: str = ""
    #: The momentum transfer of a neutron spectrum, in 1/Å.
    q: float | None = None
    #: Other names that `channel` may give for it.
    aliases: tuple[str, ...] = ()
    #: Of a muon histogram, in x: when the muons arrive, and the first and last usable bins.
    time_zero: float = 0.0
    first_good: float = -float("inf")
    last_good: float = float("inf")
    #: The sheet or the period that it belongs to, which `channel` may name.
    part: str = ""
    #: Why it cannot be read. That is an error only once it is chosen.
    failure: str = ""

    def at_q(self, q: float) -> "Raw":
        return replace(self, label=f"Q={q:.6g}", q=q, aliases=(*self.aliases, self.label))

    def rows(self, kept: Array | slice) -> "Raw":
        sigma = None if self.sigma is None else self.sigma[kept]
        runs = None if self.runs is None else self.runs[:, kept]
        return replace(self, x=self.x[kept], y=self.y[kept], sigma=sigma, runs=runs)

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
    #: The column whose values split a long table into curves.
    by: Column | None = None
