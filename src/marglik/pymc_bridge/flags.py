"""PyTensor's settings while marglik works on a graph."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import pytensor

from marglik.common.isolation import EXCLUSIVE, without_warnings

# Recording where each node was made takes a fifth of the time of building a graph.
_FLAGS = {"mode": "FAST_COMPILE", "cxx": "", "traceback__limit": 0, "floatX": "float64"}
#: The user's own, for the few graphs that are compiled.
USUAL = {"mode": pytensor.config.mode, "cxx": pytensor.config.cxx}


@contextmanager
def interpreted() -> Iterator[None]:
    """Use PyMC without a compiler, and without its own messages: reasons take their place."""
    loggers = [logging.getLogger(name) for name in ("pymc", "pytensor", "arviz")]
    with EXCLUSIVE, pytensor.config.change_flags(**_FLAGS), without_warnings():
        levels = [logger.level for logger in loggers]
        try:
            for logger in loggers:
                logger.setLevel(logging.CRITICAL)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
