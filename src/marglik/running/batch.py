"""The same comparison on many data sets: a row for each, and nothing else held in memory."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from marglik.common.isolation import without_warnings
from marglik.comparison.conclusion import reasons, standing, unchecked
from marglik.comparison.fit_checks import bound_note
from marglik.comparison.results import Results, analysis_of
from marglik.readers import read
from marglik.running.comparing import Request, compare_in_task, derived_seed, functions_of
from marglik.running.parallel import Task, failure_reason

Row = dict[str, Any]


@dataclass(frozen=True)
class Item(Task[Row]):
    """The task of one data set's whole comparison, from reading it onwards. It gives one row."""

    name: str
    build: Callable[[Any], Any]
    #: What `build` takes, or the path of a file to read for it.
    dataset: Any
    request: Request

    def __call__(self) -> Row:
        try:
            with without_warnings():  # dropped points are counted in the row's notes
                data = read(self.dataset) if isinstance(self.dataset, Path) else self.dataset
            seed = derived_seed(self.request.seed, self.name)
            # A failed row has every column that all rows share, in their order.
            return self.failed("") | _columns(compare_in_task(self.build(data), self.request, seed))
        except Exception as error:  # one bad spectrum must not lose the others
            return self.failed(failure_reason(error))

    def functions(self) -> list[Any]:
        return [self.build, *functions_of(self.request.methods)]

    def failed(self, reason: str) -> Row:
        return {
            "data": self.name,
            "status": "failed",
            "best": None,
            "runner_up": None,
            "log_bayes_factor": np.nan,
            "log_bayes_factor_error": np.nan,
            "verdict": None,
            "reason": reason,
            "notes": "",
        }


def _columns(results: Results) -> Row:
    """The columns that a finished comparison fills in."""
    analysis = analysis_of(results)
    notes = " ".join([*analysis.record.notes, *unchecked(results)]).strip()
    row: Row = {"status": standing(results), "notes": notes}
    if results.best is None:
        given = (reason for each in results.values() for e in each.values() for reason in e.reasons)
        return row | {"reason": " ".join(dict.fromkeys(given))}
    row["best"] = results.best
    for other in analysis.ranking[1:2]:
        factor = results.log_bayes_factor(results.best, other)
        row["runner_up"], row["log_bayes_factor"] = other, factor.value
        row["log_bayes_factor_error"] = np.nan if factor.error is None else factor.error
        row["verdict"] = "tie" if results.ties else factor.wording
        if factor.value < 0 and not results.ties:
            row["verdict"] += " against; best by prior odds"
        if other in results.undecided:
            row["verdict"] = "undecided"
    if row["status"] != "ok":
        row["reason"] = " ".join([*reasons(results), *results.warnings])
    for model, share in results.probabilities.items():
        value = analysis.value(model)
        row[f"probability[{model}]"], row[f"log_z[{model}]"] = share, value.value
        row[f"log_z_error[{model}]"] = np.nan if value.error is None else value.error
    summary = analysis.record.summaries[results.best]
    if fit := summary.fit:
        row["notes"] = f"{row['notes']} {bound_note(fit)}".strip()
        estimates = {key: (value, fit.errors[key]) for key, value in fit.parameters.items()}
        for key, pair in (estimates | dict(summary.derived)).items():
            row[f"value[{key}]"], row[f"error[{key}]"] = pair
            if key in summary.intervals:
                names = (f"{each}[{key}]" for each in ("median", "low", "high"))
                row |= dict(zip(names, summary.intervals[key], strict=True))
            row |= {f"unit[{key}]": summary.units[key]} if key in summary.units else {}
    return row


def labels_of(quantity: str, columns: Iterable[str]) -> list[str]:
    """The models or parameters that have a column such as ``probability[N=1]``."""
    opening = f"{quantity}["
    return [column[len(opening) : -1] for column in columns if column.startswith(opening)]


def unit_in(rows: Iterable[Row], name: str) -> str:
    """The unit of a parameter in these rows; several, joined by "or", if the files differ."""
    return " or ".join(dict.fromkeys(row[key] for row in rows if (key := f"unit[{name}]") in row))
