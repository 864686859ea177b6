"""Replacing many live points at once, with batched likelihood calls."""

import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.files import atomic_path
from marglik.sampling.moves import HINT_SHARE, Tuning, Walkers
from marglik.sampling.nested.dynesty_adapter import within_ellipsoids
from marglik.sampling.proposals.product import with_product
from marglik.sampling.proposals.student_t_mixture import Mixture, fit_beside
from marglik.spaces.space import Space

CHECKPOINT_SECONDS = 20.0
# Correctness: ellipsoids grow by dynesty's usual factor in volume, and more about few points.
_ENLARGED, _FOR_FEW = 1.25, 3.0
# Correctness: further out, the unit cube has too few digits for them.
_LARGEST_PROBIT = 6.0
# Speed: below this share a walk is cheaper; and the smallest batch.
_LEAST_ACCEPTED, _FEWEST_TRIED = 0.07, 4


class Batch(NamedTuple):
    """New live points, and the state in which making them left the walk."""

    points: Array
    log_likelihood: Array
    moved: Array
    jump_rate: float
    stride: float
    evaluations: int
    #: What it took of a budget.
    calls: float = 0


class Replacements:
    """Makes new live points, and keeps a record of them.

    The record is the checkpoint. Replaying it through dynesty takes a moment and restores the run
    exactly, with no pickle to trust.
    """

    def __init__(
        self,
        space: Space,
        hints: Mixture,
        offset: float,
        effort: float,
        seed: int,
        checkpoint: Path | None,
        by_rejection: bool = False,
    ) -> None:
        self.space, self.hints, self.offset, self.effort = space, hints, offset, effort
        self.seed, self.checkpoint = seed, checkpoint
        self._by_rejection = by_rejection
        self.record = _read(checkpoint) if checkpoint else []
        self._batch, self._saved = 0, time.monotonic()

    @property
    def stuck_share(self) -> float:
        return float(1 - np.mean([batch.moved for batch in self.record])) if self.record else 0.0

    def next_batch(self, live: Array, live_log: Array, floor: float, count: int) -> Batch:
        if self._batch == len(self.record):
            before, rng = tally.left(), np.random.default_rng([self.seed, self._batch])
            new = self._reject(live, floor, count, rng) or self._walk(
                live, live_log, floor, count, rng
            )
            self.record.append(new._replace(calls=before - tally.left() if tally.budget() else 0))
            if self.checkpoint and time.monotonic() - self._saved >= CHECKPOINT_SECONDS:
                with suppress(MarglikError):  # the run goes on, and its result tells of a full disk
                    _write(self.checkpoint, self.record)
                self._saved = time.monotonic()
        else:  # a resumed run has as much of its budget left as it had then
            tally.count(int(self.record[self._batch].calls))
        batch = self.record[self._batch]
        self._batch += 1
        self.space.evaluations = int(batch.evaluations)
        return batch

    def _reject(self, live: Array, floor: float, count: int, rng: Generator) -> Batch | None:
        """Even draws from dynesty's ellipsoids about the live points, while those fit well."""
        has_walked = self.record and not np.isnan(self.record[-1].stride)
        if not self._by_rejection or has_walked or np.abs(live).max() > _LARGEST_PROBIT:
            return None
        draw = within_ellipsoids(live, _ENLARGED + _FOR_FEW * live.shape[1] ** 2 / len(live), rng)
        points, log_likelihood, tried = live[:0], np.empty(0), 0.0
        while len(points) < count:
            if tried > count / _LEAST_ACCEPTED:
                return None
            fresh = draw(wanted := max(count - len(points), _FEWEST_TRIED))
            found = self.space.log_likelihood(fresh) - self.offset if len(fresh) else np.empty(0)
            points = np.vstack([points, fresh[found > floor]])
            log_likelihood = np.append(log_likelihood, found[found > floor])
            tried += max(len(fresh), wanted / 10)
        moved, made = np.ones(count, dtype=bool), self.space.evaluations
        return Batch(points[:count], log_likelihood[:count], moved, np.nan, np.nan, made)

    def _walk(
        self, live: Array, live_log: Array, floor: float, count: int, rng: Generator
    ) -> Batch:
        last = self.record[-1] if self.record and not np.isnan(self.record[-1].stride) else None
        tuning = Tuning(last.jump_rate, last.stride) if last else Tuning()
        above = rng.permutation(np.flatnonzero(live_log > floor))
        # Proposals are fitted to other points, so that they do not favour where a walk began.
        split = min(count, (len(above) + 1) // 2)
        starts, others = np.resize(above[:split], count), live[above[split:]]
        if len(others) < 3 * live.shape[1] + 3:  # nearly all lie on a plateau
            others = np.delete(live, starts, axis=0)
        mixture = Mixture.blend(
            (1 - HINT_SHARE, fit_beside(others, self.space.linear, rng)), (HINT_SHARE, self.hints)
        )
        proposal = with_product(mixture, others, self.space.factors, rng)
        walkers = Walkers(self.space, live[starts], live_log[starts] + self.offset, 0.0)
        walkers.floor = floor + self.offset
        plan = tuning.plan(self.space, self.effort)
        tuning = walkers.walk(rng, proposal, others, tuning, plan)
        moved = (walkers.points != live[starts]).any(axis=1)
        log_likelihood = np.where(moved, walkers.log_likelihood - self.offset, live_log[starts])
        return Batch(
            walkers.points,
            log_likelihood,
            moved,
            tuning.jump_rate,
            tuning.stride,
            self.space.evaluations,
        )


def _write(checkpoint: Path, record: list[Batch]) -> None:
    """One array after another, a field of every batch in each."""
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
