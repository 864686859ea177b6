"""Integrals over one or two variables on a grid that is refined where the integrand needs it."""

from collections.abc import Callable

import numpy as np

from marglik.common.arrays import Array

# Correctness: an interval is halved if ln of the integrand changes by more than this across it,
# anywhere that it may be within the second of its highest value.
_STEEPEST, _DEPTH = 2.5, 9.0
# Speed: the most halvings.
_ROUNDS = 30


def refined(log_integrand: Callable[[Array], Array], grid: Array) -> Array:
    """Return a grid on which `log_integral` is good to about 0.005.

    `log_integrand` maps a grid to its values on it: a vector, or a symmetric matrix for a function
    of two variables that share the grid. The first grid must show a slope towards every peak.
    """
    for _ in range(_ROUNDS):
        logs = log_integrand(grid).reshape(len(grid), -1)
        rises, higher = np.abs(np.diff(logs, axis=0)), np.maximum(logs[1:], logs[:-1])
        # Two equal values may have a peak between them, which the next intervals then show.
        padded = np.pad(rises, ((1, 1), (0, 0)))
        rises = np.maximum(rises, np.minimum(padded[2:], padded[:-2]))
        is_coarse = ((rises > _STEEPEST) & (higher + rises / 4 > logs.max() - _DEPTH)).any(axis=1)
        if not is_coarse.any():
            break
        grid = np.sort(np.append(grid, (grid[1:] + grid[:-1])[is_coarse] / 2))
    return grid


def log_integral(log_integrand: Callable[[Array], Array], grid: Array) -> float:
    """Return ln of the integral by Simpson's rule, with a node added in each interval."""
    (nodes, weights), sixths = np.empty((2, 2 * len(grid) - 1)), np.diff(grid) / 6
    nodes[::2], nodes[1::2] = grid, (grid[1:] + grid[:-1]) / 2
    weights[::2], weights[1::2] = np.r_[sixths, 0] + np.r_[0, sixths], 4 * sixths
    logs = log_integrand(nodes)
    total = np.exp(logs - logs.max()) @ weights
    return float(logs.max() + np.log(total @ weights if logs.ndim > 1 else total))
