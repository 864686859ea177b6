"""A measured resolution, and its convolution with Lorentzians and stretched exponentials.

The resolution is convolved once with Lorentzians of every width, on a fine grid of its own. A line
is then a weighted sum of those, read off at the data's energies, so the data are never regridded.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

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
_LAGRANGE = np.linalg.inv(np.vander(np.arange(-2.0, 4.0)))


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
        shape = np.broadcast_shapes(*map(np.shape, (centre, fwhm, stretch)))
        centre, fwhm = (np.broadcast_to(each, shape).ravel() for each in (centre, fwhm))
        if (fwhm < 0).any():
            raise ValueError("a width cannot be negative")
        reach = max(x.max() - centre.min(), centre.max() - x.min(), self.width)
        table = _table(self, int(np.ceil(2 * np.log2(reach / self.width))))
        if stretch is None:
            rows = table.lorentzians(fwhm)
        else:
            rows = table.stretched(fwhm, np.broadcast_to(stretch, shape).ravel())
        lines = [np.interp(x - at, table.grid, row) for at, row in zip(centre, rows, strict=True)]
        return np.reshape(lines, (*shape[:-1], len(x)))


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
        self.grid, self.least = np.arange(-half, half + 1) * step, np.log(1e-4 * step)
        widest = np.log(300 * np.abs(self._edges).max())
        self._widths = np.exp(np.arange(self.least, widest, _LOG_SPACING))
        self.rows = np.empty((len(self._widths), len(self.grid)))
        self._filled = np.zeros(len(self._widths), dtype=bool)

    def _fill(self, first: int, last: int) -> None:
        """Most priors reach only a few of the widths, so rows are made when first needed."""
        missing = first + np.flatnonzero(~self._filled[first:last])
        if len(missing):
            from scipy.fft import next_fast_len

            size = next_fast_len(len(self._edges), real=True)
            transform = np.fft.rfft(self._cells, size)
            for row in missing:
                kernel = np.diff(np.arctan(2 * self._edges / self._widths[row]))
                full = np.fft.irfft(np.fft.rfft(kernel, size) * transform, size)
                self.rows[row] = full[len(self._cells) - 1 : len(kernel)]
                self._filled[row] = True

    def _place(self, fwhm: Array) -> Array:
        """Where a width falls among the rows. Narrower lines than these look no different."""
        return np.maximum((np.log(np.maximum(fwhm, 1e-300)) - self.least) / _LOG_SPACING, 2.0)

    def lorentzians(self, fwhm: Array) -> list[Array]:
        """Interpolation over six rows. Past the widest, a line is flat and falls as 1/FWHM."""
        place = self._place(fwhm)
        inside = np.minimum(place, len(self.rows) - 4.0)
        weights = np.vander(inside % 1, 6) @ _LAGRANGE
        weights *= np.exp((inside - place) * _LOG_SPACING)[:, None]
        first = inside.astype(int) - 2
        self._fill(first.min(), first.max() + 6)
        return [each @ self.rows[at : at + 6] for each, at in zip(weights, first, strict=True)]

    def stretched(self, fwhm: Array, stretch: Array) -> list[Array]:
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
        return list(within @ self.rows)


_table = lru_cache(maxsize=4)(_Table)


def _area_below(resolution: Resolution, edges: Array) -> Array:
    energy, height = resolution.energy, resolution.height
    edges = np.clip(edges, energy[0], energy[-1])
    totals = np.append(0.0, np.cumsum(np.diff(energy) * (height[1:] + height[:-1]) / 2))
    last = np.searchsorted(energy, edges, "right") - 1
    return totals[last] + (edges - energy[last]) * (height[last] + resolution.at(edges)) / 2
