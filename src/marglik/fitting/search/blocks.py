"""Blocks of parameters that are independent in the posterior, found by trial.

If the log posterior is a sum over blocks, its modes are all the combinations of theirs. So each
block can be searched by itself, as finely as if the others were not there.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from marglik.common.arrays import Array, even_probits
from marglik.fitting.objective import Objective
from marglik.model.parameters import Parameters
from marglik.model.targets.prior_changes import PriorChanges
from marglik.model.targets.target import Target

# Correctness: in ln posterior, the interaction that counts as none, beside rounding.
_NONE = 1e-6
# Correctness: the points of the prior at which pairs are tried, and at which the blocks must hold.
_TRIED, _CONFIRMED = 2, 64
# Speed: with more parameters than this that depend on others, their pairs are not tried.
_MOST_PAIRED = 40


def independent_blocks(objective: Objective, point: Array) -> list[Array]:
    """Return the columns of each block. `point` has a finite cost, in working coordinates."""
    size, home = objective.dimension, objective.cost(point[None])[0]
    others = objective.coordinates.from_probits(even_probits(_CONFIRMED, size).clip(-2, 2))

    def rises(masks: Array, other: Array) -> Array:
        """The rise in cost when the columns of each mask go from the point to the other."""
        return objective.cost(np.where(masks, other, point)) - home

    eye, is_linked, singles = np.eye(size, dtype=bool), np.zeros(size, dtype=bool), []
    for other in others[:_TRIED]:
        singles.append(single := rises(eye, other))
        is_linked |= _interacts(rises(np.ones((1, size), bool), other), single, rises(~eye, other))
    linked, alone = np.flatnonzero(is_linked), list(np.flatnonzero(~is_linked)[:, None])
    if not 3 < len(linked) <= _MOST_PAIRED:
        return [linked] * bool(len(linked)) + alone
    first, second = linked[np.array(np.triu_indices(len(linked), 1))]
    links = np.zeros((size, size), dtype=bool)
    for other, single in zip(others, singles, strict=False):
        both = rises(eye[first] | eye[second], other)
        links[first, second] |= _interacts(both, single[first], single[second])
    labels = connected_components(links[np.ix_(linked, linked)], directed=False)[1]
    blocks = [linked[labels == label] for label in np.unique(labels)]
    if len(blocks) > 1:  # two narrow lines interact only where they meet, which is seldom
        parts = [rises(eye[each].any(axis=0), others) for each in blocks]
        if _interacts(rises(is_linked, others), *parts).any():
            blocks = [linked]
    return blocks + alone


def _interacts(together: Array, *apart: Array) -> Array:
    """Whether a joint rise in cost is not the sum of the separate ones, as when one is infinite."""
    rounding = 1e-11 * sum(np.abs(each) for each in apart)
    return ~(np.abs(together - sum(apart)) <= _NONE + rounding) | np.isinf(rounding)


class Slice(Target):
    """A model of some columns of another, whose other parameters are held at `values`."""

    def __init__(self, whole: Target, columns: Array, values: Array) -> None:
        every = whole.parameters
        parameters = Parameters({every.labels[at]: every.scalars[at] for at in columns})
        super().__init__(parameters, PriorChanges(parameters))
        self._whole, self._columns, self._values = whole, columns, values
        self.pseudo_prior = whole.pseudo_prior and whole.pseudo_prior.of_columns(columns)

    @property
    def work(self) -> int:
        return self._whole.work + 10 * len(self._values)

    def completed(self, values: Array) -> Array:
        """Return rows of all the whole model's values, from rows of this one's."""
        rows = np.tile(self._values, (len(values), 1))
        rows[:, self._columns] = values
        return rows

    def raw_log_likelihood(self, values: Array) -> Array:
        return self._whole.raw_log_likelihood(self.completed(values))
