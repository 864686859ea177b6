"""A dynesty sampler that replaces many live points at once, with batched likelihood calls."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from dynesty.internal_samplers import InternalSampler, SamplerReturn
from scipy.special import ndtr

from marglik.methods.sampling.mixture import Mixture, fit_mixture
from marglik.methods.sampling.moves import Tuning, Walkers
from marglik.model.arrays import Array
from marglik.model.files import atomic_path
from marglik.model.space import Space

CHECKPOINT_SECONDS = 20.0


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
        #: For each batch, rows of: point, log weight, whether it moved, tuning, evaluations.
        self.record: list[Array] = []
        if checkpoint:
            with suppress(OSError, ValueError, EOFError):  # absent or damaged: start afresh
                self.record = list(np.load(checkpoint, allow_pickle=False))
        self._batch, self._saved = 0, time.monotonic()

    @property
    def stuck_share(self) -> float:
        return float(1 - np.mean([batch[:, -4] for batch in self.record])) if self.record else 0.0

    def next_batch(self, live: Array, live_log: Array, floor: float, count: int) -> Array:
        if self._batch == len(self.record):
            self.record.append(self._walk(live, live_log, floor, count))
            if self.checkpoint and time.monotonic() - self._saved >= CHECKPOINT_SECONDS:
                with atomic_path(self.checkpoint) as path, path.open("wb") as file:
                    np.save(file, np.array(self.record))
                self._saved = time.monotonic()
        batch = self.record[self._batch]
        self._batch += 1
        self.space.evaluations = int(batch[0, -1])
        return batch

    def _walk(self, live: Array, live_log: Array, floor: float, count: int) -> Array:
        rng = np.random.default_rng([self.seed, self._batch])
        tuning = Tuning(*self.record[-1][0, -3:-1]) if self.record else Tuning()
        above = rng.permutation(np.flatnonzero(live_log > floor))
        # Proposals are fitted to other points, so that they do not favour where a walk began.
        split = min(count, (len(above) + 1) // 2)
        starts, others = np.resize(above[:split], count), live[above[split:]]
        if len(others) < 3 * live.shape[1] + 3:  # nearly all lie on a plateau
            others = np.delete(live, starts, axis=0)
        mixture = Mixture.blend((0.88, fit_mixture(others, rng)), (0.12, self.hints))
        walkers = Walkers(self.space, live[starts], live_log[starts] + self.offset, 0.0)
        walkers.floor = floor + self.offset
        plan = tuning.plan(self.space.dimension, self.effort)
        tuning = walkers.walk(rng, mixture, others, tuning, plan)
        moved = (walkers.points != live[starts]).any(axis=1)
        log_weight = np.where(moved, walkers.log_weight - self.offset, live_log[starts])
        state = np.tile([tuning.jump_rate, tuning.stride, self.space.evaluations], (count, 1))
        return np.column_stack([walkers.points, log_weight, moved, state])


class BatchedWalk(InternalSampler):
    """dynesty's hook for proposals. Points live in its `v`: scores keep the tails' precision."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.replacements: Replacements = settings["replacements"]

    def __deepcopy__(self, memo: dict[int, Any]) -> "BatchedWalk":
        return self

    def prepare_sampler(self, *, loglstar: float, points: list[Array], **more: Any) -> list[Any]:
        run, size = more["nested_sampler"], self.replacements.space.dimension
        batch = self.replacements.next_batch(run.live_v, run.live_logl, loglstar, len(points))
        cube = to_cube(batch[:, :size])
        return [
            SamplerReturn(u, row[:size], row[size], 1, [], None, None)
            for u, row in zip(cube, batch, strict=True)
        ]

    @staticmethod
    def sample(finished: Any) -> Any:
        return finished


class InPlace:
    """dynesty queues several proposals only if it has a pool. This one does no work."""

    map = staticmethod(map)


def to_cube(scores: Array) -> Array:
    return np.clip(ndtr(scores), 1e-300, 1 - 1e-16)
