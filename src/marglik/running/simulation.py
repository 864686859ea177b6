"""Simulating from each candidate, to see how often each method finds the truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError
from marglik.comparison.results import Results, analysis_of
from marglik.running.comparing import Request, derived_seed, run_comparison
from marglik.running.generators import Generator
from marglik.running.inputs import by_label
from marglik.running.travelling import Luggage
from marglik.running.workers import Workers

Row = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """One simulated data set, with every candidate compared on it."""

    generator: Generator
    repeat: int
    request: Request
    luggage: Luggage

    @property
    def truth(self) -> str:
        return self.generator.setting["truth"]

    def __call__(self) -> list[Row]:
        self.luggage.check()
        seed = derived_seed(self.request.seed, *self.generator.key, self.repeat)
        try:
            models = self.generator(np.random.default_rng(seed))
        except (MarglikError, ValueError) as error:  # one wild draw must not lose the others
            return self.lost(str(error))
        request = replace(self.request, seed=seed)
        results = Results(
            run_comparison(models, request, Workers(1), progress=False, is_kept=False)
        )
        return [self._row(results, method) for method in results.methods]

    def _row(self, results: Results, method: str) -> Row:
        gaps = [abs(analysis_of(results).check(name, method).difference) for name in results]
        return self._setting() | {
            "method": method,
            "choice": results.choice(method),
            "right": results.choice(method) == self.truth,
            "error": self._error(results, method),
            "largest_error": max((gap for gap in gaps if not np.isnan(gap)), default=np.nan),
            "flagged": any(row[method].status != "ok" for row in results.values()),
            "log_z": {name: row[method].log_z for name, row in results.items()},
        }

    def _error(self, results: Results, method: str) -> float:
        """In the true model's ln Z; or without a constant, in its ln B over its nearest rival."""
        analysis = analysis_of(results)
        own = analysis.check(self.truth, method)
        if own.is_anchor and len(analysis.ranking) > 1:
            return -analysis.check(analysis.ranking[1], method).difference
        return own.difference

    def _setting(self) -> Row:
        return self.generator.setting | {"repeat": self.repeat}

    def lost(self, reason: str) -> list[Row]:
        failure = {"choice": None, "right": False, "flagged": True, "reason": reason}
        return [self._setting() | {"method": m} | failure for m in by_label(self.request.methods)]


def run_simulation(
    generators: Sequence[Generator],
    repeats: int,
    request: Request,
    workers: Workers,
    progress: bool | None,
) -> list[Row]:
    luggage = Luggage(request.methods)
    trials = [Trial(each, at, request, luggage) for each in generators for at in range(repeats)]
    found = [
        row for rows in workers.collect(trials, len(trials), progress, "data set") for row in rows
    ]
    if all("reason" in row for row in found):
        raise MarglikError(f"No data set could be simulated. {found[0]['reason']}")
    return found
