"""A template bank: the shapes of a curve's feature, on a grid as fine as the data can resolve.

The grid is in probit coordinates. Two nodes are a step apart when their shapes, as whitened
vectors, make a set angle. So narrow lines get close positions and long records close frequencies,
whatever the parameters mean. Searches for gravitational waves do the same (Owen 1996). The nodes
along a phase all come from one pair of shapes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.special import ndtr

from marglik.common.arrays import Array, even_probits, in_batches
from marglik.fitting.search.phases import Phase, Shapes, find_phase
from marglik.model.curve.curves import Curves
from marglik.model.curve.features import Feature


@dataclass(frozen=True)
class _Tuning:
    """The fineness of the grid, and the limits on its size."""

    #: Correctness: in radians. Midway between two nodes a shape keeps cos²(0.35) = 88% of its χ².
    angle: float = 0.7
    #: Correctness: the step of a phase, in radians. It is finer, since a shape of under one cycle
    #: turns unevenly with its phase, and these nodes cost no shapes.
    phase_step: float = 0.35
    #: Correctness: probits of the coordinates not yet gridded, of which the most demanding counts.
    other_probits: tuple[float, ...] = (-3.2, -1.7, 0.1, 1.7, 3.2)
    #: Correctness: the spacing is measured at this many probits, and interpolated between.
    knots: int = 13
    #: Speed: the first trial step in probits, when measuring the angle.
    trial_step: float = 0.02
    #: Speed: how often that step is corrected,
    corrections: int = 4
    #: and by what factor at most (speed).
    largest_correction: float = 25.0
    #: Speed: a feature with more coordinates than this is not gridded,
    most_coordinates: int = 4
    #: nor one with more rows, in each of which the last coordinate is laid out afresh (speed),
    most_rows: int = 300
    #: nor one with more nodes (speed).
    most_nodes: int = 2_000_000
    #: Correctness: a coordinate with this many nodes is a position or frequency, which an even scan
    #: may miss. If such a feature cannot be gridded,
    rough_nodes: int = 40
    #: it gets this many nodes scattered over its prior (correctness).
    scattered_nodes: int = 20_000
    #: Speed: the most values of shapes worked out in one pass, which takes a few seconds.
    most_values: int = 400_000_000
    #: Speed: the values kept for the next pass (240 MB),
    most_kept: int = 30_000_000
    #: and those in one block (speed).
    block_values: int = 250_000
    #: Correctness: entries under this share of a shape's peak may be dropped. A Lorentzian then
    #: loses under 0.1% of its χ².
    negligible: float = 0.01
    #: Speed: they are dropped if that leaves no more than this share of a block.
    sparse_share: float = 0.2
    #: Speed: a bank is reused while a change of shared parameters leaves its shapes this alike.
    alike: float = 0.95
    #: Speed: the banks that are kept for the other models of a comparison.
    most_shared: int = 4


_TUNING = _Tuning()
# The probits over which a grid is laid out. They cover all but 7e-6 of a prior.
_PROBITS = np.linspace(-4.5, 4.5, 721)


@dataclass(frozen=True)
class Grid:
    """Nodes over a feature's prior, with `probits` of shape (nodes, gridded coordinates)."""

    probits: Array
    #: ln of the share of the prior that each node stands for.
    log_shares: Array
    #: False if the nodes are only scattered over the prior, with gaps between them.
    is_full: bool = True


def _held_probits(size: int) -> Array:
    """Rows of probits of `size` coordinates, at which the others are held while one is tried."""
    return np.zeros((1, 1)) if size == 1 else np.outer(_TUNING.other_probits, np.ones(size))


