"""The names with which problems are declared, so that they read as a user would write them."""

from marglik import curves
from marglik.model.curve import noise
from marglik.model.data import Data
from marglik.model.declarations.conjugate_model import ConjugateModel
from marglik.model.declarations.curve import Curve
from marglik.model.declarations.model import Model
from marglik.model.linear import bases
from marglik.model.priors.derived import Truncated
from marglik.model.priors.distributions import Beta, Cauchy, Gamma, LogUniform, Normal, Uniform
from marglik.pymc_bridge import from_pymc
from marglik.readers import read

__all__ = [
    "Beta", "Cauchy", "ConjugateModel", "Curve", "Data", "Gamma", "LogUniform", "Model", "Normal",
    "Truncated", "Uniform", "bases", "curves", "from_pymc", "noise", "read",
]  # fmt: skip
