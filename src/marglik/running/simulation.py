"""Simulating from each candidate, to see how often each method finds the truth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError
from marglik.comparison.analysis import Record
from marglik.comparison.results import Results, analysis_of
from marglik.methods.method import Method
from marglik.model.targets.target import Target
from marglik.running.comparing import derived_seed
from marglik.running.generators import Generator
from marglik.running.parallel import Workers
from marglik.running.trials import Row, Trial, rows_of_all


@dataclass(frozen=True, kw_only=True)
class Simulated(Trial):
    """The candidates on one simulated data set, whose seed this has. Each method gives a row."""

    generator: Generator
    repeat: int

    def models(self) -> Mapping[str, Any]:
        return self.generator(np.random.default_rng(self.seed))

    def rows(self, targets: Mapping[str, Target], models: Mapping[str, Any]) -> list[Row]:
        rows = {
            name: {
                k: self.run(target, each, (name, k), (name,)) for k, each in self.methods.items()
            }
            for name, target in targets.items()
        }
        results = Results(Record(rows, {}, dict.fromkeys(rows, 1.0), None, self.seed))
        return [self._row(k) | _columns(results, k, self.generator.truth) for k in self.methods]

    def failed(self, reason: str) -> list[Row]:
        failure = {"choice": None, "right": False, "flagged": True, "reason": reason}
        return [self._row(each) | failure for each in self.methods]

    def _row(self, method: str) -> Row:
        return self.generator.setting | {"repeat": self.repeat, "method": method}


def _columns(results: Results, method: str, truth: str) -> Row:
    """What one method chose, and how far it was from the reference values."""
    analysis = analysis_of(results)
    gaps = {name: analysis.check(name, method).difference for name in results}
    # The error is in the true model's ln Z; or without a constant, in ln B over its nearest rival.
    is_relative = analysis.check(truth, method).is_anchor and len(analysis.ranking) > 1
    return {
        "choice": results.choice(method),
        "right": results.choice(method) == truth,
        "error": -gaps[analysis.ranking[1]] if is_relative else gaps[truth],
        "largest_error": max((abs(g) for g in gaps.values() if not np.isnan(g)), default=np.nan),
        "quantity": "ln B" if results[truth][method].kind == "relative" else "ln Z",
        "flagged": any(row[method].status != "ok" for row in results.values()),
        "log_z": {name: row[method].log_z for name, row in results.items()},
    }


def run_simulation(
    generators: Sequence[Generator],
    repeats: int,
    methods: Mapping[str, Method],
    seed: int,
    workers: Workers,
    progress: bool | None,
) -> list[Row]:
    """A row for each generator, repeat and method. It raises if no data set can be simulated."""
    trials = [
        Simulated(
            generator=each, repeat=at, methods=methods, seed=derived_seed(seed, *each.key, at)
        )
        for each in generators
        for at in range(repeats)
    ]
    found = rows_of_all(trials, workers, progress, "data set")
    if all("reason" in row for row in found):
        raise MarglikError(f"No data set could be simulated. {found[0]['reason']}")
    return found
