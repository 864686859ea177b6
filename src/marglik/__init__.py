"""Bayesian model selection: one model, its evidence three ways, and a check that they agree."""

from marglik import curves, methods
from marglik._version import __version__
from marglik.api import compare, compare_many, load, simulate
from marglik.comparison.grid import evidence_map
from marglik.methods.evidence import Evidence
from marglik.methods.fitting.fit import Fit
from marglik.methods.registry import evidence, fit
from marglik.methods.subsets import search_subsets
from marglik.model import bases, noise
from marglik.model.conjugate_model import ConjugateModel
from marglik.model.curve import Curve
from marglik.model.data import Data
from marglik.model.derived_priors import Truncated
from marglik.model.errors import MarglikError
from marglik.model.joint import joint
from marglik.model.linear_model import LinearModel
from marglik.model.model import Model
from marglik.model.priors import (
    Beta,
    Cauchy,
    Exponential,
    Gamma,
    HalfNormal,
    InverseGamma,
    LogNormal,
    LogUniform,
    Normal,
    StudentT,
    Uniform,
)
from marglik.model.pymc import from_pymc
from marglik.readers import channels, read
from marglik.report import plot
from marglik.report.comparison import Comparison

__all__ = [
    "Beta",
    "Cauchy",
    "Comparison",
    "ConjugateModel",
    "Curve",
    "Data",
    "Evidence",
    "Exponential",
    "Fit",
    "Gamma",
    "HalfNormal",
    "InverseGamma",
    "LinearModel",
    "LogNormal",
    "LogUniform",
    "MarglikError",
    "Model",
    "Normal",
    "StudentT",
    "Truncated",
    "Uniform",
    "__version__",
    "bases",
    "channels",
    "compare",
    "compare_many",
    "curves",
    "evidence",
    "evidence_map",
    "fit",
    "from_pymc",
    "joint",
    "load",
    "methods",
    "noise",
    "plot",
    "read",
    "search_subsets",
    "simulate",
]
