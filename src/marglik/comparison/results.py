"""The results of methods on models, and what follows from them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from marglik.comparison import bayes_factor, reference, verdicts
from marglik.comparison.bayes_factor import LogBayesFactor
from marglik.comparison.criteria import criteria
from marglik.comparison.fit_checks import fit_warnings
from marglik.comparison.reference import Reference
from marglik.comparison.summary import Summary
from marglik.methods.evidence import Evidence
from marglik.methods.fitting.fit import Fit
from marglik.model.errors import MarglikError, suggestion
from marglik.model.target import Target


class UnknownName(MarglikError, KeyError):
    """A model or method that the comparison does not hold."""

    __str__ = MarglikError.__str__


class _ByName(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise UnknownName(f"The comparison has no result for {name!r}. {suggestion(name, self)}")


@dataclass(frozen=True)
class Record:
    """All that a comparison holds. Everything else is worked out from it."""

    #: Each result as its method gave it, before it was set against the others.
    rows: Mapping[str, Mapping[str, Evidence]]
    summaries: Mapping[str, Summary]
    prior_odds: Mapping[str, float]
    tolerance: float
    seed: int
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    #: The models themselves, which a saved result does not keep.
    targets: Mapping[str, Target] = field(default_factory=dict)


class Results(Mapping[str, Mapping[str, Evidence]]):
    """The numbers of a `Comparison`, apart from how they are shown."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._references = reference.references(record.rows)
        self._rows = _ByName(
            {
                name: _ByName(reference.with_conflicts_marked(row))
                for name, row in record.rows.items()
            }
        )

    def __getitem__(self, model: str) -> Mapping[str, Evidence]:
        return MappingProxyType(self._rows[model])

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def seed(self) -> int:
        """The seed that repeats this comparison."""
        return self._record.seed

    @property
    def methods(self) -> list[str]:
        """The names of the methods that were run."""
        return list(dict.fromkeys(method for row in self.values() for method in row))

    @property
    def fits(self) -> dict[str, Fit]:
        """The best fit of each model."""
        return {name: each.fit for name, each in self._record.summaries.items() if each.fit}

    @property
    def probabilities(self) -> dict[str, float]:
        """Each model's posterior probability; NaN for one whose evidence could not be had."""
        return self._probabilities({name: each.value for name, each in self._references.items()})

    def _probabilities(self, log_z: Mapping[str, float]) -> dict[str, float]:
        logs = np.array([log_z.get(name, np.nan) for name in self])
        logs += np.log([self._record.prior_odds[name] for name in self])
        if np.isfinite(logs).any():
            logs = np.exp(logs - np.nanmax(logs))
            logs /= np.nansum(logs)
        return dict(zip(self, logs.tolist(), strict=True))

    @cached_property
    def _ranking(self) -> list[str]:
        odds, found = self._record.prior_odds, self._references
        return sorted(found, key=lambda name: -found[name].value - np.log(odds[name]))

    @property
    def best(self) -> str | None:
        """The most probable model; None if every one failed. See `ties` before relying on it."""
        return self._ranking[0] if self._ranking else None

    @property
    def ties(self) -> list[str]:
        """The other models that the data cannot tell from the best."""
        return [name for name in self._ranking[1:] if self._log_odds(self._ranking[0], name).is_tie]

    def _log_odds(self, first: str, second: str) -> LogBayesFactor:
        factor, odds = self.log_bayes_factor(first, second), self._record.prior_odds
        shift = float(np.log(odds[first] / odds[second]))
        return LogBayesFactor(factor.value + shift, factor.error, factor.suspect)

    def log_bayes_factor(self, a: str, b: str, method: str | None = None) -> LogBayesFactor:
        """ln B of model `a` over `b`: by one method, or from the most trusted values."""
        pair = self._value(a, method), self._value(b, method)
        return LogBayesFactor(0.0, 0.0) if a == b else bayes_factor.between(*pair)

    def _value(self, model: str, method: str | None) -> Reference:
        row = self[model]
        if method is not None:
            return reference.of_method(row[method])
        return self._references.get(model, Reference(np.nan, None, (), "every method failed"))

    def verdict(self, model: str, method: str) -> str:
        """``"agrees"``, ``"disagrees"`` or ``"undecided"``: a method against the sampled value."""
        return self._check(model, method).verdict

    def _check(self, model: str, method: str) -> verdicts.Check:
        self[model][method]  # a wrong name is an error, not "undecided"
        return verdicts.check(self._record.rows, model, method, self._record.tolerance)

    def choice(self, method: str) -> str | None:
        """The model that this method alone would have chosen."""
        _ByName(dict.fromkeys(self.methods))[method]
        found = {name: row[method].log_z for name, row in self.items() if method in row}
        shares = {k: v for k, v in self._probabilities(found).items() if not np.isnan(v)}
        return max(shares, key=shares.__getitem__, default=None)

    @property
    def criteria(self) -> dict[str, dict[str, float]]:
        """For each model χ², k, AIC, AICc and BIC, and the weights of the last three."""
        return criteria(self._record.summaries)

    @property
    def loo(self) -> dict[str, Mapping[str, float]]:
        """For each model its PSIS-LOO, if `compare` was asked for it."""
        return {name: each.loo for name, each in self._record.summaries.items() if each.loo}

    @property
    def warnings(self) -> list[str]:
        """Reasons why the Bayes factors may mislead even where they are computed correctly."""
        found = fit_warnings(self.best, self.fits.get(self.best)) if self.best is not None else []
        return [*found, *self._record.cautions]
