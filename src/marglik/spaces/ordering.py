"""Keeping one of the N! orders of indistinguishable lines, which removes label switching.

Any rule will do that picks exactly one order of each point. A good one also keeps each mode in one
piece. Sorting by one parameter fails at that when lines are alike in it, so where there is a fit,
each line is matched to the fitted line that it is most like. Rows may be in any coordinates that
treat the lines alike, provided that the fit is in the same ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import lgamma

import numpy as np

from marglik.common.arrays import Array, in_batches
from marglik.model.curve.lines import PointAndErrors, is_nested, sort_keys

# Speed: the cost of a match grows only as the logarithm of the squared distance, past this. A line
# that wanders then keeps its own label, and does not push those that it passes out of theirs.
_NEAR = 16.0
# Correctness: a slight preference for sorted lines, which breaks the tie between fitted lines that
# coincide. Without it several orders of one point would count.
_TIE_BREAK = 1e-3


@dataclass(frozen=True)
class Sorted:
    """The rule that lines are in increasing order of one parameter.

    `lines` has the columns of a line in each row, and `key` is that parameter's index in a line.
    """

    lines: Array
    key: int

    def order(self, rows: Array) -> Array:
        """The line that takes each label, as (rows, lines)."""
        return np.argsort(rows[:, self.lines[:, self.key]], axis=1, kind="stable")


@dataclass(frozen=True)
class Matched:
    """The rule that lines are in the order nearest to some fitted lines.

    `compared` has the columns that count, `centres` their fitted values and `errors` their
    standard errors, each with a row for each line.
    """

    lines: Array
    compared: Array
    centres: Array
    errors: Array

    def order(self, rows: Array) -> Array:
        """The line that takes each label, as (rows, lines)."""
        return in_batches(self._order, rows, 2 * self.compared.size * len(self.lines))

    def _order(self, rows: Array) -> Array:
        """The `order` of one batch, as the solution of a linear assignment problem."""
        own, count = rows[:, None, self.compared], len(self.lines)
        offsets = (own - self.centres[:, None]) / self.errors[:, None]
        # As (row, label, line).
        costs = np.log1p(np.minimum(np.vecdot(offsets, offsets), 1e300) / _NEAR)
        ranks = own[..., 0].argsort(axis=2).argsort(axis=2)
        costs -= _TIE_BREAK / count**2 * np.arange(count)[:, None] * ranks
        # If the labels' favourite lines all differ, no other match can be cheaper.
        order = costs.argmin(axis=2)
        contested = np.flatnonzero((np.sort(order, axis=1) != np.arange(count)).any(axis=1))
        if len(contested):
            from scipy.optimize import linear_sum_assignment

            finite = np.nan_to_num(costs[contested])
            order[contested] = [linear_sum_assignment(each)[1] for each in finite]
        return order


@dataclass(frozen=True)
class Ordering:
    """The region in which lines are in order, given by a rule for each set of lines.

    Inner repeats come before those that hold them. `rows` have shape (rows, parameters).
    """

    rules: tuple[Sorted | Matched, ...] = ()

    @staticmethod
    def sorting(groups: Sequence[Array], linear: Array, fit: PointAndErrors = None) -> "Ordering":
        """The ordering that sorts each of the `groups` of lines by a non-linear parameter.

        `fit` is a point and its errors, by which the parameter to sort by is chosen.
        """
        return Ordering(tuple(Sorted(*each) for each in sort_keys(groups, linear, fit)))

    @staticmethod
    def around(groups: Sequence[Array], linear: Array, point: Array, errors: Array) -> "Ordering":
        """The ordering that matches lines to those of a fitted point, ignoring `linear` columns."""
        rules: list[Sorted | Matched] = []
        for lines, key in sort_keys(groups, linear, (point, errors)):
            compared = lines[:, ~linear[lines].any(axis=0)]
            matched = Matched(lines, compared, point[compared], errors[compared])
            # Swapping outer lines would upset inner ones that were matched to different fits.
            rules.append(Sorted(lines, key) if is_nested(lines, groups) else matched)
        return Ordering(tuple(rules))

    @property
    def log_copies(self) -> float:
        """ln of the number of orders that each point stands for."""
        return sum(lgamma(len(rule.lines) + 1) for rule in self.rules)

    def columns(self, rows: Array) -> Array:
        """For each row, the permutation of its columns that puts its lines in order."""
        columns = np.tile(np.arange(rows.shape[1]), (len(rows), 1))
        each_row = np.arange(len(rows))[:, None, None]
        for rule in self.rules:
            order = rule.order(np.take_along_axis(rows, columns, 1))
            columns[:, rule.lines] = columns[each_row, rule.lines[order]]
        return columns

    def arranged(self, rows: Array) -> Array:
        """The rows with their lines put in order."""
        return np.take_along_axis(rows, self.columns(rows), 1) if self.rules else rows

    def holds(self, rows: Array) -> Array:
        """A mask of the rows whose lines are in order."""
        inside = np.ones(len(rows), dtype=bool)
        for rule in self.rules:
            inside &= (rule.order(rows) == np.arange(len(rule.lines))).all(axis=1)
        return inside
