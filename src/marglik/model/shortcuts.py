"""The faster ways to a model's density, each of which is dropped if it is seen not to hold."""

from typing import Literal

Shortcut = Literal["batches", "linearity", "ordering", "basis"]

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
    "ordering": (
        "At the posterior, one order of the lines does not stand for all N! of them.",
        "The lines were left unordered instead.",
    ),
}
