"""Bayesian model selection: one model, its evidence three ways, and a check that they agree."""

from marglik import curves, estimators, families, methods
from marglik._version import __version__
from marglik.api import compare, compare_many, load, simulate, sweep, validate
from marglik.common.errors import MarglikError
from marglik.fitting.fit import Fit
from marglik.known_answers.catalogue import problems
from marglik.methods.evidence import Evidence
from marglik.model.curve import noise
from marglik.model.data import Data
from marglik.model.declarations.conjugate_model import ConjugateModel
from marglik.model.declarations.curve import Curve
from marglik.model.declarations.joint import joint
from marglik.model.declarations.linear_model import LinearModel
from marglik.model.declarations.lmfit_models import from_lmfit
from marglik.model.declarations.model import Model
from marglik.model.declarations.problem import Problem
from marglik.model.linear import bases
from marglik.model.priors.derived import Truncated
from marglik.model.priors.distributions import (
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
from marglik.pymc_bridge import from_pymc
from marglik.readers import channels, read
from marglik.readers.public_data import fetch_data
from marglik.report import plot
from marglik.report.comparison import Comparison
from marglik.running import draws as _draws  # noqa: F401  (it serves Model.sample)
from marglik.running.grid import evidence_map
from marglik.running.single import evidence, fit
from marglik.running.subsets import search_subsets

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
    "Problem",
    "StudentT",
    "Truncated",
    "Uniform",
    "__version__",
    "bases",
    "channels",
    "compare",
    "compare_many",
    "curves",
    "estimators",
    "evidence",
    "evidence_map",
    "families",
    "fetch_data",
    "fit",
    "from_lmfit",
    "from_pymc",
    "joint",
    "load",
    "methods",
    "noise",
    "plot",
    "problems",
    "read",
    "search_subsets",
    "simulate",
    "sweep",
    "validate",
]
