"""Which parameter tells indistinguishable lines apart."""

from collections.abc import Sequence

import numpy as np

from marglik.common.arrays import Array

# Bears on labels and on speed: lines this many errors apart seldom swap places in a posterior.
_APART = 4.0

PointAndErrors = tuple[Array, Array] | None


def sort_keys(
    groups: Sequence[Array], linear: Array, fit: PointAndErrors = None
) -> list[tuple[Array, int]]:
    """Each set of lines with the place, within a line, of the parameter to sort them by.

    That is the first non-linear one. Given a fit's point and errors, it is the first that keeps
    the lines apart, or else the one that comes nearest to that.
    """
    keys = []
    for lines in groups:
        places = np.flatnonzero(~linear[lines].any(axis=0))
        if len(places) > 1 and fit:
            # The repeats inside the lines of an outer repeat must all be sorted alike.
            twins = [each for each in groups if each.shape == lines.shape]
            twins = twins if is_nested(lines, groups) else [lines]
            gaps = [min(_least_gap(each[:, at], *fit) for each in twins) for at in places]
            places = places[[np.argmax(np.minimum(gaps, _APART))]]
        keys += [(lines, int(place)) for place in places[:1]]
    return keys


def is_nested(lines: Array, groups: Sequence[Array]) -> bool:
    """Whether these lines hold, or are held in, another set."""
    return len(groups) > 1 and sum(bool(np.isin(lines, other).any()) for other in groups) > 1


def _least_gap(columns: Array, point: Array, errors: Array) -> float:
    columns = columns[np.argsort(point[columns])]
    return float(
        (np.diff(point[columns]) / np.hypot(errors[columns[1:]], errors[columns[:-1]])).min()
    )
