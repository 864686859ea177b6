"""A matched filter: every resolvable shape of a feature, set against the residuals at once."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from marglik.common.arrays import Array, in_batches
from marglik.fitting.template_grid import Grid, template_grid
from marglik.model.curve.curves import Curves
from marglik.model.curve.features import Feature

# Speed: the most values of shapes worked out in one pass, which takes a few seconds.
_MOST_VALUES = 400_000_000
# Speed: values in one block, and in all the blocks that are kept for the next pass (240 MB).
_BLOCK_VALUES, _MOST_KEPT = 250_000, 30_000_000
# Correctness: entries below this share of a shape's largest are dropped, if that leaves it sparse.
# A Lorentzian then loses under 0.1% of its χ².
_NEGLIGIBLE, _SPARSE_SHARE = 0.01, 0.2
# Speed: templates are reused while a change of shared parameters leaves their shapes this alike.
_ALIKE = 0.95
_PROBE_SCORES = np.array([-1.1, -0.2, 0.8])


class Templates:
    """The shapes of a feature over a grid of some columns, with the others held."""

    def __init__(self, curves: Curves, feature: Feature, columns: list[int], held: Array) -> None:
        self._curves, self._feature, self._columns, self._held = curves, feature, columns, held
        self._priors = [curves.parameters.scalars[at] for at in columns]
        self._width = max(1, len(feature.amplitudes)) * len(curves.y)
        self._kept: list[Any] = []
        #: None if the shapes are smooth, but too many to list.
        self.grid: Grid | None = template_grid(self._flat_shapes, len(columns))
        self.count = len(self.grid.scores) if self.grid else 0
        #: Whether a pass can afford every node.
        is_full = bool(self.grid and self.grid.is_full)
        self.complete = is_full and self.count * self._width <= _MOST_VALUES
        #: The nodes that a pass visits.
        self.nodes = np.arange(self.count)
        if self.grid and not self.complete:
            # Those that stand for the most prior, which are the broadest and cover for the rest.
            order = np.argsort(-self.grid.log_shares, kind="stable")
            self.nodes = np.sort(order[: _MOST_KEPT // self._width + 1])

    def values(self, scores: Array) -> Array:
        """The gridded columns' values."""
        pairs = zip(self._priors, scores.T, strict=True)
        return np.column_stack([prior.from_score(each) for prior, each in pairs])

    def rows(self, scores: Array) -> Array:
        rows = np.tile(self._held, (len(scores), 1))
        rows[:, self._columns] = self.values(scores)
        return rows

    def shapes(self, scores: Array) -> Array:
        """Whitened, as (rows, amplitudes, points)."""
        found = self._curves.whiten(self._feature.shapes(self.rows(scores)))
        return found if np.isfinite(found.sum()) else np.where(np.isfinite(found), found, 0.0)

    def _flat_shapes(self, scores: Array) -> Array:
        return in_batches(self.shapes, scores, self._width).reshape(len(scores), -1)

    def serve(self, feature: Feature, columns: list[int], held: Array) -> bool:
        """Whether another feature has these same shapes, as the lines of a repeat do."""
        priors = [self._curves.parameters.scalars[at] for at in columns]
        if priors != self._priors or len(feature.amplitudes) != len(self._feature.amplitudes):
            return False
        scores = np.outer(_PROBE_SCORES, np.ones(len(columns)))
        rows = np.tile(held, (len(scores), 1))
        rows[:, columns] = self.values(scores)
        ours = self._at_probes
        theirs = self._curves.whiten(feature.shapes(rows)).reshape(ours.shape)
        sizes = np.vecdot(ours, ours) + np.vecdot(theirs, theirs)
        return bool((2 * np.vecdot(ours, theirs) >= _ALIKE * sizes).all())

    @cached_property
    def _at_probes(self) -> Array:
        return self._flat_shapes(np.outer(_PROBE_SCORES, np.ones(len(self._columns))))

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
        return self.grid.scores[self.nodes[best]], amplitudes[best, :, each], overlaps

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
        shapes = self.shapes(self.grid.scores[nodes]).reshape(-1, len(self._curves.y))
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
