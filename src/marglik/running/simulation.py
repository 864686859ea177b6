"""Simulating from each candidate, to see how often each method finds the truth."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError
from marglik.comparison.results import Results, analysis_of
from marglik.running.comparing import Request, compare_in_task, derived_seed, functions_of
from marglik.running.generators import Generator
from marglik.running.inputs import by_label
from marglik.running.parallel import Task, Workers, logger

Row = dict[str, Any]


@dataclass(frozen=True)
class Trial(Task[list[Row]]):
    """The task of comparing the candidates on one simulated data set. Each method gives a row."""

    generator: Generator
    repeat: int
    request: Request

    def __call__(self) -> list[Row]:
        seed = derived_seed(self.request.seed, *self.generator.key, self.repeat)
        try:
            models = self.generator(np.random.default_rng(seed))
        except ValueError as error:  # one wild draw must not lose the others
            logger.debug("A data set could not be simulated.", exc_info=True)
            return self.failed(str(error))
        results, truth = compare_in_task(models, self.request, seed), self.generator.truth
        return [self._row(each) | _columns(results, each, truth) for each in results.methods]

    def failed(self, reason: str) -> list[Row]:
        failure = {"choice": None, "right": False, "flagged": True, "reason": reason}
        return [self._row(each) | failure for each in by_label(self.request.methods)]

    def functions(self) -> list[Any]:
        return functions_of(self.request.methods)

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
        "flagged": any(row[method].status != "ok" for row in results.values()),
        "log_z": {name: row[method].log_z for name, row in results.items()},
    }


def run_simulation(
    generators: Sequence[Generator],
    repeats: int,
    request: Request,
    workers: Workers,
    progress: bool | None,
) -> list[Row]:
    """A row for each generator, repeat and method. It raises if no data set can be simulated."""
    trials = [Trial(each, at, request) for each in generators for at in range(repeats)]
    outcomes = workers.collect(trials, len(trials), progress, "data set")
    found = [row for rows in outcomes for row in rows]
    if all("reason" in row for row in found):
        raise MarglikError(f"No data set could be simulated. {found[0]['reason']}")
    return found
