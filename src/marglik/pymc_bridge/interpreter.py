"""Evaluating a PyTensor graph with NumPy calls.

Compiling takes seconds to a minute, and PyTensor's own Python backend spends tens of microseconds
on each node. On batches of points, one ufunc for each node is quick and needs no compiler.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant, FunctionGraph
from pytensor.tensor.blockwise import Blockwise

from marglik.common.arrays import Array
from marglik.pymc_bridge.element_loops import element_loop
from marglik.pymc_bridge.fallbacks import CheckFailed, Fallbacks
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.inner_graphs import InnerGraph, inner_graph
from marglik.pymc_bridge.operations import Perform, has_gufunc, implementation
from marglik.pymc_bridge.rewriting import replaced, vectorised

__all__ = ["BAD_POINT", "ONE_AT_A_TIME", "BatchProgram", "Program", "loops_in_python", "replaced"]

# Speed: a function with more operations than this is a loop written out, and quicker to call.
_UNROLLED = 400
ONE_AT_A_TIME = "its graph would take one point at a time"
# Speed: the elements that a batch may hold at once, so that memory stays flat. A row that holds
# more than half of them gains nothing from company.
_MOST_HELD = 2_000_000
# Speed: in array elements, the overhead of a step, about 2 µs, and the rows that usually share it.
_STEP_WORK, _USUAL_ROWS = 800, 100
#: What operations raise at a point where the model is not defined. LinAlgError is a ValueError.
BAD_POINT = (ArithmeticError, AssertionError, IndexError, ValueError)
UNDEFINED = "The model could not be evaluated at some points, which were taken as impossible"


@dataclass
class Cost:
    """Of one call of a program."""

    #: The calls of NumPy, with those of every turn of a loop.
    steps: int = 0
    #: The array elements that are computed, or take as long, and those that are held at the end.
    elements: float = 0.0
    held: int = 0
    #: The elements of the largest array that is computed.
    largest: int = 0

    @property
    def work(self) -> float:
        """All of it, in array elements."""
        return self.elements + _STEP_WORK * self.steps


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
            function = _function(node)
            self._steps.append(
                (function, _fetcher(reads), writes[0] if len(writes) == 1 else writes)
            )
            self.signature.append((str(node.op), reads))
            if isinstance(function, InnerGraph):
                self.signature.append(function.program.signature)
        self._outputs = _fetcher([place(variable) for variable in outputs])

    def __call__(self, *arrays: Array) -> list[Array]:
        with np.errstate(all="ignore"):
            return self.run(*arrays)

    def run(self, *arrays: Array) -> list[Array]:
        """Return the outputs, and leave NumPy's warnings to the caller."""
        values = [*arrays, *self._known[len(arrays) :]]
        for function, fetch, writes in self._steps:
            if isinstance(writes, int):
                values[writes] = function(*fetch(values))
            else:
                for at, each in zip(writes, function(*fetch(values)), strict=True):
                    values[at] = each
        return list(self._outputs(values))

    def cost(self, *arrays: Array) -> Cost:
        """Return what a call with these arrays costs, as far as it gets."""
        cost = Cost()
        with np.errstate(all="ignore"), suppress(*BAD_POINT):
            self._counted(cost, *arrays)
        return cost

    def _counted(self, cost: Cost, *arrays: Array) -> list[Array]:
        """The outputs, while each step is added to `cost`."""
        values = [*arrays, *self._known[len(arrays) :]]
        for function, fetch, writes in self._steps:
            arguments, held = fetch(values), cost.held
            if isinstance(function, InnerGraph):
                found = function.run(partial(function.program._counted, cost), *arguments)
            else:
                found = function(*arguments)
            places, results = ([writes], [found]) if isinstance(writes, int) else (writes, found)
            new = sum(each.size for each in results if _is_new(each, arguments))
            cost.steps, cost.held, cost.largest = cost.steps + 1, held + new, max(cost.largest, new)
            cost.elements += new + (
                function.work(arguments, results) if hasattr(function, "work") else 0
            )
            for at, each in zip(places, results, strict=True):
                values[at] = each
        return list(self._outputs(values))


def _function(node: Any) -> Callable[..., Any]:
    with suppress(NotImplementedError):  # PyTensor cannot batch an inner graph
        if found := implementation(node) or inner_graph(node, _inner_program):
            return found
    return element_loop(node, Program) or Perform(node)


def _is_new(result: Any, arguments: Sequence[Any]) -> bool:
    """Whether it is an array, and no view of an argument."""
    arrays = (each for each in arguments if isinstance(each, np.ndarray))
    return isinstance(result, np.ndarray) and not any(
        np.may_share_memory(result, a) for a in arrays
    )


