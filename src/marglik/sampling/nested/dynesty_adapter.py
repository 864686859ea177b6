"""All that marglik takes from below dynesty's documented surface.

pyproject.toml bounds dynesty to the versions on which tests/test_adapters.py has passed.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import exp, log
from typing import Any

import dynesty.utils
import numpy as np
from dynesty.bounding import MultiEllipsoid
from dynesty.internal_samplers import InternalSampler, SamplerReturn
from scipy.special import ndtr, ndtri

from marglik.common.arrays import Array


def to_cube(probits: Array) -> Array:
    """Return the points of dynesty's unit cube for these probit coordinates, just inside it."""
    return np.clip(ndtr(probits), 1e-300, 1 - 1e-16)


def within_ellipsoids(
    probits: Array, enlarged: float, rng: np.random.Generator
) -> Callable[[int], Array]:
    """Return a function that draws evenly, in the unit cube, from ellipsoids about these points.

    They are dynesty's, `enlarged` in volume. The function gives rows of probit coordinates, and
    fewer than it is asked for where the ellipsoids pass the cube's faces.
    """
    bound = MultiEllipsoid(probits.shape[1])
    bound.update(to_cube(probits), rstate=rng)
    bound.scale_to_logvol(bound.logvol + np.log(enlarged))

    def draw(count: int) -> Array:
        cube = bound.samples(count, rstate=rng)
        return ndtri(cube[((cube > 0) & (cube < 1)).all(axis=1)])

    return draw


class BatchedWalk(InternalSampler):
    """dynesty's hook for proposals. Points live in its `v`: probits keep the tails' precision."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.replacements = settings["replacements"]

    def __deepcopy__(self, memo: dict[int, Any]) -> "BatchedWalk":
        return self

    def prepare_sampler(self, *, loglstar: float, points: list[Array], **more: Any) -> list[Any]:
        run = more["nested_sampler"]
        batch = self.replacements.next_batch(run.live_v, run.live_logl, loglstar, len(points))
        found = zip(to_cube(batch.points), batch.points, batch.log_likelihood, strict=True)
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
