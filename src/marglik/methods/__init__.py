"""The ways to the evidence. Pass one, configured, wherever a method's name is accepted."""

from marglik.methods.bic import Bic
from marglik.methods.custom import Custom
from marglik.methods.exact import Exact
from marglik.methods.importance import Importance
from marglik.methods.integrated_laplace import IntegratedLaplace
from marglik.methods.laplace import Laplace
from marglik.methods.linear import Linear
from marglik.methods.mcmc import Mcmc
from marglik.methods.nested import Nested
from marglik.methods.quickbayes import QuickBayes, QuickBayesPackage
from marglik.methods.smc import Smc

__all__ = [
    "Bic",
    "Custom",
    "Exact",
    "Importance",
    "IntegratedLaplace",
    "Laplace",
    "Linear",
    "Mcmc",
    "Nested",
    "QuickBayes",
    "QuickBayesPackage",
    "Smc",
]
