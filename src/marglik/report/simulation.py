"""Presenting a simulation study."""

from collections import Counter
from functools import cached_property
from math import isnan, nan, sqrt
from statistics import fmean
from typing import Any

import numpy as np
from scipy.special import softmax

from marglik.common.provenance import versions
from marglik.comparison.accuracy import grouped
from marglik.comparison.calibration import Calibration, calibrate
from marglik.comparison.scoring import median_of
from marglik.report.accuracy import reproduction
from marglik.report.blocks import Block, Number, Passage, Table, number
from marglik.report.presentable import Presentable

_SETTING = ("truth", "points", "sigma", "method")


class Simulation(Presentable):
    """How often each method picked the true model, and how far each closed form was off.

    `to_frame` has a row for each truth, sample size, noise level and method.

    Attributes
    ----------
    runs : list of dict
        A row for each simulated data set and method.
    seed : int
    """

    def __init__(self, runs: list[dict[str, Any]], seed: int, is_fixed: bool = False) -> None:
        self.runs, self.seed, self._is_fixed = runs, seed, is_fixed

    @cached_property
    def calibration(self) -> dict[str, Calibration]:
        """For each method ``.passes``, ``.p_value`` and ``.bins``: were its probabilities right?

        Each bin has ``.count``, ``.stated``, ``.observed``, and the 95% interval ``.low`` to
        ``.high``. It is empty unless data were simulated from each of two or more candidates.
        """
        found, truths = {}, {run["truth"] for run in self.runs}
        for method in dict.fromkeys(run["method"] for run in self.runs):
            runs = [run for run in self.runs if run["method"] == method and _has_values(run)]
            if runs and len(truths) == len(names := list(runs[0]["log_z"])) > 1:
                shares = softmax([[*run["log_z"].values()] for run in runs], axis=1)
                found[method] = calibrate(shares, np.array([names.index(r["truth"]) for r in runs]))
        return found

    def _records(self) -> list[dict[str, Any]]:
        groups = grouped(self.runs, _SETTING).items()
        return [dict(zip(_SETTING, key, strict=True)) | _summary(runs) for key, runs in groups]

    def _blocks(self) -> list[Block]:
        records = self._records()
        rows = [
            [
                each["truth"],
                Number(each["points"]),
                Number("–" if each["sigma"] is None else f"{each['sigma']:g}"),
                each["method"],
                Number(f"{each['right']:.0%}"),
                number(each["median_error"]),
                number(each["largest_error"]),
                Number(f"{each['flagged']:.0%}"),
            ]
            for each in records
        ]
        footnote = (
            f"{records[0]['repeats']} simulated data sets for each row. Right: picked the truth. "
            "Off by: the median size of its error against sampling, in the true model's ln Z, or "
            "in ln B for a form that lacks a constant. At worst: the largest for any model and "
            "data set. Flagged: some result was not ok."
        )
        header = ["truth", "points", "sigma", "method", "right", "off by", "at worst", "flagged"]
        blocks: list[Block] = [Table("Simulation study", header, rows, footnote)]
        # Probabilities are not meant to be calibrated at one fixed truth.
        if self.calibration and not self._is_fixed:
            blocks += _calibration_blocks(self.calibration)
        lost = Counter(run["reason"] for run in self.runs if "reason" in run)
        if lost:
            share = f"{lost.total() / len(self.runs):.0%} of the data sets"
            blocks.append(Passage("Warnings", [f"{share} were lost. {lost.most_common(1)[0][0]}"]))
        return [*blocks, reproduction(self.seed, versions())]


def _has_values(run: dict[str, Any]) -> bool:
    return "log_z" in run and not any(map(isnan, run["log_z"].values()))


def _calibration_blocks(found: dict[str, Calibration]) -> list[Block]:
    rows = [
        [
            method,
            Number(row.count),
            *(Number(f"{value:.0%}") for value in (row.stated, row.observed)),
            Number(f"{row.low:.0%} to {row.high:.0%}"),
        ]
        for method, each in found.items()
        for row in each.bins
    ]
    header = ["method", "models", "probability given", "were true", "95% interval"]
    return [
        Table("Calibration", header, rows),
        Passage("Calibration check", [*map(_verdict, found.items())]),
    ]


def _verdict(item: tuple[str, Calibration]) -> str:
    method, found = item
    size = "p < 0.001" if found.p_value < 0.001 else f"p = {found.p_value:.2g}"
    if found.passes:
        return f"{method} passes ({size}): these data sets show no fault in its probabilities."
    return (
        f"{method} fails ({size}): it is off, or the data do not come from the candidates' priors."
    )


def _summary(runs: list[dict[str, Any]]) -> dict[str, Any]:
    def sizes(key: str) -> list[float]:
        return [abs(run[key]) for run in runs if not isnan(run.get(key, nan))]

    right = fmean(run["right"] for run in runs)
    return {
        "repeats": len(runs),
        "right": right,
        "right_error": sqrt(right * (1 - right) / len(runs)),
        "median_error": median_of(sizes("error")),
        "median_largest_error": median_of(sizes("largest_error")),
        "flagged": fmean(run["flagged"] for run in runs),
        "largest_error": max(sizes("largest_error"), default=nan),
        "quantity": next((run["quantity"] for run in runs if "quantity" in run), "ln Z"),
    }
