"""Metropolis moves for a whole population at once, in a space's coordinates.

They leave reference × likelihood^β, restricted to likelihoods above a floor, unchanged. The inverse
temperature β is 1 for the posterior, less in a stage of tempering, and 0 in nested sampling. Three
kinds alternate: independence proposals, which cross between modes; differential evolution (ter
Braak 2006), which follows ridges; and redraws of one line or coordinate from the prior.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from marglik.common.arrays import Array
from marglik.sampling.weights import Proposal
from marglik.spaces.space import Space


@dataclass(frozen=True)
class _Tuning:
    #: Correctness: a walk must forget its start. With this many accepted independence proposals
    #: expected, all but e^-3.5 = 3% of walkers accept one.
    accepted: float = 3.5
    #: Speed: the fewest and the most of those proposals in a walk.
    proposals: tuple[int, int] = (5, 24)
    #: Correctness: local moves at least, and for each dimension where the proposals all fail.
    fewest_steps: int = 3
    steps_each: int = 8
    #: Speed: differences are scaled by this over √dimension, near ter Braak's 2.38/√2, and by a
    #: log-normal factor of this width, since one length does not suit every place.
    step_scale: float = 1.2
    step_scatter: float = 0.8
    #: Speed: their length is steered to this acceptance rate, near the optimum for random walks.
    acceptance: float = 0.3


_TUNING = _Tuning()


@dataclass(frozen=True)
class WalkState:
    """What one walk learned, which sets the length and step of the next."""

    #: The acceptance rate of independence proposals, and a factor on the local step.
    acceptance: float = 0.3
    stride: float = 1.0

    def lengths(self, space: Space, effort: float) -> tuple[int, int]:
        """Return how many independence proposals and local moves make a point forget its start."""
        (fewest, most), dimension = _TUNING.proposals, float(space.dimension)
        if space.factors:  # among separate lines a local move gains little
            most, dimension = 2 * most, len(space.factors) / 2
        proposals = float(np.clip(_TUNING.accepted / max(self.acceptance, 1e-3), fewest, most))
        shortfall = max(0.0, 1 - proposals * self.acceptance / _TUNING.accepted)
        local = _TUNING.fewest_steps + shortfall * _TUNING.steps_each * dimension
        return max(1, round(effort * proposals)), max(1, round(effort * local))


@dataclass
class Walkers:
    """Points, as (walker, coordinate), with their log likelihoods. Both are changed in place."""

    space: Space
    points: Array
    log_likelihood: Array
    inverse_temperature: float = 1.0
    floor: float = -np.inf
    #: The points after each of the last three local moves, for fitting a proposal to.
    visited: list[Array] = field(default_factory=list)

    def walk(
        self,
        rng: Generator,
        proposal: Proposal,
        others: Array,
        state: WalkState,
        lengths: tuple[int, int],
    ) -> WalkState:
        """Move every walker, and return what was learned. Differences are taken from `others`."""
        (independent, local), (count, size) = lengths, self.points.shape
        # Independence proposals do not depend on the walkers, so they are evaluated in one batch.
        drawn = proposal.draw(rng, independent * count)
        columns = drawn, self._log_ratio(proposal, drawn), self.space.log_likelihood(drawn)
        offers = list(zip(*(np.split(each, independent) for each in columns), strict=True))
        stride, accepted = state.stride, 0.0
        for step in range(local):
            if due := offers[step * independent // local : (step + 1) * independent // local]:
                accepted += self._try_in_turn(rng, proposal, due)
            first, second = others[rng.integers(len(others), size=(2, count))]
            scale = stride * _TUNING.step_scale / np.sqrt(size) * self._scatter(rng)
            moved = self.points + scale * (first - second)
            rate = self._metropolis(rng, moved, self._reference_ratio(moved)).mean()
            stride = float(np.clip(stride * np.exp(rate - _TUNING.acceptance), 1e-6, 2.0))
            if step % 2 == 0 or local < _TUNING.steps_each:  # a long walk needs fewer redraws
                self._metropolis(rng, self.space.redraw(self.points, rng), np.zeros(count))
            self.visited = [*self.visited[-2:], self.points.copy()]
        return WalkState(accepted / independent, stride)

    def explore(self, rng: Generator, steps: int) -> None:
        """Move them cheaply, at one call a step: half by a difference, and half by a redraw.

        Linear coordinates are drawn afresh each time, so no move is spent on them.
        """
        space, (count, size), others = self.space, self.points.shape, self.points.copy()
        blocks = space.nonlinear_blocks
        for _ in range(steps):
            first, second = others[rng.integers(count, size=(2, count))]
            shifts = self._scatter(rng) / np.sqrt(2 * (~space.linear).sum()) * (first - second)
            redrawn = blocks[rng.integers(len(blocks), size=count)]
            is_shifted: Array = rng.random(size=(count,)) < 0.5
            redrawn[is_shifted] = False
            moved = self.points + is_shifted[:, None] * ~space.linear * shifts
            log_ratio = self._reference_ratio(moved)
            moved = np.where(redrawn | space.linear, rng.standard_normal((count, size)), moved)
            self._metropolis(rng, space.ordering.arranged(moved), log_ratio)
            self.visited = [*self.visited[-2:], self.points.copy()]

    def _scatter(self, rng: Generator) -> Array:
        return np.exp(_TUNING.step_scatter * rng.standard_normal((len(self.points), 1)))

    def _reference_ratio(self, moved: Array) -> Array:
        return self.space.log_reference(moved) - self.space.log_reference(self.points)

    def _log_ratio(self, proposal: Proposal, points: Array) -> Array:
        return self.space.log_reference(points) - proposal.log_density(points)

    def _try_in_turn(self, rng: Generator, proposal: Proposal, offers: list[tuple]) -> float:
        """Try independence proposals, and return how many a walker accepted on average."""
        own, total = self._log_ratio(proposal, self.points), 0.0
        for points, log_ratio, log_likelihood in offers:
            accepted = self._metropolis(rng, points, log_ratio - own, log_likelihood)
            own, total = np.where(accepted, log_ratio, own), total + float(accepted.mean())
        return total

    def _metropolis(
        self, rng: Generator, points: Array, log_ratio: Array, known: Array | None = None
    ) -> Array:
        """Accept or reject each point, and return a mask of those accepted.

        `log_ratio` is all of the Hastings ratio but the likelihoods, which may be `known`.
        """
        slack = log_ratio + rng.standard_exponential(len(points))
        if known is None:
            known = np.full(len(points), -np.inf)
            # In nested sampling a point that the reference rejects need not be evaluated.
            hopeful = (slack > 0) | (self.inverse_temperature != 0)
            known[hopeful] = self.space.log_likelihood(points[hopeful])
        allowed = known > self.floor
        gain = np.where(allowed, known, self.log_likelihood) - self.log_likelihood
        accepted = allowed & (slack + self.inverse_temperature * gain > 0)
        self.points[accepted], self.log_likelihood[accepted] = points[accepted], known[accepted]
        return accepted
