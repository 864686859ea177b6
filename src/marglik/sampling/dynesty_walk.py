"""A dynesty sampler that replaces many live points at once, with batched likelihood calls."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dynesty.internal_samplers import InternalSampler, SamplerReturn
from scipy.special import ndtr

from marglik.common.arrays import Array
from marglik.common.files import atomic_path
from marglik.sampling.mixture import Mixture, fit_beside
from marglik.sampling.moves import HINT_SHARE, Tuning, Walkers
from marglik.sampling.proposals import with_product
from marglik.spaces.space import Space

CHECKPOINT_SECONDS = 20.0


class Batch(NamedTuple):
    """New live points, and the state in which making them left the walk."""

    points: Array
    log_weight: Array
    moved: Array
    jump_rate: float
    stride: float
    evaluations: int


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
    ) -> None:
        self.space, self.hints, self.offset, self.effort = space, hints, offset, effort
        self.seed, self.checkpoint = seed, checkpoint
        self.record = _read(checkpoint) if checkpoint else []
        self._batch, self._saved = 0, time.monotonic()

    @property
    def stuck_share(self) -> float:
        return float(1 - np.mean([batch.moved for batch in self.record])) if self.record else 0.0

    def next_batch(self, live: Array, live_log: Array, floor: float, count: int) -> Batch:
        if self._batch == len(self.record):
            self.record.append(self._walk(live, live_log, floor, count))
            if self.checkpoint and time.monotonic() - self._saved >= CHECKPOINT_SECONDS:
                _write(self.checkpoint, self.record)
                self._saved = time.monotonic()
        batch = self.record[self._batch]
        self._batch += 1
        self.space.evaluations = int(batch.evaluations)
        return batch

    def _walk(self, live: Array, live_log: Array, floor: float, count: int) -> Batch:
        rng = np.random.default_rng([self.seed, self._batch])
        last = self.record[-1] if self.record else None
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
        log_weight = np.where(moved, walkers.log_weight - self.offset, live_log[starts])
        return Batch(
            walkers.points,
            log_weight,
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


class BatchedWalk(InternalSampler):
    """dynesty's hook for proposals. Points live in its `v`: scores keep the tails' precision."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.replacements: Replacements = settings["replacements"]

    def __deepcopy__(self, memo: dict[int, Any]) -> "BatchedWalk":
        return self

    def prepare_sampler(self, *, loglstar: float, points: list[Array], **more: Any) -> list[Any]:
        run = more["nested_sampler"]
        batch = self.replacements.next_batch(run.live_v, run.live_logl, loglstar, len(points))
        found = zip(to_cube(batch.points), batch.points, batch.log_weight, strict=True)
        return [SamplerReturn(*each, 1, [], None, None) for each in found]

    @staticmethod
    def sample(finished: Any) -> Any:
        return finished


class InPlace:
    """dynesty queues several proposals only if it has a pool. This one does no work."""

    map = staticmethod(map)


def to_cube(scores: Array) -> Array:
    return np.clip(ndtr(scores), 1e-300, 1 - 1e-16)
