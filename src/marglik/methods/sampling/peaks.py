"""What the search for modes offers the samplers: proposals, and a bound to check them by.

Nested sampling, MCMC and SMC are valid whatever is proposed to them, and explore from the prior
too. So a mode known here helps them, while a wrong or missing one does not mislead them.
"""

from dataclasses import dataclass

import numpy as np

from marglik.methods.fitting.coordinates import Coordinates
from marglik.methods.fitting.search import Mode, search
from marglik.methods.sampling.mixture import Mixture
from marglik.methods.sampling.weights import capped, log_mean, relative, weighted_draws
from marglik.model.arrays import Array
from marglik.model.space import Space


def broad(dimension: int) -> Mixture:
    """The reference distribution and more, with tails that keep every weight bounded."""
    scales = np.array([1.0, 4.0])[:, None, None] * np.eye(dimension)
    return Mixture.of(np.array([2.0, 1.0]), np.zeros((2, dimension)), scales, freedom=4.0)


def around_modes(space: Space) -> Mixture:
    """A component at each mode that carries weight."""
    found = search(space.target)
    shares = relative(np.array([mode.log_mass for mode in found.modes]))
    kept = np.argsort(-shares)[: (shares > 1e-4).sum()]
    gaussians = [_in_scores(space, found.objective.coordinates, found.modes[at]) for at in kept]
    means, covariances = map(np.array, zip(*gaussians, strict=True))
    return Mixture.of(np.sqrt(shares[kept]), means, covariances)


def from_the_fit(space: Space) -> Mixture:
    """The modes, with wide tails and with each feature of the best one free to be anywhere."""
    modes = around_modes(space)
    blocks = np.unique(space.blocks & ~space.linear, axis=0)
    blocks = blocks[blocks.any(axis=1)]
    parts = [(0.7, modes), (0.12, modes.widened(2.5)), (0.06, broad(space.dimension))]
    if 0 < len(blocks) <= 24:
        covariance = modes.factors[0] @ modes.factors[0].T
        held = ~blocks[:, :, None] & ~blocks[:, None, :]
        loosened = np.where(held, 2 * covariance, np.eye(space.dimension))
        means = np.where(blocks, 0.0, modes.means[0])
        parts.append((0.12, Mixture.of(np.ones(len(blocks)), means, loosened)))
    return Mixture.blend(*parts)


def _in_scores(space: Space, frame: Coordinates, mode: Mode) -> tuple[Array, Array]:
    spread = np.sqrt(np.diag(mode.gaussian.covariance))
    correlation = mode.gaussian.covariance / np.outer(spread, spread)
    spread = np.minimum(spread, 0.4 * frame.width)
    centre = frame.clip(mode.point, 0.7 * spread)  # a bound itself has an infinite score
    with np.errstate(all="ignore"):
        low, mean, high = space.locate(frame.to_values(centre + np.outer([-0.5, 0, 0.5], spread)))
    spread = np.clip(high - low, 1e-14, 1.5)
    covariance = correlation * np.outer(spread, spread)
    # Linear parameters are drawn from their conditional, so their scores are about standard.
    either = space.linear[:, None] | space.linear
    return mean, np.where(either, np.eye(len(mean)), covariance)


@dataclass(frozen=True)
class Peaks:
    """A quick importance sample around the known modes."""

    #: A value that ln Z is all but certain to exceed.
    lower_bound: float
    highest_log_likelihood: float
    modes: Mixture

    def missed_by(self, log_z: float, error: float) -> list[str]:
        if log_z + 3.3 * error + 0.03 >= self.lower_bound:
            return []
        return [
            f"The modes that the fit found hold at least ln Z = {self.lower_bound:.2f} by "
            "themselves, so this run missed some of the posterior. Run `importance`, or rerun "
            "with more points."
        ]


def survey(space: Space, rng: np.random.Generator) -> Peaks:
    points, log_weights = weighted_draws(space, from_the_fit(space), rng, 2000)
    value, error = log_mean(capped(log_weights, 8))  # capping can only lower the mean
    best = points[np.argsort(-log_weights)[:200]]
    return Peaks(value - 3 * error, float(space.log_weight(best).max()), around_modes(space))
