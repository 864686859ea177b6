"""Simulated QENS spectra whose widths follow a known law, made without marglik's own curves."""

import numpy as np
from scipy.special import voigt_profile

HBAR = 0.6582119569  # meV ps
#: D in Å²/ps, the residence time in ps, and the resolution's standard deviation in meV.
D, TAU, SIGMA = 0.1, 5.0, 0.015
LENGTH = np.sqrt(6 * D * TAU)
#: The half width at half maximum in meV, as the textbooks give it.
HALF_WIDTHS = {
    "Fickian": lambda q: HBAR * D * q**2,
    "jump": lambda q: HBAR * D * q**2 / (1 + D * q**2 * TAU),
    "Chudley-Elliott": lambda q: HBAR / TAU * (1 - np.sinc(q * LENGTH / np.pi)),
    "none": lambda q: 0.08 + 0.05 * np.cos(5 * q),
}


def write_spectra(folder, half_width, count=6, points=121, seed=1, unit="meV", broad=0.0):
    """Write a long table and its resolution, and return the arguments of `marglik qens`.

    `broad` is the area of a second line, which is wider by 0.6 meV.
    """
    rng, scale = np.random.default_rng(seed), {"meV": 1, "ueV": 1000}[unit]
    x, rows = np.linspace(-1, 1, points), []
    for q in np.linspace(0.5, 2.0, count).round(3):
        y = 0.05 + 0.3 * voigt_profile(x, SIGMA, 0) + voigt_profile(x, SIGMA, half_width(q))
        y += broad * voigt_profile(x, SIGMA, half_width(q) + 0.3)
        errors = 0.02 * np.sqrt(y)
        rows += np.c_[np.full(points, q), scale * x, rng.normal(y, errors), errors].tolist()
    sample, resolution = folder / "simulated.csv", folder / "resolution.csv"
    options = {"delimiter": ",", "comments": "", "fmt": "%.8g"}
    np.savetxt(sample, rows, header=f"Q,Energy ({unit}),Intensity,error", **options)
    fine = np.linspace(-6 * SIGMA, 6 * SIGMA, 241)
    table = np.c_[scale * fine, voigt_profile(fine, SIGMA, 0)]
    np.savetxt(resolution, table, header=f"Energy ({unit}),Intensity", **options)
    return ["qens", str(sample), "--resolution", str(resolution), "--by", "Q"]
