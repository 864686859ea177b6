"""Ready-made curves. Each takes a prior, or a number that fixes it, for every parameter."""

from marglik.curves import fcs, muon, qens
from marglik.curves.fluorescence import lifetime
from marglik.curves.general import (
    constant,
    exponential,
    gaussian,
    lorentzian,
    polynomial,
    stretched_exponential,
    voigt,
)

__all__ = [
    "constant",
    "exponential",
    "fcs",
    "gaussian",
    "lifetime",
    "lorentzian",
    "muon",
    "polynomial",
    "qens",
    "stretched_exponential",
    "voigt",
]
