"""All that marglik takes from below PyMC's documented surface.

pyproject.toml bounds PyMC to the versions on which tests/test_adapters.py has passed.
"""

from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.multivariate import ICARRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform as default_transform
from pymc.logprob.utils import ParameterValueError, local_check_parameter_to_ninf_switch
from pymc.model.fgraph import clone_model
from pymc.smc.kernels import SMC_KERNEL
from pymc.step_methods.compound import BlockedStep
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag

__all__ = [
    "IMPROPER",
    "SMC_KERNEL",
    "BlockedStep",
    "ParameterValueError",
    "QuadPotentialDiag",
    "change_dist_size",
    "clone_model",
    "default_transform",
    "local_check_parameter_to_ninf_switch",
]

IMPROPER = (FlatRV, HalfFlatRV, ICARRV)
