"""The first population of a sampler that starts from the prior."""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.sampling.weights import log_mean, resample
from marglik.spaces.space import Space

_MOST_DRAWS = 3_000_000
# Correctness: a likelihood that takes one value at this many draws is taken to be constant.
_CONSTANT_AFTER = 30_000

# Correctness: a lowest value that this share of the draws take is a plateau, measured by counting.
_PLATEAU_SHARE = 0.1
# Correctness: differences in ln L below this are rounding.
_ROUNDING = 1e-11
# Speed: after this many draws, give up if the rate so far would not find half of what is needed.
_JUDGED_AFTER = 300_000
_LARGEST_BATCH = 50_000


@dataclass(frozen=True)
class Start:
    """Prior draws above the likelihood's plateaus, such as -inf, and their share."""

    points: Array
    log_likelihood: Array
    log_share: float
    share_error: float
    #: ln of the evidence in the plateaus, and its error from counting.
    log_rest: float
    rest_error: float
    floor: float = -np.inf

    @property
    def constant(self) -> bool:
        """Whether nothing stands above the plateaus. `points` are then on the highest."""
        return self.log_share == -np.inf

    def complete(self, log_z: float, error: float) -> tuple[float, float]:
        """The whole evidence and its error, from the mean weight above the plateau."""
        total = float(np.logaddexp(log_z + self.log_share, self.log_rest))
        part = np.exp(log_z + self.log_share - total)
        rest = (1 - part) * self.rest_error if self.log_rest > -np.inf else 0.0
        return total, float(np.hypot(part * np.hypot(error, self.share_error), rest))

    def with_plateau(
        self, space: Space, points: Array, log_z: float, rng: np.random.Generator
    ) -> Array:
        """Posterior draws from above the plateau, with its due share of them drawn from it."""
        due = rng.binomial(len(points), min(1.0, np.exp(self.log_rest - log_z)))
        if due and not self.constant:
            fresh = space.draw(rng, 20 * len(points))
            log_likelihood = space.log_likelihood(fresh)
            log_likelihood[log_likelihood > self.floor] = -np.inf
            if np.isfinite(log_likelihood).any():
                points = rng.permutation(
                    np.vstack([fresh[resample(log_likelihood, rng, due)], points[due:]])
                )
        return points


def first_population(space: Space, rng: np.random.Generator, count: int) -> Start:
    """Draw until `count` points stand above every plateau that takes a real share of them."""
    kept = space.draw(rng, count)
    weights, floor = space.log_likelihood(kept), -np.inf
    # Of the draws on the plateaus, only their weights and the highest plateau's points are kept.
    below, plateau, drawn = np.empty(0), kept[:0], count
    while True:
        while len(kept) >= count and _is_plateau(weights):
            floor = weights.min() + _ROUNDING
            on = weights <= floor
            plateau, below = kept[on], np.append(below, weights[on])
            kept, weights = kept[~on], weights[~on]
        is_top = not len(kept) and drawn >= _CONSTANT_AFTER and np.isfinite(floor)
        if len(kept) >= count or is_top:
            break
        _require_hope(len(kept), count, drawn, floor)
        points = space.draw(rng, min(drawn, _LARGEST_BATCH))
        fresh, drawn = space.log_likelihood(points), drawn + len(points)
        above = fresh > floor
        below = np.append(below, fresh[~above])
        kept, weights = np.vstack([kept, points[above]]), np.append(weights, fresh[above])
    rest, rest_error = log_mean(np.append(below, np.full(len(kept), -np.inf)))
    if is_top:
        return Start(
            np.resize(plateau, (count, space.dimension)), weights, -np.inf, 0.0, rest, rest_error
        )
    share = len(kept) / drawn
    error = np.sqrt((1 - share) / len(kept))
    return Start(kept[:count], weights[:count], np.log(share), error, rest, rest_error, floor)


def _is_plateau(weights: Array) -> bool:
    lowest = weights.min()
    return bool(lowest == -np.inf or (weights <= lowest + _ROUNDING).mean() >= _PLATEAU_SHARE)


def _require_hope(found: int, count: int, drawn: int, floor: float) -> None:
    if drawn >= _MOST_DRAWS or (drawn > _JUDGED_AFTER and found * _MOST_DRAWS < count * drawn / 2):
        raise MarglikError(
            f"The likelihood is above {floor:g} at only {found} of {drawn:,} draws from the "
            "prior. Narrow the priors, or run `importance`."
        )
