"""Evaluating a PyTensor graph with NumPy calls.

Compiling takes seconds to a minute, and PyTensor's own Python backend spends tens of microseconds
on each node. On batches of points, one ufunc for each node is quick and needs no compiler.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant, FunctionGraph, rewrite_graph, vectorize_graph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import MergeOptimizer, in2out
from pytensor.tensor.blockwise import Blockwise

from marglik.common.arrays import Array
from marglik.pymc_bridge.fallbacks import CheckFailed, Fallbacks
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.internals import local_check_parameter_to_ninf_switch
from marglik.pymc_bridge.operations import implementation

# Speed: rewriting takes time with the size of an expression written out. For an unrolled
# iteration, such as Newton's for an orbit, that doubles with each step and would never end.
_LARGEST_REWRITTEN = 1e5
# Speed: a function with more operations than this is a loop written out, and quicker to call.
_UNROLLED = 400
ONE_AT_A_TIME = "its graph would take one point at a time"
# Without ShapeOpt, rewriting some gradients (ZeroSumNormal on PyMC 5) never ends.
_REWRITES = ("ShapeOpt", "canonicalize", "stabilize", "local_check_parameter_to_ninf_switch")


class Program:
    """A graph as a list of steps. Shared data are read once, when it is made."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        graph = FunctionGraph(outputs=list(outputs), clone=False)
        places = {variable: place for place, variable in enumerate(inputs)}
        self._known: list[Any] = [None] * len(inputs)
        #: Each step's function, what fetches its arguments, and the place or places of its result.
        self._steps: list[tuple[Callable[..., Any], Callable[..., Any], int | list[int]]] = []
        self.signature: list[Any] = [self._known]

        def place(variable: Any) -> int:
            if variable not in places:
                places[variable] = len(self._known)
                self._known.append(variable.data if isinstance(variable, Constant) else None)
                if isinstance(variable, SharedVariable):
                    self._known[-1] = variable.get_value()
            return places[variable]

        for node in graph.toposort():
            reads, writes = [place(v) for v in node.inputs], [place(v) for v in node.outputs]
            self._steps.append(
                (implementation(node), _fetcher(reads), writes[0] if len(writes) == 1 else writes)
            )
            self.signature.append((str(node.op), reads))
        self._outputs = [place(variable) for variable in outputs]

    def __call__(self, *arrays: Array) -> list[Array]:
        values = [*arrays, *self._known[len(arrays) :]]
        with np.errstate(all="ignore"):
            for function, fetch, writes in self._steps:
                if isinstance(writes, int):
                    values[writes] = function(*fetch(values))
                else:
                    for at, each in zip(writes, function(*fetch(values)), strict=True):
                        values[at] = each
        return [values[at] for at in self._outputs]


def _fetcher(places: list[int]) -> Callable[..., Any]:
    """The quickest way to pick items of a list, and to get a sequence however many they are."""
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


class BatchProgram:
    """A graph of vectors, evaluated for each row of matrices: at once if PyTensor can batch it.

    Batching is tried on first use, and checked at the `trial` rows. Without them it is not tried.
    """

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        trial: Sequence[Array] | None,
        fallbacks: Fallbacks,
        one: Callable[..., list[Array]] | None = None,
    ) -> None:
        self.one = one or Program(inputs, outputs)
        self._inputs, self._outputs, self._trial = list(inputs), list(outputs), trial
        self._fallbacks = fallbacks

    @cached_property
    def _many(self) -> tuple[Program, list[tuple[int, ...]]] | None:
        """The batched program, and the shape of each output for one row."""
        if self._trial is None:
            return None
        expected = self.loop(*self._trial)
        with self._fallbacks.noting("A graph could not be batched, so it ran one point at a time"):
            with interpreted():
                rows = [each.type.clone(shape=(None, *each.type.shape))() for each in self._inputs]
                batched = vectorize_graph(self._outputs, dict(zip(self._inputs, rows, strict=True)))
                program = Program(rows, replaced(batched, {}))
            pairs = zip(program(*self._trial), expected, strict=True)
            same = all(
                np.allclose(np.broadcast_to(a, b.shape), b, 1e-8, 1e-12, equal_nan=True)
                for a, b in pairs
            )
            if not same:
                raise CheckFailed("batches gave other values")
            return program, [each.shape[1:] for each in expected]
        return None

    @property
    def batched(self) -> bool:
        return self._many is not None

    def __call__(self, *batches: Array) -> list[Array]:
        if len(batches[0]) == 1 or self._many is None:
            return self.loop(*batches)
        program, shapes = self._many
        pairs = zip(program(*batches), shapes, strict=True)
        return [np.broadcast_to(found, (len(batches[0]), *shape)) for found, shape in pairs]

    def loop(self, *batches: Array) -> list[Array]:
        found = [self.one(*row) for row in zip(*batches, strict=True)]
        return [np.array(column) for column in zip(*found, strict=True)]


def replaced(
    outputs: Sequence[Any], replacements: dict[Any, Any], quickly: bool = False
) -> list[Any]:
    """A copy on new inputs, in numerically stable forms, with -inf for failed parameter checks.

    A graph that will be run only a few times, and nowhere extreme, is not worth making stable.
    """
    copies = clone_replace(list(outputs), replacements)
    if quickly or _written_out_size(copies) > _LARGEST_REWRITTEN:
        graph = FunctionGraph(outputs=copies, clone=False)
        for rewriter in (in2out(local_check_parameter_to_ninf_switch), MergeOptimizer()):
            rewriter.rewrite(graph)
        return list(graph.outputs)
    return list(rewrite_graph(copies, include=_REWRITES, clone=False))


def _written_out_size(outputs: Sequence[Any]) -> float:
    """The operations in the longest output, if each were repeated wherever its result is used."""
    sizes: dict[Any, float] = {}
    for node in FunctionGraph(outputs=list(outputs), clone=False).toposort():
        sizes |= dict.fromkeys(node.outputs, 1.0 + sum(sizes.get(v, 0.0) for v in node.inputs))
    return max(sizes.values(), default=0.0)


def loops_in_python(output: Any) -> bool:
    """Whether the elements of an array are worked out singly, in one operation or in many."""
    nodes = FunctionGraph(outputs=[output], clone=False).toposort()
    return len(nodes) > _UNROLLED or any(
        isinstance(node.op, Blockwise)
        and not (node.op.gufunc_spec or getattr(node.op.core_op, "gufunc_spec", None))
        and not all(node.outputs[0].type.broadcastable[: node.op.batch_ndim(node)])
        for node in nodes
    )
