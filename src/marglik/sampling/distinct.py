"""Distinct posterior draws from an importance sample, in a space's coordinates.

Resampling repeats the heavy draws. Here the sample is made so large that no draw is due more than
once, and each is then kept with a chance in proportion to its weight, as in rejection sampling.
"""

import numpy as np
from numpy.random import Generator

from marglik.common import progress
from marglik.common.arrays import Array
from marglik.sampling.estimate import affordable
from marglik.sampling.importance import ImportanceSample, extended
from marglik.sampling.weights import Proposal, relative
from marglik.spaces.space import Space

# Correctness: the share of the posterior that may be lost by keeping the heaviest draws only once.
# It is below the error of any share that 10,000 draws could show.
_MOST_LOST = 0.003
# Speed: the most numbers that a sample may hold, and the most by which it grows at once.
_MOST_NUMBERS, _GROWTH = 30_000_000, 3.0


def can_spare(log_weights: Array) -> int:
    """Return how many distinct draws these weights can give."""
    shares = np.sort(weights := relative(log_weights))[::-1] / max(weights.sum(), 1.0)
    lost = np.cumsum(shares) - shares * np.arange(1, len(shares) + 1)  # by a cap at each share
    cap = shares[(lost <= _MOST_LOST) & (shares > 0)].min(initial=1.0)
    return int((np.minimum(shares, cap).sum() + 1e-9) / cap)


def enlarged(
    sample: ImportanceSample, space: Space, proposals: list[Proposal], rng: Generator, count: int
) -> ImportanceSample:
    """Return the sample, with more draws until it can spare `count`, or there is no room."""
    most = _MOST_NUMBERS // max(space.dimension, 10)
    while (spare := can_spare(sample.log_weights)) < count:
        drawn = len(sample.points)
        needed = 1.1 * drawn * count / max(spare, 1)
        progress.report("drawing", drawn, needed)
        if (more := affordable(space, min(needed, _GROWTH * drawn, most) - drawn) // 2) <= 0:
            break
        sample = extended(sample, space, proposals, rng, more)
    return sample


def distinct_draws(sample: ImportanceSample, rng: Generator, count: int) -> Array:
    """Return up to `count` of the draws, as (draw, coordinate), in random order.

    This is Pareto sampling without replacement (Rosén 1997).
    """
    weights, count = relative(sample.log_weights), min(count, can_spare(sample.log_weights))
    chances, luck = np.minimum(count * weights / weights.sum(), 1.0), rng.random(len(weights))
    with np.errstate(divide="ignore"):
        ranks = luck / (1 - luck) * (1 - chances) / chances
    return sample.points[rng.permutation(np.argsort(ranks)[: max(count, 1)])]
