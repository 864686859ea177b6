"""A report apart from its format: tables and passages of plain text."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import floor, isnan, log10


class Number(str):
    """A formatted number. It aligns right, and needs no guarding as users' text does."""


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    footnote: str = ""
    #: Whether as text it may be wider than a terminal, rather than wrap its cells.
    may_be_wide: bool = False

    @property
    def right_aligned(self) -> list[bool]:
        columns = range(len(self.header))
        return [any(isinstance(row[at], Number) for row in self.rows) for at in columns]


@dataclass(frozen=True)
class Passage:
    title: str
    items: Sequence[str]
    bulleted: bool = True
    is_warning: bool = False


Block = Table | Passage


def number(
    value: float | None, digits: int = 2, error: float | None = None, sign: str = ""
) -> Number:
    """Fixed decimals, and a dash for what is not there."""
    if value is None or isnan(value):
        return Number("–")
    text = f"{value:{sign}z.{digits}f}" if abs(value) < 1e15 else f"{value:{sign}.6g}"
    if error is None or isnan(error):
        return Number(text)
    return Number(f"{text} ± {max(error, 10.0**-digits) if error else 0:.{digits}f}")


def share(value: float) -> Number:
    return Number("<0.001") if value < 0.0005 else number(value, 3)


def estimate(value: float, error: float) -> Number:
    """A value to the second digit of its error."""
    if isnan(value) or not 0 < error < float("inf"):
        return Number("–" if isnan(value) else f"{value:.6g}")
    digits = int(f"{value:e}".split("e")[1]) - int(f"{error:.1e}".split("e")[1]) + 2
    return Number(
        f"{value:#.{min(max(digits, 2), 15)}g} ± {error:#.2g}".replace(". ", " ").rstrip(".")
    )


def interval(median: float, low: float, high: float) -> Number:
    """To the second digit of the interval's half width."""
    size = max(abs(low), abs(high))
    if not high > low:
        return Number(f"{median:.6g}")
    last = floor(log10((high - low) / 2)) - 1
    if 1e-3 <= size < 1e6 and last > -9:
        texts = [f"{round(each, -last):z.{max(-last, 0)}f}" for each in (median, low, high)]
    else:
        texts = [
            f"{each:.{min(max(floor(log10(size)) - last, 1), 14)}e}" for each in (median, low, high)
        ]
    return Number("{} ({}, {})".format(*texts))
