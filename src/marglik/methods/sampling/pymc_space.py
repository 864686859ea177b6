"""A model's sampling coordinates as a PyMC model that needs no compiler.

Compiling such a graph takes longer than sampling it (docs/benchmarks.md), so the density enters as
one operation and PyTensor interprets the little that is left.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from marglik.model.arrays import Array
from marglik.model.pymc.black_box import BlackBox
from marglik.model.space import Space

VARIABLE = "scores"


def as_pymc(space: Space, start: Array, steps: Array | None = None) -> Any:
    steps = np.full(space.dimension, 1e-6) if steps is None else steps
    with pm.Model(model=None) as model:
        scores = pm.Flat(VARIABLE, shape=space.dimension, initval=start)
        pm.Potential("log_density", BlackBox(partial(space.gradient, steps=steps))(scores)[0])
    return model


@contextmanager
def interpreted() -> Iterator[None]:
    """Run PyMC without a compiler, and without its own messages: doubts become reasons."""
    loggers = [logging.getLogger(name) for name in ("pymc", "arviz")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
