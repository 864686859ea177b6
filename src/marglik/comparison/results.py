"""The results of methods on models, and what follows from them."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError, suggestion
from marglik.comparison import bayes_factor, factors
from marglik.comparison.analysis import Analysis, ByName, Record
from marglik.comparison.bayes_factor import LogBayesFactor
from marglik.comparison.criteria import criteria
from marglik.comparison.fit_checks import fit_warnings
from marglik.comparison.joint_checks import joint_warnings
from marglik.fitting.fit import Fit
from marglik.methods.evidence import Evidence


class Results(Mapping[str, Mapping[str, Evidence]]):
    """The numbers of a `Comparison`, apart from how they are shown."""

    def __init__(self, record: Record) -> None:
        self._analysis = Analysis(record)

    def __getitem__(self, model: str) -> Mapping[str, Evidence]:
        return MappingProxyType(self._analysis.rows[model])

    def __iter__(self) -> Iterator[str]:
        return iter(self._analysis.rows)

    def __len__(self) -> int:
        return len(self._analysis.rows)

    @property
    def seed(self) -> int:
        """The seed that repeats this comparison."""
        return self._analysis.record.seed

    @property
    def methods(self) -> list[str]:
        """The names of the methods that were run."""
        return list(dict.fromkeys(method for row in self.values() for method in row))

    @property
    def fits(self) -> dict[str, Fit]:
        """The best fit of each model."""
        return {
            name: each.fit for name, each in self._analysis.record.summaries.items() if each.fit
        }

    @property
    def probabilities(self) -> dict[str, float]:
        """Each model's posterior probability; NaN for one whose evidence could not be had."""
        found = self._analysis.references
        return self._probabilities({name: each.value for name, each in found.items()})

    def _probabilities(self, log_z: Mapping[str, float]) -> dict[str, float]:
        logs = np.array([log_z.get(name, np.nan) for name in self], dtype=float)
        logs += np.log([self._analysis.record.prior_odds[name] for name in self])
        if np.isfinite(logs).any():
            logs = np.exp(logs - np.nanmax(logs))
            logs /= np.nansum(logs)
        return dict(zip(self, logs.tolist(), strict=True))

    @property
    def factors(self) -> dict[str, dict[str, Any]]:
        """Each model's labels from `Model.labelled`, by its name."""
        return {name: dict(self._analysis.record.factors.get(name, {})) for name in self}

    def by(self, factor: str) -> dict[Any, float]:
        """The probability of each level of a factor: the sum of its models' `probabilities`.

        Models without that label are under None. A level whose models all failed has NaN.
        """
        if factor not in (known := factors.factor_names(self.factors)):
            advice = suggestion(str(factor), known) if known else "Use Model.labelled."
            raise MarglikError(f"No model has the label {factor!r}. {advice}")
        return factors.probabilities(factors.groups_of(self._analysis, factor))

    @property
    def best(self) -> str | None:
        """The most probable model; None if every one failed. See `ties` before relying on it."""
        return self._analysis.ranking[0] if self._analysis.ranking else None

    @property
    def ties(self) -> list[str]:
        """The other models that the data cannot tell from the best."""
        ranking = self._analysis.ranking
        return [name for name in ranking[1:] if self._log_odds(ranking[0], name).is_tie]

    @property
    def undecided(self) -> list[str]:
        """The other models whose errors are too large to rank them against the best."""
        ranking = self._analysis.ranking
        rivals = (name for name in ranking[1:] if name not in self._analysis.negligible)
        return [name for name in rivals if self._log_odds(ranking[0], name).is_undecided]

    def _log_odds(self, first: str, second: str) -> LogBayesFactor:
        factor, odds = self.log_bayes_factor(first, second), self._analysis.record.prior_odds
        shift = float(np.log(odds[first] / odds[second]))
        return LogBayesFactor(factor.value + shift, factor.error, factor.suspect)

    def log_bayes_factor(self, a: str, b: str, method: str | None = None) -> LogBayesFactor:
        """ln B of model `a` over `b`: by one method, or from the most trusted values."""
        pair = self._analysis.value(a, method), self._analysis.value(b, method)
        return LogBayesFactor(0.0, 0.0) if a == b else bayes_factor.between(*pair)

    def verdict(self, model: str, method: str) -> str:
        """``"agrees"``, ``"disagrees"`` or ``"undecided"``: a method against the sampled value."""
        return self._analysis.check(model, method).verdict

    def choice(self, method: str) -> str | None:
        """The model that this method alone would have chosen."""
        ByName(dict.fromkeys(self.methods))[method]
        found = {name: row[method].log_z for name, row in self.items() if method in row}
        shares = {k: v for k, v in self._probabilities(found).items() if not np.isnan(v)}
        return max(shares, key=shares.__getitem__, default=None)

    @property
    def criteria(self) -> dict[str, dict[str, float]]:
        """For each model χ², k, AIC, AICc and BIC, and the weights of the last three."""
        return criteria(self._analysis.record.summaries)

    @property
    def loo(self) -> dict[str, Mapping[str, float]]:
        """For each model its PSIS-LOO, if `compare` was asked for it."""
        return {
            name: each.loo for name, each in self._analysis.record.summaries.items() if each.loo
        }

    @property
    def warnings(self) -> list[str]:
        """Reasons why the Bayes factors may mislead even where they are computed correctly."""
        record, best = self._analysis.record, self.best
        if best is None:
            return list(record.warnings)
        if best in record.summaries and record.summaries[best].joint:
            return [*joint_warnings(best, record.summaries), *record.warnings]
        return [*fit_warnings(best, self.fits.get(best)), *record.warnings]


def analysis_of(results: Results) -> Analysis:
    return results._analysis