def _template_grid(shapes: Shapes, size: int) -> Grid:
    """A grid over `size` coordinates; or if that is too large, scattered nodes or none.

    Scattered nodes are for a rough feature. The search's even scan does for a smooth one.
    """
    densities = [_node_density(shapes, _held_probits(size), axis) for axis in range(size)]
    if size <= _TUNING.most_coordinates and (grid := _full_grid(shapes, densities)):
        return grid
    if max(each.sum() for each in densities) * (_PROBITS[1] - _PROBITS[0]) < _TUNING.rough_nodes:
        return Grid(np.empty((0, size)), np.empty(0), is_full=False)
    count = _TUNING.scattered_nodes
    return Grid(even_probits(count, size), np.full(count, -np.log(count)), is_full=False)


def _phased_grid(shapes: Shapes, size: int, phase: Phase) -> tuple[Grid, Array] | None:
    """A grid without gaps, and the angles of its phases; or None if it is too large.

    Each node of the other coordinates is followed by all its phases.
    """
    angles = phase.angles(_PROBITS)
    span = angles[-1] - angles[0]

    def pairs(others: Array) -> Array:
        first, second = phase.quadratures(shapes, others)
        # A phase that goes all the way round makes up for part of a step in any other coordinate.
        is_free = span > 2 * np.pi - _TUNING.phase_step
        return first + 1j * second if is_free else np.hstack([first, second])

    others, count = _template_grid(pairs, size - 1), int(np.ceil(span / _TUNING.phase_step))
    if not others.is_full or count * len(others.probits) > _TUNING.most_nodes:
        return None
    marks = np.interp(np.linspace(angles[0], angles[-1], 2 * count + 1), angles, _PROBITS)
    own = np.tile(marks[1::2], len(others.probits))
    probits = np.insert(np.repeat(others.probits, count, axis=0), phase.axis, own, axis=1)
    log_shares = others.log_shares[:, None] + np.log(np.diff(ndtr(marks[::2])) + 1e-300)
    return Grid(probits, log_shares.ravel()), phase.angles(marks[1::2])


def _full_grid(shapes: Shapes, densities: list[Array]) -> Grid | None:
    """A grid without gaps, from each axis's `_node_density`, or None if it is too large."""
    grid = Grid(np.zeros((1, len(densities))), np.zeros(1))
    # The finest coordinate goes last, where its spacing can follow the values of all the others.
    *coarse, finest = np.argsort([each.sum() for each in densities]).tolist()
    for axis in coarse:
        extended = _extended(grid, axis, [densities[axis]] * len(grid.probits))
        if extended is None or len(extended.probits) > _TUNING.most_rows:
            return None
        grid = extended
    if coarse:
        densities = [_node_density(shapes, row[None], finest) for row in grid.probits]
    return _extended(grid, finest, densities)


def _node_density(shapes: Shapes, rows: Array, axis: int) -> Array:
    """The nodes needed for each unit of probit along one axis, at each of `_PROBITS`.

    The other coordinates are held at each of `rows` in turn, and the most demanding one counts.
    Complex shapes are pairs of quadratures, whose angle is the least that a change of phase leaves.
    """
    knots = np.linspace(_PROBITS[0], _PROBITS[-1], _TUNING.knots)
    anchors = np.repeat(rows, len(knots), axis=0)
    anchors[:, axis] = np.tile(knots, len(rows))
    here, inwards = _directions(shapes(anchors)), np.where(anchors[:, axis] > 0, -1.0, 1.0)
    steps = np.full(len(anchors), _TUNING.trial_step)
    speeds, too_long = np.zeros(len(anchors)), np.full(len(anchors), np.inf)
    for _ in range(_TUNING.corrections):
        moved = anchors.copy()
        moved[:, axis] += inwards * steps
        there = _directions(shapes(moved))
        # A shape that vanishes, as between the points or beyond them, needs no node.
        seen = here.any(axis=1) & there.any(axis=1)
        cosines = np.vecdot(here, there)
        cosines = np.abs(cosines) if np.iscomplexobj(cosines) else cosines
        angles = np.arccos(np.clip(cosines, -1, 1)) * seen
        # Near a right angle the shapes have parted, and the step may be any amount too long.
        has_parted = angles > 1.7 * _TUNING.angle
        change = np.where(has_parted, 0.0, _TUNING.angle / (angles + 1e-300))
        # No angle exceeds the length of the path, so the greatest speed seen is the truest.
        speeds, too_long = np.fmax(speeds, angles / steps), np.where(has_parted, steps, too_long)
        # Where a shape turns back, as a wave does at Nyquist, a short step shows next to no angle.
        longest = np.minimum(np.sqrt(steps * too_long), knots[1] - knots[0])
        steps *= np.clip(change, 1 / _TUNING.largest_correction, _TUNING.largest_correction)
        steps = np.minimum(steps, longest)
    most = speeds.reshape(len(rows), -1).max(axis=0) / _TUNING.angle
    # Interpolating the logarithm follows a prior's tails, but must not sink beside an empty end.
    floor = np.maximum(np.append(0.0, most[:-1]), np.append(most[1:], 0.0)) / 20 + 1e-9
    return np.exp(np.interp(_PROBITS, knots, np.log(np.maximum(most, floor))))


