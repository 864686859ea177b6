"""Running methods over a grid of settings, against a truth or a sampled reference."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError
from marglik.comparison.accuracy import SUMMARY
from marglik.methods.evidence import Evidence
from marglik.methods.method import Method
from marglik.model.declarations.problem import Problem
from marglik.model.targets.target import Target
from marglik.running.comparing import derived_seed
from marglik.running.inputs import check_same_data
from marglik.running.single import as_budget
from marglik.running.trials import Row, Trial, result_columns

#: The key of a grid that caps the methods' calls, and is not given to `build`.
BUDGET = "budget"
#: The name of a model that comes alone, and what stands for a known ln Z among references.
ALONE, TRUTH = "model", "truth"
#: The columns of a row after its settings, in order.
COLUMNS = (
    *("model", "method", "repeat", "log_z", "reference", "miss", "error", "status", "calls"),
    *("wrong", "reference_error", "reference_method", "reference_status", "against", "log_b_miss"),
    *("same_choice", "seconds", "kind", "seed", "data_seed", "reasons"),
)
# Each is a run of its own, so more are taken for a mistake.
_MOST_DATA_SETS = 1_000_000


def checked_grid(build: Any, grid: Any, repeats: int) -> dict[str, list[Any]]:
    """Return each setting's distinct values, or raise an error that says what is wrong."""
    if not callable(build):
        raise MarglikError("sweep takes a function of (rng, **settings) that builds the models.")
    if not isinstance(grid, Mapping):
        raise MarglikError('grid must be a dict of lists, such as {"noise": [0.01, 0.1]}.')
    found = {name: _values(name, values) for name, values in grid.items()}
    if np.prod([float(len(each)) for each in found.values()]) * repeats > _MOST_DATA_SETS:
        raise MarglikError(f"A sweep has at most {_MOST_DATA_SETS:,} data sets.")
    try:
        inspect.signature(build).bind(None, **dict.fromkeys(found.keys() - {BUDGET}))
    except TypeError as error:
        raise MarglikError(f"build(rng, **settings) does not suit the grid: {error}.") from None
    except ValueError:  # compiled code need not publish a signature
        pass
    return found


def _values(name: Any, given: Any) -> list[Any]:
    if not isinstance(name, str) or name in (*COLUMNS, *SUMMARY):
        taken = ", ".join(dict.fromkeys((*COLUMNS, *SUMMARY)))
        raise MarglikError(f"A setting cannot be named {name!r}: the tables have {taken}.")
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    values = [each.item() if isinstance(each, np.generic) else each for each in listed]
    values = [*map(as_budget, values)] if name == BUDGET else values
    for each in values:
        is_number = isinstance(each, int | float) and np.isfinite(float(each))
        if not (is_number or each is None or isinstance(each, str)):
            raise MarglikError(
                f"The values of {name} must be finite numbers, text or None, not {each!r:.40}. "
                "For anything else, give its name and look it up in build."
            )
    if not values:
        raise MarglikError(f"The setting {name} has no values.")
    return list(dict.fromkeys(values))


@dataclass(frozen=True, kw_only=True)
class GridPoint(Trial):
    """One repeat at one point of the grid. Its seed is that of its data."""

    build: Callable[..., Any]
    #: Every setting in the grid's order. The budget's value is a list, as all share the data.
    settings: Mapping[str, Any]
    repeat: int
    reference: Method

    def models(self) -> Mapping[str, Any]:
        settings = {name: value for name, value in self.settings.items() if name != BUDGET}
        built = self.build(np.random.default_rng(self.seed), **settings)
        if not isinstance(built, Mapping):
            return {ALONE: built}
        if not built:
            raise MarglikError("build returned no model.")
        return {str(name): each for name, each in built.items()}

    def functions(self) -> list[Any]:
        return [self.build, *super().functions()]

    def rows(self, targets: Mapping[str, Target], models: Mapping[str, Any]) -> list[Row]:
        try:
            check_same_data(targets)
        except MarglikError as error:
            return self.failed(str(error))
        rows = []
        for name, target in targets.items():
            reference = self._reference(name, target, models[name])
            for budget, (label, method) in product(self._budgets, self.methods.items()):
                result = self.run(target, method, (name, label, budget), (name,), budget)
                rows.append(self._row(name, label, budget, result) | reference)
        return rows

    def failed(self, reason: str) -> list[Row]:
        failure = Evidence(np.nan, reasons=(reason,))
        every = product(self._budgets, self.methods)
        return [self._row(None, label, budget, failure) for budget, label in every]

    @property
    def _budgets(self) -> list[int | None]:
        return list(self.settings.get(BUDGET, [None]))

    def _reference(self, name: str, target: Target, model: Any) -> Row:
        if isinstance(model, Problem):
            known = Evidence(float(model.log_z), float(model.error), method=TRUTH)
        else:
            known = self.run(target, self.reference, (name,), (name,))
        return {
            "reference": known.log_z,
            "reference_error": known.error or 0.0,
            "reference_method": known.method,
            "reference_status": known.status,
        }

    def _row(self, model: str | None, label: str, budget: int | None, result: Evidence) -> Row:
        settings = {k: budget if k == BUDGET else value for k, value in self.settings.items()}
        unknown = dict.fromkeys(("reference", "miss", "reference_error", "log_b_miss"), np.nan)
        own = {"model": model, "method": label, "repeat": self.repeat, "data_seed": self.seed}
        own |= {"seed": result.seed} | result_columns(result, self.methods[label])
        return settings | dict.fromkeys(COLUMNS) | unknown | own


def grid_points(
    grid: Mapping[str, list[Any]], repeats: int, seed: int, **shared: Any
) -> list[GridPoint]:
    """Return a task for each point and repeat. Its seed depends on nothing else in the grid."""
    axes = [[values] if name == BUDGET else values for name, values in grid.items()]
    found = []
    for values, repeat in product(product(*axes), range(repeats)):
        settings = dict(zip(grid, values, strict=True))
        names = sorted((name, _key(value)) for name, value in settings.items() if name != BUDGET)
        own = derived_seed(seed, names, repeat)
        found.append(GridPoint(settings=settings, repeat=repeat, seed=own, **shared))
    return found


def _key(value: Any) -> str:
    """The same for 3 and 3.0."""
    return repr(float(value) if isinstance(value, int) else value)
