"""Calling a user's function on many parameter values: by broadcasting if it can, else in a loop."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from itertools import pairwise
from time import perf_counter
from typing import Any

import numpy as np

from marglik.common import spreading, tally
from marglik.common.arrays import EPSILON, Array, even_probits, read_only
from marglik.common.errors import MarglikError, describe_values
from marglik.model.parameters import Parameters

# Speed: how many probes to try in turn. What they miss is caught at the fit and the posterior.
_MORE_PROBES = (30, 300)


class Batched:
    """A function of named values, applied to each row of a batch.

    `points` is the length of its result for one row, or None for a single number.
    """

    #: The time of one call for a single row, when it was declared.
    seconds = 0.0

    def __init__(
        self,
        function: Callable[[Mapping[str, Any]], Any],
        title: str,
        parameters: Parameters,
        names: Sequence[str],
        points: int | None,
        probes: Array,
        place: int | None = None,
    ) -> None:
        #: Its place among a curve's terms, under which its calls are counted.
        self.place = place
        self.function, self.title, self._parameters = function, title, parameters
        self._columns = {name: parameters.columns[name] for name in names}
        self._shape = () if points is None else (points,)
        self.broadcasts = self._agrees_with_loop(probes)

    def __call__(self, rows: Array) -> Array:
        if self.broadcasts:
            try:
                return self._broadcast(rows)
            except Exception:  # the loop names the values at fault
                pass
        return self.loop(rows)

    def loop(self, rows: Array) -> Array:
        tally.count(len(rows), self.place)
        return spreading.apply(self._one_by_one, rows, self.seconds)

    def _one_by_one(self, rows: Array) -> Array:
        result = np.empty((len(rows), *self._shape))
        for index, row in enumerate(read_only(rows)):
            values = {name: row[column] for name, column in self._columns.items()}
            try:
                answer = self.function(values)
            except OverflowError:
                answer = np.float64(1e308) * 10 * 0  # as in NumPy: an overflow, and then NaN
            except Exception as error:
                if self._parameters.remote(row[None])[0]:
                    result[index] = np.nan
                    continue
                raise MarglikError(
                    f"{self.title} raised {type(error).__name__} at "
                    f"{describe_values(values) or 'its fixed values'}: {error}"
                ) from error
            result[index] = answer if isinstance(answer, float) else self._checked(answer, values)
        return result

    def _checked(self, answer: Any, values: Mapping[str, Any]) -> Array:
        array = np.asarray(answer)
        if array.dtype.kind not in "fiub":
            found = "None" if answer is None else f"values of type {array.dtype}"
        elif array.shape == self._shape:
            return array
        elif array.size == 1:
            return array.reshape(())
        else:
            found = f"shape {array.shape}"
        wanted = f"{self._shape[0]} real numbers" if self._shape else "one real number"
        raise MarglikError(
            f"{self.title} must return {wanted}, but returned {found} at {describe_values(values)}."
        )

    def _broadcast(self, rows: Array) -> Array:
        tally.count(len(rows), self.place)
        columns = read_only(rows.T[:, :, None] if self._shape else rows.T)
        answer = self.function({name: columns[column] for name, column in self._columns.items()})
        shape = (len(rows), *self._shape)
        if getattr(answer, "shape", None) == shape or np.shape(answer) == shape:
            return np.asarray(answer, dtype=float)
        if self._columns and np.ndim(answer) != len(shape):
            raise ValueError("the function reduced over the batch")
        result = np.empty(shape)
        result[...] = np.asarray(answer, dtype=float)
        return result

    def _agrees_with_loop(self, probes: Array) -> bool:
        with np.errstate(all="ignore"):
            expected = self._timed(probes)
            if self._columns and not _telling(expected):
                probes = self._telling_probes()
                expected = self.loop(probes)
            try:
                return same_values(self._broadcast(probes), expected)
            except Exception:
                return False

    def _timed(self, rows: Array) -> Array:
        """By the median, since a first call may import or compile."""
        found, marks = [], [perf_counter()]
        for row in rows:
            found.append(self.loop(row[None]))
            marks.append(perf_counter())
        self.seconds = sorted(end - start for start, end in pairwise(marks))[len(rows) // 2]
        return np.concatenate(found)

    def _telling_probes(self) -> Array:
        """Probes that include some with different finite results, if the prior has any."""
        for count in _MORE_PROBES:
            probes = probe_values(self._parameters, count)
            found = self.loop(probes)
            if _telling(found):
                break
        _, first = np.unique(found.reshape(count, -1).sum(axis=1), return_index=True)
        return probes[np.unique([0, 1, 2, *first[:3], *first[-3:]])]

    def like(self, function: Callable[[Mapping[str, Any]], Any], points: int) -> "Batched":
        """For the same function at other x."""
        other = copy(self)
        other.function, other._shape = function, (points,)
        return other

    def plain(self) -> "Batched":
        """The same function, called once for each row."""
        looped = copy(self)
        looped.broadcasts = False
        return looped


def _telling(results: Array) -> bool:
    """Results that are all -inf, or all alike, would agree with any mistake in broadcasting."""
    totals = results.reshape(len(results), -1).sum(axis=1)
    return len(np.unique(totals[np.isfinite(totals)])) > 1


def same_values(
    found: Array, expected: Array, tolerance: float = 1e-9, error: float = np.inf
) -> bool:
    """Whether two batches agree, each row to a fraction of its largest value.

    As far as rounding allows, they must also agree to a thousandth of the data's `error`. This only
    screens shortcuts at a declaration. At the posterior they are judged by `same_log_likelihood`.
    """
    finite = np.isfinite(expected)
    if not finite.all():
        if not np.array_equal(finite, np.isfinite(found)):
            return False
        found, expected = np.where(finite, found, 0.0), np.where(finite, expected, 0.0)
    found, expected = found.reshape(len(found), -1), expected.reshape(len(expected), -1)
    size = np.abs(expected).max(axis=1, keepdims=True)
    allowed = np.minimum(tolerance * size, 1e-3 * (error + 1e6 * EPSILON * size))
    return bool((np.abs(found - expected) <= allowed).all())


def probe_values(parameters: Parameters, count: int) -> Array:
    """Fixed points spread over the prior, at which a declaration is tried out."""
    return parameters.from_probits(even_probits(count, len(parameters)))
