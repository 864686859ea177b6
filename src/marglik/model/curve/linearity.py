"""Finding the parameters that enter a curve linearly, and the design matrix that they multiply."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from marglik.common.arrays import Array, even_probits
from marglik.common.errors import MarglikError
from marglik.model.batched import Batched, same_values
from marglik.model.parameters import Parameters


@dataclass(frozen=True)
class Term:
    """One summand of a curve: the parameter columns that it reads and the points that it covers."""

    evaluate: Batched
    columns: Array
    rows: slice
    #: About the least error of those points.
    error: float


@dataclass(frozen=True)
class SplitTerm:
    """A term as offset + Σ aⱼ basisⱼ. The basis is found by setting one aⱼ at a time to a unit."""

    term: Term
    linear: list[int]
    units: Array
    has_offset: bool

    def parts(self, values: Array) -> tuple[Array | None, list[Array]]:
        if len(self.linear) == len(self.term.columns):
            values = values[:1]  # the same for every row
        if len(self.linear) > 1 or self.has_offset:
            values = values.copy()
            values[:, self.linear] = 0.0
        offset = self.term.evaluate(values) if self.has_offset else None
        bases = []
        for column, unit in zip(self.linear, self.units, strict=True):
            one = values.copy()
            one[:, column] = unit
            basis = self.term.evaluate(one)
            basis = basis if offset is None else basis - offset
            bases.append(basis if unit == 1 else basis / unit)
        return offset, bases

    def gives(self, values: Array, expected: Array) -> bool:
        """Whether the split gives back the term, and no basis vanishes throughout."""
        try:
            offset, bases = self.parts(values)
        except MarglikError:  # the function refuses a 0 or a unit outside the prior
            return False
        total = sum(values[:, [at]] * basis for at, basis in zip(self.linear, bases, strict=True))
        found = np.asarray(total if offset is None else total + offset)
        # Rows where the term overflows or underflows say nothing.
        size = np.abs(expected).max(axis=1)
        telling = (size < 1e100) & ~((size > 0) & (size < 1e-250))
        return (
            bool(telling.any())
            and all(basis.any() for basis in bases)
            and same_values(found[telling], expected[telling], error=self.term.error)
        )


class Linearity:
    """Curves as linear functions of the parameters in `columns`, given the others."""

    def __init__(self, splits: list[SplitTerm], y: Array) -> None:
        self.splits, self._y = splits, y
        self.columns = np.array(sorted({at for split in splits for at in split.linear}))
        self._place = {column: place for place, column in enumerate(self.columns)}
        # Basis vectors that are not simply one term's, over all the points.
        self._pieced = [
            place
            for column, place in self._place.items()
            if [s.term.rows for s in splits if column in s.linear] != [slice(0, len(y))]
        ]

    def on(self, terms: list[Term], y: Array) -> "Linearity":
        """For the same terms at other points."""
        return Linearity([replace(s, term=t) for s, t in zip(self.splits, terms, strict=True)], y)

    def design(self, values: Array, weights: Any = 1.0) -> Array:
        """For each row, the basis vectors and then y less the offset: (rows, linear + 1, points).

        All are multiplied by `weights`, which saves a pass over the largest array of the samplers.
        """
        design = np.empty((len(values), len(self.columns) + 1, len(self._y)))
        design[:, -1] = self._y * weights
        design[:, self._pieced] = 0.0
        for split in self.splits:
            offset, bases = split.parts(values)
            rows = split.term.rows
            weight = weights if isinstance(weights, float) else weights[rows]
            if offset is not None:
                design[:, -1, rows] -= offset * weight
            for column, basis in zip(split.linear, bases, strict=True):
                if (place := self._place[column]) in self._pieced:
                    design[:, place, rows] += basis * weight
                else:
                    np.multiply(basis, weight, out=design[:, place])
        return design

    def predict(self, values: Array) -> Array:
        return self._y - residuals(self.design(values), values[:, self.columns])


def residuals(design: Array, coefficients: Array) -> Array:
    return design[:, -1] - (coefficients[:, None, :] @ design[:, :-1])[:, 0]


def find_linear(
    terms: Sequence[Term],
    parameters: Parameters,
    y: Array,
    candidates: Sequence[int],
    known: Linearity | None = None,
) -> Linearity | None:
    """The candidates in which the terms are linear, jointly with those `known`, by trial."""
    # The later probes reach far into the tails, where a clip or a kink would show.
    probits = even_probits(8, len(parameters)) * np.array([1, 1, 1, 1, 1, 2, 6, -6])[:, None]
    probes = parameters.from_probits(probits)
    units = np.abs(probes[:5]).max(axis=0)
    whole = [SplitTerm(term, [], np.ones(0), has_offset=True) for term in terms]
    splits = known.splits if known else whole
    readers = defaultdict(list)
    for index, term in enumerate(terms):
        for column in term.columns.tolist():
            readers[column].append(index)
    with np.errstate(all="ignore"):
        expected = cache(lambda index: terms[index].evaluate(probes))
        for column in candidates:
            trial = [*splits]
            for index in readers[column]:
                if not (
                    found := _with_column(splits[index], column, units, probes, expected(index))
                ):
                    break
                trial[index] = found
            else:
                splits = trial
    return Linearity(splits, y) if any(split.linear for split in splits) else None


def _with_column(
    split: SplitTerm, column: int, units: Array, probes: Array, expected: Array
) -> SplitTerm | None:
    linear = [*split.linear, column]
    # Without an offset to subtract, a unit of 1 loses no precision and saves a division.
    trials = [SplitTerm(split.term, linear, np.ones(len(linear)), has_offset=False)]
    if split.has_offset:
        trials.append(SplitTerm(split.term, linear, units[linear], has_offset=True))
    return next((trial for trial in trials if trial.gives(probes, expected)), None)
