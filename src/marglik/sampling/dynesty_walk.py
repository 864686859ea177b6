"""A dynesty sampler that replaces many live points at once, with batched likelihood calls."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import exp, log
from pathlib import Path
from typing import Any, NamedTuple

import dynesty.utils
import numpy as np
from dynesty.bounding import MultiEllipsoid
from dynesty.internal_samplers import InternalSampler, SamplerReturn
from numpy.random import Generator
from scipy.special import ndtr, ndtri

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.common.files import atomic_path
from marglik.sampling.mixture import Mixture, fit_beside
from marglik.sampling.moves import HINT_SHARE, Tuning, Walkers
from marglik.sampling.proposals import with_product
from marglik.spaces.space import Space

CHECKPOINT_SECONDS = 20.0
# Correctness: ellipsoids grow by dynesty's usual factor in volume, and more about few points.
_ENLARGED, _FOR_FEW = 1.25, 3.0
# Correctness: further out, the unit cube has too few digits for them.
_LARGEST_SCORE = 6.0
# Speed: below this share a walk is cheaper; and the smallest batch.
_LEAST_ACCEPTED, _FEWEST_TRIED = 0.07, 4


class Batch(NamedTuple):
    """New live points, and the state in which making them left the walk."""

    points: Array
    log_weight: Array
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
        if not self._by_rejection or has_walked or np.abs(live).max() > _LARGEST_SCORE:
            return None
        bound, size = MultiEllipsoid(live.shape[1]), live.shape[1]
        bound.update(to_cube(live), rstate=rng)
        bound.scale_to_logvol(bound.logvol + np.log(_ENLARGED + _FOR_FEW * size**2 / len(live)))
        points, log_weight, tried = live[:0], np.empty(0), 0.0
        while len(points) < count:
            if tried > count / _LEAST_ACCEPTED:
                return None
            cube = bound.samples(wanted := max(count - len(points), _FEWEST_TRIED), rstate=rng)
            fresh = ndtri(cube[((cube > 0) & (cube < 1)).all(axis=1)])
            found = self.space.log_weight(fresh) - self.offset if len(fresh) else np.empty(0)
            points = np.vstack([points, fresh[found > floor]])
            log_weight = np.append(log_weight, found[found > floor])
            tried += max(len(fresh), wanted / 10)
        moved, made = np.ones(count, dtype=bool), self.space.evaluations
        return Batch(points[:count], log_weight[:count], moved, np.nan, np.nan, made)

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


def take_over(sampler: Any) -> None:
    """Skip the phase in which dynesty draws from the prior one by one, and its choice of starts."""
    sampler.update_bound_if_needed(-np.inf, force=True)
    sampler.propose_live = lambda *_: (None, None)


def to_cube(scores: Array) -> Array:
    return np.clip(ndtr(scores), 1e-300, 1 - 1e-16)


@contextmanager
def quick_sums() -> Iterator[None]:
    """dynesty adds two numbers by SciPy's `logsumexp` at each step: a third of a run's time."""
    general = dynesty.utils.logsumexp

    def of_two(a: Any, *others: Any, **named: Any) -> Any:
        if others or [*named] != ["b"] or not isinstance(a, list) or len(a) != 2 or not a[0] > a[1]:
            return general(a, *others, **named)
        first, second = named["b"]
        return a[0] + log(first + second * exp(a[1] - a[0]))

    dynesty.utils.logsumexp = of_two
    try:
        yield
    finally:
        dynesty.utils.logsumexp = general
