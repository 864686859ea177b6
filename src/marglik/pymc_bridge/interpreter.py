"""Evaluating a PyTensor graph with NumPy calls.

Compiling takes seconds to a minute, and PyTensor's own Python backend spends tens of microseconds
on each node. On batches of points, one ufunc for each node is quick and needs no compiler.
"""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import numpy as np
import pytensor
import scipy.special
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant, FunctionGraph, rewrite_graph, vectorize_graph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import MergeOptimizer, in2out
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum

from marglik.common.arrays import Array

_WITHOUT_UFUNC: dict[str, Callable[..., Any]] = {
    "Softplus": lambda a: np.logaddexp(0.0, a),
    "Second": lambda a, b: np.broadcast_arrays(a, b)[1],
    "Cast": np.asarray,
    "Identity": np.asarray,
    "Clip": np.clip,
    "Reciprocal": lambda a: 1.0 / a,
    "Log1mexp": lambda a: np.where(a < -0.693, np.log1p(-np.exp(a)), np.log(-np.expm1(a))),
}
_COMPARISONS = ("LT", "LE", "GT", "GE", "EQ", "NEQ")
_PROMOTING = ("Switch", "Add", "Sub", "Mul", "TrueDiv")
# Recording where each node was made takes a fifth of the time of building a graph.
_FLAGS = {"mode": "FAST_COMPILE", "cxx": "", "traceback__limit": 0}
# Speed: rewriting takes time with the size of an expression written out. For an unrolled
# iteration, such as Newton's for an orbit, that doubles with each step and would never end.
_LARGEST_REWRITTEN = 1e5
# Speed: a function with more operations than this is a loop written out, and quicker to call.
_UNROLLED = 400
# Without ShapeOpt, rewriting some gradients (ZeroSumNormal on PyMC 5) never ends.
_REWRITES = ("ShapeOpt", "canonicalize", "stabilize", "local_check_parameter_to_ninf_switch")


@contextmanager
def interpreted() -> Iterator[None]:
    """Use PyMC without a compiler, and without its own messages: reasons take their place."""
    loggers = [logging.getLogger(name) for name in ("pymc", "arviz")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        with pytensor.config.change_flags(**_FLAGS), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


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
                (_implementation(node), _fetcher(reads), writes[0] if len(writes) == 1 else writes)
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
    """A graph of vectors, evaluated for each row of matrices: at once if PyTensor can batch it."""

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], trial: Sequence[Array]
    ) -> None:
        self.one = Program(inputs, outputs)
        self._many: Program | None = None
        expected = self.loop(*trial)
        self._shapes = [each.shape[1:] for each in expected]
        try:
            rows = [each.type.clone(shape=(None, *each.type.shape))() for each in inputs]
            batched = vectorize_graph(list(outputs), dict(zip(inputs, rows, strict=True)))
            self._many = Program(rows, replaced(batched, {}))
            pairs = zip(self(*trial), expected, strict=True)
            if not all(np.allclose(a, b, 1e-8, 1e-12, equal_nan=True) for a, b in pairs):
                self._many = None
        except Exception:
            self._many = None

    @property
    def batched(self) -> bool:
        return self._many is not None

    def __call__(self, *batches: Array) -> list[Array]:
        if self._many is None:
            return self.loop(*batches)
        pairs = zip(self._many(*batches), self._shapes, strict=True)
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


