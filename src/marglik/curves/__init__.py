"""Ready-made curves. Each takes a prior, or a number that fixes it, for every parameter."""

from marglik.curves import fcs, muon, qens
from marglik.curves.fluorescence import lifetime, scattered_light
from marglik.curves.general import (
    constant,
    exponential,
    gaussian,
    lorentzian,
    polynomial,
    pseudo_voigt,
    skewed_gaussian,
    stretched_exponential,
    tailed_gaussian,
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
    "pseudo_voigt",
    "qens",
    "scattered_light",
    "skewed_gaussian",
    "stretched_exponential",
    "tailed_gaussian",
    "voigt",
]
