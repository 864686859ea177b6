"""Curves written in ways that defeat calling them in batches, or taking an amplitude as linear."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.known_answers import declaring as ml
from marglik.known_answers.entry import QUADRATURE, Case, Entry
from marglik.known_answers.integrals import log_mean_exp, log_normal, midpoints

_X = np.linspace(0.1, 5, 50)


def _limited(x: Array, a: Any, k: Any) -> Array:
    """It is rescaled only if its peak passes 1.9."""
    curve = a * np.exp(-k * x)
    return curve * min(1.0, 1.9 / max(np.max(curve), 1e-300))


def _saturated(x: Array, a: Any, k: Any) -> Array:
    return np.minimum(a * x * k * np.exp(1 - k * x - ((k - 1.5) / 0.25) ** 2), 1.5)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "normalised": lambda x, a, k: 8 * a * np.exp(-k * x) / np.sum(np.exp(-k * x)),
    "cumulated": lambda x, a, k: 0.1 * a * np.cumsum(np.exp(-k * x)),
    "convolved": lambda x, a, k: a * np.convolve(np.exp(-k * x), [0.25, 0.5, 0.25], "same"),
    "rounded": lambda x, a, k: np.round(a * np.exp(-k * x), 3),
    "limited": _limited,
    "saturated": _saturated,
}


def odd_function(kind: str) -> Case:
    function = FUNCTIONS[kind]
    y = function(_X, 1.95, 1.5) + np.random.default_rng(0).normal(0, 0.1, len(_X))

    def answer() -> float:
        """On the part of the prior that holds the posterior."""
        amplitudes, rates = midpoints(1, 2.5, 150), midpoints(0.7, 2.7, 200)
        grid = [log_normal(y, function(_X, a, k), 0.1).sum() for a in amplitudes for k in rates]
        return log_mean_exp(grid) + np.log(1.5 * 2 / (2.5 * 9.9))

    curve = ml.Curve(function, a=ml.Uniform(0, 2.5), k=ml.Uniform(0.1, 10))
    return curve.given(ml.Data(_X, y, 0.1)), answer


ENTRIES = [
    Entry.of_case(f"decay, {kind}", partial(odd_function, kind), 0.01, "awkward code", QUADRATURE)
    for kind in FUNCTIONS
]
