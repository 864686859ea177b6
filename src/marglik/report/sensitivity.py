"""Presenting a prior sensitivity study."""

from typing import Any

import numpy as np

from marglik.common.phrases import named
from marglik.report.blocks import Block, Number, Passage, Table, number
from marglik.report.presentable import Presentable
from marglik.running.sensitivity import Sweep


class Sensitivity(Presentable):
    """Each model's ln B against the best, with the priors' widths multiplied by each factor.

    Attributes
    ----------
    winners : dict
        The most probable model at each factor.
    changes : list of (factor, from, to)
        Where the winner changes, interpolated between the factors tried.
    baseline : str
        The model that the Bayes factors are taken against.
    """

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self.winners, self.changes, self.baseline = sweep.winners, sweep.changes, sweep.baseline

    def _records(self) -> list[dict[str, Any]]:
        baseline = self._sweep.baseline
        return [
            {
                "factor": factor,
                "model": name,
                "log_z": point.log_z,
                "log_z_error": point.error,
                "log_bayes_factor": point.log_z - row[baseline].log_z,
                "error": 0.0
                if name == baseline
                else float(np.hypot(point.error, row[baseline].error)),
                "how": point.how,
                "reasons": " ".join(point.reasons),
            }
            for factor, row in self._sweep.points.items()
            for name, point in row.items()
        ]

    def _blocks(self) -> list[Block]:
        records, baseline = self._records(), self._sweep.baseline
        rows = [
            [
                Number(f"{each['factor']:g}"),
                each["model"],
                number(each["log_z"], 2, each["log_z_error"]),
                Number("")
                if each["model"] == baseline
                else number(each["log_bayes_factor"], 2, each["error"]),
                each["how"],
            ]
            for each in records
        ]
        header = ["width ×", "model", "ln Z", "ln B", "how"]
        table = Table("Prior sensitivity", header, rows, f"ln B is against {named(baseline)}.")
        reasons = [
            f"{named(r['model'])} at × {r['factor']:g}: {r['reasons']}"
            for r in records
            if r["reasons"]
        ]
        outcome = [
            f"The winner changes from {named(old)} to {named(new)} near "
            f"{float(f'{factor:.2g}'):g} times the priors' width."
            for factor, old, new in self.changes
        ] or [f"The winner is the same at every width{' that could be run' if reasons else ''}."]
        if reasons and self.changes:
            outcome.append("This rests on results that are suspect or failed.")
        remarks = [Passage("Suspect or failed results", reasons)] if reasons else []
        return [table, *remarks, Passage("Conclusion", [" ".join(outcome)], bulleted=False)]
