"""New live points for nested sampling, many at once, in a space's coordinates.

Each must be a draw from the prior above a floor on the likelihood. They come by rejection from
dynesty's ellipsoids (Feroz, Hobson and Bridges 2009) while that is efficient, or else from
Metropolis walks that start at other live points.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from marglik.common import steps, tally
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.files import atomic_path
from marglik.sampling.moves import Walkers, WalkState
from marglik.sampling.nested.dynesty_adapter import within_ellipsoids
from marglik.sampling.proposals.product import from_population
from marglik.sampling.proposals.student_t_mixture import Mixture
from marglik.spaces.space import Space

CHECKPOINT_SECONDS = 20.0
# Correctness: past this probit, the unit cube has too few digits for ellipsoids.
_LARGEST_PROBIT = 6.0
# Speed: below this acceptance rate a walk is cheaper than rejection.
_LEAST_ACCEPTED = 0.07


class Batch(NamedTuple):
    """New live points, as (point, coordinate), and the state in which making them left the run."""

    points: Array
    log_likelihood: Array
    #: Which of them left their start.
    moved: Array
    #: A `WalkState`; NaN after rejection.
    acceptance: float
    stride: float
    #: The space's evaluations so far, and the calls that this batch took.
    evaluations: int = 0
    calls: int = 0


@dataclass
class LivePoints:
    """Makes new live points, and keeps a record of them.

    The record is the checkpoint. Replaying it through dynesty takes a moment and restores the run
    exactly, with no pickle to trust. Log likelihoods here are less `offset`, as dynesty sees them.
    """

    space: Space
    modes: Mixture
    offset: float
    effort: float
    seed: int
    checkpoint: Path | None
    by_rejection: bool
    record: list[Batch] = field(init=False)

    def __post_init__(self) -> None:
        self.record = _read(self.checkpoint) if self.checkpoint else []
        self._batch, self._saved = 0, time.monotonic()

    @property
    def stuck_share(self) -> float:
        """The share of all walks that never left their start."""
        return float(1 - np.mean([batch.moved for batch in self.record])) if self.record else 0.0

    def next_batch(self, live: Array, live_log: Array, floor: float, count: int) -> Batch:
        """Return `count` points above `floor`, given the live points and their log likelihoods."""
        if self._batch == len(self.record):
            before, rng = tally.spent(), np.random.default_rng([self.seed, self._batch])
            new = self._reject(live, floor, count, rng) or self._walk(
                live, live_log, floor, count, rng
            )
            calls = tally.spent() - before
            self.record.append(new._replace(evaluations=self.space.evaluations, calls=calls))
            if self.checkpoint and time.monotonic() - self._saved >= CHECKPOINT_SECONDS:
                with suppress(MarglikError):  # the run goes on, and its result tells of a full disk
                    _write(self.checkpoint, self.record)
                self._saved = time.monotonic()
        else:  # a resumed run has spent what it had then
            tally.count(int(self.record[self._batch].calls))
        batch = self.record[self._batch]
        steps.record("ellipsoid-rejection" if np.isnan(batch.stride) else "batched-walks")
        self._batch, self.space.evaluations = self._batch + 1, int(batch.evaluations)
        return batch

    @property
    def _last_walk(self) -> WalkState | None:
        has_walked = self.record and not np.isnan(self.record[-1].stride)
        return WalkState(self.record[-1].acceptance, self.record[-1].stride) if has_walked else None

    def _reject(self, live: Array, floor: float, count: int, rng: Generator) -> Batch | None:
        """Draws from ellipsoids about the live points; None once those no longer fit well."""
        if not self.by_rejection or self._last_walk or np.abs(live).max() > _LARGEST_PROBIT:
            return None
        # They grow by dynesty's usual factor in volume, and by more about few points.
        draw = within_ellipsoids(live, 1.25 + 3.0 * live.shape[1] ** 2 / len(live), rng)
        points, heights, tried = live[:0], np.empty(0), 0.0
        while len(points) < count:
            if tried > count / _LEAST_ACCEPTED:
                return None
            fresh = draw(wanted := max(count - len(points), 4))
            found = self.space.log_likelihood(fresh) - self.offset
            points = np.vstack([points, fresh[found > floor]])
            heights = np.append(heights, found[found > floor])
            tried += max(len(fresh), wanted / 10)
        return Batch(points[:count], heights[:count], np.ones(count, dtype=bool), np.nan, np.nan)

    def _walk(
        self, live: Array, live_log: Array, floor: float, count: int, rng: Generator
    ) -> Batch:
        space, state = self.space, self._last_walk or WalkState()
        above = rng.permutation(np.flatnonzero(live_log > floor))
        # Proposals are fitted to other points, so that they do not favour where a walk began.
        split = min(count, (len(above) + 1) // 2)
        starts, others = np.resize(above[:split], count), live[above[split:]]
        if len(others) < 3 * live.shape[1] + 3:  # nearly all lie on a plateau
            others = np.delete(live, starts, axis=0)
        # The modes are offered at several widths, to meet the live points as they close in.
        proposal = from_population(space, others, self.modes, (1.0, 3.0, 10.0), rng)
        heights = live_log[starts] + self.offset
        walkers = Walkers(space, live[starts], heights, 0.0, floor + self.offset)
        state = walkers.walk(rng, proposal, others, state, state.lengths(space, self.effort))
        moved = (walkers.points != live[starts]).any(axis=1)
        heights = np.where(moved, walkers.log_likelihood - self.offset, live_log[starts])
        return Batch(walkers.points, heights, moved, state.acceptance, state.stride)


def _write(checkpoint: Path, record: list[Batch]) -> None:
    """Write one array after another, a field of every batch in each."""
    with atomic_path(checkpoint) as path, path.open("wb") as file:
        for column in zip(*record, strict=True):
            np.save(file, np.array(column))


def _read(checkpoint: Path) -> list[Batch]:
    try:
        with checkpoint.open("rb") as file:
            columns = [np.load(file, allow_pickle=False) for _ in Batch._fields]
        return [Batch(*row) for row in zip(*columns, strict=True)]
    except (OSError, ValueError, EOFError):  # absent or damaged: start afresh
        return []
