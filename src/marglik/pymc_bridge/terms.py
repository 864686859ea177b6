"""An imported model's log density, term by term: one for each entry of each variable."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import FunctionGraph, vectorize_graph
from pytensor.graph.replace import clone_replace

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.model.targets.terms import Terms
from marglik.pymc_bridge.density import Density
from marglik.pymc_bridge.fallbacks import CheckFailed
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.graphs import Graphs
from marglik.pymc_bridge.interpreter import Program, replaced
from marglik.pymc_bridge.noncentring import standardised_effects
from marglik.pymc_bridge.transforms import transform_names

# Correctness: the step along which the gradient is checked, and the share by which it may differ.
_STEP, _TOLERANCE = 1e-5, 1e-3


def terms_of(density: Density) -> Terms | None:
    """Return the terms. There are none if a variable is summed out or PyTensor runs the model."""
    graphs = density.graphs
    if graphs.summed_values is not None or graphs.evaluator.compiled_because:
        return None
    with graphs.fallbacks.noting("The density could not be had term by term"), interpreted():
        return GraphTerms(density)
    return None


class GraphTerms:
    """The `Terms` of a `Density`. The last is the constant that normalises its prior."""

    def __init__(self, density: Density) -> None:
        self._graphs = graphs = density.graphs
        standard = standardised_effects(graphs.model)
        pairs = zip(graphs.free_names, graphs.has_parents, strict=True)
        self.is_hierarchical = tuple(has_parents or name in standard for name, has_parents in pairs)
        kinds = map(transform_names, graphs.snapshot.transforms.values())
        self.cholesky_pairs = np.array(
            [
                range(rows.start, rows.stop)
                for kind, rows in zip(kinds, graphs.slices, strict=True)
                if kind == ["CholeskyCovPacked"] and rows.stop - rows.start == 3
            ],
            dtype=int,
        ).reshape(-1, 3)
        self._outputs = replaced(_with_pairs_solved(_widened(density)), {})
        self._constant = density.log_factor - float(np.log(density.stretch).sum())
        self._program = Program(graphs.parts, self._outputs)

    def __call__(self, rows: Array) -> Array:
        tally.count(len(rows))
        found = (self._program(*_parts(self._graphs, row)) for row in rows)
        return np.array([np.concatenate([*each, self._constant], axis=None) for each in found])

    def at_nodes(self, variables: list[int]) -> "GraphTermsAtNodes | None":
        graphs = self._graphs
        with graphs.fallbacks.noting("The density could not be batched over groups"), interpreted():
            found = GraphTermsAtNodes(graphs, self._outputs, self._constant, sorted(variables))
            with tally.uncounted(), np.errstate(all="ignore"):
                _check(found, self, graphs.trial)
            return found
        return None


class GraphTermsAtNodes:
    """Only the varied parts get an axis of nodes, so what the others share is worked out once."""

    def __init__(self, graphs: Graphs, outputs: list[Any], constant: float, varied: list[int]):
        self._graphs, self._varied, self._constant = graphs, varied, constant
        every = np.arange(len(graphs.start))
        self.columns = np.concatenate([every[graphs.slices[at]] for at in varied])
        start = _parts(graphs, graphs.start)
        self._shapes = [np.shape(each) for each in Program(graphs.parts, outputs)(*start)]
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self._shapes)])
        self._slices = [*map(slice, ends[:-1], ends[1:])]
        inputs = list(graphs.parts)
        for at in varied:
            inputs[at] = pt.tensor(dtype="float64", shape=(None, *inputs[at].type.shape))
        batched = vectorize_graph(outputs, {graphs.parts[at]: inputs[at] for at in varied})
        batched = replaced(batched, {})
        self._program = Program(inputs, batched)
        weights = [pt.tensor(dtype="float64", shape=(None, *shape)) for shape in self._shapes]
        total = sum((weight * each).sum() for weight, each in zip(weights, batched, strict=True))
        held = [each for at, each in enumerate(inputs) if at not in varied]
        gradients = pytensor.grad(total, held, disconnected_inputs="ignore")
        self._gradient = Program([*inputs, *weights], replaced(gradients, {}))

    def _arguments(self, values: Array, nodes: Array) -> list[Array]:
        tally.count(len(nodes))
        parts, first = _parts(self._graphs, values), 0
        for at in self._varied:
            shape, size = parts[at].shape, parts[at].size
            parts[at], first = nodes[:, first : first + size].reshape(-1, *shape), first + size
        return parts

    def __call__(self, values: Array, nodes: Array) -> Array:
        terms = np.full((len(nodes), self._slices[-1].stop + 1), self._constant)
        try:
            found = self._program(*self._arguments(values, nodes))
        except (np.linalg.LinAlgError, ValueError):  # a covariance that overflowed, or is singular
            return terms - np.inf
        for each, places in zip(found, self._slices, strict=True):
            terms[:, places] = np.reshape(each, (-1, places.stop - places.start))
        return terms

    def gradient(self, values: Array, nodes: Array, weights: Array) -> Array:
        pairs = zip(self._slices, self._shapes, strict=True)
        shaped = [weights[:, places].reshape(-1, *shape) for places, shape in pairs]
        return np.concatenate(self._gradient(*self._arguments(values, nodes), *shaped), axis=None)


def _parts(graphs: Graphs, values: Array) -> list[Array]:
    pieces = zip(graphs.slices, graphs.shapes.values(), strict=True)
    return [values[rows].reshape(shape) for rows, shape in pieces]


def _widened(density: Density) -> list[Any]:
    """The graphs of the terms, with each widened prior taken at the value before its widening."""
    graphs, terms = density.graphs, list(density.graphs.log_densities)
    for at, (part, rows) in enumerate(zip(graphs.parts, graphs.slices, strict=True)):
        shift, stretch = (
            v[rows].reshape(part.type.shape) for v in (density.shift, density.stretch)
        )
        if shift.any() or (stretch != 1).any():
            terms[at] = clone_replace(terms[at], {part: (part - shift) / stretch})
    return terms


def _with_pairs_solved(outputs: list[Any]) -> list[Any]:
    """A copy with each 2 by 2 triangular solve written out, as in the prior of a pair of effects.

    PyTensor would solve, and differentiate, for one group at one node at a time.
    """
    graph = FunctionGraph(outputs=outputs, copy_inputs=False, copy_orphans=False)
    for node in graph.toposort():
        solve = getattr(node.op, "core_op", None)
        if solve is None or type(solve).__name__ != "SolveTriangular":
            continue
        matrix, vector = node.inputs
        is_pair = solve.b_ndim == 1 and 2 in (matrix.type.shape[-1], vector.type.shape[-1])
        if is_pair and solve.lower and not (solve.unit_diagonal or getattr(solve, "trans", 0)):
            first = vector[..., 0] / matrix[..., 0, 0]
            second = (vector[..., 1] - matrix[..., 1, 0] * first) / matrix[..., 1, 1]
            graph.replace(node.outputs[0], pt.stack([first, second], axis=-1))
    return list(graph.outputs)


def _check(batched: GraphTermsAtNodes, plain: GraphTerms, trial: Array) -> None:
    """Raise unless the batch gives the terms of single rows, and the gradient of their sum."""
    values, nodes = trial[-1], trial[:, batched.columns]
    rows = np.tile(values, (len(nodes), 1))
    rows[:, batched.columns] = nodes
    terms = plain(rows)
    if not np.allclose(batched(values, nodes), terms, 1e-8, 1e-10, equal_nan=True):
        raise CheckFailed("batches gave other values")
    if not np.isfinite(terms).all():
        return
    weights = 1.5 + np.cos(np.arange(terms.size)).reshape(terms.shape)
    gradient, move = batched.gradient(values, nodes, weights), np.zeros(len(values))
    held = np.setdiff1d(np.arange(len(values)), batched.columns)
    move[held] = _STEP * np.sign(gradient)
    change = (weights * (plain(rows + move) - plain(rows - move))).sum() / 2
    if not abs(change - gradient @ move[held]) <= _TOLERANCE * abs(change) + 1e-9:
        raise CheckFailed("PyTensor's gradient disagrees with finite differences")
