"""Whether models given 80% are the true one 80% of the time, where only simulation knows."""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array

_EDGES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
# Correctness: the share of calibrated studies that may fail, and the score of a 95% interval.
_FALSE_ALARMS, _SCORE = 0.01, 1.96
# Correctness: imagined studies, which resolve a p of 0.001.
_IMAGINED = 10_000


@dataclass(frozen=True)
class Bin:
    """Models that were given about the same probability, with Wilson's 95% interval."""

    count: int
    stated: float
    observed: float
    low: float
    high: float


@dataclass(frozen=True)
class Calibration:
    bins: list[Bin]
    #: The chance of a misfit as large, had each truth been drawn with the stated probabilities.
    p_value: float

    @property
    def passes(self) -> bool:
        return self.p_value >= _FALSE_ALARMS


def calibrate(shares: Array, truths: Array) -> Calibration:
    """`shares` is (data set, model), and `truths` has the place of each data set's true model."""
    places, is_true = np.digitize(shares, _EDGES), truths[:, None] == np.arange(shares.shape[1])
    bins = [_bin(shares[places == at], is_true[places == at]) for at in np.unique(places)]
    return Calibration(bins, _p_value(shares, places, truths))


def _bin(shares: Array, is_true: Array) -> Bin:
    count, observed = len(shares), float(is_true.mean())
    centre = (count * observed + _SCORE**2 / 2) / (count + _SCORE**2)
    half = _SCORE * np.sqrt(count * observed * (1 - observed) + _SCORE**2 / 4) / (count + _SCORE**2)
    low, high = np.clip([centre - half, centre + half], [0, observed], [observed, 1]).tolist()
    return Bin(count, float(shares.mean()), observed, low, high)


def _p_value(shares: Array, places: Array, truths: Array) -> float:
    """By the worst of: the surprise at the truths, and their counts by bin and by model."""
    models = np.broadcast_to(np.arange(shares.shape[1]), shares.shape)
    marks = [np.eye(len(_EDGES) + 1)[places], np.eye(shares.shape[1])[models]]
    scores = np.dstack([-np.log(np.maximum(shares, 1e-300)), *marks])
    rng, imagined = np.random.default_rng(0), np.zeros((_IMAGINED, scores.shape[2]))
    for own, chances in zip(scores, shares, strict=True):
        imagined += own[rng.choice(len(own), _IMAGINED, p=chances)]
    totals = np.vstack([scores[np.arange(len(truths)), truths].sum(axis=0), imagined]).round(9)
    # Each total's smaller tail among all the studies, and each study's most extreme.
    tails = [
        np.minimum(np.searchsorted(ranked, own, "right"), len(own) - np.searchsorted(ranked, own))
        for own, ranked in zip(totals.T, np.sort(totals.T), strict=True)
    ]
    extremes = np.min(tails, axis=0)
    return float(np.mean(extremes <= extremes[0]))
