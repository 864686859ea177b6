"""Comparing the interpreter with PyTensor's own evaluation of a graph as it is written."""

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
from hypothesis import strategies as st
from pytensor.graph import vectorize_graph

from marglik.pymc_bridge.fallbacks import Fallbacks
from marglik.pymc_bridge.flags import AS_WRITTEN, interpreted
from marglik.pymc_bridge.interpreter import BatchProgram, Program, replaced

DTYPES = ("bool", "int8", "int64", "float32", "float64")
_FLOATS = [0.0, -0.0, 1.0, -1.0, 0.5, -0.7, 2.0, 2.5, -40.0, 800.0, np.nan, np.inf, -np.inf]
EDGES = {
    "bool": [False, True],
    "int8": [0, 1, -1, 3, 127, -128],
    "int64": [0, 1, -1, 3, 2**53 + 1, -(2**63)],
    "float32": [*_FLOATS, 1e-30, 3e38],
    "float64": [*_FLOATS, 1e-300, -1e308],
}
SEEDS = st.integers(0, 2**32 - 1)


def mixed(rng, dtype, shape, edge_share=0.3):
    """Ordinary values, with edge values among them."""
    ordinary = rng.random(shape) < 0.5 if dtype == "bool" else rng.normal(0, 3, shape)
    edges = rng.choice(np.array(EDGES[dtype], dtype), shape)
    return np.where(rng.random(shape) < edge_share, edges, np.asarray(ordinary).astype(dtype))


def symbols(arrays):
    """Of which only the lengths of one are known, as those alone may broadcast."""
    return [
        pt.tensor(dtype=a.dtype.name, shape=[1 if n == 1 else None for n in a.shape])
        for a in arrays
    ]


def by_pytensor(inputs, outputs):
    with interpreted():
        function = pytensor.function(inputs, outputs, mode=AS_WRITTEN, on_unused_input="ignore")

    def quiet(*arrays):
        with interpreted(), np.errstate(all="ignore"):
            return [np.array(each) for each in function(*map(np.array, arrays))]

    return quiet


def assert_same(found, expected, label="", tolerance=1e-12, floor=0.0):
    found, expected = np.asarray(found), np.asarray(expected)
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape), label
    if expected.dtype.kind != "f":
        np.testing.assert_array_equal(found, expected, label)
        return
    tolerance = 1e-5 if expected.dtype == "float32" else tolerance
    floor = max(floor, np.finfo(expected.dtype).tiny)
    np.testing.assert_allclose(found, expected, tolerance, floor, err_msg=label)


def check(build, *batches, shared=(), **tolerances):
    """Compare a graph at each row of the batches, singly and at once, with no rewriting.

    The inputs at the places `shared` take their first row throughout.
    """
    with interpreted():
        inputs = symbols([each[0] for each in batches])
        outputs = build(*inputs)
        outputs = list(outputs) if isinstance(outputs, list | tuple) else [outputs]
        many = [
            each if at in shared else each.type.clone(shape=(None, *each.type.shape))()
            for at, each in enumerate(inputs)
        ]
        changes = {old: new for old, new in zip(inputs, many, strict=True) if old is not new}
        one, batched = Program(inputs, outputs), Program(many, vectorize_graph(outputs, changes))
    reference, before = by_pytensor(inputs, outputs), [each.copy() for each in batches]
    at_once = batched(*(a[0, ...] if at in shared else a for at, a in enumerate(batches)))
    for number in range(len(batches[0])):
        row = [a[0 if at in shared else number, ...] for at, a in enumerate(batches)]
        for expected, alone, batch in zip(reference(*row), one(*row), at_once, strict=True):
            assert_same(alone, expected, "singly", **tolerances)
            assert_same(batch[number], expected, "in a batch", **tolerances)
    np.testing.assert_equal(list(batches), before)


def check_as_used(build, *batches):
    """Compare a graph and its gradient after rewriting, batching and pickling."""
    with interpreted():
        inputs = [pt.tensor(dtype="float64", shape=each.shape[1:]) for each in batches]
        value = build(*inputs)
        outputs = [value, *pytensor.grad(pt.sin(value).sum(), inputs, disconnected_inputs="ignore")]
        program = BatchProgram(inputs, replaced(outputs, {}), batches, fallbacks := Fallbacks())
    assert program.batched, fallbacks.notes
    program = cloudpickle.loads(cloudpickle.dumps(program))
    expected = zip(*map(by_pytensor(inputs, outputs), *batches), strict=True)
    for column, alone, batch in zip(
        expected, program.loop(*batches), program(*batches), strict=True
    ):
        assert_same(alone, column, "singly", 1e-9, 1e-12)
        assert_same(batch, column, "in a batch", 1e-9, 1e-12)
    return program
