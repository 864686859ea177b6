"""What the search offers the samplers: its modes as Gaussians in their coordinates.

From those come a proposal, and a pilot importance sample that bounds ln Z from below.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from marglik.common import steps, tally
from marglik.common.arrays import Array
from marglik.fitting.modes import Mode
from marglik.fitting.search.result import Search
from marglik.sampling.proposals.student_t_mixture import Mixture, broad, defended
from marglik.sampling.weights import log_mean, relative, truncated
from marglik.spaces.ordering import Ordering
from marglik.spaces.space import Space


@dataclass(frozen=True)
class _Tuning:
    #: Speed: a mode with less than this share of the heaviest one's mass gets no component.
    least_share: float = 1e-4
    #: Speed: the shares of the defensive tails, and of components that free one feature.
    defensive_share: float = 0.2
    freed_share: float = 0.12
    #: Speed: with more features than this, none is freed.
    most_freed: int = 24
    #: Speed: the largest share of the calls left that a pilot sample takes.
    pilot_share: float = 0.05
    #: Correctness: its heaviest weights are truncated, so that its error can be trusted.
    truncated: int = 8


_TUNING = _Tuning()


def fit_space(space: Space, found: Search, conditional: bool = True, by_line: bool = False) -> None:
    """Adapt a space to the highest mode, in place, before anything is sampled in it.

    With `conditional`, amplitudes under counting noise get an approximate conditional. Lines are
    ordered by their likeness to the fitted ones. With `by_line`, each gets a factor of proposals.
    """
    target = found.target
    if conditional:
        space.draw_amplitudes_about(found.values[0])
    # Broad lines with one coordinate each, such as decays, are simply sorted, which is quicker.
    if found.lines or any((~space.linear[lines[0]]).sum() > 1 for lines in target.groups):
        mean, covariance = gaussian_in(space, found, found.modes[0])
        errors = np.sqrt(np.diag(covariance))
        space.ordering = Ordering.around(target.groups, space.linear, mean, errors)
    if by_line:
        linear = np.flatnonzero(space.linear)
        lines = [np.setdiff1d(line, linear) for line in found.lines]
        rest = np.setdiff1d(np.flatnonzero(~space.linear), np.concatenate(lines))
        space.factors = [each for each in (rest, *lines, linear) if len(each)]
    if space.linear.any():
        steps.record("conditional-amplitudes", "given the rest, they are Gaussian")
    if target.groups:
        steps.record("ordered-lines", "one order of indistinguishable lines stands for all")


def by_mass(found: Search) -> tuple[list[Mode], Array]:
    """Return the modes, the heaviest first, and their shares of Z by Laplace's approximation."""
    modes = sorted(found.modes, key=lambda mode: -mode.log_mass)
    masses = relative(np.array([mode.log_mass for mode in modes]))
    return modes, masses / masses.sum()


def gaussians_in(space: Space, found: Search, modes: list[Mode]) -> tuple[Array, Array]:
    """Return the modes' means and covariances in a space, with their lines in its order."""
    gaussians = [gaussian_in(space, found, mode) for mode in modes]
    means, covariances = map(np.array, zip(*gaussians, strict=True))
    for index, columns in enumerate(space.ordering.columns(means)):
        means[index] = means[index, columns]
        covariances[index] = covariances[index][np.ix_(columns, columns)]
    return means, covariances


def gaussian_in(space: Space, found: Search, mode: Mode) -> tuple[Array, Array]:
    """Return a mode's mean and covariance, carried to a space by a secant over one deviation."""
    coordinates, errors = found.objective.coordinates, mode.errors
    correlation = mode.gaussian.covariance / np.outer(errors, errors)
    errors = np.minimum(errors, 0.4 * coordinates.width)
    centre = coordinates.clip(mode.point, 0.7 * errors)  # a bound itself has an infinite probit
    with np.errstate(all="ignore"):
        ends = coordinates.to_values(centre + np.outer([-0.5, 0, 0.5], errors))
        low, mean, high = space.locate(ends)
    errors = np.clip(high - low, 1e-14, 1.5)
    # Linear parameters are drawn from their conditional, so their probits are about standard.
    either = space.linear[:, None] | space.linear
    return mean, np.where(either, np.eye(len(mean)), correlation * np.outer(errors, errors))


def around_modes(space: Space, found: Search | None) -> Mixture:
    """Return a component for each mode that carries weight; without a search, the prior."""
    if not found:
        return broad(space.dimension)
    shares = relative(np.array([mode.log_mass for mode in found.modes]))
    kept = np.argsort(-shares)[: (shares > _TUNING.least_share).sum()]
    means, covariances = gaussians_in(space, found, [found.modes[at] for at in kept])
    return Mixture.of(np.sqrt(shares[kept]), means, covariances)


def from_modes(space: Space, found: Search | None) -> Mixture:
    """Return the modes with defensive tails, and each feature of the heaviest free in its prior."""
    return with_tails(around_modes(space, found), space.nonlinear_blocks)


def with_tails(modes: Mixture, blocks: Array) -> Mixture:
    """Return `from_modes`, given a component for each mode and a mask for each feature."""
    parts = [(1 - _TUNING.freed_share, defended(modes, _TUNING.defensive_share))]
    if 0 < len(blocks) <= _TUNING.most_freed:
        covariance = modes.factors[0] @ modes.factors[0].T
        held = ~blocks[:, :, None] & ~blocks[:, None, :]
        freed = np.where(held, 2 * covariance, np.eye(len(covariance)))
        means = np.where(blocks, 0.0, modes.means[0])
        parts.append((_TUNING.freed_share, Mixture.of(np.ones(len(blocks)), means, freed)))
    return Mixture.blend(*parts)


@dataclass(frozen=True)
class Pilot:
    """What a quick importance sample around the known modes shows."""

    #: A value that ln Z is all but certain to exceed.
    lower_bound: float
    highest_log_likelihood: float
    modes: Mixture


def pilot_sample(space: Space, found: Search | None, rng: Generator, count: int) -> Pilot:
    """Return the `Pilot` from `count` draws of `from_modes`."""
    proposal = from_modes(space, found)
    points = proposal.draw(
        rng, max(tally.afford(count, _TUNING.pilot_share), 3 * _TUNING.truncated)
    )
    log_likelihood = space.log_likelihood(points)
    log_weights = log_likelihood + space.log_reference(points) - proposal.log_density(points)
    value, error = log_mean(truncated(log_weights, _TUNING.truncated))  # which can only lower it
    # Far in the tails of the linear coordinates a likelihood may be huge, and yet hold no mass.
    highest = log_likelihood[~(log_weights < value - 20)].max()
    return Pilot(value - 3 * error, float(highest), around_modes(space, found))
