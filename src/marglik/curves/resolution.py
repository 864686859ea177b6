"""A measured resolution, and its convolution with Lorentzians and stretched exponentials.

The resolution is convolved once with Lorentzians of every width, on a fine grid of its own. A line
is then a weighted sum of those, read off at the data's energies, so the data are never regridded.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, log2
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import erfc, loggamma

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.model.data import Data, require_data

_STEPS_PER_WIDTH = 64
_MOST_STEPS = 2**15
_LOG_SPACING = 0.2
# Places for the mixture's weights: the table's rows, and long tails on either side of them.
_PLACES, _MARGIN = 512, 64
_NEIGHBOURS, _POWERS = np.arange(-2, 4), np.arange(6)[::-1]
_LAGRANGE = np.linalg.inv(np.vander(_NEIGHBOURS))
# Speed: so few lines are read at a time that all stays in the processor's cache.
_AT_ONCE = 21


@dataclass(frozen=True, eq=False)
class Resolution:
    """Linear between its points, zero outside them, and of unit area."""

    energy: Array
    height: Array

    @staticmethod
    def of(data: Data) -> "Resolution":
        if require_data(data).x.ndim != 1 or len(np.unique(data.x)) < max(3, len(data)):
            raise MarglikError("A resolution needs three or more points, at different energies.")
        order = np.argsort(data.x)
        area = np.trapezoid(data.y[order], data.x[order])
        if area <= 0:
            raise MarglikError(f"A resolution must have a positive area, not {area:g}.")
        return Resolution(data.x[order], data.y[order] / area)

    @cached_property
    def width(self) -> float:
        """Area over height: about the full width at half maximum."""
        return float(1 / self.height.max())

    def at(self, energy: Any) -> Array:
        return np.interp(energy, self.energy, self.height, left=0.0, right=0.0)

    def convolved(self, x: Array, centre: Any, fwhm: Any, stretch: Any = None) -> Array:
        """Lines of unit area. The arguments are numbers, or columns with a row for each line."""
        shape = np.broadcast(centre, fwhm, stretch).shape
        centre, fwhm = _flat(centre, shape), _flat(fwhm, shape)
        if fwhm.min() < 0:
            raise ValueError("a width cannot be negative")
        reach = max(x.max() - centre.min(), centre.max() - x.min(), self.width)
        table = _table(self, ceil(2 * log2(reach / self.width)))
        if stretch is None:
            first, weights = table.lorentzians(fwhm)
        else:
            first, weights = 0, table.stretched(fwhm, _flat(stretch, shape))
        return table.read(first, weights, x, centre).reshape(*shape[:-1], len(x))


def _flat(values: Any, shape: tuple[int, ...]) -> Array:
    values = np.asarray(values, dtype=float)
    return (values if values.shape == shape else values + np.zeros(shape)).ravel()


def _interpolated(lines: Array, places: Array, shifts: Array) -> Array:
    """Each row of `lines`, by linear interpolation at these places less its own shift."""
    at = places - shifts[:, None]
    below = at.astype(np.intp)
    at -= below
    below += lines.shape[1] * np.arange(len(lines))[:, None]
    low = lines.take(below)
    at *= lines.ravel()[1:].take(below) - low
    at += low
    return at


class _Table:
    """Row j is the resolution convolved with a Lorentzian of FWHM exp(least + j spacing).

    Its grid reaches 2^(half_octaves / 2) widths either side of the centre.
    """

    def __init__(self, resolution: Resolution, half_octaves: int) -> None:
        energy, reach = resolution.energy, resolution.width * 2 ** (half_octaves / 2)
        step = max(resolution.width / _STEPS_PER_WIDTH, (2 * reach + np.ptp(energy)) / _MOST_STEPS)
        half = int(reach / step) + 1
        low, high = int(np.floor(energy[0] / step)), int(np.ceil(energy[-1] / step))
        cells = np.diff(_area_below(resolution, (np.arange(low, high + 2) - 0.5) * step))
        # Averaging over cells, twice, and interpolating each blur the line; this undoes that.
        self._cells = np.convolve(cells, [-1 / 6, 4 / 3, -1 / 6], "same") / (np.pi * step)
        self._edges = (np.arange(-half - high, half - low + 2) - 0.5) * step
        self._step, self._half, self.least = step, half, np.log(1e-4 * step)
        widest = np.log(300 * np.abs(self._edges).max())
        self._widths = np.exp(np.arange(self.least, widest, _LOG_SPACING))
        self.rows = np.zeros((len(self._widths), 2 * half + 1))
        self._filled = np.zeros(len(self._widths), dtype=bool)

    def _fill(self, first: int, last: int) -> None:
        """Most priors reach only a few of the widths, so rows are made when first needed."""
        if not self._filled[first:last].all():
            size, transform = self._transform
            for row in first + np.flatnonzero(~self._filled[first:last]):
                kernel = np.diff(np.arctan(2 * self._edges / self._widths[row]))
                full = np.fft.irfft(np.fft.rfft(kernel, size) * transform, size)
                self.rows[row] = full[len(self._cells) - 1 : len(kernel)]
                self._filled[row] = True

    @cached_property
    def _transform(self) -> tuple[int, Array]:
        # The shortest length with only small factors, for which the FFT is quick.
        odd = np.array([1, 3, 5, 9, 15])
        size = int((odd * 2 ** np.ceil(np.log2(len(self._edges) / odd))).min())
        return size, np.fft.rfft(self._cells, size)

    def read(self, first: int, weights: Array, x: Array, centres: Array) -> Array:
        """Weighted sums of the rows from `first` on, interpolated at x less each centre."""
        places, shifts = x / self._step + self._half, centres / self._step
        if len(centres) <= _AT_ONCE:
            return _interpolated(
                weights @ self.rows[first : first + weights.shape[1]], places, shifts
            )
        # Lines of like width use the same few rows, and only the columns that the data reach.
        left, right = int(places.min() - shifts.max()), int(places.max() - shifts.min()) + 2
        rows, is_used = self.rows[first:, left:right], weights != 0
        lows, highs = is_used.argmax(axis=1), weights.shape[1] - is_used[:, ::-1].argmax(axis=1)
        order, found = np.argsort(lows), np.empty((len(centres), len(x)))
        for start in range(0, len(order), _AT_ONCE):
            part = order[start : start + _AT_ONCE]
            used = slice(lows[part[0]], highs[part].max())
            found[part] = _interpolated(
                weights[part, used] @ rows[used], places, shifts[part] + left
            )
        return found

    def _place(self, fwhm: Array) -> Array:
        """Where a width falls among the rows. Narrower lines than these look no different."""
        return np.maximum((np.log(np.maximum(fwhm, 1e-300)) - self.least) / _LOG_SPACING, 2.0)

    def lorentzians(self, fwhm: Array) -> tuple[int, Array]:
        """Interpolation over six rows. Past the widest, a line is flat and falls as 1/FWHM."""
        place = self._place(fwhm)
        inside = np.minimum(place, len(self.rows) - 4.0)
        six = (inside[:, None] % 1) ** _POWERS @ _LAGRANGE
        six *= np.exp((inside - place) * _LOG_SPACING)[:, None]
        rows = inside.astype(int)[:, None] + _NEIGHBOURS
        self._fill(first := int(rows.min()), last := int(rows.max()) + 1)
        if last - first == len(_NEIGHBOURS):
            return first, six
        weights = np.zeros((len(fwhm), last - first))
        weights[np.arange(len(fwhm))[:, None], rows - first] = six
        return first, weights

    def stretched(self, fwhm: Array, stretch: Array) -> Array:
        """exp(−s^β) is a mixture of exp(−λs), and ln λ has a known characteristic function.

        The rows are smooth in ln FWHM, so that function may be cut off softly before it aliases.
        """
        if ((stretch < 0.1) | (stretch > 1)).any():
            raise ValueError("stretch must lie between 0.1 and 1")
        wave = 2 * np.pi * np.fft.rfftfreq(_PLACES, _LOG_SPACING)
        place = np.minimum(self._place(fwhm), 2.0 * len(self.rows))[:, None] + _MARGIN
        exponent = loggamma(1 + 1j * wave / stretch[:, None]) - loggamma(1 + 1j * wave)
        window = erfc((wave - 11.0) / 1.4) / 2
        weights = np.fft.irfft(window * np.exp(exponent - 1j * wave * place * _LOG_SPACING))
        below, within, above = np.split(weights, [_MARGIN, _MARGIN + len(self.rows)], axis=1)
        within[:, 0] += below.sum(axis=1)
        within[:, -1] += above @ np.exp(-_LOG_SPACING * np.arange(1, above.shape[1] + 1))
        self._fill(0, len(self.rows))
        return within


# A joint model has a resolution for each spectrum. Each keeps its tables while it lives.
_TABLES: WeakKeyDictionary[Resolution, dict[int, _Table]] = WeakKeyDictionary()


def _table(resolution: Resolution, half_octaves: int) -> _Table:
    tables = _TABLES.setdefault(resolution, {})
    if half_octaves not in tables:
        tables[half_octaves] = _Table(resolution, half_octaves)
    return tables[half_octaves]


def _area_below(resolution: Resolution, edges: Array) -> Array:
    energy, height = resolution.energy, resolution.height
    edges = np.clip(edges, energy[0], energy[-1])
    totals = np.append(0.0, np.cumsum(np.diff(energy) * (height[1:] + height[:-1]) / 2))
    last = np.searchsorted(energy, edges, "right") - 1
    return totals[last] + (edges - energy[last]) * (height[last] + resolution.at(edges)) / 2
