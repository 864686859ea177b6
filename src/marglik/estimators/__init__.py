"""The estimators of the evidence with which method papers compare their own.

Each is a `methods.Custom` that uses only the public interface, so its file is also an example.
They are rivals on trial, with few checks or none: no comparison takes one as its reference.
"""

from marglik.estimators._chib_jeliazkov import chib_jeliazkov
from marglik.estimators._elbo import elbo
from marglik.estimators._harmonic_mean import harmonic_mean
from marglik.estimators._stepping_stone import stepping_stone
from marglik.estimators._thames import thames
from marglik.estimators._thermodynamic import thermodynamic
from marglik.estimators._wbic import wbic

__all__ = [
    "chib_jeliazkov",
    "elbo",
    "harmonic_mean",
    "stepping_stone",
    "thames",
    "thermodynamic",
    "wbic",
]
