"""Metropolis moves for a whole population at once.

They leave reference × weight^power, restricted to weights above a floor, unchanged. Power 1 is the
posterior, a smaller one a stage of tempering, and power 0 with a floor a step of nested sampling.
Three kinds alternate: jumps drawn from a mixture, which cross between modes; differences of other
points, which follow ridges; and redraws of one line or coordinate, which find features anew.
"""

from dataclasses import dataclass, field

import numpy as np

from marglik.common.arrays import Array
from marglik.sampling.proposals.product import Proposal
from marglik.spaces.space import Space

# Correctness: a walk must forget its start. With this many accepted jumps expected, all but
# e^-3.5 = 3% of walkers make one. Where jumps fall short, local moves make up for it.
_ACCEPTED_JUMPS = 3.5
_FEWEST_JUMPS, _MOST_JUMPS = 5, 24
_FEWEST_STEPS, _STEPS_PER_DIMENSION = 3, 8
# Speed: differences are scaled by this over √dimension, near the optimal 2.38/√2 of ter Braak
# (2006), and then by a log-normal factor, since one length does not suit every place.
_STEP_SCALE, _STEP_SCATTER = 1.2, 0.8
# Speed: the stride is steered to this acceptance, near the optimum for random walks.
_WANTED_ACCEPTANCE = 0.3
_SHORTEST_STRIDE, _LONGEST_STRIDE = 1e-6, 2.0
# Speed: a walk of this many steps redraws a block only every other step.
_LONG_WALK = 8
# Speed: the share of the roaming moves that follow ridges. The rest redraw a line.
_SHIFTED = 0.5
# Speed: the latest populations kept for fitting a proposal.
_REMEMBERED = 8
# Speed: where the search's modes are offered as jumps, their share and their degrees of freedom.
HINT_SHARE, HINT_FREEDOM = 0.12, 8.0


@dataclass(frozen=True)
class Tuning:
    """What one walk learned, which sets the length and step of the next."""

    jump_rate: float = 0.3
    stride: float = 1.0

    def plan(self, space: Space, effort: float) -> tuple[int, int]:
        """How many jumps, and how many local moves, make a point forget its start."""
        # Among separate lines a local move gains little, so more of the work is left to jumps.
        most = 2 * _MOST_JUMPS if space.factors else _MOST_JUMPS
        dimension = len(space.factors) / 2 if space.factors else space.dimension
        jumps = float(np.clip(_ACCEPTED_JUMPS / max(self.jump_rate, 1e-3), _FEWEST_JUMPS, most))
        shortfall = max(0.0, 1 - jumps * self.jump_rate / _ACCEPTED_JUMPS)
        steps = effort * (_FEWEST_STEPS + shortfall * _STEPS_PER_DIMENSION * dimension)
        return max(1, round(effort * jumps)), max(1, round(steps))


@dataclass
class Walkers:
    """Points with their log weights, moved in place."""

    space: Space
    points: Array
    log_likelihood: Array
    power: float = 1.0
    floor: float = -np.inf
    #: The points after each local move, for fitting a proposal to.
    visited: list[Array] = field(default_factory=list)

    def walk(
        self,
        rng: np.random.Generator,
        mixture: Proposal,
        others: Array,
        tuning: Tuning,
        plan: tuple[int, int],
    ) -> Tuning:
        jumps, steps = plan
        count, size = self.points.shape
        offers = self._offers(rng, mixture, jumps)
        stride, jumped = tuning.stride, 0.0
        for step in range(steps):
            if due := offers[step * jumps // steps : (step + 1) * jumps // steps]:
                jumped += self._jump(rng, mixture, due)
            first, second = others[rng.integers(len(others), size=(2, count))]
            scatter = np.exp(_STEP_SCATTER * rng.standard_normal((count, 1)))
            lengths = stride * _STEP_SCALE / np.sqrt(size) * scatter
            rate = self._shift(rng, self.points + lengths * (first - second))
            stride *= np.exp(rate - _WANTED_ACCEPTANCE)
            stride = float(np.clip(stride, _SHORTEST_STRIDE, _LONGEST_STRIDE))
            if step % 2 == 0 or steps < _LONG_WALK:
                self._offer(rng, self.space.redraw(self.points, rng), np.zeros(count))
            self.visited.append(self.points.copy())
        self.visited = self.visited[-_REMEMBERED:]
        return Tuning(jumped / jumps, stride)

    def roam(self, rng: np.random.Generator, steps: int) -> None:
        """A cheaper walk, for exploring: one call a step, and no move spent on linear scores."""
        space, (count, size), others = self.space, self.points.shape, self.points.copy()
        blocks = space.other_blocks
        for _ in range(steps):
            first, second = others[rng.integers(count, size=(2, count))]
            scatter = np.exp(_STEP_SCATTER * rng.standard_normal((count, 1)))
            shifts = scatter / np.sqrt(2 * (~space.linear).sum()) * (first - second)
            redrawn = blocks[rng.integers(len(blocks), size=count)]
            is_shifted: Array = rng.random(size=(count,)) < _SHIFTED
            redrawn[is_shifted] = False
            moved = self.points + is_shifted[:, None] * ~space.linear * shifts
            change = space.log_reference(moved) - space.log_reference(self.points)
            moved = np.where(redrawn | space.linear, rng.standard_normal((count, size)), moved)
            self._offer(rng, space.ordering.arranged(moved), change)
            self.visited.append(self.points.copy())

    def _offers(self, rng: np.random.Generator, mixture: Proposal, jumps: int) -> list[list[Array]]:
        """Jumps do not depend on where a walker is, so all of them are evaluated in one batch."""
        points = mixture.draw(rng, jumps * len(self.points))
        columns = points, self._excess(mixture, points), self.space.log_likelihood(points)
        return [list(offer) for offer in zip(*(np.split(c, jumps) for c in columns), strict=True)]

    def _excess(self, mixture: Proposal, points: Array) -> Array:
        return self.space.log_reference(points) - mixture.log_density(points)

    def _jump(
        self, rng: np.random.Generator, mixture: Proposal, offers: list[list[Array]]
    ) -> float:
        """Try each offer in turn, and return the number accepted for each walker on average."""
        own, jumped = self._excess(mixture, self.points), 0.0
        for points, excess, known in offers:
            accepted = self._offer(rng, points, excess - own, known)
            own, jumped = np.where(accepted, excess, own), jumped + float(accepted.mean())
        return jumped

    def _shift(self, rng: np.random.Generator, points: Array) -> float:
        change = self.space.log_reference(points) - self.space.log_reference(self.points)
        return float(self._offer(rng, points, change).mean())

    def _offer(
        self, rng: np.random.Generator, points: Array, log_ratio: Array, known: Array | None = None
    ) -> Array:
        """Accept or reject each point, and return which were accepted."""
        slack = log_ratio + rng.standard_exponential(len(points))
        if known is None:
            known = np.full(len(points), -np.inf)
            # At power 0 a point that the reference rejects need not be evaluated.
            hopeful = slack > 0 if self.power == 0 else np.ones(len(points), dtype=bool)
            if hopeful.any():
                known[hopeful] = self.space.log_likelihood(points[hopeful])
        allowed = known > self.floor
        gain = np.where(allowed, known, self.log_likelihood) - self.log_likelihood
        accepted = allowed & (slack + self.power * gain > 0)
        self.points[accepted], self.log_likelihood[accepted] = points[accepted], known[accepted]
        return accepted
