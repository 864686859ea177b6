"""A reduced basis: the few points from which every shape of some smooth families follows.

This is empirical interpolation (Barrault et al. 2004). It does not depend on y or on the errors, so
one basis serves all the models and spectra that share a grid and their kinds of line.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array, even_probits

# Correctness: shares of a shape's largest value, to which a basis is built and must then hold.
_BUILT_TO, _HOLDS_TO = 1e-10, 1e-8
# Speed: shapes of a family in each batch, and the batches tried before one must be all known.
_BATCH, _BATCHES = 48, 5
# Correctness: probits reach this much further than draws from the prior do.
_STRETCH = 2.0
# Speed: a family that this many points do not give to this share is too rough to gain anything.
_EARLY, _BY_THEN = 24, 3e-3
_MOST_NODES = 120
# Correctness: a family may hide a feature between its shapes, such as a line that enters the data
# for a small part of its prior. One shape then stands this far above the fourth largest, or a
# parameter changes the shape in fewer than this share of the trials.
_STANDS_OUT, _MOSTLY, _TRIALS = 4.0, 0.75, 8


@dataclass(frozen=True)
class Family:
    """Shapes, a row for each row of probits: at a sample of the points, and at them all."""

    size: int
    sampled: Callable[[Array], Array]
    whole: Callable[[Array], Array]


@dataclass(frozen=True)
class Basis:
    """Any of the shapes is ``shape[nodes] @ cardinal``."""

    nodes: Array
    cardinal: Array

    def gives(self, shapes: Array) -> bool:
        return bool(np.abs(shapes[:, self.nodes] @ self.cardinal - shapes).max() < _HOLDS_TO)


def find_basis(families: Sequence[Family], sample: Array, most: int) -> Basis | None:
    """`sample` says which points the families' samples are. None if `most` nodes will not do."""
    growing = _Growing(min(most, _MOST_NODES))
    if not all(growing.learn(family) for family in families) or not growing.nodes:
        return None
    shapes = np.vstack([_scaled(family.whole(probits)) for family, probits in growing.chosen])
    nodes = sample[growing.nodes]
    basis = Basis(nodes, np.linalg.solve(shapes[:, nodes], shapes))
    fresh = (each.whole(_probits(each, _BATCHES)[:4]) for each in families)
    return basis if all(basis.gives(_scaled(shapes)) for shapes in fresh) else None


class _Growing:
    """Gaussian elimination with complete pivoting, on one batch of shapes after another."""

    def __init__(self, most: int) -> None:
        self._most = most
        self.nodes: list[int] = []
        #: The probits of the shapes that were taken, batch by batch.
        self.chosen: list[tuple[Family, Array]] = []
        self._rows: list[Array] = []

    def learn(self, family: Family) -> bool:
        """Whether the basis could be grown until it gave a fresh batch of the family."""
        for batch in range(_BATCHES):
            probits = _probits(family, batch)
            shapes = family.sampled(probits)
            if not np.isfinite(shapes).all() or (batch == 0 and _may_hide(family, shapes)):
                return False
            rest = self._unexplained(_scaled(shapes))
            if batch and np.abs(rest).max() < _HOLDS_TO / 10:
                return True
            if (taken := self._eliminate(rest)) is None:
                return False
            self.chosen += [(family, probits[taken])] if taken else []
        return False

    def _unexplained(self, shapes: Array) -> Array:
        if not self.nodes:
            return shapes
        rows = np.array(self._rows)
        return shapes - np.linalg.solve(rows[:, self.nodes].T, shapes[:, self.nodes].T).T @ rows

    def _eliminate(self, rest: Array) -> list[int] | None:
        taken: list[int] = []
        while True:
            row, node = divmod(int(np.abs(rest).argmax()), rest.shape[1])
            if (largest := abs(rest[row, node])) < _BUILT_TO:
                return taken
            if len(self.nodes) == self._most or (len(taken) == _EARLY and largest > _BY_THEN):
                return None
            taken.append(row)
            self.nodes.append(node)
            self._rows.append(rest[row] / rest[row, node])
            rest -= rest[:, [node]] * self._rows[-1]


def _probits(family: Family, batch: int) -> Array:
    if not family.size:
        return np.empty((1, 0))
    probits = _STRETCH * even_probits(_BATCH, family.size, _BATCH * batch)
    if not batch:  # the ends of the priors, where the slowest and the fastest shapes are
        probits[:4] = 6.0 * np.array([[1], [-1], [1], [-1]])
        probits[2:4, ::2] *= -1
    return probits


def _scaled(shapes: Array) -> Array:
    return shapes / (np.abs(shapes).max(axis=1, keepdims=True) + 1e-300)


def _may_hide(family: Family, shapes: Array) -> bool:
    if not family.size:
        return False
    heights = np.sort(np.abs(shapes[4:]).max(axis=1))
    if not heights[-1] < _STANDS_OUT * heights[-4]:
        return True
    here, there = np.split(even_probits(2 * _TRIALS, family.size), 2)
    moved = np.where(np.eye(family.size + 1, family.size, -1, dtype=bool)[:, None], there, here)
    first, *others = np.split(family.sampled(moved.reshape(-1, family.size)), family.size + 1)
    changed = np.abs(others - first).max(axis=2) > _HOLDS_TO * np.abs(first).max(axis=1)
    return bool(changed.mean(axis=1).min() < _MOSTLY)
