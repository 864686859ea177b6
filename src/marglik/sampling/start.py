"""The first population of a sampler that starts from the prior."""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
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
    """Prior draws above the likelihood's lowest plateau, which is often -inf, and their share."""

    points: Array
    log_weight: Array
    log_share: float
    share_error: float
    #: ln of the evidence in the plateau.
    log_rest: float
    floor: float = -np.inf

    @property
    def constant(self) -> bool:
        return self.log_share == -np.inf

    def complete(self, log_z: float, error: float) -> tuple[float, float]:
        """The whole evidence and its error, from the mean weight above the plateau."""
        total = float(np.logaddexp(log_z + self.log_share, self.log_rest))
        part = np.exp(log_z + self.log_share - total)
        return total, float(part * np.hypot(error, self.share_error))

    def with_plateau(
        self, space: Space, points: Array, log_z: float, rng: np.random.Generator
    ) -> Array:
        """Posterior draws from above the plateau, with its due share of them drawn from it."""
        due = rng.binomial(len(points), min(1.0, np.exp(self.log_rest - log_z)))
        if due:
            fresh = space.draw(rng, 20 * len(points))
            fresh = fresh[space.log_weight(fresh) <= self.floor][:due]
            points = rng.permutation(np.vstack([fresh, points[len(fresh) :]]))
        return points


def first_population(space: Space, rng: np.random.Generator, count: int) -> Start:
    points = space.draw(rng, count)
    log_weight = space.log_weight(points)
    floor = log_weight.min()
    level = _ROUNDING if np.isfinite(floor) else 0.0
    if np.isfinite(floor) and (log_weight <= floor + level).mean() < _PLATEAU_SHARE:
        return Start(points, log_weight, 0.0, 0.0, -np.inf)
    kept, kept_weights, drawn, rest = [], [], 0, -np.inf
    while True:
        above = log_weight > floor + level
        kept.append(points[above])
        kept_weights.append(log_weight[above])
        rest = np.logaddexp(rest, np.logaddexp.reduce(log_weight[~above], initial=-np.inf))
        drawn, found = drawn + len(points), sum(map(len, kept))
        if found >= count:
            break
        if not found and drawn >= _CONSTANT_AFTER and np.isfinite(floor):
            return Start(points[:count], log_weight[:count], -np.inf, 0.0, rest - np.log(drawn))
        if drawn >= _MOST_DRAWS or (
            drawn > _JUDGED_AFTER and found * _MOST_DRAWS < count * drawn / 2
        ):
            raise MarglikError(
                f"The likelihood is above {floor:g} at only {found} of {drawn:,} draws from the "
                "prior. Narrow the priors, or run `importance`."
            )
        points = space.draw(rng, min(max(drawn, count), _LARGEST_BATCH))
        log_weight = space.log_weight(points)
    points, log_weight = np.vstack(kept)[:count], np.concatenate(kept_weights)[:count]
    share = found / drawn
    error = np.sqrt((1 - share) / found)
    rest -= np.log(drawn)
    return Start(points, log_weight, np.log(share), error, rest, floor + level)
