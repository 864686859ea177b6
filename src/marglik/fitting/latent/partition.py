"""Finding a model's groups: sets of one or two effects, no two of which share a term.

The longest variable's axis is taken to run over the groups. Half of the groups are moved at a time,
by the bits of their numbers, so the moves that change a term spell the number of its group.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marglik.common.arrays import Array
from marglik.model.targets.abilities import Origin
from marglik.model.targets.target import Target
from marglik.model.targets.terms import Terms


@dataclass(frozen=True)
class _Tuning:
    #: Speed: fewer groups than this may as well be hyperparameters.
    fewest_groups: int = 5
    #: Speed: the effects of one group at most. A rule's nodes grow as this power of its order.
    most_effects: int = 2
    #: Correctness: test points lie so many reaches out, or units if less. Near ones serve where
    #: far ones overflow.
    radii: tuple[float, ...] = (0.3, 0.003)
    #: Correctness: a term that changes by a smaller share than this has only been rounded.
    rounding: float = 1e-12


_TUNING = _Tuning()


@dataclass(frozen=True)
class Partition:
    """Which effects and which terms belong to each group."""

    #: The places of the effects' variables among the model's.
    variables: list[int]
    #: The columns of the effects, as (group, effect).
    columns: Array
    #: Each term's group. One past the last stands for the terms that no effect moves.
    owners: Array

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        order = np.argsort(self.owners, kind="stable")
        return order, np.searchsorted(self.owners[order], np.arange(len(self.columns) + 1))

    def sums(self, terms: Array) -> Array:
        """Return the sums of (row, term) by owner, as (row, owner), with -inf if undefined."""
        order, starts = self._runs
        sums = np.add.reduceat(terms.take(order, axis=1), starts, axis=1)
        return np.where(sums < np.inf, sums, -np.inf)

    @cached_property
    def _rising(self) -> Array:
        return np.argsort(self.columns, axis=None)

    def flat(self, effects: Array) -> Array:
        """Return (node, group, effect) as (node, column), with the columns in rising order."""
        return effects.reshape(len(effects), -1).take(self._rising, axis=1)


def find_partition(target: Target, terms: Terms, origin: Origin) -> Partition | None:
    """Return the groups along an axis of the longest variable, if they hold most parameters."""
    parameters = target.parameters
    variables = [
        parameters.indices([name]).reshape(prior.dimensions)
        for name, prior in parameters.priors.items()
    ]
    longest = max(range(len(variables)), key=lambda at: variables[at].size)
    count = max(variables[longest].shape, default=1)
    if count < _TUNING.fewest_groups:
        return None
    found = None
    for at in sorted(range(len(variables)), key=lambda at: at != longest):
        if count not in variables[at].shape:
            continue
        own = np.moveaxis(variables[at], variables[at].shape.index(count), 0).reshape(count, -1)
        columns = np.hstack([found.columns, own]) if found else own
        if (owners := _owners(terms, origin, columns)) is not None:
            found = Partition([*(found.variables if found else ()), at], columns, owners)
        if not found or found.columns.shape[1] > _TUNING.most_effects:
            return None
    return (
        found if found and found.columns.size < len(parameters) <= 2 * found.columns.size else None
    )


def _owners(terms: Terms, origin: Origin, columns: Array) -> Array | None:
    """Each term's group, for effects in these columns; None if a term is moved by several."""
    count, rng = len(columns), np.random.default_rng(0)  # a closed form depends on no seed
    powers = 2 ** np.arange((count - 1).bit_length())
    bits = (np.arange(count) & powers[:, None]) > 0
    is_moved, changes = np.vstack([np.zeros(count), bits, ~bits])[:, :, None], []
    for radius in _TUNING.radii:
        offsets = radius * np.minimum(origin.reach, 1.0) * rng.uniform(-1, 1, len(origin.start))
        rows = np.tile(origin.start + offsets, (len(is_moved), 1))
        moves = radius * origin.reach[columns] * rng.uniform(1, 2, columns.shape)
        rows[:, columns] += is_moved * moves
        if np.isfinite(found := terms(rows)).all():
            changes.append(np.abs(found[1:] - found[0]) > _TUNING.rounding * np.abs(found[0]))
    if not changes:
        return None
    by_ones, by_zeros = np.split(np.any(changes, axis=0), 2)
    is_owned = (by_ones | by_zeros).any(axis=0)
    owners = np.where(is_owned, powers @ by_ones, count)
    is_single = (by_ones != by_zeros)[:, is_owned].all()
    return owners if is_single and np.array_equal(np.unique(owners), range(count + 1)) else None