def _inner_program(inputs: Sequence[Any], outputs: Sequence[Any], varies: list[bool]) -> Program:
    with interpreted():
        stable = replaced(outputs, {})
        return (
            Program(*vectorised(inputs, stable, varies)) if any(varies) else Program(inputs, stable)
        )


def _fetcher(places: list[int]) -> Callable[..., Any]:
    """The quickest way to pick items of a list, and to get a sequence however many they are."""
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


class BatchProgram:
    """A graph of vectors, evaluated for each row of matrices: at once if PyTensor can batch it.

    Batching is tried on first use, and checked at the `trial` rows. Without them it is not tried.
    A row at which an operation raises gives NaN, and leaves a note.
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
    def _many(self) -> tuple[Program, list[tuple[int, ...]], int] | None:
        """The batched program, the shape of each output for one row, and the most rows at once."""
        if self._trial is None:
            return None
        held = (
            self.one.cost(*(a[0] for a in self._trial)).held if isinstance(self.one, Program) else 0
        )
        if 2 * held > _MOST_HELD:
            return None
        with self._fallbacks.noting("A graph could not be batched, so it ran one point at a time"):
            trial = self._defined(self._trial)
            expected = self.loop(*trial)
            with interpreted():
                program = Program(*vectorised(self._inputs, self._outputs, [True] * len(trial)))
            pairs = zip(program(*trial), expected, strict=True)
            same = all(
                np.allclose(np.broadcast_to(a, b.shape), b, 1e-8, 1e-12, equal_nan=True)
                for a, b in pairs
            )
            if not same:
                raise CheckFailed("batches gave other values")
            return program, [each.shape[1:] for each in expected], _MOST_HELD // max(held, 1)
        return None

    def _defined(self, batches: Sequence[Array]) -> list[Array]:
        """The rows at which nothing raises."""
        kept = [self._one_or_none(row) is not None for row in zip(*batches, strict=True)]
        if not any(kept):
            raise CheckFailed("it is not defined at the points tried")
        return [each[kept] for each in batches]

    @property
    def batched(self) -> bool:
        return self._many is not None

    def work(self, *batches: Array) -> float | None:
        """Return about how many array elements a row like these costs, if it is interpreted."""
        if not isinstance(self.one, Program):
            return None
        if self._many is None:
            return self.one.cost(*(each[0] for each in batches)).work
        program, _, most = self._many
        cost = program.cost(*batches)
        return cost.elements / len(batches[0]) + _STEP_WORK * cost.steps / min(most, _USUAL_ROWS)

    def __call__(self, *batches: Array) -> list[Array]:
        count = len(batches[0])
        if count == 1 or self._many is None:
            return self.loop(*batches)
        program, shapes, most = self._many
        if count > most:
            parts = [self(*(a[at : at + most] for a in batches)) for at in range(0, count, most)]
            return [np.concatenate(column) for column in zip(*parts, strict=True)]
        try:
            pairs = zip(program(*batches), shapes, strict=True)
        except BAD_POINT:
            return self.loop(*batches)
        return [np.broadcast_to(found, (count, *shape)) for found, shape in pairs]

    def loop(self, *batches: Array) -> list[Array]:
        found = [self._one_or_none(row) for row in zip(*batches, strict=True)]
        if any(each is None for each in found):
            blank = [np.full(shape, np.nan) for shape in self._shapes(found)]
            found = [blank if each is None else each for each in found]
        return [np.array(column) for column in zip(*found, strict=True)]

    def _one_or_none(self, row: Sequence[Array]) -> list[Array] | None:
        try:
            return self.one(*row)
        except BAD_POINT:
            with self._fallbacks.noting(UNDEFINED):
                raise
        return None

    def _shapes(self, found: list[Any]) -> list[tuple[int, ...]]:
        """Of the outputs at one row: as at any row that has them, or else as declared."""
        trials = map(self._one_or_none, zip(*(self._trial or ()), strict=True))
        if example := next(filter(None, found), None) or next(filter(None, trials), None):
            return [np.shape(each) for each in example]
        return [tuple(1 if n is None else n for n in each.type.shape) for each in self._outputs]


def loops_in_python(output: Any) -> bool:
    """Whether the elements of an array are worked out singly, in one operation or in many."""
    nodes = FunctionGraph(outputs=[output], clone=False).toposort()
    return len(nodes) > _UNROLLED or any(
        isinstance(node.op, Blockwise)
        and not has_gufunc(node.op)
        and not all(node.outputs[0].type.broadcastable[: node.op.batch_ndim(node)])
        for node in nodes
    )
