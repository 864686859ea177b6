"""The evidence of every subset of a basis, by one sweep of Gram-Schmidt steps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marglik.common.arrays import Array, as_numbers, log_sum_exp
from marglik.common.errors import MarglikError
from marglik.comparison.averaging import mix
from marglik.model.data import Data
from marglik.model.linear.bases import Design, as_design, rows_at
from marglik.model.linear.mana import log_constant, log_occam, posterior_moments
from marglik.model.linear.regression import orthonormalise, regress

# Speed: ln Z is kept for every subset, and 2^24 of them take 134 MB.
MAX_OPTIONAL_COLUMNS = 24
# Speed: past this many values held at once, the sweep goes depth first to save memory.
_LARGEST_SWEEP = 2_000_000
# Speed: each subset in an average is a regression of its own.
_MOST_AVERAGED = 20_000


@dataclass(frozen=True, eq=False)
class Subsets:
    """All subsets of a basis, each equally likely beforehand.

    Attributes
    ----------
    kept, optional : tuple of str
        The columns in every subset, and the others.
    log_z : ndarray
        The evidence of each subset. Bit j of its index says whether it holds ``optional[j]``.
    """

    kept: tuple[str, ...]
    optional: tuple[str, ...]
    log_z: Array = field(repr=False)
    _design: Design = field(repr=False)
    _data: Data = field(repr=False)

    @cached_property
    def probabilities(self) -> Array:
        """The probability of each subset, indexed like `log_z`."""
        return np.exp(self.log_z - log_sum_exp(self.log_z))

    @property
    def inclusion(self) -> dict[str, float]:
        """For each column, the probability that it belongs in the model."""
        shares = {
            name: float(self.probabilities.reshape(-1, 2, 2**bit)[:, 1].sum())
            for bit, name in enumerate(self.optional)
        }
        return {name: shares.get(name, 1.0) for name in self._design.names}

    def columns(self, index: int) -> tuple[str, ...]:
        """The columns of the subset with this index."""
        absent = {name for bit, name in enumerate(self.optional) if not index >> bit & 1}
        return tuple(name for name in self._design.names if name not in absent)

    def top(self, count: int = 8) -> list[tuple[tuple[str, ...], float]]:
        """The most probable subsets with their probabilities."""
        ranked = np.argsort(-self.log_z, kind="stable")[:count]
        return [(self.columns(int(at)), float(self.probabilities[at])) for at in ranked]

    def average_parameters(self) -> dict[str, tuple[float, float]]:
        """Each coefficient's mean and standard deviation over all subsets; 0 where it is absent."""
        mean, error = self._average(np.eye(len(self._design.names)))
        pairs = zip(mean.tolist(), error.tolist(), strict=True)
        return dict(zip(self._design.names, pairs, strict=True))

    def average(self, x: ArrayLike | None = None) -> tuple[Array, Array]:
        """The model-averaged curve and its standard deviation, at `x` or else at the data."""
        design = self._design
        return self._average(design.matrix if x is None else rows_at(design, as_numbers("x", x)))

    def _average(self, rows: Array) -> tuple[Array, Array]:
        ranked = np.argsort(-self.log_z)
        count = int(np.searchsorted(np.cumsum(self.probabilities[ranked]), 1 - 1e-9)) + 1
        if count > _MOST_AVERAGED:
            # Too many matter to visit each, so evenly spaced quantiles stand for them all.
            marks = (np.arange(_MOST_AVERAGED) + 0.5) / _MOST_AVERAGED
            picks = ranked[np.searchsorted(np.cumsum(self.probabilities[ranked]), marks)]
            chosen, weights = np.unique(picks, return_counts=True)
        else:
            chosen, weights = ranked[:count], self.probabilities[ranked[:count]]
        return mix(weights, (self._predict(int(index), rows) for index in chosen))

    def _predict(self, index: int, rows: Array) -> tuple[Array, Array]:
        names = self.columns(index)
        mean, root = posterior_moments(regress(self._design.select(names), self._data))
        rows = rows[:, [self._design.names.index(name) for name in names]]
        return rows @ mean, np.linalg.norm(rows @ root, axis=1)

    def __str__(self) -> str:
        lines = [f"{share:8.4f}  {', '.join(names)}" for names, share in self.top()]
        shares = [f"{share:8.4f}  {name}" for name, share in self.inclusion.items()]
        title = f"The most probable of {len(self.log_z):,} subsets"
        return "\n".join([title, *lines, "Inclusion probabilities", *shares])


