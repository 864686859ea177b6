"""Presenting a simulation study."""

from math import isnan, nan, sqrt
from statistics import fmean, median
from typing import Any

from marglik.report.blocks import Block, Number, Table, number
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

    def __init__(self, runs: list[dict[str, Any]], seed: int) -> None:
        self.runs, self.seed = runs, seed

    def _records(self) -> list[dict[str, Any]]:
        groups: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
        for run in self.runs:
            groups.setdefault(tuple(run[key] for key in _SETTING), []).append(run)
        return [
            dict(zip(_SETTING, key, strict=True)) | _summary(runs) for key, runs in groups.items()
        ]

    def _blocks(self) -> list[Block]:
        records = self._records()
        rows = [
            [
                each["truth"],
                Number(each["points"]),
                Number(f"{each['sigma']:g}"),
                each["method"],
                Number(f"{each['right']:.0%}"),
                number(each["median_error"]),
                number(each["median_largest_error"]),
                Number(f"{each['flagged']:.0%}"),
            ]
            for each in records
        ]
        footnote = (
            f"{records[0]['repeats']} simulated data sets for each row. Right: picked the truth. "
            "Off by: the median size of its error against sampling, for the true model and for "
            "the worst. Flagged: some result was not ok."
        )
        header = ["truth", "points", "sigma", "method", "right", "off by", "at worst", "flagged"]
        return [Table("Simulation study", header, rows, footnote)]


def _summary(runs: list[dict[str, Any]]) -> dict[str, Any]:
    def typical(key: str) -> float:
        sizes = [abs(run[key]) for run in runs if not isnan(run.get(key, nan))]
        return median(sizes) if sizes else nan

    right = fmean(run["right"] for run in runs)
    return {
        "repeats": len(runs),
        "right": right,
        "right_error": sqrt(right * (1 - right) / len(runs)),
        "median_error": typical("error"),
        "median_largest_error": typical("largest_error"),
        "flagged": fmean(run["flagged"] for run in runs),
    }
