"""Presenting the comparisons of many data sets."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from marglik.common.phrases import named
from marglik.common.units import labelled
from marglik.report.blocks import Block, Passage, Table, estimate, interval, number
from marglik.report.grouping import once_each
from marglik.report.pages import batch_page
from marglik.report.presentable import PathOrNone, Presentable, written
from marglik.running.batch import unit_in


class Batch(Presentable):
    """A row for each data set: its best model, the verdict, and that model's parameters.

    `to_frame` also has ``probability[model]``, ``log_z[model]``, the fit's ``value[parameter]``
    and ``error[parameter]``, and the posterior's ``median[...]``, ``low[...]`` and ``high[...]``.
    A data set that could not be used is a ``failed`` row with its reason.

    Attributes
    ----------
    rows : list of dict
    seed : int
    """

    def __init__(self, rows: list[dict[str, Any]], seed: int, shown: tuple[str, ...] = ()) -> None:
        self.rows, self.seed, self._shown = rows, seed, shown

    def __len__(self) -> int:
        return len(self.rows)

    def to_html(self, path: PathOrNone = None) -> str:
        """One self-contained page with the figure, also written to `path` if given."""
        return written(batch_report(self, None), path)

    def _records(self) -> list[dict[str, Any]]:
        return self.rows

    def _blocks(self) -> list[Block]:
        rows = [
            [
                row["data"],
                row["status"],
                row["best"] or "",
                row["runner_up"] or "",
                number(row["log_bayes_factor"], 2, row["log_bayes_factor_error"]),
                row["verdict"] or "",
            ]
            for row in self.rows
        ]
        table = Table("Results", ["data", "status", "best", "over", "ln B", "verdict"], rows)
        remarks = [self._grouped("Notes", "notes"), self._grouped("Suspect or failed", "reason")]
        rest = [each for each in remarks if each.items]
        return [table, *self._values(), *rest, self._conclusion()]

    def _values(self) -> list[Table]:
        names = [name for name in self._shown if any(f"value[{name}]" in row for row in self.rows)]
        units = {name: unit_in(self.rows, name) for name in names}
        rows = [[row["data"], *(_value(row, *pair) for pair in units.items())] for row in self.rows]
        header = [labelled(*pair) for pair in units.items()]
        footnote = "Posterior medians with 95% intervals, or else the fit ± its error."
        return [Table("Of each best model", ["data", *header], rows, footnote)] if names else []

    def _grouped(self, title: str, key: str) -> Passage:
        return Passage(title, once_each({row["data"]: row[key] for row in self.rows}))

    def _conclusion(self) -> Passage:
        outcomes = Counter(
            "a tie" if row["verdict"] == "tie" else f"{named(row['best'])} is best"
            for row in self.rows
            if row["best"] is not None
        )
        statuses = Counter(row["status"] for row in self.rows if row["status"] != "ok")
        parts = [f"{outcome} in {count}" for outcome, count in outcomes.most_common()]
        failures = "".join(
            f" {count} {'are suspect' if s == 'suspect' else s}." for s, count in statuses.items()
        )
        text = f"Of {len(self)} data sets, {', '.join(parts) or 'none gave a result'}.{failures}"
        return Passage("Conclusion", [text], bulleted=False)


def batch_report(batch: Batch, command: str | None, more: tuple[Block, ...] = ()) -> str:
    return batch_page(batch, batch._shown, command, more)


def _value(row: Mapping[str, Any], name: str, units: str) -> str:
    """With its own unit, where the files differ in that."""
    if f"median[{name}]" in row:
        text = interval(*(row[f"{key}[{name}]"] for key in ("median", "low", "high")))
    else:
        text = estimate(*(row.get(f"{key}[{name}]", float("nan")) for key in ("value", "error")))
    own = row.get(f"unit[{name}]", units)
    return text if own == units else f"{text} {own}"
