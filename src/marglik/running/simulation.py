"""Simulating from each candidate, to see how often each method finds the truth."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.comparison.results import Results, analysis_of
from marglik.model.data import Data
from marglik.model.declarations.curve import Curve, parts_of
from marglik.model.parameters import Parameters
from marglik.running.comparing import Request, derived_seed, run_comparison
from marglik.running.workers import Workers

Row = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """One simulated data set, with every candidate compared on it."""

    candidates: Mapping[str, Curve]
    truth: str
    values: Mapping[str, Any] | None
    x: Array
    sigma: float
    repeat: int
    request: Request

    def __call__(self) -> list[Row]:
        seed = derived_seed(self.request.seed, self.truth, self.x, self.sigma, self.repeat)
        rng, curve = np.random.default_rng(seed), self.candidates[self.truth]
        values = self.values or _from_prior(curve, rng)
        y = curve(self.x, **values) + self.sigma * rng.standard_normal(len(self.x))
        data = Data(self.x, y, self.sigma)
        models = {name: each.given(data) for name, each in self.candidates.items()}
        request = replace(self.request, seed=seed)
        results = Results(run_comparison(models, request, Workers(1), progress=False))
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
        }

    def _error(self, results: Results, method: str) -> float:
        """In the true model's ln Z; or without a constant, in its ln B over its nearest rival."""
        analysis = analysis_of(results)
        own = analysis.check(self.truth, method)
        if own.is_anchor and len(analysis.ranking) > 1:
            return -analysis.check(analysis.ranking[1], method).difference
        return own.difference

    def _setting(self) -> Row:
        return {
            "truth": self.truth,
            "points": len(self.x),
            "sigma": self.sigma,
            "repeat": self.repeat,
        }

    def lost(self, reason: str) -> list[Row]:
        failure = {"choice": None, "right": False, "flagged": True}
        return [self._setting() | {"method": each.name} | failure for each in self.request.methods]


def _from_prior(curve: Curve, rng: np.random.Generator) -> dict[str, Any]:
    parameters = Parameters(parts_of(curve)[1].priors)
    return parameters.name_values(
        parameters.from_scores(rng.standard_normal((1, len(parameters))))[0]
    )


def run_simulation(
    candidates: Mapping[str, Curve],
    truths: Mapping[str, Mapping[str, Any] | None],
    designs: Sequence[Array],
    sigmas: Sequence[float],
    repeats: int,
    request: Request,
    workers: Workers,
    progress: bool | None,
) -> Iterator[Row]:
    trials = [
        Trial(candidates, truth, values, x, sigma, repeat, request)
        for (truth, values), x, sigma, repeat in product(
            truths.items(), designs, sigmas, range(repeats)
        )
    ]
    for rows in workers.collect(trials, len(trials), progress, "data set"):
        yield from rows
