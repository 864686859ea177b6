"""Reductions, indexing and linear algebra against PyTensor, singly and in batches."""

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.tensor import special

from marglik.pymc_bridge.interpreter import Program
from tests.pymc_bridge.references import DTYPES, SEEDS, check, check_as_used, mixed, symbols

AXES = st.sampled_from([None, 0, 1, -1, (0, 2), (1, 2)])
# Short axes with few and with many results, a long one, and one of a single entry.
SHAPES = st.sampled_from([(2, 3, 2), (2, 150, 3), (3, 1, 200)])


@pytest.mark.parametrize("function", [pt.sum, pt.prod, pt.max, pt.min, pt.all, pt.any])
@settings(max_examples=15)
@given(dtype=st.sampled_from(DTYPES), shape=SHAPES, axis=AXES, seed=SEEDS)
def test_reductions(function, dtype, shape, axis, seed):
    values = mixed(np.random.default_rng(seed), dtype, (2, *shape), 0.05)
    if function in (pt.sum, pt.prod) and values.dtype.kind == "f":
        values[np.isfinite(values) & (np.abs(values) > 100)] = 1  # overflow depends on the order
        values = np.clip(values, -1.5, np.inf) if function is pt.prod else values
    check(lambda x: function(x, axis=axis), values, floor=1e-11)


@pytest.mark.parametrize("function", [pt.sum, pt.prod, pt.all, pt.any])
def test_reductions_of_nothing(function):
    check(lambda x: [function(x, axis=0), function(x, axis=1)], np.zeros((2, 0, 3)))


def test_single_precision_is_summed_in_double():
    check(pt.sum, np.array([[1e8, 1, -1e8]], "float32"))


@pytest.mark.parametrize("function", [special.softmax, special.log_softmax, pt.logsumexp])
@settings(max_examples=10)
@given(shape=SHAPES, axis=st.sampled_from([None, 0, 1, -1]), seed=SEEDS)
def test_the_softmax_family(function, shape, axis, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(0, 3, (2, *shape))
    values[rng.random(values.shape) < 0.2] = -np.inf
    values[1, 0, 0, 0] = np.nan
    check(lambda x: function(x, axis=axis), values, floor=1e-13)


ENTRIES = st.integers(-3, 2)
ENDS = st.none() | st.integers(-5, 5)
SLICES = st.builds(slice, ENDS, ENDS, st.sampled_from([None, 1, -1, 2]))
LISTS = st.lists(ENTRIES, min_size=4, max_size=4).map(np.array)
INDICES = st.lists(ENTRIES | SLICES, min_size=1, max_size=3) | st.lists(
    LISTS | ENTRIES, min_size=1, max_size=3
)


@settings(max_examples=40)
@given(
    index=INDICES.map(tuple),
    dtype=st.sampled_from(DTYPES[1:]),
    shared=st.sampled_from([(), (0,), (1,)]),
    seed=SEEDS,
)
def test_picking_and_placing(index, dtype, shared, seed):
    rng = np.random.default_rng(seed)
    array = mixed(rng, dtype, (3, 3, 4, 3))
    shape = array[0][index].shape
    values = mixed(rng, dtype, (3, *shape[rng.integers(len(shape) + 1) :]))
    check(lambda x, y: [x[index].inc(y), x[index].set(y)], array, values, shared=shared)
    check(lambda x: x[index], array)


@settings(max_examples=15)
@given(places=LISTS, dtype=st.sampled_from(DTYPES[1:]), is_scalar=st.booleans(), seed=SEEDS)
def test_a_vector_at_fixed_places(places, dtype, is_scalar, seed):
    rng = np.random.default_rng(seed)
    vectors, terms = (
        mixed(rng, dtype, (2, 3), 0),
        mixed(rng, dtype, (2,) if is_scalar else (2, 4), 0),
    )

    def build(x, y):
        once = pt.inc_subtensor(x[places], y, ignore_duplicates=True)
        return x[places], x[places].inc(y), x[abs(places) % 3].inc(y), once

    check(build, vectors, terms)


@settings(max_examples=10)
@given(seed=SEEDS, is_uniform=st.booleans(), shared=st.sampled_from([(), (0,), (1,)]))
def test_indices_that_are_inputs(seed, is_uniform, shared):
    rng = np.random.default_rng(seed)
    places = rng.integers(-3, 3, (1 if is_uniform else 3, 5)) + np.zeros((3, 1), int)

    def build(x, at):
        return x[at], x[at[0]], x[at, at[::-1]], x[at[0], at], x[at].inc(x[0]), x[:, at[1]]

    check(build, rng.normal(size=(3, 3, 4)), places, shared=shared)


@pytest.mark.parametrize("shared", [(), (0,), (1,)])
@pytest.mark.parametrize(
    "build",
    [
        lambda x, y: [pt.concatenate([x, y], axis) for axis in (0, 1, -1)],
        lambda x, y: pt.stack([x[0, 0], y[1, 1], 2]),
        lambda x, y: pt.split(x + y, [1, 0, 2], n_splits=3, axis=1),
        lambda x, y: [pt.diag(x[0] + y[0], k) for k in (0, 1, -2)],
        lambda x, y: [pt.diagonal(x + y, k) for k in (0, 1, -1)],
        lambda x, y: [pt.tril(x + y), pt.triu(x + y, 1)],
        lambda x, y: pt.alloc(x[0], 4, y.shape[0], x.shape[1]),
        lambda x, y: (x + y).reshape((y.shape[1], -1, 1)).dimshuffle(1, "x", 0),
        lambda x, y: pt.arange(x.shape[0], 9, y.shape[1]),
        lambda x, y: [x @ y.T, x[0] @ y.T, x @ y[0]],
    ],
)
def test_arranging(build, shared):
    rng = np.random.default_rng(0)
    check(build, mixed(rng, "float64", (3, 2, 3), 0), mixed(rng, "int8", (3, 2, 3)), shared=shared)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: x[:, [2, 0, 0]],
        lambda x: x[1:, [2, 0]].set(x[0, :2]),
        lambda x: x[np.array([True, False, True])],
        lambda x: special.softmax(x, axis=0) + pt.logsumexp(x, axis=1),
        lambda x: pt.linalg.cholesky(x @ x.T + pt.diag(x[0] ** 2)),
    ],
)
def test_gradients(build):
    check_as_used(build, np.random.default_rng(0).normal(size=(3, 3, 3)))