def _implementation(node: Any) -> Callable[..., Any]:
    op = node.op
    if isinstance(op, DimShuffle):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return partial(_shuffle, (*op.shuffle, *op.drop), (*index, *[0] * len(op.drop), ...))
    core = getattr(op, "core_op", op)
    if type(core).__name__ == "LogSumExp":  # batched by a Python loop otherwise; mixtures use it
        rank = node.inputs[0].ndim - (op.batch_ndim(node) if core is not op else 0)
        axes = range(rank) if core.axis is None else core.axis
        return (
            partial(np.logaddexp.reduce, axis=axes[0] - rank) if len(axes) == 1 else _Perform(node)
        )
    if type(op) is Sum:
        return partial(np.add.reduce, axis=op.axis, dtype=node.outputs[0].dtype)
    if (
        isinstance(op, Elemwise)
        and len(node.outputs) == 1
        and (function := _ufunc(op.scalar_op, node))
    ):
        return function if _is_natural(node) else partial(_cast, function, node.outputs[0].dtype)
    return _Perform(node)


def _is_natural(node: Any) -> bool:
    """Whether NumPy gives an elementwise operation the type that PyTensor does, without a cast."""
    kind, dtype = type(node.op.scalar_op).__name__, node.outputs[0].dtype
    inputs = [each.dtype for each in node.inputs[1 if kind == "Switch" else 0 :]]
    if kind == "Cast":
        return False
    if dtype == "bool":
        return kind in _COMPARISONS or set(inputs) == {"bool"}
    return dtype == "float64" and (
        set(inputs) == {dtype} or (kind in _PROMOTING and dtype in inputs)
    )


def _ufunc(scalar: Any, node: Any) -> Callable[..., Any] | None:
    spec = getattr(scalar, "nfunc_spec", None)
    if type(scalar).__name__ == "Pow" and _is_one_number(node.inputs[1]):
        # NumPy is many times quicker at a square or a root if the power is a plain number.
        return partial(_power, float(node.inputs[1].data.item()))
    if type(scalar).__name__ in _WITHOUT_UFUNC or spec is None:
        return _WITHOUT_UFUNC.get(type(scalar).__name__)
    module = scipy.special if spec[0].startswith("scipy.special.") else np
    function = getattr(module, spec[0].split(".")[-1], None)
    if function and len(node.inputs) != spec[1]:  # sums and products of many terms
        return partial(_reduce, function)
    return function


def _is_one_number(variable: Any) -> bool:
    return isinstance(variable, Constant) and variable.data.size == 1


def _power(power: float, base: Array, _: Array) -> Array:
    return np.asarray(base, dtype=float) ** power


def _reduce(function: Callable[..., Any], *terms: Array) -> Array:
    return reduce(function, terms)


def _shuffle(order: tuple[int, ...], index: tuple[Any, ...], array: Any) -> Array:
    return np.asarray(array).transpose(order)[index]


def _cast(function: Callable[..., Any], dtype: str, *arrays: Array) -> Array:
    if dtype.startswith("float"):  # NumPy would take the logarithm of an int8 in half precision
        return np.asarray(function(*[np.asarray(each, dtype=float) for each in arrays]), dtype)
    return np.asarray(function(*arrays), dtype)


class _Perform:
    """Any other operation, by its own Python implementation."""

    def __init__(self, node: Any) -> None:
        inputs = [v if isinstance(v, Constant) else v.type() for v in node.inputs]
        self.node = node.clone_with_new_inputs(inputs)  # cut loose, so that it pickles alone
        self._thunk: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {"node": self.node, "_thunk": None}

    def __call__(self, *arrays: Any) -> Any:
        node = self.node
        if self._thunk is None:
            self._storage: dict[Any, list[Any]] = {
                variable: [None] for variable in (*node.inputs, *node.outputs)
            }
            computed = {variable: [True] for variable in self._storage}
            with interpreted():
                self._thunk = node.op.make_thunk(node, self._storage, computed, [], impl="py")
        for variable, array in zip(node.inputs, arrays, strict=True):
            is_tensor = isinstance(variable.type, pytensor.tensor.TensorType)
            self._storage[variable][0] = np.asarray(array) if is_tensor else array
        for variable in node.outputs:
            self._storage[variable][0] = None
        self._thunk()
        results = [self._storage[variable][0] for variable in node.outputs]
        return results[0] if len(results) == 1 else results
