"""The likelihood of one or more data sets, each scattered about its curve."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from marglik.model.arrays import LOG_2PI, Array, in_batches
from marglik.model.batched import Batched, probe_values, same_values
from marglik.model.data import Data, log_normalisation, whiten
from marglik.model.derived_priors import as_prior
from marglik.model.errors import describe_values
from marglik.model.expression import Expression, summands
from marglik.model.linearity import Linearity, Term, find_linear
from marglik.model.naming import Names
from marglik.model.noise import Gaussian, Noise
from marglik.model.parameters import Parameters
from marglik.model.prior import Prior
from marglik.model.target import Target


@dataclass(frozen=True)
class Series:
    """One data set with its curve. `slots` gives each noise setting's parameter name or value."""

    expression: Expression
    data: Data
    noise: Noise
    slots: Mapping[str, Any]

    def substitute(self, changes: Mapping[str, Any]) -> "Series":
        slots = {key: changes.get(slot, slot) for key, slot in self.slots.items()}
        return replace(self, expression=self.expression.substitute(changes), slots=slots)

    def noise_values(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {
            k: values[slot] if isinstance(slot, str) else slot for k, slot in self.slots.items()
        }


class CurveTarget(Target):
    """Curves given data. The points of all the series are laid end to end."""

    def __init__(self, series: tuple[Series, ...], names: Names) -> None:
        self.series, self.names = series, names
        self.parameters = Parameters(names.priors)
        self.groups = tuple(
            np.array([self.parameters.indices(line) for line in lines])
            for lines in names.lines
            if len(lines) > 1 and lines[0]
        )
        self.y = self.observed = np.concatenate([each.data.y for each in series])
        ends = np.cumsum([0] + [len(each.data) for each in series])
        self.rows = [slice(*ends[index : index + 2]) for index in range(len(series))]
        self.gaussian = all(isinstance(each.noise, Gaussian) for each in series)
        self._constant = sum(log_normalisation(s.data) for s in series) - ends[-1] * LOG_2PI / 2
        probes = probe_values(self.parameters, 3)
        self.terms = [
            self._term(expression, each.data.x, rows, probes)
            for each, rows in zip(series, self.rows, strict=True)
            for expression in summands(each.expression)
        ]
        slow = {term.evaluate.title for term in self.terms if not term.evaluate.broadcasts}
        self.notes = tuple(
            f"{title} does not broadcast, so it is called once for each point."
            for title in sorted(slow)
        )
        self.data_notes = tuple(note for each in series for note in each.data.notes)
        self.data_cautions = tuple(note for each in series for note in each.data.warnings)
        self._try_out()

    def _term(self, expression: Expression, x: Array, rows: slice, probes: Array) -> Term:
        function, names = partial(expression, x), expression.names
        batched = Batched(function, expression.title, self.parameters, names, len(x), probes)
        return Term(batched, self.parameters.indices(names), rows)

    def predict(self, values: Array) -> Array:
        """The curves at the data's x, for each row."""
        total = np.zeros((len(values), len(self.y)))
        for term in self.terms:
            total[:, term.rows] += term.evaluate(values)
        return total

    def predict_at(self, x: Array, values: Array, series: int = 0) -> Array:
        """One series' curve at other x, for each row."""
        with np.errstate(all="ignore"):
            term = self._term(self.series[series].expression, x, slice(None), values[:3])
            return term.evaluate(values)

    def whiten(self, values: Array) -> Array:
        """Divide out the data's errors, but not a noise scale, along the last axis."""
        if len(self.series) == 1:
            return whiten(self.series[0].data, values)
        pairs = zip(self.series, self.rows, strict=True)
        return np.concatenate([whiten(s.data, values[..., rows]) for s, rows in pairs], axis=-1)

    @cached_property
    def scaled_series(self) -> list[tuple[slice, Any]]:
        """The rows and the slot of each series whose Gaussian errors are multiplied by a scale."""
        pairs = zip(self.series, self.rows, strict=True)
        return [(rows, s.slots["scale"]) for s, rows in pairs if s.slots.get("scale", 1.0) != 1.0]

    def rescale(self, whitened: Array, values: Array) -> Array:
        """Divide by the noise scales in place, and return the constant of a Gaussian ln L."""
        constant = np.full(len(values), self._constant)
        for rows, slot in self.scaled_series:
            scale = values[:, self.parameters.columns[slot]] if isinstance(slot, str) else slot
            whitened[..., rows] /= np.reshape(scale, (-1,) + (1,) * (whitened.ndim - 1))
            constant -= (rows.stop - rows.start) * np.log(scale)
        return constant

    def raw_log_likelihood(self, values: Array) -> Array:
        return in_batches(self._log_likelihood, values, 4 * len(self.y))

    def _log_likelihood(self, values: Array) -> Array:
        mean = self.predict(values)
        if self.gaussian:
            residuals = self.whiten(self.y - mean)
            total = self.rescale(residuals, values) - 0.5 * np.vecdot(residuals, residuals)
        else:
            total = self.per_point("terms", mean, values).sum(axis=1)
        # An infinite curve or a noise scale of zero misses the data; only a NaN curve is an error.
        lost = np.isnan(total)
        if lost.any():
            total[lost & ~np.isnan(mean).any(axis=1)] = -np.inf
        return total

    def per_point(self, quantity: str, mean: Array, values: Array) -> Array:
        """The noise models' `terms` or `residuals`."""
        named = self.parameters.name_values(values.T[:, :, None])
        parts = [
            getattr(each.noise, quantity)(each.data, mean[:, rows], each.noise_values(named))
            for each, rows in zip(self.series, self.rows, strict=True)
        ]
        return np.concatenate(parts, axis=1)

    def pointwise(self, values: Array) -> Array | None:
        if any(each.data.cov is not None for each in self.series):
            return None
        return self.per_point("terms", self.predict(values), values)

    @cached_property
    def curve_columns(self) -> Array:
        """The parameters of the curves, as against those of the noise."""
        return np.unique(np.concatenate([term.columns for term in self.terms]))

    @property
    def has_known_errors(self) -> bool:
        """Whether the noise is Gaussian with just the errors that the data carry."""
        with_errors = all(each.data.sigma is not None for each in self.series)
        return self.gaussian and with_errors and not self.scaled_series

    @cached_property
    def linearity(self) -> Linearity | None:
        if not self.gaussian:
            return None
        priors = self.parameters.scalars
        candidates = [int(at) for at in self.curve_columns if priors[at].gaussian is not None]
        return find_linear(self.terms, self.parameters, self.y, candidates)

    @property
    def blocks(self) -> list[Array]:
        lines = [line for group in self.groups for line in group]
        return lines or [term.columns for term in self.terms if len(term.columns)]

    def shortcuts_hold(self, values: Array) -> bool:
        with np.errstate(all="ignore"):
            plain = np.zeros((len(values), len(self.y)))
            for term in self.terms:
                plain[:, term.rows] += term.evaluate.loop(values)
            quick = self.linearity.predict(values) if self.linearity else self.predict(values)
            return same_values(quick, plain, 1e-6)

    def select(self, name: str) -> list[str]:
        return self.names.select(name)

    def replace(self, changes: Mapping[str, Any]) -> Target:
        changes = {name: as_prior(name, value) for name, value in changes.items()}
        fixed = {name: value for name, value in changes.items() if not isinstance(value, Prior)}
        series = tuple(each.substitute(fixed) for each in self.series)
        return CurveTarget(series, self.names.changed(changes))

    def sources(self) -> Any:
        return self.series, self.names.lines

    def add_to_pymc(self, values: Mapping[str, Any]) -> None:
        import pymc as pm

        from marglik.model.pymc.tracing import tensor

        for index, each in enumerate(self.series):
            mean = tensor(each.expression(each.data.x, values)) + np.zeros(len(each.data))
            settings = {key: tensor(value) for key, value in each.noise_values(values).items()}
            name = "observed" if len(self.series) == 1 else f"observed_{index + 1}"
            each.noise.observe(pm, name, each.data, mean, settings)

    def _explain_nan(self, row: Array) -> str:
        with np.errstate(all="ignore"):
            point = int(np.argmax(np.isnan(self.predict(row[None])[0])))
        each, rows = next(p for p in zip(self.series, self.rows, strict=True) if point < p[1].stop)
        point -= rows.start
        return (
            f"The curve {each.expression.title} is NaN in row {point} (x={each.data.x[point]}) "
            f"at {describe_values(self.parameters.name_values(row))}"
        )
