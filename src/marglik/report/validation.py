"""Presenting methods' results on known answers."""

from collections import Counter
from collections.abc import Sequence
from math import isnan
from typing import Any

from marglik.common.provenance import versions
from marglik.comparison.accuracy import accuracy
from marglik.comparison.scoring import EVERY, Run, by_tag
from marglik.report import html, plot, text
from marglik.report.accuracy import Accuracy, calls_text, percent, printed, reproduction
from marglik.report.blocks import Block, Number, Passage, Table, number
from marglik.report.presentable import PathOrNone, Presentable, blocks_of, written

# For each method, how many wrong answers and causes of failure are spelled out.
_LISTED = 3
_HEADER = ["method", "runs", "ok", "wrong", "miss", "at worst", "covered", "calls"]
_LEGEND = (
    "Wrong: ok, but off by more than 4 errors + 0.05, or by more than {:g} if it gives no error. "
    "Miss: the median size in ln Z, when ok. Covered: within two errors, as 95% should be. Calls: "
    "of the likelihood, the median."
)


class Validation(Presentable):
    """How methods fared on problems whose evidence is known.

    `to_frame` has a row for each run: its ``problem``, ``method``, ``seed``, ``log_z``, ``truth``,
    ``miss``, ``error``, ``status``, whether it is ``wrong``, and its ``calls`` and ``seconds``.
    ``seed`` is the number of the repeat, and ``run_seed`` what repeats the run in `evidence`.
    For a form that lacks a constant, ``miss`` is in ln B ``against`` the best of its rivals.

    Attributes
    ----------
    runs : list of dict
        Those rows, each with its method's ``details`` too.
    seed : int
    """

    def __init__(
        self, runs: list[Run], seed: int, tolerance: float, lacking: Sequence[str]
    ) -> None:
        self.runs, self.seed, self._tolerance, self._lacking = runs, seed, tolerance, lacking

    def summary(self) -> Any:
        """Counts, misses, coverage and cost for each tag and method, as a pandas DataFrame."""
        import pandas

        return pandas.DataFrame(by_tag(self.runs))

    def accuracy(self) -> Accuracy:
        """Bias, spread, RMSE, quoted error, coverage and calls, by problem and method.

        Returns
        -------
        Accuracy
            A table, with ``to_frame``, ``to_csv``, ``to_markdown`` and ``to_latex``.
        """
        keys = ["problem", "method"]
        return Accuracy("By problem", keys, accuracy(self.runs, keys, "truth_error"))

    def __str__(self) -> str:
        return text.render(printed(self._blocks()))

    def to_html(self, path: PathOrNone = None) -> str:
        """One self-contained page with the figure, also written to `path` if given."""
        caption = (
            "Each run's miss and cost, by tag. Open markers are suspect; a ring marks a wrong one."
        )
        has_values = any(not isnan(run["miss"]) for run in self.runs)
        figures = [html.figure(lambda: plot.validation(self), caption)] if has_values else []
        return written(html.page("Validation", [html.render(self._blocks()), *figures]), path)

    def _records(self) -> list[Run]:
        hidden = ("details", "family")
        return [
            {key: value for key, value in run.items() if key not in hidden}
            | {"tags": ", ".join(run["tags"])}
            for run in self.runs
        ]

    def _blocks(self) -> list[Block]:
        summaries = by_tag(self.runs)
        overall = [each for each in summaries if each["tag"] == EVERY]
        tagged = [[each["tag"], *_cells(each)] for each in summaries[len(overall) :]]
        legend = _LEGEND.format(self._tolerance)
        blocks = blocks_of(self.accuracy())
        blocks += [Table("By tag", ["tag", *_HEADER], tagged)] if tagged else []
        blocks.append(Table("All problems", _HEADER, [*map(_cells, overall)], legend))
        findings = [self._finding(each["method"]) for each in overall]
        if self._lacking:
            findings.append(
                f"{len(self._lacking)} problems were left out, as their public data are not on "
                "this machine. `marglik data` fetches them."
            )
        return [*blocks, Passage("Findings", findings), reproduction(self.seed, versions())]

    def _finding(self, method: str) -> str:
        runs = [run for run in self.runs if run["method"] == method]
        judged = [run for run in runs if not isnan(run["miss"])]
        wrong = sorted((run for run in runs if run["wrong"]), key=lambda run: -abs(run["miss"]))
        if wrong:
            worst = [*{run["problem"]: run for run in reversed(wrong)}.values()]
            worst.sort(key=lambda run: -abs(run["miss"]))
            listed = "; ".join(f"{r['problem']} ({_miss(r)})" for r in worst[:_LISTED])
            said = f"{method} was confidently wrong in {len(wrong)} of {len(judged)} runs. "
            said += f"The worst: {listed}."
        elif judged:
            said = f"{method} was confidently wrong in none of {len(judged)} runs."
        else:
            said = f"{method} could not be judged."
        if unjudged := sum(run["status"] != "failed" for run in runs) - len(judged):
            said += (
                " It lacks a constant, so it is judged by ln B against the best model of the same "
                f"data. {unjudged} runs are that best, or have no rival."
            )
        failures = Counter(run["reasons"] for run in runs if run["status"] == "failed")
        for cause, count in failures.most_common(_LISTED):
            said += f" {count} failed: {cause.rstrip('.')}."
        rest = failures.total() - sum(count for _, count in failures.most_common(_LISTED))
        return said + f" {rest} failed otherwise." * bool(rest)


def _miss(run: Run) -> str:
    return number(run["miss"], 2, run["error"], "+")


def _cells(summary: Run) -> list[str]:
    calls = summary["median_calls"]
    return [
        summary["method"],
        *(Number(summary[key]) for key in ("runs", "ok", "wrong")),
        number(summary["median_miss"]),
        number(summary["largest_miss"]),
        percent(summary["coverage"]),
        calls_text(calls, isnan(calls) and summary["failed"] < summary["runs"]),
    ]
