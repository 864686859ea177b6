"""The ways to the evidence. Pass one, configured, wherever a method's name is accepted."""

from marglik.methods.importance import Importance
from marglik.methods.laplace import Laplace
from marglik.methods.mcmc import Mcmc
from marglik.methods.nested import Nested
from marglik.methods.smc import Smc

__all__ = ["Importance", "Laplace", "Mcmc", "Nested", "Smc"]
