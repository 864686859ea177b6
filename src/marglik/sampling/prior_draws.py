"""The first population of a sampler that starts from the prior, in a space's coordinates.

Nested sampling and tempering both go wrong on a plateau of the likelihood, such as a region where
it is zero (Fowlie, Handley and Su 2021). So the lowest plateaus are measured by counting draws,
and the sampler is given only the rest of the prior.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from marglik.common import steps
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.sampling.weights import log_mean, resample
from marglik.spaces.space import Space

# Speed: the most draws. After a hundredth of them a likelihood with one value counts as constant,
# and after a tenth it is given up if the rate so far would not find half of what is needed.
_MOST_DRAWS = 3_000_000
# Correctness: a lowest value that this share of the draws take, to within rounding, is a plateau.
_PLATEAU_SHARE, _ROUNDING = 0.1, 1e-11


@dataclass(frozen=True)
class PriorDraws:
    """Draws from the prior above the plateaus, as (draw, coordinate), and what lies below them."""

    points: Array
    log_likelihood: Array
    #: ln of the share of the prior that is above the plateaus, and its error.
    log_share: float
    share_error: float
    #: ln of the evidence in the plateaus, and its error.
    log_rest: float
    rest_error: float
    #: The log likelihood of the highest plateau.
    floor: float = -np.inf

    @property
    def is_constant(self) -> bool:
        """Whether nothing stands above the plateaus. `points` are then on the highest."""
        return self.log_share == -np.inf

    def complete(self, log_z: float, error: float) -> tuple[float, float]:
        """Return the whole ln Z and its error, from ln of the mean likelihood above the floor."""
        total = float(np.logaddexp(log_z + self.log_share, self.log_rest))
        part = np.exp(log_z + self.log_share - total)
        rest = (1 - part) * self.rest_error if self.log_rest > -np.inf else 0.0
        return total, float(np.hypot(part * np.hypot(error, self.share_error), rest))

    def with_plateau(self, space: Space, points: Array, log_z: float, rng: Generator) -> Array:
        """Return posterior draws from above the floor, with their due share swapped for lower."""
        due = rng.binomial(len(points), min(1.0, np.exp(self.log_rest - log_z)))
        if due and not self.is_constant:
            fresh = space.draw(rng, 20 * len(points))
            log_likelihood = space.log_likelihood(fresh)
            log_likelihood[log_likelihood > self.floor] = -np.inf
            if np.isfinite(log_likelihood).any():
                lower = fresh[resample(log_likelihood, rng, due)]
                points = rng.permutation(np.vstack([lower, points[due:]]))
        return points


def prior_draws(space: Space, rng: Generator, count: int) -> PriorDraws:
    """Return `count` draws that stand above every plateau that takes a real share of the prior."""
    kept = space.draw(rng, count)
    heights, floor = space.log_likelihood(kept), -np.inf
    # Of the draws on the plateaus, only their heights and the highest plateau's points are kept.
    below, plateau, drawn = np.empty(0), kept[:0], count
    while True:
        while len(kept) >= count and _is_plateau(heights):
            floor = heights.min() + _ROUNDING
            on = heights <= floor
            plateau, below = kept[on], np.append(below, heights[on])
            kept, heights = kept[~on], heights[~on]
        is_constant = not len(kept) and drawn >= _MOST_DRAWS / 100 and np.isfinite(floor)
        if len(kept) >= count or is_constant:
            break
        is_hopeless = drawn > _MOST_DRAWS / 10 and len(kept) * _MOST_DRAWS < count * drawn / 2
        if drawn >= _MOST_DRAWS or is_hopeless:
            raise MarglikError(
                f"The likelihood is above {floor:g} at only {len(kept)} of {drawn:,} draws from "
                "the prior. Narrow the priors, or run `importance`."
            )
        points = space.draw(rng, min(drawn, 50_000))  # in batches that bound the memory
        fresh, drawn = space.log_likelihood(points), drawn + len(points)
        above = fresh > floor
        below = np.append(below, fresh[~above])
        kept, heights = np.vstack([kept, points[above]]), np.append(heights, fresh[above])
    rest = log_mean(np.append(below, np.full(len(kept), -np.inf)))
    if is_constant:
        steps.record("prior-average", "the likelihood takes only a few values")
        return PriorDraws(np.resize(plateau, (count, space.dimension)), heights, -np.inf, 0, *rest)
    share = len(kept) / drawn
    error = np.sqrt((1 - share) / len(kept))
    return PriorDraws(kept[:count], heights[:count], np.log(share), error, *rest, floor)


def _is_plateau(heights: Array) -> bool:
    lowest = heights.min()
    return bool(lowest == -np.inf or (heights <= lowest + _ROUNDING).mean() >= _PLATEAU_SHARE)
