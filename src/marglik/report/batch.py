"""Presenting the comparisons of many data sets."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from marglik.common.grouping import once_each
from marglik.common.phrases import named
from marglik.common.units import labelled
from marglik.comparison.family_conclusion import label
from marglik.model.declarations.labels import COUNT
from marglik.report.blocks import Block, Passage, Table, estimate, interval, number, share
from marglik.report.pages import batch_page
from marglik.report.presentable import PathOrNone, Presentable, written
from marglik.running.batch import sums_counts, unit_in


class _Outcome(NamedTuple):
    """The most probable model or count of a data set, against the next. Text may be empty."""

    best: str
    probability: float
    runner_up: str
    log_factor: float
    error: float
    verdict: str


def _outcome(row: Mapping[str, Any], by_count: bool) -> _Outcome:
    """Of the count, if that is asked for and the row has one; otherwise of the best model."""
    if by_count and "count" in row:
        prefix, probability, other = "count_", row["count_probability"], row["count_runner_up"]
        best, runner_up = label(COUNT, row["count"]), "" if other is None else label(COUNT, other)
    else:
        prefix, probability = "", row.get(f"probability[{row['best']}]", float("nan"))
        best, runner_up = row["best"] or "", row["runner_up"] or ""
    factor, error = row[f"{prefix}log_bayes_factor"], row[f"{prefix}log_bayes_factor_error"]
    return _Outcome(best, probability, runner_up, factor, error, row[f"{prefix}verdict"] or "")


class Batch(Presentable):
    """A row for each data set: its best model, the verdict, and that model's parameters.

    `to_frame` also has ``probability[model]``, ``log_z[model]``, the fit's ``value[parameter]``
    and ``error[parameter]``, and the posterior's ``median[...]``, ``low[...]`` and ``high[...]``.
    A data set that could not be used is a ``failed`` row with its reason.

    If every model has the label ``N``, ``count`` is the most probable count, with
    ``count_probability``, and ``count_log_bayes_factor`` against ``count_runner_up``. Where a count
    has several models, the printed table leads with these.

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
        is_summed = sums_counts(self.rows)
        outcomes = [_outcome(row, is_summed) for row in self.rows]
        tables = [self._results(outcomes, is_summed), *[self._best_models()] * is_summed]
        remarks = [self._grouped("Notes", "notes"), self._grouped("Suspect or failed", "reason")]
        rest = [each for each in remarks if each.items]
        return [*tables, *self._values(), *rest, self._conclusion(outcomes)]

    def _results(self, outcomes: list[_Outcome], is_summed: bool) -> Table:
        rows = [
            [row["data"], row["status"], each.best]
            + [share(each.probability) if each.best else ""] * is_summed
            + [each.runner_up, number(each.log_factor, 2, each.error), each.verdict]
            for row, each in zip(self.rows, outcomes, strict=True)
        ]
        best = ["count", "probability"] if is_summed else ["best"]
        footnote = "Each count is summed over its models." * is_summed
        return Table(
            "Results", ["data", "status", *best, "over", "ln B", "verdict"], rows, footnote
        )

    def _best_models(self) -> Table:
        rows = [
            [row["data"], row["best"], share(row[f"probability[{row['best']}]"])]
            for row in self.rows
            if row["best"] is not None
        ]
        return Table("Best single models", ["data", "model", "probability"], rows)

    def _values(self) -> list[Table]:
        names = [name for name in self._shown if any(f"value[{name}]" in row for row in self.rows)]
        units = {name: unit_in(self.rows, name) for name in names}
        rows = [[row["data"], *(_value(row, *pair) for pair in units.items())] for row in self.rows]
        header = [labelled(*pair) for pair in units.items()]
        footnote = "Posterior medians with 95% intervals, or else the fit ± its error."
        return [Table("Of each best model", ["data", *header], rows, footnote)] if names else []

    def _grouped(self, title: str, key: str) -> Passage:
        return Passage(title, once_each({row["data"]: row[key] for row in self.rows}))

    def _conclusion(self, outcomes: list[_Outcome]) -> Passage:
        tally = Counter(
            "a tie" if each.verdict == "tie" else f"{named(each.best)} is best"
            for each in outcomes
            if each.best
        )
        statuses = Counter(row["status"] for row in self.rows if row["status"] != "ok")
        parts = [f"{outcome} in {count}" for outcome, count in tally.most_common()]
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
