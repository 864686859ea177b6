"""The table of a method paper: bias, spread, RMSE, quoted error, coverage and cost."""

from collections.abc import Mapping, Sequence
from math import isnan
from typing import Any

from marglik.common.provenance import versions_text
from marglik.comparison.accuracy import grouped
from marglik.comparison.scoring import Run
from marglik.report import text
from marglik.report.blocks import Block, Number, Passage, Table, number
from marglik.report.presentable import Presentable

_HEADER = ("runs", "ok", "bias", "spread", "RMSE", "quoted", "covered", "calls")
_LEGEND = (
    "Bias, spread and RMSE: the mean, standard deviation and root mean square of the miss, over "
    "every run with a value. Quoted: the root mean square of the method's own errors, which should "
    "be the RMSE. Covered: within two errors, as 95% should be. Calls: of the likelihood, the "
    "median."
)
# Beyond this many rows, `print` leaves a table to the exports.
_LONGEST_PRINTED = 30


class Accuracy(Presentable):
    """A row for each problem or setting, and method. `to_frame` and `to_csv` have every digit."""

    def __init__(self, title: str, keys: Sequence[str], rows: list[Run], remark: str = "") -> None:
        self._title, self._keys, self._rows, self._remark = title, list(keys), rows, remark

    def _records(self) -> list[dict[str, Any]]:
        return [{k: v for k, v in row.items() if k != "are_calls_unknown"} for row in self._rows]

    def _blocks(self) -> list[Block]:
        has_choice = any("same_choice" in row for row in self._rows)
        rows = [
            [*(cell(row[key]) for key in self._keys), *_cells(row)]
            + [percent(row.get("same_choice"))] * has_choice
            for row in self._rows
        ]
        header = [*self._keys, *_HEADER, *["same choice"] * has_choice]
        # Closed forms quote no error.
        is_quoted = any(not isnan(row["quoted_error"]) for row in self._rows)
        kept = [
            at for at, name in enumerate(header) if is_quoted or name not in ("quoted", "covered")
        ]
        header, *rows = ([row[at] for at in kept] for row in (header, *rows))
        footnote = f"{_LEGEND} {self._remark}".strip()
        return [Table(self._title, header, rows, footnote, may_be_wide=True)] * bool(rows)


def side_by_side(
    title: str, keys: Sequence[str], rows: Sequence[Run], remark: str = ""
) -> list[Block]:
    """Return the RMSE with a column for each method, if there are several to set side by side."""
    methods, groups = list(dict.fromkeys(row["method"] for row in rows)), grouped(rows, keys)
    if len(methods) < 2 or len(groups) < 2:
        return []
    cells = []
    for key, own in groups.items():
        by_method = {row["method"]: row["rmse"] for row in own}
        cells.append([*map(cell, key), *(number(by_method.get(each)) for each in methods)])
    return [Table(title, [*keys, *methods], cells, remark, may_be_wide=True)]


def printed(blocks: Sequence[Block]) -> list[Block]:
    """Return the blocks with a line in the place of each table that would not fit a screen."""

    def is_large(table: Table) -> bool:
        is_wide = max(map(len, text.render([table]).splitlines())) > text.WIDTH
        return table.may_be_wide and (is_wide or len(table.rows) > _LONGEST_PRINTED)

    return [
        Passage(each.title, [f"These {len(each.rows)} rows are in .accuracy() and every export."])
        if isinstance(each, Table) and is_large(each)
        else each
        for each in blocks
    ]


def reproduction(seed: int, versions: Mapping[str, str], *more: str) -> Passage:
    """Return the passage with a study's seed and versions."""
    return Passage("How to reproduce it", [f"Seed: {seed}", *more, versions_text(versions)])


def cell(value: Any) -> str:
    """Return a setting as a table shows it."""
    if isinstance(value, bool | str) or value is None:
        return str(value)
    return Number(f"{value:,}" if isinstance(value, int) else f"{value:g}")


def percent(share: float | None) -> Number:
    return Number("–" if share is None or isnan(share) else f"{share:.0%}")


def calls_text(calls: float, is_unknown: bool) -> Number:
    """Return a count to two digits."""
    if is_unknown:
        return Number("unknown")
    return Number("–" if isnan(calls) else f"{float(f'{calls:.2g}'):,.0f}")


def _cells(row: Run) -> list[str]:
    return [
        *(Number(row[key]) for key in ("runs", "ok")),
        number(row["bias"], sign="+"),
        *(number(row[key]) for key in ("spread", "rmse", "quoted_error")),
        percent(row["coverage"]),
        calls_text(row["calls"], row["are_calls_unknown"]),
    ]
