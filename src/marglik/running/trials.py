"""One data set with methods run on its models: the task of `validate`, `simulate` and `sweep`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from marglik.methods.evidence import Evidence
from marglik.methods.method import Method
from marglik.model.declarations.model import target_of
from marglik.model.targets.target import Target
from marglik.running.comparing import Run, derived_seed, functions_of, method_seed
from marglik.running.parallel import Task, Workers, failure_reason
from marglik.running.single import one_thread
from marglik.storage.fingerprint import model_fingerprint
from marglik.storage.freshness import refresh
from marglik.storage.store import Slot

Row = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Trial(Task[list[Row]]):
    """It builds its models itself, so that only rows travel back from a worker."""

    methods: Mapping[str, Method]
    seed: int
    #: Where each finished run is kept, without its draws.
    out: Path | None = None

    def models(self) -> Mapping[str, Any]:
        """Return each `Model`, or a `Problem` that holds one, by name."""
        raise NotImplementedError

    def rows(self, targets: Mapping[str, Target], models: Mapping[str, Any]) -> list[Row]:
        """Return the rows of the runs on these, which `run` makes."""
        raise NotImplementedError

    def __call__(self) -> list[Row]:
        try:
            with one_thread():
                models, targets = self.models(), {}
                for name, each in models.items():
                    model = each.model() if hasattr(each, "log_z") else each
                    targets[name] = target_of(model, "What it built")
                    refresh(targets[name], is_kept=False)
        except Exception as error:  # the other data sets must still finish
            return self.failed(f"The model could not be built. {failure_reason(error)}")
        return self.rows(targets, models)

    def functions(self) -> list[Any]:
        return functions_of(self.methods.values())

    def run(
        self,
        target: Target,
        method: Method,
        own: tuple[Any, ...],
        shared: tuple[Any, ...],
        budget: int | None = None,
    ) -> Evidence:
        """Return one result, from `out` if it is there. The names give its seed, and its draws'."""
        seed = method_seed(method, derived_seed(self.seed, *own), derived_seed(self.seed, *shared))
        slot = (
            Slot.of(self.out, model_fingerprint(target), method, seed, budget) if self.out else None
        )
        stored = slot and slot.read(target)
        return stored or Run(target, method, seed, slot, budget, keeps_draws=False)()


def rows_of_all(
    trials: Sequence[Trial], workers: Workers, progress: bool | None, unit: str
) -> list[Row]:
    """Return the rows of the trials, in their order."""
    return [row for rows in workers.collect(trials, len(trials), progress, unit) for row in rows]


def result_columns(result: Evidence, method: Method) -> Row:
    """Return what every study's row tells of one run."""
    return {
        "log_z": result.log_z,
        "error": np.nan if result.error is None else result.error,
        "status": result.status,
        "calls": result.cost.evaluations,
        "seconds": result.cost.seconds,
        "kind": result.kind or method.kind,
        "reasons": " ".join(result.reasons),
    }