def lopsided(rng, count, order):
    """Matrices whose two triangles are those of different positive definite ones."""
    return rng.uniform(-1, 1, (count, order, order)) + order * np.eye(order)


SOLVERS = {
    "triangular": lambda a, b, **options: pt.linalg.solve_triangular(a, b, **options),
    "unit": lambda a, b, **options: pt.linalg.solve_triangular(a, b, unit_diagonal=True, **options),
    "by factor": lambda a, b, lower, b_ndim: pt.linalg.cho_solve((a, lower), b, b_ndim=b_ndim),
    "general": pt.linalg.solve,
    "symmetric": lambda a, b, **options: pt.linalg.solve(a, b, assume_a="sym", **options),
    "positive": lambda a, b, **options: pt.linalg.solve(a, b, assume_a="pos", **options),
}


@pytest.mark.parametrize("name", SOLVERS)
@settings(max_examples=12)
@given(
    order=st.sampled_from([3, 1, 20]),
    lower=st.booleans(),
    side_rank=st.sampled_from([1, 2]),
    repeats=st.sampled_from([(), (2,)]),
    shared=st.sampled_from([(), (0,), (1,)]),
    seed=SEEDS,
)
def test_solving(name, order, lower, side_rank, repeats, shared, seed):
    rng = np.random.default_rng(seed)
    sides = rng.normal(size=(7, *repeats, order, 2)[: 1 + len(repeats) + side_rank])

    def build(a, b):
        return SOLVERS[name](a, b, lower=lower, b_ndim=side_rank)

    check(build, lopsided(rng, 7, order), sides, shared=shared, tolerance=1e-9, floor=1e-12)


@pytest.mark.parametrize("order", [1, 3, 20])
def test_functions_of_one_matrix(order):
    def build(a):
        factors = [pt.linalg.cholesky(a, lower=lower) for lower in (True, False)]
        return *factors, pt.linalg.inv(a), pt.linalg.det(a), *pt.linalg.slogdet(-a)

    check(build, lopsided(np.random.default_rng(0), 3, order), tolerance=1e-9, floor=1e-14)


@pytest.mark.parametrize("order", [3, 20])
@pytest.mark.parametrize("entry", [0.0, np.nan])
@pytest.mark.parametrize("name", [*sorted(set(SOLVERS) - {"unit"}), "cholesky", "inv"])
def test_a_bad_matrix_spoils_its_own_row_alone(name, entry, order):
    good, sides = lopsided(np.random.default_rng(0), 7, order), np.ones((7, order))
    a, b = symbols([good, sides])
    solver = SOLVERS.get(name)
    result = solver(a, b, lower=True, b_ndim=1) if solver else getattr(pt.linalg, name)(a)
    program, bad = Program([a, b], [result]), good.copy()
    bad[2] = entry
    (found,), (expected,) = program(bad, sides), program(good, sides)
    assert np.isnan(found[2].flat[-1])
    np.testing.assert_allclose(np.delete(found, 2, 0), np.delete(expected, 2, 0), 1e-10)
