"""Presenting a sweep."""

from collections import Counter
from functools import cached_property
from math import nan
from os import PathLike
from pathlib import Path
from statistics import fmean
from typing import Any

from marglik.common.phrases import in_a_row
from marglik.comparison.accuracy import accuracy, bayes_factors, grouped, is_judged
from marglik.comparison.scoring import Run
from marglik.report import html, plot, text
from marglik.report.accuracy import Accuracy, printed, reproduction, side_by_side
from marglik.report.blocks import Block, Passage
from marglik.report.presentable import PathOrNone, Presentable, blocks_of, written
from marglik.storage.sweeps import SweepRecord, save_sweep

# For each method, how many causes of failure are spelled out.
_LISTED = 2


class Sweep(Presentable):
    """How methods fared over a grid of settings. Make one with `sweep` or `load`.

    `to_frame` has a row for each run: its settings, ``model``, ``method``, ``repeat``, ``log_z``,
    ``reference``, ``miss``, ``error``, ``status`` and ``calls``, and more. With several models,
    ``log_b_miss`` is the miss in ln B ``against`` the best, and ``same_choice`` says whether the
    method chose that one. ``data_seed`` and ``seed`` repeat the row.

    Attributes
    ----------
    runs : list of dict
        Those rows.
    grid : dict
        Each setting's values.
    seed : int
    tolerance : float
    """

    def __init__(self, record: SweepRecord) -> None:
        self._record, self.runs, self.grid = record, record.runs, record.grid
        self.seed, self.tolerance = record.seed, record.tolerance

    @cached_property
    def bayes_factors(self) -> list[Run]:
        """A row for each data set and method, on ln B between the two best models."""
        return bayes_factors(self.runs, list(self.grid), self.tolerance)

    def accuracy(self, *, bayes_factor: bool = False) -> Accuracy:
        """Bias, spread, RMSE, quoted error, coverage and calls, by setting, model and method.

        Parameters
        ----------
        bayes_factor : bool
            Judge instead the choice, and ln B between the two best models: of the one declared
            later over the other.

        Returns
        -------
        Accuracy
            A table, with ``to_frame``, ``to_csv``, ``to_markdown`` and ``to_latex``.
        """
        keys = [*self._keys(bayes_factor), "method"]
        title = "Miss in ln B of the two best models" if bayes_factor else "Miss in ln Z"
        return Accuracy(title, keys, self._summaries(bayes_factor), self._remark(bayes_factor))

    def summary(self) -> Any:
        """`accuracy` as a pandas DataFrame."""
        return self.accuracy().to_frame()

    def save(self, path: str | PathLike[str]) -> None:
        """Write JSON for `load`. A path without a suffix is a folder, and gets ``sweep.json``."""
        save_sweep(self._record, Path(path))

    def to_html(self, path: PathOrNone = None) -> str:
        """One self-contained page with the figure, also written to `path` if given."""
        figure = html.figure(lambda: plot.sweep(self), "Each method's miss over the settings.")
        return written(html.page("Sweep", [figure, html.render(self._blocks())]), path)

    def __str__(self) -> str:
        return text.render(printed(self._blocks()))

    def _records(self) -> list[Run]:
        return self.runs

    def _keys(self, bayes_factor: bool) -> list[str]:
        has_rivals = len({run["model"] for run in self.runs} - {None}) > 1
        return [*self.grid, *["model"] * (has_rivals and not bayes_factor)]

    def _summaries(self, bayes_factor: bool) -> list[Run]:
        keys, runs = [*self._keys(bayes_factor), "method"], self.runs
        if not bayes_factor:
            return accuracy(runs, keys, "reference_error")
        found = accuracy(self.bayes_factors, keys, "reference_error")
        for row, own in zip(found, grouped(self.bayes_factors, keys).values(), strict=True):
            choices = [bool(run["same_choice"]) for run in own if is_judged(run)]
            row["same_choice"] = fmean(choices) if choices else nan
        return found

    def _remark(self, bayes_factor: bool) -> str:
        """What the misses are measured from, and how good that is."""
        errors: dict[str, float] = {}
        for run in filter(is_judged, self.bayes_factors if bayes_factor else self.runs):
            source = run["reference_method"]
            errors[source] = max(errors.get(source, 0.0), run["reference_error"])
        parts = [
            f"The reference is {'the truth' if name == 'truth' else name}"
            + (f", with an error of up to {error:.2g}." if error else ".")
            for name, error in errors.items()
        ]
        relative = dict.fromkeys(run["method"] for run in self.runs if run["kind"] == "relative")
        if bayes_factor:
            parts.append("ln B is of the model declared later over the other.")
        elif relative:
            meaning = (
                "is in ln B against the best model"
                if self.bayes_factors
                else "holds that constant, as there is no rival model"
            )
            parts.append(
                f"The miss of a form that lacks a constant ({in_a_row(relative)}) {meaning}."
            )
        return " ".join(parts)

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = []
        for bayes_factor in (False, True):
            title = "RMSE in ln B" if bayes_factor else "RMSE in ln Z"
            blocks += blocks_of(self.accuracy(bayes_factor=bayes_factor))
            keys, rows = self._keys(bayes_factor), self._summaries(bayes_factor)
            blocks += side_by_side(title, keys, rows, self._remark(bayes_factor))
        if warnings := [*self._record.warnings, *self._warnings()]:
            blocks.append(Passage("Warnings", warnings, is_warning=True))
        methods = "; ".join(
            f"{label}({', '.join(f'{key}={value!r}' for key, value in settings.items())})"
            for label, settings in self._record.methods.items()
        )
        findings = Passage("Findings", [*map(self._finding, self._record.methods)])
        return [
            *blocks,
            findings,
            reproduction(self.seed, self._record.versions, f"Methods: {methods}"),
        ]

    def _warnings(self) -> list[str]:
        data_sets = grouped(self.runs, ["data_seed"]).values()
        lost = [own[0]["reasons"] for own in data_sets if own[0]["model"] is None]
        unsure = sum(
            any(r["reference_status"] not in ("ok", None) for r in own) for own in data_sets
        )
        found = [f"{len(lost)} of {len(data_sets)} data sets were lost. {lost[0]}"] if lost else []
        if unsure:
            found.append(
                f"On {unsure} of {len(data_sets)} data sets a reference is not ok, and the runs "
                "that rest on it are left out of the tables and figures. Try another reference=."
            )
        return found

    def _finding(self, method: str) -> str:
        own = [run for run in self.runs if run["method"] == method and run["model"] is not None]
        factors = [run for run in self.bayes_factors if run["method"] == method]
        judged = list(filter(is_judged, factors or own))
        if not judged or (not factors and judged[0]["kind"] == "relative"):
            said = f"{method} could not be judged."
        else:
            off = [run for run in judged if abs(run["miss"]) > self.tolerance]
            said = (
                f"{method} was within {self.tolerance:g} in {'ln B' if factors else 'ln Z'} in "
                f"{len(judged) - len(off)} of {len(judged)} runs."
            )
            if off:
                flagged = sum(run["status"] != "ok" for run in off)
                wrong = sum(run["wrong"] for run in off)
                said += (
                    f" Of the others it flagged {flagged}, and was confidently wrong in {wrong}."
                )
                if excused := len(off) - flagged - wrong:
                    said += f" In {excused} its own error or the reference's covers the miss."
            if factors:
                said += (
                    f" It chose the same model in {sum(bool(r['same_choice']) for r in judged)}."
                )
        failures = Counter(run["reasons"] for run in own if run["status"] == "failed")
        causes = (
            f" {n} failed: {cause.rstrip('.')}." for cause, n in failures.most_common(_LISTED)
        )
        return said + "".join(causes)
