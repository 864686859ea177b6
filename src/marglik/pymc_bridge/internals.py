"""All that marglik takes from below PyMC's documented surface.

pyproject.toml bounds PyMC to the versions on which tests/test_adapters.py has passed.
"""

from collections.abc import Sequence
from typing import Any

from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.multivariate import CARRV, ICARRV, LKJCorrRV
from pymc.distributions.multivariate import _LKJCholeskyCovRV as LKJCholeskyCovRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform as default_transform
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.abstract import _logprob as log_density_rules
from pymc.logprob.utils import ParameterValueError, local_check_parameter_to_ninf_switch
from pymc.model.fgraph import clone_model
from pymc.smc.kernels import SMC_KERNEL
from pymc.step_methods.compound import BlockedStep
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag
from pytensor.graph import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.tensor.random.op import RandomVariable

__all__ = [
    "CARRV",
    "ICARRV",
    "IMPROPER",
    "RANDOM_OPERATIONS",
    "SMC_KERNEL",
    "BlockedStep",
    "LKJCholeskyCovRV",
    "LKJCorrRV",
    "ParameterValueError",
    "QuadPotentialDiag",
    "change_dist_size",
    "check_parameters",
    "clone_model",
    "default_transform",
    "local_check_parameter_to_ninf_switch",
    "log_density_rules",
    "with_failed_checks_as_zero",
]

IMPROPER = (FlatRV, HalfFlatRV)
RANDOM_OPERATIONS = (RandomVariable, SymbolicRandomVariable, MeasurableOp)


def with_failed_checks_as_zero(outputs: Sequence[Any]) -> list[Any]:
    """Return copies in which a parameter out of its range gives -inf, as when PyMC compiles."""
    graph = FunctionGraph(outputs=clone_replace(list(outputs)), clone=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    return list(graph.outputs)
