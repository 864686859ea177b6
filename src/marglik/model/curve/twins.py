"""Lines that are indistinguishable without being declared so, as in ``line + line``."""

from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.model.batched import probe_values, same_values
from marglik.model.curve.curves import Curves
from marglik.model.curve.features import Feature, find_features


def with_twins(curves: Curves, declared: tuple[Array, ...]) -> tuple[Array, ...]:
    """The declared groups, joined by features that can be swapped without changing anything."""
    scalars = curves.parameters.scalars
    # Twins have equal priors, so there are none unless some prior is used beyond its own group.
    copies = {at: len(lines) for lines in declared for at in lines.flat}
    if all(scalars.count(scalars[at]) == copies.get(at, 1) for at in curves.curve_columns):
        return declared
    probes, sets = probe_values(curves.parameters, 6), list[list[list[int]]]()
    # They have equal priors, and lie on the same data sets.
    kinds = dict[Any, list[list[list[int]]]]()
    for feature in find_features(curves):
        line = sorted(feature.amplitudes + feature.columns)
        alike = kinds.setdefault((_data_sets(feature), *(scalars[at] for at in line)), [])
        twins = next((each for each in alike if _can_swap(curves, each[0], line, probes)), None)
        if twins is None:
            sets.append(twins := [])
            alike.append(twins)
        twins.append(line)
    groups = list(declared)
    for found in (np.array(each) for each in sets if len(each) > 1):
        touched = [np.isin(lines, found) for lines in groups]
        if all(each.all() or not each.any() for each in touched):
            groups = [lines for lines, each in zip(groups, touched, strict=True) if not each.any()]
            groups.append(found)
    return tuple(groups)


def _data_sets(feature: Feature) -> frozenset[int]:
    """The first row of each data set that it lies on."""
    return frozenset(piece.split.term.rows.start for piece in feature.pieces)


def swapped(rows: Array, first: Array | list[int], second: Array | list[int]) -> Array:
    """Return rows of values in which the columns of two lines have changed places."""
    changed = rows.copy()
    changed[:, first], changed[:, second] = rows[:, second], rows[:, first]
    return changed


def _can_swap(curves: Curves, first: list[int], second: list[int], rows: Array) -> bool:
    """Each data set is judged by itself, since each has its own units."""
    after, before = curves.predict(swapped(rows, first, second)), curves.predict(rows)
    return all(
        same_values(after[:, points], before[:, points], 1e-6, each.least_error(curves.parameters))
        for each, points in zip(curves.series, curves.rows, strict=True)
    )
