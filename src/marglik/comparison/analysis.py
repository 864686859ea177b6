"""What a comparison holds, and the values and checks that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError, suggestion
from marglik.common.phrases import named
from marglik.comparison import reference, relevance, verdicts
from marglik.comparison.reference import Reference
from marglik.comparison.summary import Summary
from marglik.fitting.witness import Witness, require_unchanged
from marglik.methods.evidence import Evidence
from marglik.model.declarations.labels import Level
from marglik.model.targets.target import Target


class UnknownName(MarglikError, KeyError):
    """A model or method that the comparison does not hold."""

    __str__ = MarglikError.__str__


class ByName(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise UnknownName(f"The comparison has no result for {name!r}. {suggestion(name, self)}")


@dataclass(frozen=True)
class Unread:
    """A saved posterior whose file was missing or damaged when the comparison was loaded."""

    #: What the JSON said of it. It is saved again, so that the file serves if it is restored.
    entry: Mapping[str, Any]
    #: The note or warning on it, which is not saved: the next load looks afresh.
    remark: str
    is_damaged: bool


@dataclass(frozen=True)
class Record:
    """All that a comparison holds. Everything else is worked out from it."""

    #: Each result as its method gave it, before it was set against the others.
    rows: Mapping[str, Mapping[str, Evidence]]
    summaries: Mapping[str, Summary]
    prior_odds: Mapping[str, float]
    #: The user's own, or None for the default.
    tolerance: float | None
    seed: int
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    #: The models themselves, which a saved result does not keep.
    targets: Mapping[str, Target] = field(default_factory=dict)
    #: For those models, ln L at the fit and at some draws when they were compared.
    witnesses: Mapping[str, Witness] = field(default_factory=dict)
    #: By model and method.
    unread: Mapping[tuple[str, str], Unread] = field(default_factory=dict)
    #: By model and method, the causes of the misses in ln Z that were saved with it.
    causes: Mapping[str, Mapping[str, Mapping[str, float]]] = field(default_factory=dict)
    #: Each model's labels, of which it may have none.
    factors: Mapping[str, Mapping[str, Level]] = field(default_factory=dict)

    def require_unchanged(self, model: str) -> None:
        """Call this before a model's function is used together with its results."""
        if witness := self.witnesses.get(model):
            require_unchanged(self.targets[model].raw_log_likelihood, witness, named(model))


class Analysis:
    """The inside of `Results`, for reports and storage."""

    def __init__(self, record: Record) -> None:
        self.record = record
        #: The tolerance as a number, before any allowance for a very strong Bayes factor.
        self.tolerance = record.tolerance or verdicts.DEFAULT_TOLERANCE
        ceilings = {n: s.ceiling for n, s in record.summaries.items() if s.ceiling is not None}
        #: The models that are too far behind to matter, whatever their values.
        self.negligible = relevance.negligible(record.rows, record.prior_odds, ceilings)
        #: The most trusted value of each model that has one.
        self.references = found = reference.references(record.rows, self.negligible)
        #: The results, with those that conflict marked as suspect.
        self.rows = ByName(
            {
                name: ByName(reference.with_conflicts_marked(row))
                for name, row in record.rows.items()
            }
        )
        #: Those of the record, and any that have been worked out since.
        self.causes = {name: dict(each) for name, each in record.causes.items()}
        odds = record.prior_odds
        #: The models that have a value, the most probable first.
        self.ranking = sorted(found, key=lambda name: -found[name].value - np.log(odds[name]))

    def value(self, model: str, method: str | None = None) -> Reference:
        """A model's ln Z by one method, or else its most trusted."""
        row = self.rows[model]
        if method is not None:
            return reference.of_method(row[method])
        return self.references.get(model, Reference(np.nan, None, (), "every method failed"))

    def check(self, model: str, method: str) -> verdicts.Check:
        self.rows[model][method]  # a wrong name is an error, not "undecided"
        record, best = self.record, next(iter(self.ranking), None)
        return verdicts.check(record.rows, model, method, record.tolerance, best, record.prior_odds)
