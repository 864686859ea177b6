"""One or more data sets, each scattered about its curve."""

from collections import Counter
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, count, pairwise
from typing import Any

import numpy as np

from marglik.common import tally
from marglik.common.arrays import EPSILON, LOG_2PI, Array, in_batches, read_only
from marglik.common.errors import describe_values
from marglik.model.batched import Batched, probe_values
from marglik.model.curve.autoregression import log_determinant
from marglik.model.curve.expression import Expression, summands
from marglik.model.curve.linearity import Linearity, Term, find_linear
from marglik.model.curve.naming import Names
from marglik.model.curve.noise import Gaussian, Noise, Proportional, decorrelate
from marglik.model.data import Data, is_independent, log_normalisation, whiten
from marglik.model.parameters import Parameters
from marglik.model.shortcuts import Shortcut, same_log_likelihood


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

    def least_error(self, parameters: Parameters) -> float:
        """About the smallest standard deviation that the noise may have at any point."""
        scale = self.slots.get("scale", 1.0)
        if isinstance(scale, str):
            scale = parameters.priors[scale].from_score(np.array([-2.0]))[0]
        if isinstance(self.noise, Proportional):
            return float(scale * self.data.y.min())
        return float(scale * (1.0 if self.data.sigma is None else self.data.sigma.min()))

    def noise_values(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {
            k: values[slot] if isinstance(slot, str) else slot for k, slot in self.slots.items()
        }


@dataclass(frozen=True)
class Membership:
    """What the curves of some data sets must know of the joint model that they are a part of."""

    #: The parameters that other parts read too, so that this one cannot solve for them.
    held: frozenset[str] = frozenset()
    #: The places of its terms among the whole's, under which their calls are counted.
    terms: tuple[int, ...] = ()


class Curves:
    """Curves given data, for batches of values. The points of all series are laid end to end."""

    def __init__(
        self, series: tuple[Series, ...], names: Names, membership: Membership | None = None
    ) -> None:
        self.series, self.names, self.membership = series, names, membership or Membership()
        self.parameters = Parameters(names.priors)
        self.y = np.concatenate([each.data.y for each in series])
        self.rows = _end_to_end([len(each.data) for each in series])
        #: For each series, the matrix that whitens it, if its entries only stand for its points.
        self.whiteners: list[Array] = []
        self.gaussian = all(isinstance(each.noise, Gaussian) for each in series)
        #: The slots of the partial autocorrelations of each series.
        self.correlations = [each.noise.correlations(each.slots) for each in series]
        self.is_correlated = any(self.correlations)
        self._constant = sum(log_normalisation(s.data) for s in series) - len(self.y) * LOG_2PI / 2
        #: What other modules have worked out from the terms.
        self.memo: dict[str, Any] = {}
        probes = probe_values(self.parameters, 3)
        self.terms: list[Term] = []
        #: For each series, the places of its terms.
        self.terms_of: list[range] = []
        places = iter(self.membership.terms) if self.membership.terms else count()
        for each, rows in zip(series, self.rows, strict=True):
            first, error = len(self.terms), each.least_error(self.parameters)
            for expression in summands(each.expression):
                batched = self._batched(expression, each.data.x, probes, next(places))
                columns = self.parameters.indices(expression.names)
                self.terms.append(Term(batched, columns, rows, error))
            self.terms_of.append(range(first, len(self.terms)))

    def _batched(
        self, expression: Expression, x: Array, probes: Array, place: int | None = None
    ) -> Batched:
        function, title, names = partial(expression, x), expression.title, expression.names
        return Batched(function, title, self.parameters, names, len(x), probes, place)

    def with_series(self, series: tuple[Series, ...]) -> "Curves":
        """The same curves and parameters, on other data or under other noise."""
        return Curves(series, self.names, self.membership)

    def at(self, points: list[Array]) -> "Curves":
        """At these x of each series. Its data and noise mean nothing until `stand_for`."""
        changed = copy(self)
        changed.rows = _end_to_end([len(each) for each in points])
        changed.y = np.zeros(changed.rows[-1].stop)
        places = [
            (partial(expression, read_only(x)), rows)
            for each, x, rows in zip(self.series, points, changed.rows, strict=True)
            for expression in summands(each.expression)
        ]
        changed.terms = [
            replace(term, evaluate=term.evaluate.like(function, rows.stop - rows.start), rows=rows)
            for term, (function, rows) in zip(self.terms, places, strict=True)
        ]
        changed.linearity = self.linearity and self.linearity.on(changed.terms, changed.y)
        changed.memo = {}
        vars(changed).pop("scaled_series", None)
        return changed

    def stand_for(self, y: Array, whiteners: list[Array]) -> None:
        """Take these values and matrices in the place of the data and their errors."""
        self.y, self.whiteners = y, whiteners
        self.linearity = self.linearity and self.linearity.on(self.terms, y)

    @property
    def is_diagonal(self) -> bool:
        """Whether whitening only multiplies each point by its own factor."""
        return not self.whiteners and all(is_independent(each.data) for each in self.series)

    def predict(self, values: Array) -> Array:
        """The curves at the data's x, for each row."""
        total = np.zeros((len(values), len(self.y)))
        for term in self.terms:
            total[:, term.rows] += term.evaluate(values)
        return total

    def predict_at(self, x: Array, values: Array, series: int = 0) -> Array:
        """One series' curve at other x, for each row."""
        with np.errstate(all="ignore"):
            return self._batched(self.series[series].expression, x, values[:3])(values)

    def whiten(self, values: Array) -> Array:
        """Divide out the data's errors, but not a noise scale, along the last axis."""
        if self.whiteners:
            flat, both = (
                values.reshape(-1, values.shape[-1]),
                zip(self.rows, self.whiteners, strict=True),
            )
            parts = [flat[:, rows] @ whitener for rows, whitener in both]
            return (parts[0] if len(parts) == 1 else np.hstack(parts)).reshape(values.shape)
        if len(self.series) == 1:
            return whiten(self.series[0].data, values)
        pairs = zip(self.series, self.rows, strict=True)
        return np.concatenate([whiten(s.data, values[..., rows]) for s, rows in pairs], axis=-1)

    @cached_property
    def scaled_series(self) -> list[tuple[slice, Any, int]]:
        """The rows, slot and number of points of each series whose errors have a scale."""
        scales = [each.slots.get("scale", 1.0) for each in self.series]
        every = zip(self.rows, scales, (len(each.data) for each in self.series), strict=True)
        return [(rows, slot, size) for rows, slot, size in every if slot != 1.0]

    def rescale(self, whitened: Array, values: Array) -> Array:
        """Make the noise standard normal in place, and return the constant of a Gaussian ln L."""
        constant = self.divide_by_scales(whitened, values)
        return constant + self.decorrelate(whitened, values) if self.is_correlated else constant

    def divide_by_scales(self, whitened: Array, values: Array) -> Array:
        """`rescale` as if the points were independent."""
        constant = np.full(len(values), self._constant)
        for rows, slot, size in self.scaled_series:
            scale = self._of_slot(slot, values)
            whitened[..., rows] /= np.reshape(scale, (-1,) + (1,) * (whitened.ndim - 1))
            constant -= size * np.log(scale)
        return constant

    def decorrelate(self, whitened: Array, values: Array) -> Any:
        """Undo autoregressive noise in place, and return what that adds to each row's ln L."""
        total, shape = 0.0, (-1,) + (1,) * (whitened.ndim - 1)
        for each, rows, slots in zip(self.series, self.rows, self.correlations, strict=True):
            if partials := [np.asarray(self._of_slot(slot, values)) for slot in slots]:
                decorrelate(each.data, whitened[..., rows], [p.reshape(shape) for p in partials])
                total = total - log_determinant(len(each.data), partials)
        return total

    def _of_slot(self, slot: Any, values: Array) -> Any:
        return values[:, self.parameters.columns[slot]] if isinstance(slot, str) else slot

    @cached_property
    def correlation_columns(self) -> list[int]:
        """The free parameters that are partial autocorrelations."""
        slots = {slot for each in self.correlations for slot in each if isinstance(slot, str)}
        return sorted(self.parameters.columns[slot] for slot in slots)

    def log_likelihood(self, values: Array) -> Array:
        """ln L for each row; NaN where the curve is."""
        return in_batches(self._log_likelihood, values, 4 * len(self.y))

    def _log_likelihood(self, values: Array) -> Array:
        return self._log_likelihood_of(self.predict(values), values)

    def _log_likelihood_of(self, mean: Array, values: Array) -> Array:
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
        """The noise models' `terms`, `residuals` or `weights`."""
        named = self.parameters.name_values(values.T[:, :, None])
        parts = [
            getattr(each.noise, quantity)(each.data, mean[:, rows], each.noise_values(named))
            for each, rows in zip(self.series, self.rows, strict=True)
        ]
        return np.concatenate(parts, axis=1)

    def pointwise(self, values: Array) -> Array | None:
        if self.is_correlated or any(each.data.cov is not None for each in self.series):
            return None
        return self.per_point("terms", self.predict(values), values)

    @cached_property
    def curve_columns(self) -> Array:
        """The parameters of the curves, as against those of the noise."""
        return np.unique(np.concatenate([term.columns for term in self.terms]))

    def columns_of(self, series: int) -> Array:
        """The parameters of one series' curve."""
        return np.unique(np.concatenate([self.terms[at].columns for at in self.terms_of[series]]))

    @property
    def has_known_errors(self) -> bool:
        """Whether the noise is Gaussian with just the errors that the data carry."""
        with_errors = all(each.data.sigma is not None for each in self.series)
        return self.gaussian and with_errors and not (self.scaled_series or self.is_correlated)

    @tally.charged_property
    def linearity(self) -> Linearity | None:
        if not self.gaussian:
            return None
        priors, held = self.parameters.scalars, self.parameters.indices(self.membership.held)
        free = np.setdiff1d(self.curve_columns, held).tolist()
        # Only one factor of a product can be linear, and a data set's own should be that one.
        uses = Counter(at for each in range(len(self.series)) for at in self.columns_of(each))
        candidates = sorted((at for at in free if priors[at].gaussian), key=uses.__getitem__)
        return find_linear(self.terms, self.parameters, self.y, candidates)

    def plain_curves(self, values: Array) -> Array:
        """`predict` by one call of each function for each row."""
        plain = np.zeros((len(values), len(self.y)))
        for term in self.terms:
            plain[:, term.rows] += term.evaluate.loop(values)
        return plain

    def failed_shortcut(self, values: Array) -> Shortcut | None:
        """A shortcut that changes ln L at these posterior rows, by more than rounding must."""
        plain = self.plain_curves(values)
        expected = self._log_likelihood_of(plain, values)

        def holds(mean: Array) -> bool:
            if np.allclose(mean, plain, 64 * EPSILON, 0.0, equal_nan=True):
                return True
            return same_log_likelihood(self._log_likelihood_of(mean, values), expected)

        if any(term.evaluate.broadcasts for term in self.terms) and not holds(self.predict(values)):
            return "batches"
        return "linearity" if self.linearity and not holds(self.linearity.predict(values)) else None

    def without(self, shortcut: Shortcut) -> "Curves":
        changed = copy(self)
        changed.memo = {}
        if shortcut == "batches":
            changed.terms = [replace(term, evaluate=term.evaluate.plain()) for term in self.terms]
            if self.linearity:
                del changed.linearity  # to be found again, on the new terms
        elif shortcut == "linearity":
            changed.linearity = None
        return changed

    def explain_nan(self, row: Array) -> str:
        with np.errstate(all="ignore"):
            point = int(np.argmax(np.isnan(self.predict(row[None])[0])))
        each, rows = next(p for p in zip(self.series, self.rows, strict=True) if point < p[1].stop)
        point -= rows.start
        return (
            f"The curve {each.expression.title} is NaN in row {point} (x={each.data.x[point]}) "
            f"at {describe_values(self.parameters.name_values(row))}"
        )


def _end_to_end(lengths: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