def _directions(shapes: Array) -> Array:
    """The shapes as unit vectors, or zeros for those that vanish."""
    shapes = np.where(np.isfinite(shapes), shapes, 0.0)
    lengths = np.sqrt(np.vecdot(shapes, shapes).real)[:, None]
    return shapes / np.where(lengths > 1e-100, lengths, np.inf)


def _extended(grid: Grid, axis: int, densities: list[Array]) -> Grid | None:
    """The grid with each node repeated along one more axis, or None if that is too large.

    `densities` has the `_node_density` of that axis for each node.
    """
    totals = [np.cumsum(each) * (_PROBITS[1] - _PROBITS[0]) for each in densities]
    if sum(total[-1] for total in totals) > _TUNING.most_nodes:
        return None
    probits, shares = [], []
    for row, log_share, total in zip(grid.probits, grid.log_shares, totals, strict=True):
        count = int(np.ceil(total[-1]))
        marks = np.interp(np.linspace(0, total[-1], 2 * count + 1), total, _PROBITS)
        probits.append(np.tile(row, (count, 1)))
        probits[-1][:, axis] = marks[1::2]
        shares.append(log_share + np.log(np.diff(ndtr(marks[::2])) + 1e-300))
    return Grid(np.vstack(probits), np.concatenate(shares))


_SHARED: ContextVar[dict[Any, "TemplateBank"] | None] = ContextVar("banks", default=None)


@contextmanager
def sharing_templates() -> Iterator[None]:
    """A context in which models that have the very same templates make them once."""
    token = _SHARED.set({})
    try:
        yield
    finally:
        _SHARED.reset(token)


