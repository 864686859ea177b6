"""A model's sampling coordinates as a PyMC model that needs no compiler.

Compiling such a graph takes longer than sampling it (docs/benchmarks.md), so the density enters as
one operation and PyTensor interprets the little that is left.
"""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from marglik.common.arrays import Array
from marglik.pymc_bridge.black_box import BlackBox
from marglik.spaces.space import Space

VARIABLE = "scores"


def as_pymc(space: Space, start: Array, steps: Array | None = None) -> Any:
    steps = np.full(space.dimension, 1e-6) if steps is None else steps
    with pm.Model(model=None) as model:
        probits = pm.Flat(VARIABLE, shape=space.dimension, initval=start)
        pm.Potential("log_density", BlackBox(partial(space.gradient, steps=steps))(probits)[0])
    return model
