"""The rough course of a record in time: whether it rises, falls, or turns."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from marglik.common.arrays import Array
from marglik.model.data import Data

# Correctness: a turn counts if it is this many errors and this share of the whole height.
_ERRORS, _SHARE = 6.0, 0.1
# A median of this many points stands for each, in a record with at least the second number.
_POOLED, _LONG = 3, 40


@dataclass(frozen=True)
class Outline:
    """In the order of x, a little smoothed."""

    x: Array
    y: Array
    sigma: Array

    @staticmethod
    def of(data: Data) -> "Outline":
        order = np.argsort(data.x, kind="stable")
        x, y = data.x[order], data.y[order]
        scatter = np.median(np.abs(np.diff(y, 2))) / 1.65  # the median size for unit noise
        sigma = np.full(len(y), scatter) if data.sigma is None else data.sigma[order]
        if len(y) >= _LONG:
            y = np.median(sliding_window_view(np.pad(y, _POOLED // 2, "edge"), _POOLED), axis=1)
        return Outline(x, y, sigma)

    def flipped(self) -> "Outline":
        return Outline(self.x, -self.y, self.sigma)

    @property
    def trend(self) -> float:
        """In errors, the clearest step down from the early points to the rest; negative if up."""
        weights = np.maximum(self.sigma, 1e-3 * np.median(self.sigma) + 1e-150) ** -2.0
        weights /= weights.max()
        early = np.cumsum(weights)[:-1]
        excess = np.cumsum(weights * (self.y - np.average(self.y, weights=weights)))[:-1]
        scores = excess / np.sqrt(early * (1 - early / weights.sum()) + 1e-300)
        return float(scores[np.abs(scores).argmax()])

    @property
    def peak(self) -> int | None:
        """The place of a clear top with lower points on both sides."""
        top = int(np.argmax(self.y - 2 * self.sigma))
        for side in (slice(top), slice(top + 1, None)):
            falls = self.y[top] - self.y[side]
            errors = np.hypot(self.sigma[top], self.sigma[side])
            if not (falls > np.maximum(_ERRORS * errors, _SHARE * np.ptp(self.y))).any():
                return None
        return top

    def rise(self, top: int, share: float) -> float:
        """The last x before a top at which y was within this share of the way up."""
        before = self.y[: top + 1]
        return float(self.x[np.flatnonzero(before <= before.min() + share * np.ptp(before))[-1]])

    def fall(self, top: int) -> float:
        """The first x after a top at which y is halfway down."""
        after = self.y[top:]
        return float(self.x[top + np.argmax(after <= (after[0] + after.min()) / 2)])

    def tail(self, top: int) -> list[float]:
        """The range in which a pulse is over: from as long after its top as it took to rise."""
        start = 2 * self.x[top] - self.rise(top, _SHARE)
        return [
            float(self.x[min(np.searchsorted(self.x, start), len(self.x) - 1)]),
            float(self.x[-1]),
        ]