class TemplateBank:
    """The shapes of a feature over a grid of some columns, with the others at the values `held`.

    `probits` are those of the gridded columns, with a row for each node.
    """

    def __init__(self, curves: Curves, feature: Feature, columns: list[int], held: Array) -> None:
        self._curves, self._feature, self._columns, self._held = curves, feature, columns, held
        self._priors = [curves.parameters.scalars[at] for at in columns]
        self._width = max(1, len(feature.amplitudes)) * len(curves.y)
        shared = _SHARED.get()
        key = shared is not None and self._key()
        if shared and key in shared:
            vars(self).update({**vars(shared[key]), **vars(self)})
        else:
            self._lay_out()
        if shared is not None:
            shared[key] = shared.pop(key, self)
            while len(shared) > _TUNING.most_shared:
                del shared[next(iter(shared))]

    def _key(self) -> tuple[Any, ...]:
        """What another model's bank has too if it holds the very same templates."""
        weights = self._curves.whiten(np.ones(len(self._curves.y)))
        return *self._priors, weights.tobytes(), self._probes[1].tobytes()

    def _lay_out(self) -> None:
        """Make the grid, whose templates are worked out when they are first needed."""
        self._kept: list[tuple[Any, ...]] = []
        shapes, size = self._flat_shapes, len(self._columns)
        phase = find_phase(shapes, self._priors, _held_probits(size)) if size > 1 else None
        phased = _phased_grid(shapes, size, phase) if phase else None
        self._phase = phase if phased else None
        self._angles: Array
        #: The grid has no nodes if the shapes are smooth, but too many to list.
        self.grid, self._angles = phased or (_template_grid(shapes, size), np.zeros(1))
        self.count = len(self.grid.probits)
        # A template is one shape, or the pair that gives all the nodes along a phase.
        by_template = np.arange(self.count).reshape(-1, len(self._angles))
        self._template_width = self._width * (2 if phased else 1)
        values = len(by_template) * self._template_width
        #: Whether the grid has no gaps, and a pass can afford every node.
        self.complete = self.grid.is_full and values <= _TUNING.most_values
        if not self.complete:
            # Those that stand for the most prior, which are the broadest and cover for the rest.
            order = np.argsort(-self.grid.log_shares[by_template[:, 0]], kind="stable")
            affordable = _TUNING.most_kept // self._template_width + 1
            by_template = by_template[np.sort(order[:affordable])]
        #: The nodes that a pass visits, and the first of each template among them.
        self.nodes, self._templates = by_template.ravel(), by_template[:, 0]

    def values(self, probits: Array) -> Array:
        """The parameter values of the gridded columns at these probits."""
        pairs = zip(self._priors, probits.T, strict=True)
        return np.column_stack([prior.from_score(each) for prior, each in pairs])

    def probits_of(self, values: Array) -> Array:
        """The probits of the gridded columns in these rows of all the values, within the grid."""
        pairs = zip(self._priors, values[:, self._columns].T, strict=True)
        probits = np.column_stack([prior.to_score(each) for prior, each in pairs])
        return np.clip(probits, _PROBITS[0], _PROBITS[-1])

    def rows(self, probits: Array) -> Array:
        """The values of all the parameters at these probits, the rest being as held."""
        rows = np.tile(self._held, (len(probits), 1))
        rows[:, self._columns] = self.values(probits)
        return rows

    def shapes(self, probits: Array) -> Array:
        """The whitened shapes at unit amplitude, as (rows, amplitudes, data)."""
        found = self._curves.whiten(self._feature.shapes(self.rows(probits)))
        return found if np.isfinite(found.sum()) else np.where(np.isfinite(found), found, 0.0)

    def _flat_shapes(self, probits: Array) -> Array:
        """The `shapes`, with those of each row laid end to end."""
        return in_batches(self.shapes, probits, self._width).reshape(len(probits), -1)

    def serves(self, feature: Feature, columns: list[int], held: Array) -> bool:
        """Whether another feature has these same shapes, as the lines of a repeat do."""
        priors = [self._curves.parameters.scalars[at] for at in columns]
        if priors != self._priors or len(feature.amplitudes) != len(self._feature.amplitudes):
            return False
        values, ours = self._probes
        rows = np.tile(held, (len(values), 1))
        rows[:, columns] = values
        theirs = self._curves.whiten(feature.shapes(rows)).reshape(ours.shape)
        sizes = np.vecdot(ours, ours) + np.vecdot(theirs, theirs)
        return bool((2 * np.vecdot(ours, theirs) >= _TUNING.alike * sizes).all())

    @cached_property
    def _probes(self) -> tuple[Array, Array]:
        """The values and the shapes at three arbitrary places, by which `serves` compares."""
        probits = np.outer([-1.1, -0.2, 0.8], np.ones(len(self._columns)))
        return self.values(probits), self._flat_shapes(probits)

    def correlate(self, vectors: Array, weights: Array, more: Array) -> tuple[Array, Array]:
        """Each weighted shape's inner products with the vectors, and its squared norm.

        They are (nodes, amplitudes, vectors) and (nodes, amplitudes), for `nodes` and then `more`.
        """
        weighted, squared = (vectors * weights).T, weights**2
        found = [self._correlated(block, weighted, squared) for block in self._blocks()]
        step = max(1, _TUNING.block_values // self._width)
        for start in range(0, len(more), step):
            block = self._matrix(self.shapes(self.grid.probits[more[start : start + step]]))
            found.append(self._correlated((block,), weighted, squared))
        products, squares = map(np.concatenate, zip(*found, strict=True))
        return products, squares

    def _correlated(
        self, block: tuple[Any, ...], weighted: Array, squared: Array
    ) -> tuple[Array, Array]:
        """`correlate` for one block: a matrix of shapes, or two of their quadratures."""
        amplitudes = self._width // len(squared)
        products = np.array([each @ weighted for each in block])
        squares = np.array([(a * b) @ squared for a, b in combinations_with_replacement(block, 2)])
        if len(block) == 2:
            cosines, sines = np.cos(self._angles), np.sin(self._angles)
            # As (templates, phases, ...), which is the order of the nodes.
            products = products.reshape(2, -1, amplitudes * weighted.shape[1]).swapaxes(0, 1)
            products = np.column_stack([cosines, sines]) @ products
            factors = np.column_stack([cosines**2, 2 * cosines * sines, sines**2])
            # Rounding may take the square of a shape that vanishes below 0.
            squares = np.abs(factors @ squares.reshape(3, -1, amplitudes).swapaxes(0, 1))
        return products.reshape(-1, amplitudes, weighted.shape[1]), squares.reshape(-1, amplitudes)

    def nearest(self, vectors: Array) -> tuple[Array, Array, Array]:
        """For each vector, the probits and amplitudes of the nearest shape, and their cosine."""
        products, squares = self.correlate(vectors, np.ones(vectors.shape[1]), self.nodes[:0])
        amplitudes = products / (squares[..., None] + 1e-300)
        explained, each = (amplitudes * products).sum(axis=1), np.arange(len(vectors))
        best = explained.argmax(axis=0)
        overlaps = np.sqrt(explained[best, each] / (np.vecdot(vectors, vectors) + 1e-300))
        return self.grid.probits[self.nodes[best]], amplitudes[best, :, each], overlaps

    def _blocks(self) -> Iterator[tuple[Any, ...]]:
        """The templates of `nodes`, in blocks, which are kept while there is room."""
        step = max(1, _TUNING.block_values // self._template_width)
        yield from self._kept
        room = _TUNING.most_kept - sum(each.size for block in self._kept for each in block)
        for start in range(step * len(self._kept), len(self._templates), step):
            block = self._block(self.grid.probits[self._templates[start : start + step]])
            room -= sum(each.size for each in block)
            if room > 0:
                self._kept.append(block)
            yield block

    def _block(self, probits: Array) -> tuple[Any, ...]:
        """The `_matrix` of the shapes at these probits, or with a phase one for each quadrature."""
        if not self._phase:
            return (self._matrix(self.shapes(probits)),)
        others = np.delete(probits, self._phase.axis, axis=1)
        pair = self._phase.quadratures(self.shapes, others)
        # Not sparse: each would lose other entries, and a sum of them that nearly cancels be wrong.
        return tuple(each.reshape(-1, len(self._curves.y)) for each in pair)

    def _matrix(self, shapes: Array) -> Any:
        """The shapes as the rows of a matrix, which is sparse where that pays."""
        shapes = shapes.reshape(-1, len(self._curves.y))
        if len(self.nodes) * self._width < 4 * _TUNING.block_values:
            return shapes
        sizes = np.abs(shapes)
        large = sizes > _TUNING.negligible * sizes.max(axis=1, keepdims=True)
        if np.count_nonzero(large) > _TUNING.sparse_share * large.size:
            return shapes
        from scipy.sparse import csr_array

        places = np.flatnonzero(large)
        starts = np.append(0, np.cumsum(np.count_nonzero(large, axis=1)))
        return csr_array((shapes.ravel()[places], places % shapes.shape[1], starts), shapes.shape)
