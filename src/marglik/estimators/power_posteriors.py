"""Draws from a ladder of power posteriors, prior × likelihood^β, within a set number of calls.

`Model.sample` gives such draws too, but spends whatever its checks need on each β. Here a
population climbs from the prior: it is resampled to the next β, and then moved by Metropolis steps
in unconstrained coordinates.
"""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from marglik.estimators.tools import MOST_SPLITS, TRIED, one_mode

# Independent populations, whose scatter gives the error.
POPULATIONS = 4
# The calls used without a budget, the most with one, and the posterior draws that guide proposals.
_CALLS, _MOST_CALLS, _GUIDES = 250_000, 10_000_000, 2000
# Metropolis steps at each β. With five, most points move at least once.
_STEPS = 5
# A population has about this many points for each β of the ladder.
_DRAWS_A_RUNG = 2


def log_likelihoods(
    model: Any, rng: Generator, draws: Any, budget: int | None, exponent: float
) -> tuple[Any, Any]:
    """Return the powers of `_ladder`, and ln L at their draws as (power, population, draw)."""
    flat, calls = model.flat(), min(budget or _CALLS, _MOST_CALLS)
    density, guides = flat.unconstrained(), min(_GUIDES, calls // 10)
    points = density.from_values(draws[:guides])
    posterior = one_mode(density, points, density.log_density(points), rng)
    spare = max(calls - guides - MOST_SPLITS * TRIED, 0) // (POPULATIONS * _STEPS)
    rungs = max(int(np.sqrt(spare / _DRAWS_A_RUNG)), 2)
    count = max(spare // (rungs + 1), 4)
    values = flat.prior_transform(rng.random((POPULATIONS * count, len(flat.names))))
    powers, logs = _climb(flat, values, partial(_ladder, rungs, exponent), posterior, rng)
    return powers, np.reshape(logs, (-1, POPULATIONS, count))


def _ladder(rungs: int, exponent: float, prior_logs: Any) -> Any:
    """The powers (k/K)^exponent, unless the likelihood already tells in their first, long steps.

    Under so vague a prior they rise instead by equal factors, from where it begins to tell.
    """
    powers, finite = np.linspace(0, 1, rungs + 1) ** exponent, prior_logs[np.isfinite(prior_logs)]
    fall = finite.max() - np.median(finite) if len(finite) else 0.0
    # From this one on, each is under e times the one before.
    gentle = powers[min(int(exponent), rungs)]
    return powers if gentle * fall <= 1 else np.r_[0, np.geomspace(1 / fall, 1, rungs)]


def _climb(
    flat: Any, values: Any, ladder: Any, posterior: tuple[Any, Any], rng: Generator
) -> tuple[Any, Any]:
    """The powers, and ln L of each point at each. The populations follow one another in rows."""
    density, (count, size) = flat.unconstrained(), values.shape

    def state(points: Any) -> Any:
        """Each row holds a point, its log prior and its ln L."""
        values = density.to_values(points)
        log_prior = flat.log_prior(values) + density.log_jacobian(points)
        return np.column_stack([points, log_prior, flat.log_likelihood(values)])

    low, centre, high = density.from_values(
        flat.prior_transform([[0.16] * size, [0.5] * size, [0.84] * size])
    )
    prior, now = (centre, np.diag((high - low) / 2)), state(density.from_values(values))
    powers, found = ladder(now[:, -1]), [now[:, -1]]
    for before, power in pairwise(powers):
        now = np.vstack(
            [_resampled(each, power - before, rng) for each in np.split(now, POPULATIONS)]
        )
        mean, root = _between(prior, posterior, power)
        for _ in range(_STEPS):
            moved, log_ratio = _propose(now[:, :size], mean, root, rng)
            offer = state(moved)
            with np.errstate(invalid="ignore"):
                gain = (offer - now)[:, -2:] @ [1, power] + log_ratio
            now = np.where((gain > -rng.exponential(size=count))[:, None], offer, now)
        found.append(now[:, -1])
    return powers, found


def _resampled(states: Any, step: float, rng: Generator) -> Any:
    """The rows in proportion to likelihood^step, by systematic resampling."""
    marks = (np.arange(len(states)) + rng.random()) / len(states)
    return states[np.searchsorted(np.cumsum(softmax(step * states[:, -1]))[:-1], marks)]


def _between(prior: tuple[Any, Any], posterior: tuple[Any, Any], power: float) -> tuple[Any, Any]:
    """The power posterior's mean and Cholesky factor, if the prior and posterior were Gaussian."""
    start, end = np.linalg.inv(prior[1]), np.linalg.inv(posterior[1])
    design = np.vstack([np.sqrt(1 - power) * start, np.sqrt(power) * end])
    shift = np.sqrt(1 - power) * start @ (prior[0] - posterior[0])
    rotation, upper = np.linalg.qr(design)
    root = np.linalg.inv(upper)
    return posterior[0] + root @ (shift @ rotation[: len(shift)]), root


def _propose(points: Any, mean: Any, root: Any, rng: Generator) -> tuple[Any, Any]:
    """Proposals, and ln of their Hastings ratios.

    Half are drawn about that Gaussian, wholly afresh or in part (Cotter et al. 2013). The others
    move by a difference of two points (ter Braak 2006), half of them along only some coordinates.
    """
    (count, size), white = points.shape, np.linalg.solve(root, (points - mean).T).T
    fresh = rng.choice([1.0, 1.0, 0.3], (count, 1))
    drawn = np.sqrt(1 - fresh**2) * white + fresh * rng.standard_normal((count, size))
    # From the other populations: differences within a point's own would draw it to its relatives.
    share = count // POPULATIONS
    others = np.arange(count) // share * share + rng.integers(share, count, (2, count))
    first, second = points[others % count]
    is_moved = rng.random((count, size)) < rng.choice([1.0, 1.5 / size], (count, 1))
    lengths = np.exp(rng.normal(-0.5, 1, (count, 1))) / np.sqrt(
        is_moved.sum(1, keepdims=True) + 0.1
    )
    walked, is_drawn = points + is_moved * lengths * (first - second), rng.random(count) < 0.5
    moved = np.where(is_drawn[:, None], mean + drawn @ root.T, walked)
    return moved, is_drawn * ((drawn**2).sum(axis=1) - (white**2).sum(axis=1)) / 2
