"""Simulated decays of known truth."""

import numpy as np

from marglik.common.arrays import Array

TRUTH = (
    "The data are simulated: 0.05 + 0.5 exp(-0.4 x) + 0.4 exp(-3 x), with noise of 0.01. "
    "So N=2 is the truth."
)


def table(seed: int) -> str:
    """The demo's data as CSV."""
    x: Array = np.linspace(0.05, 10, 200)
    curve = 0.05 + 0.5 * np.exp(-0.4 * x) + 0.4 * np.exp(-3 * x)
    y = curve + 0.01 * np.random.default_rng(seed).standard_normal(len(x))
    rows = (f"{at:.2f},{value:.5f},0.01\n" for at, value in zip(x, y, strict=True))
    return f"# {TRUTH}\nTime (ms),Signal (V),sigma\n" + "".join(rows)
