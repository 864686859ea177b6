"""Which parameter tells indistinguishable lines apart."""

from collections.abc import Sequence

import numpy as np

from marglik.common.arrays import Array


def sort_keys(groups: Sequence[Array], linear: Array) -> list[tuple[Array, int]]:
    """Each set of lines with the place, within a line, of the first non-linear parameter."""
    usable = [(lines, ~linear[lines].any(axis=0)) for lines in groups]
    return [(lines, int(np.argmax(places))) for lines, places in usable if places.any()]
