"""A log density as a PyMC model that needs no compiler.

Compiling a model's graph takes longer than sampling it (docs/benchmarks.md), so the density enters
as one operation and PyTensor interprets the little that is left.
"""

from collections.abc import Callable
from typing import Any

import pymc as pm

from marglik.common.arrays import Array
from marglik.pymc_bridge.black_box import BlackBox

#: The name of the model's one variable.
VARIABLE = "point"


def as_pymc(density: Callable[[Array], tuple[float, Array]], start: Array) -> Any:
    """Return a PyMC model of one vector like `start`. `density` gives ln p and its gradient."""
    with pm.Model(model=None) as model:
        point = pm.Flat(VARIABLE, shape=len(start), initval=start)
        pm.Potential("log_density", BlackBox(density)(point)[0])
    return model
