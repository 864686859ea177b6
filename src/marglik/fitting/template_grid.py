"""A grid over a feature's prior that is as fine as the data can resolve.

Two places are a step apart when their shapes, as whitened vectors, make a set angle. So narrow
lines get close positions and long records close frequencies, whatever the parameters mean. Searches
for gravitational waves lay out their templates in this way (Owen 1996).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from marglik.common.arrays import Array, spread_scores

# Correctness: in radians. Midway between two nodes a shape keeps cos²(0.35) = 88% of its χ².
_STEP = 0.7
# Correctness: scores at which the spacing is measured. They cover all but 7e-6 of a prior.
_ANCHORS = np.linspace(-4.5, 4.5, 13)
_FINE = np.linspace(-4.5, 4.5, 721)
# Correctness: scores of the coordinates not yet gridded, of which the most demanding counts.
_OTHERS = (-3.2, -1.7, 0.1, 1.7, 3.2)
# Speed: a trial step, and how often and by how much at most it is corrected towards _STEP.
_TRIAL_STEP, _CORRECTIONS, _LARGEST_CORRECTION = 0.02, 4, 25.0
# Speed: past these a feature is not gridded. The last coordinate is laid out once for each row.
_MOST_COORDINATES, _MOST_ROWS, _MOST_NODES = 4, 300, 2_000_000
# Correctness: a coordinate that needs this many nodes is a position or a frequency, whose modes the
# search's even scan may miss. Such a feature gets scattered nodes if it cannot be gridded.
_ROUGH_NODES, _SCATTERED_NODES = 40, 20_000

#: From scores of the gridded coordinates to whitened shapes, a row for each.
Shapes = Callable[[Array], Array]


@dataclass(frozen=True)
class Grid:
    scores: Array
    #: ln of the share of the prior that each node stands for.
    log_shares: Array
    #: False if the nodes are only scattered over the prior, with gaps between them.
    is_full: bool = True


def template_grid(shapes: Shapes, size: int) -> Grid | None:
    """None if the feature is smooth, but has too many distinct shapes to list."""
    across = np.zeros((1, 1)) if size == 1 else np.outer(_OTHERS, np.ones(size))
    densities = [_density(shapes, across, axis) for axis in range(size)]
    grid = _full_grid(shapes, densities) if size <= _MOST_COORDINATES else None
    if grid or max(each.sum() for each in densities) * (_FINE[1] - _FINE[0]) < _ROUGH_NODES:
        return grid
    shares = np.full(_SCATTERED_NODES, -np.log(_SCATTERED_NODES))
    return Grid(spread_scores(_SCATTERED_NODES, size), shares, is_full=False)


def _full_grid(shapes: Shapes, densities: list[Array]) -> Grid | None:
    rows, log_shares = np.zeros((1, len(densities))), np.zeros(1)
    if len(densities) == 1:
        return _extended(rows, log_shares, 0, densities)
    # The finest coordinate goes last, where its spacing can follow the values of all the others.
    *slow, fast = np.argsort([each.sum() for each in densities]).tolist()
    for axis in slow:
        grid = _extended(rows, log_shares, axis, [densities[axis]] * len(rows))
        if grid is None or len(grid.scores) > _MOST_ROWS:
            return None
        rows, log_shares = grid.scores, grid.log_shares
    return _extended(rows, log_shares, fast, [_density(shapes, row[None], fast) for row in rows])


def _density(shapes: Shapes, rows: Array, axis: int) -> Array:
    """Nodes for each unit of score along one axis, the most that any of the rows needs."""
    anchors = np.repeat(rows, len(_ANCHORS), axis=0)
    anchors[:, axis] = np.tile(_ANCHORS, len(rows))
    here, inwards = _directions(shapes(anchors)), np.where(anchors[:, axis] > 0, -1.0, 1.0)
    steps = np.full(len(anchors), _TRIAL_STEP)
    for _ in range(_CORRECTIONS):
        moved = anchors.copy()
        moved[:, axis] += inwards * steps
        there = _directions(shapes(moved))
        # A shape that vanishes, as between the points or beyond them, needs no node.
        seen = here.any(axis=1) & there.any(axis=1)
        angles = np.arccos(np.clip(np.vecdot(here, there), -1, 1)) * seen
        # Near a right angle the shapes have parted, and the step may be any amount too long.
        change = np.where(angles > 1.7 * _STEP, 0.0, _STEP / (angles + 1e-300))
        speeds = angles / steps
        steps *= np.clip(change, 1 / _LARGEST_CORRECTION, _LARGEST_CORRECTION)
        steps = np.minimum(steps, _ANCHORS[1] - _ANCHORS[0])
    most = speeds.reshape(len(rows), -1).max(axis=0) / _STEP
    # Interpolating the logarithm follows a prior's tails, but must not sink beside an empty end.
    floor = np.maximum(np.roll(most, 1), np.roll(most, -1)) / 20 + 1e-9
    return np.exp(np.interp(_FINE, _ANCHORS, np.log(np.maximum(most, floor))))


def _directions(shapes: Array) -> Array:
    shapes = np.where(np.isfinite(shapes), shapes, 0.0)
    lengths = np.sqrt(np.vecdot(shapes, shapes))[:, None]
    return shapes / np.where(lengths > 1e-100, lengths, np.inf)


def _extended(rows: Array, log_shares: Array, axis: int, densities: list[Array]) -> Grid | None:
    """Each row repeated at nodes along one more axis."""
    totals = [np.cumsum(each) * (_FINE[1] - _FINE[0]) for each in densities]
    if sum(total[-1] for total in totals) > _MOST_NODES:
        return None
    scores, shares = [], []
    for row, log_share, total in zip(rows, log_shares, totals, strict=True):
        count = int(np.ceil(total[-1]))
        marks = np.interp(np.linspace(0, total[-1], 2 * count + 1), total, _FINE)
        scores.append(np.tile(row, (count, 1)))
        scores[-1][:, axis] = marks[1::2]
        shares.append(log_share + np.log(np.diff(ndtr(marks[::2])) + 1e-300))
    return Grid(np.vstack(scores), np.concatenate(shares))
