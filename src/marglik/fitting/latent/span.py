"""A Hessian that is a sum of a few fixed matrices, whose weights one more gradient gives.

With Gaussian noise the hyperparameters only scale the blocks of the effects' Hessian. Crossed
effects need over a hundred gradients to colour it, but span seven matrices.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array
from marglik.fitting.hessians import Pattern

# Correctness: the share of the largest row by which a product may miss. Rounding is 1e-14.
_TOLERANCE = 1e-10
# Speed: a Hessian that needs more matrices than this is coloured each time.
_MOST = 24


@dataclass(frozen=True)
class Span:
    move: Array
    #: A column for each known matrix: its entries, and its product with `move`.
    entries: Array
    products: Array

    @staticmethod
    def of(pattern: Pattern, move: Array, hessians: Iterable[Array]) -> "Span | None":
        """From Hessians at different places, taken until one is a sum of those before it."""
        span = Span(move, np.empty((len(pattern.rows), 0)), np.empty((len(move), 0)))
        for entries in hessians:
            product = pattern.sparse(entries) @ move
            if span.entries.size and span.explain(product) is not None:
                return span
            if span.entries.shape[1] == _MOST or not np.isfinite(entries).all():
                break
            span = Span(move, np.c_[span.entries, entries], np.c_[span.products, product])
        return None

    def explain(self, product: Array) -> Array | None:
        """The entries of the matrix that has this product with `move`, if it is such a sum."""
        sizes = np.abs(self.products).sum(axis=1)
        known, wanted = self.products / sizes[:, None], product / sizes
        if not np.isfinite(wanted).all():
            return None
        weights = np.linalg.lstsq(known, wanted)[0]
        fits = np.abs(known @ weights - wanted).max() <= _TOLERANCE * np.abs(wanted).max()
        return self.entries @ weights if fits else None
