"""A fitted curve as its separate lines and its background, for figures."""

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.model.curve.curves import Curves
from marglik.model.curve.features import Piece, pieces_of

# A figure resolves about this many points. Fewer data than the first are drawn on a finer grid.
_FEWEST_POINTS, _MOST_POINTS = 300, 5000


def components(curves: Curves, values: Array) -> Array | None:
    """x in the first row, and in each other a part of the sum. None if there is only one part."""
    x = curves.series[0].data.x
    if len(curves.series) > 1 or x.ndim > 1:
        return None
    pieces, order = pieces_of(curves), np.argsort(x, kind="stable")
    grid, lines = x[order], _lines(pieces, values)[:, order]
    if len(lines) < 2:
        return None
    if len(x) < _FEWEST_POINTS:
        step = -(-_FEWEST_POINTS // len(x))
        finer = np.interp(np.arange(step * (len(x) - 1) + 1) / step, np.arange(len(x)), grid)
        try:
            between = _lines(pieces_of(curves.at([finer])), values)
            # A function of its whole x, such as a running sum, gives other values there.
            if np.allclose(between[:, ::step], lines):
                grid, lines = finer, between
        except (MarglikError, ValueError):
            pass
    return np.vstack([grid, lines])[:, :: -(-len(grid) // _MOST_POINTS)]


def _lines(pieces: list[Piece], values: Array) -> Array:
    """Pieces that move together are one line, and those that nothing moves the background."""
    found: dict[frozenset[int], Array] = {}
    for piece in pieces:
        size = 1.0 if piece.amplitude is None else values[piece.amplitude]
        found[piece.columns] = found.get(piece.columns, 0.0) + size * piece.shape(values[None])[0]
    return np.array(list(found.values()))
