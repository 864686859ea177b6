"""The same comparison on many data sets: a row for each, and nothing else held in memory."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError
from marglik.common.isolation import without_warnings
from marglik.comparison.conclusion import reasons, standing, unchecked
from marglik.comparison.fit_checks import bound_note
from marglik.comparison.results import Results, analysis_of
from marglik.readers import read
from marglik.running.comparing import Request, derived_seed, run_comparison
from marglik.running.travelling import Luggage
from marglik.running.workers import Workers

Row = dict[str, Any]


@dataclass(frozen=True)
class Item:
    """One data set's whole comparison, from reading it onwards."""

    name: str
    build: Callable[[Any], Any]
    #: What `build` takes, or the path of a file to read for it.
    dataset: Any
    request: Request
    luggage: Luggage = field(default_factory=Luggage)

    def __call__(self) -> Row:
        self.luggage.check()
        try:
            request = replace(self.request, seed=derived_seed(self.request.seed, self.name))
            with without_warnings():  # dropped points are counted in the row's notes
                data = read(self.dataset) if isinstance(self.dataset, Path) else self.dataset
            results = Results(
                run_comparison(self.build(data), request, Workers(1), progress=False, is_kept=False)
            )
            return _row(self.name, results)
        except MarglikError as error:
            return self.lost(str(error))
        except Exception as error:  # one bad spectrum must not lose the others
            return self.lost(f"{type(error).__name__}: {error}")

    def lost(self, reason: str) -> Row:
        return _blank(self.name) | {"reason": reason}


def _blank(name: str) -> Row:
    return {
        "data": name,
        "status": "failed",
        "best": None,
        "runner_up": None,
        "log_bayes_factor": np.nan,
        "log_bayes_factor_error": np.nan,
        "verdict": None,
        "reason": "",
        "notes": "",
    }


def _row(name: str, results: Results) -> Row:
    row = _blank(name) | {
        "status": standing(results),
        "notes": " ".join(analysis_of(results).record.notes),
    }
    row["notes"] = " ".join([row["notes"], *unchecked(results)]).strip()
    if results.best is None:
        given = (reason for each in results.values() for e in each.values() for reason in e.reasons)
        return row | {"reason": " ".join(dict.fromkeys(given))}
    row["best"] = results.best
    for other in analysis_of(results).ranking[1:2]:
        factor = results.log_bayes_factor(results.best, other)
        error = np.nan if factor.error is None else factor.error
        row |= {
            "runner_up": other,
            "log_bayes_factor": factor.value,
            "log_bayes_factor_error": error,
        }
        row["verdict"] = "tie" if results.ties else factor.wording
        if factor.value < 0 and not results.ties:
            row["verdict"] += " against; best by prior odds"
    if row["status"] != "ok":
        row["reason"] = " ".join([*reasons(results), *results.warnings])
    for model, share in results.probabilities.items():
        value = analysis_of(results).value(model)
        row[f"probability[{model}]"], row[f"log_z[{model}]"] = share, value.value
        row[f"log_z_error[{model}]"] = np.nan if value.error is None else value.error
    summary = analysis_of(results).record.summaries[results.best]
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
    """Of a parameter. Files may differ in it."""
    return " or ".join(dict.fromkeys(row[key] for row in rows if (key := f"unit[{name}]") in row))
