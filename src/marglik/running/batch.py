"""The same comparison on many data sets: a row for each, and nothing else held in memory."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from marglik.common.isolation import without_warnings
from marglik.comparison import factors
from marglik.comparison.analysis import Analysis
from marglik.comparison.bayes_factor import LogBayesFactor
from marglik.comparison.conclusion import reasons, standing, unchecked
from marglik.comparison.family_conclusion import label
from marglik.comparison.fit_checks import bound_note
from marglik.comparison.results import Results, analysis_of
from marglik.model.declarations.labels import COUNT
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
        row["verdict"] = _verdict(factor, bool(results.ties), other in results.undecided)
    if row["status"] != "ok":
        row["reason"] = " ".join([*reasons(results), *results.warnings])
    for model, share in results.probabilities.items():
        value = analysis.value(model)
        row[f"probability[{model}]"], row[f"log_z[{model}]"] = share, value.value
        row[f"log_z_error[{model}]"] = np.nan if value.error is None else value.error
    row |= _count_columns(analysis, results.best)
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


def _verdict(factor: LogBayesFactor, is_tie: bool, is_undecided: bool) -> str:
    """The strength of the evidence for the most probable over the next, in words."""
    if is_undecided or is_tie:
        return "undecided" if is_undecided else "tie"
    return factor.wording + " against; best by prior odds" * bool(factor.value < 0)


def _count_columns(analysis: Analysis, best: str) -> Row:
    """The columns of the count, summed over its models; none unless every model has one."""
    labels = analysis.record.factors
    if not all(COUNT in labels.get(name, {}) for name in analysis.rows):
        return {}
    groups = factors.groups_of(analysis, COUNT)
    shares, (first, *others) = factors.probabilities(groups), factors.ranked(groups)
    row: Row = {
        "count": first,
        "count_probability": shares[first],
        "count_runner_up": None,
        "count_log_bayes_factor": np.nan,
        "count_log_bayes_factor_error": np.nan,
        "count_verdict": None,
        "count_of_best": labels[best][COUNT],
    }
    for second in others[:1]:
        factor = factors.log_bayes_factor(groups[first], groups[second])
        shift = groups[first].log_weight - groups[second].log_weight
        odds = LogBayesFactor(factor.value + shift, factor.error, factor.suspect)
        row["count_runner_up"], row["count_log_bayes_factor"] = second, factor.value
        row["count_log_bayes_factor_error"] = np.nan if factor.error is None else factor.error
        row["count_verdict"] = _verdict(factor, odds.is_tie, odds.is_undecided)
    return row | {f"count_probability[{label(COUNT, n)}]": share for n, share in shares.items()}


def sums_counts(rows: Iterable[Row]) -> bool:
    """Return whether some data set has several counts, and several models for one of them."""
    return any(
        1 < len(labels_of("count_probability", row)) < len(labels_of("probability", row))
        for row in rows
    )


def labels_of(quantity: str, columns: Iterable[str]) -> list[str]:
    """The models or parameters that have a column such as ``probability[N=1]``."""
    opening = f"{quantity}["
    return [column[len(opening) : -1] for column in columns if column.startswith(opening)]


def unit_in(rows: Iterable[Row], name: str) -> str:
    """The unit of a parameter in these rows; several, joined by "or", if the files differ."""
    return " or ".join(dict.fromkeys(row[key] for row in rows if (key := f"unit[{name}]") in row))