def search_subsets(design: Any, data: Data, keep: Sequence[str] | None = None) -> Subsets:
    """The exact evidence of every subset of a design's columns, as for `LinearModel`.

    Parameters
    ----------
    design : array_like or `bases.Design`
    data : Data
        With standard errors or a covariance.
    keep : sequence of str, optional
        Columns that every subset holds; they must be able to make a constant. By default the
        design's constant column.

    Returns
    -------
    Subsets

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [0.1, 1.0, 2.1, 2.9, 4.0], sigma=0.1)
    >>> found = ml.search_subsets(ml.bases.polynomial(data.x, 2), data)
    >>> best_three = found.top(3)
    """
    design = as_design(design)
    if keep is None:
        constant = (np.ptp(design.matrix, axis=0) == 0) & design.matrix[0].astype(bool)
        keep = [design.names[at] for at in np.flatnonzero(constant)[:1]]
    if not keep:
        raise MarglikError("The design has no constant column. Add one, or name columns to keep.")
    kept = tuple([keep] if isinstance(keep, str) else keep)
    optional = tuple(name for name in design.names if name not in kept)
    if len(optional) > MAX_OPTIONAL_COLUMNS:
        raise MarglikError(
            f"{len(optional)} optional columns make 2^{len(optional)} subsets, past the limit of "
            f"2^{MAX_OPTIONAL_COLUMNS}. Drop some columns, or keep them in every subset."
        )
    base = regress(design.select(kept), data)
    basis, triangle = orthonormalise(design.select(kept + optional), data)
    # Only the optional columns' own span matters: the rest of χ² is the same for every subset.
    fitted = basis[:, len(kept) :].T @ base.residuals
    rest = base.residuals - basis[:, len(kept) :] @ fitted
    vectors = np.vstack([triangle[len(kept) :, len(kept) :].T, fitted])
    log_z = np.empty(2 ** len(optional))
    for index, misfit, signal in _sweep(vectors[None], np.zeros(1, dtype=int), np.zeros(1), 0):
        order = len(kept) + np.bitwise_count(index)
        log_z[index] = log_occam(order.astype(float), base.signal + signal) - misfit / 2
    return Subsets(
        kept, optional, log_z + log_constant(base.centred) - rest @ rest / 2, design, data
    )


def _sweep(
    vectors: Array, index: Array, signal: Array, bit: int
) -> Iterator[tuple[Array, Array, Array]]:
    """Split each subset on the next column. `vectors` holds what is left of the columns and y."""
    if vectors.shape[1] == 1:
        yield index, np.vecdot(vectors[:, 0], vectors[:, 0]), signal
        return
    unit = vectors[:, :1] / np.linalg.norm(vectors[:, :1], axis=2, keepdims=True)
    without = vectors[:, 1:]
    overlap = np.vecdot(without, unit)
    branches = (
        (without, index, signal),
        (without - overlap[:, :, None] * unit, index | 1 << bit, signal + overlap[:, -1] ** 2),
    )
    if vectors.size > _LARGEST_SWEEP:
        for vectors, index, signal in branches:
            yield from _sweep(vectors, index, signal, bit + 1)
    else:
        vectors, index, signal = map(np.concatenate, zip(*branches, strict=True))
        yield from _sweep(vectors, index, signal, bit + 1)
