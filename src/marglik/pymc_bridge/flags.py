"""PyTensor's settings while marglik works on a graph."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode, get_mode
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from marglik.common.isolation import EXCLUSIVE, without_warnings

# Recording where each node was made takes a fifth of the time of building a graph.
_FLAGS = {"mode": "FAST_COMPILE", "cxx": "", "traceback__limit": 0, "floatX": "float64"}
#: The user's own, for the few graphs that are compiled.
USUAL = {"mode": pytensor.config.mode, "cxx": pytensor.config.cxx}
# Without a compiler, PyTensor fails on an operation of more inputs than this.
_MOST_OPERANDS = 31
# Its place among PyTensor's rewrites: after those that merge sums.
_LAST = 99


@node_rewriter([pt.add, pt.mul])
def _in_pairs(graph: Any, node: Any) -> list[Any] | None:
    return [reduce(node.op, node.inputs)] if len(node.inputs) > _MOST_OPERANDS else None


#: Modes with no compiler: with PyTensor's quick rewrites, and with none.
UNCOMPILED = get_mode("FAST_COMPILE").register((in2out(_in_pairs), _LAST))
AS_WRITTEN = Mode("py", None).register((in2out(_in_pairs), _LAST))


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
