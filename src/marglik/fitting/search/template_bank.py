"""A grid over a feature's prior that is as fine as the data can resolve.

Two places are a step apart when their shapes, as whitened vectors, make a set angle. So narrow
lines get close positions and long records close frequencies, whatever the parameters mean. Searches
for gravitational waves lay out their templates in this way (Owen 1996).

A matched filter: every resolvable shape of a feature, set against the residuals at once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from marglik.common.arrays import Array, even_probits, in_batches
from marglik.model.curve.curves import Curves
from marglik.model.curve.features import Feature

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
    probits: Array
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
    return Grid(even_probits(_SCATTERED_NODES, size), shares, is_full=False)


def _full_grid(shapes: Shapes, densities: list[Array]) -> Grid | None:
    rows, log_shares = np.zeros((1, len(densities))), np.zeros(1)
    if len(densities) == 1:
        return _extended(rows, log_shares, 0, densities)
    # The finest coordinate goes last, where its spacing can follow the values of all the others.
    *slow, fast = np.argsort([each.sum() for each in densities]).tolist()
    for axis in slow:
        grid = _extended(rows, log_shares, axis, [densities[axis]] * len(rows))
        if grid is None or len(grid.probits) > _MOST_ROWS:
            return None
        rows, log_shares = grid.probits, grid.log_shares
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
    probits, shares = [], []
    for row, log_share, total in zip(rows, log_shares, totals, strict=True):
        count = int(np.ceil(total[-1]))
        marks = np.interp(np.linspace(0, total[-1], 2 * count + 1), total, _FINE)
        probits.append(np.tile(row, (count, 1)))
        probits[-1][:, axis] = marks[1::2]
        shares.append(log_share + np.log(np.diff(ndtr(marks[::2])) + 1e-300))
    return Grid(np.vstack(probits), np.concatenate(shares))


# Speed: the most values of shapes worked out in one pass, which takes a few seconds.
_MOST_VALUES = 400_000_000
# Speed: values in one block, and in all the blocks that are kept for the next pass (240 MB).
_BLOCK_VALUES, _MOST_KEPT = 250_000, 30_000_000
# Correctness: entries below this share of a shape's largest are dropped, if that leaves it sparse.
# A Lorentzian then loses under 0.1% of its χ².
_NEGLIGIBLE, _SPARSE_SHARE = 0.01, 0.2
# Speed: templates are reused while a change of shared parameters leaves their shapes this alike.
_ALIKE = 0.95
_PROBE_PROBITS = np.array([-1.1, -0.2, 0.8])


class TemplateBank:
    """The shapes of a feature over a grid of some columns, with the others held."""

    def __init__(self, curves: Curves, feature: Feature, columns: list[int], held: Array) -> None:
        self._curves, self._feature, self._columns, self._held = curves, feature, columns, held
        self._priors = [curves.parameters.scalars[at] for at in columns]
        self._width = max(1, len(feature.amplitudes)) * len(curves.y)
        self._kept: list[Any] = []
        #: None if the shapes are smooth, but too many to list.
        self.grid: Grid | None = template_grid(self._flat_shapes, len(columns))
        self.count = len(self.grid.probits) if self.grid else 0
        #: Whether a pass can afford every node.
        is_full = bool(self.grid and self.grid.is_full)
        self.complete = is_full and self.count * self._width <= _MOST_VALUES
        #: The nodes that a pass visits.
        self.nodes = np.arange(self.count)
        if self.grid and not self.complete:
            # Those that stand for the most prior, which are the broadest and cover for the rest.
            order = np.argsort(-self.grid.log_shares, kind="stable")
            self.nodes = np.sort(order[: _MOST_KEPT // self._width + 1])

    def values(self, probits: Array) -> Array:
        """The gridded columns' values."""
        pairs = zip(self._priors, probits.T, strict=True)
        return np.column_stack([prior.from_score(each) for prior, each in pairs])

    def rows(self, probits: Array) -> Array:
        rows = np.tile(self._held, (len(probits), 1))
        rows[:, self._columns] = self.values(probits)
        return rows

    def shapes(self, probits: Array) -> Array:
        """Whitened, as (rows, amplitudes, points)."""
        found = self._curves.whiten(self._feature.shapes(self.rows(probits)))
        return found if np.isfinite(found.sum()) else np.where(np.isfinite(found), found, 0.0)

    def _flat_shapes(self, probits: Array) -> Array:
        return in_batches(self.shapes, probits, self._width).reshape(len(probits), -1)

    def serve(self, feature: Feature, columns: list[int], held: Array) -> bool:
        """Whether another feature has these same shapes, as the lines of a repeat do."""
        priors = [self._curves.parameters.scalars[at] for at in columns]
        if priors != self._priors or len(feature.amplitudes) != len(self._feature.amplitudes):
            return False
        probits = np.outer(_PROBE_PROBITS, np.ones(len(columns)))
        rows = np.tile(held, (len(probits), 1))
        rows[:, columns] = self.values(probits)
        ours = self._at_probes
        theirs = self._curves.whiten(feature.shapes(rows)).reshape(ours.shape)
        sizes = np.vecdot(ours, ours) + np.vecdot(theirs, theirs)
        return bool((2 * np.vecdot(ours, theirs) >= _ALIKE * sizes).all())

    @cached_property
    def _at_probes(self) -> Array:
        return self._flat_shapes(np.outer(_PROBE_PROBITS, np.ones(len(self._columns))))

    def correlate(self, vectors: Array, weights: Array, more: Array) -> tuple[Array, Array]:
        """Each weighted shape's products with the vectors, and its own square.

        They are (nodes, amplitudes, vectors) and (nodes, amplitudes), for `nodes` and then `more`.
        """
        weighted, squared = (vectors * weights).T, weights**2
        products, squares = [], []
        for block in self._blocks(more):
            products.append(block @ weighted)
            squares.append((block * block) @ squared)
        shape = (len(self.nodes) + len(more), self._width // len(weights))
        return np.vstack(products).reshape(*shape, -1), np.concatenate(squares).reshape(shape)

    def nearest(self, vectors: Array) -> tuple[Array, Array, Array]:
        """For each vector the scores and amplitudes of the shape most like it, and the overlap."""
        assert self.grid
        products, squares = self.correlate(vectors, np.ones(vectors.shape[1]), self.nodes[:0])
        amplitudes = products / (squares[..., None] + 1e-300)
        explained, each = (amplitudes * products).sum(axis=1), np.arange(len(vectors))
        best = explained.argmax(axis=0)
        overlaps = np.sqrt(explained[best, each] / (np.vecdot(vectors, vectors) + 1e-300))
        return self.grid.probits[self.nodes[best]], amplitudes[best, :, each], overlaps

    def _blocks(self, more: Array) -> Iterator[Any]:
        step = max(1, _BLOCK_VALUES // self._width)
        yield from self._kept
        room = _MOST_KEPT - sum(block.size for block in self._kept)
        for start in range(step * len(self._kept), len(self.nodes), step):
            block = self._block(self.nodes[start : start + step])
            room -= block.size
            if room > 0:
                self._kept.append(block)
            yield block
        for start in range(0, len(more), step):
            yield self._block(more[start : start + step])

    def _block(self, nodes: Array) -> Any:
        assert self.grid
        shapes = self.shapes(self.grid.probits[nodes]).reshape(-1, len(self._curves.y))
        if len(self.nodes) * self._width < 4 * _BLOCK_VALUES:
            return shapes
        sizes = np.abs(shapes)
        large = sizes > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)
        counts = np.count_nonzero(large, axis=1)
        if counts.sum() > _SPARSE_SHARE * large.size:
            return shapes
        from scipy.sparse import csr_array

        places = np.flatnonzero(large)
        columns, starts = places % shapes.shape[1], np.append(0, np.cumsum(counts))
        return csr_array((shapes.ravel()[places], columns, starts), shape=shapes.shape)
