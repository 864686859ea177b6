"""The faster ways to a model's density, each of which is dropped if it is seen not to hold."""

from typing import Literal

import numpy as np

from marglik.common.arrays import Array

# Correctness: in ln L, a third of the error of the most precise sampler.
_SAME = 0.01

Shortcut = Literal["batches", "linearity", "ordering", "basis", "parts", "interpreter"]

#: What was seen, and what is done instead.
FAILURES: dict[Shortcut, tuple[str, str]] = {
    "batches": (
        "At the posterior, the function does not give for many values at once what plain calls do.",
        "It was called once for each point instead.",
    ),
    "linearity": (
        "At the posterior, treating amplitudes as linear does not give what plain calls do.",
        "They were fitted and sampled like the other parameters instead.",
    ),
    "basis": (
        "At the posterior, the reduced basis does not give the likelihood of all the points.",
        "The function was called at every point instead.",
    ),
    "parts": (
        "At the posterior, the data sets one by one do not give what they do together.",
        "They were fitted and sampled as one instead.",
    ),
    "interpreter": (
        "At the posterior, marglik's evaluation of the model's density is not PyMC's own.",
        "PyMC's was used instead.",
    ),
    "ordering": (
        "At the posterior, one order of the lines does not stand for all N! of them.",
        "The lines were left unordered instead.",
    ),
}


def same_log_likelihood(found: Array, expected: Array) -> bool:
    """Return whether a shortcut leaves ln L as it is at each of some posterior points.

    A point far below the highest holds no mass, so it may be off by a thousandth of that distance.
    """
    finite = np.isfinite(expected)
    if not np.array_equal(finite, np.isfinite(found)):
        return False
    found, expected = found[finite], expected[finite]
    below, rounding = expected.max(initial=-np.inf) - expected, 1e-13 * np.abs(expected)
    return bool((np.abs(found - expected) <= _SAME + 1e-3 * below + rounding).all())
