"""Every scalar operation of the installed PyTensor, against PyTensor."""

from functools import reduce
from itertools import product

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from pytensor.tensor.elemwise import Elemwise

from marglik.pymc_bridge import elementwise
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.interpreter import Program
from marglik.pymc_bridge.operations import Perform, implementation
from tests.pymc_bridge.references import (
    DTYPES,
    EDGES,
    SEEDS,
    assert_same,
    check,
    check_as_used,
    mixed,
    symbols,
)


def kinds(base=ps.ScalarOp):
    return {kind for each in base.__subclasses__() for kind in (each, *kinds(each))}


def is_interpreted(kind):
    is_named = getattr(kind, "nfunc_spec", None) or kind.__name__ in elementwise._OWN
    return is_named and kind.__module__.startswith("pytensor.")


def operations():
    modules = ps.basic, ps.math, pt.math, getattr(pt, "xlogx", pt)
    members = [each for module in modules for each in vars(module).values()]
    scalars = [each.scalar_op if isinstance(each, Elemwise) else each for each in members]
    found = {type(each).__name__: each for each in scalars if is_interpreted(type(each))}
    casts = {f"Cast to {each}": ps.Cast(ps.get_scalar_type(each)) for each in DTYPES}
    return {name: each for name, each in found.items() if name != "Cast"} | casts


OPERATIONS = operations()
# SciPy may not return from these at huge or undefined arguments, whoever calls it.
SERIES = ("BetaInc", "BetaIncInv", "Hyp2F1")
# PyTensor's Python code takes these of short types in half or single precision, or wraps an int8.
# They are compared with its result for the same values as doubles.
NARROW = ("Angle", "BetaInc", "BetaIncInv", "PolyGamma", "Softplus", "XlogX", "XlogY0")


def arity(scalar):
    return scalar.nfunc_spec[1] if getattr(scalar, "nfunc_spec", None) else scalar.nin


def compare(scalar, arrays):
    """Return whether PyTensor takes these, having compared the two if so."""
    with interpreted(), np.errstate(all="ignore"):
        try:
            node = Elemwise(scalar).make_node(*symbols(arrays))
            expected = Perform(node)(*arrays)
        except (TypeError, ValueError, OverflowError, NotImplementedError):
            return False
        found = (implementation(node) or Perform(node))(*arrays)
        if type(scalar).__name__ in NARROW:
            wide = [each.astype(float) for each in arrays]
            if type(scalar).__name__ == "PolyGamma":  # its order must be an integer
                wide[0] = arrays[0].astype("int64")
            expected = Perform(Elemwise(scalar).make_node(*symbols(wide)))(*wide).astype(
                found.dtype
            )
    assert_same(found, expected, str([each.dtype.name for each in arrays]))
    return True


def test_every_operation_that_is_interpreted_is_met():
    assert set(filter(is_interpreted, kinds())) == set(map(type, OPERATIONS.values()))


@pytest.mark.parametrize("name", sorted(OPERATIONS))
def test_edge_values_of_every_type(name):
    scalar, taken = OPERATIONS[name], 0
    for dtypes in product(DTYPES, repeat=min(arity(scalar), 3)):
        dtypes += ("float64",) * (arity(scalar) - 3)
        edges = [np.array(EDGES[each], each) for each in dtypes]
        if name == "Pow":  # negative powers of integers are refused
            edges[1] = edges[1] if edges[1].dtype.kind == "f" else edges[1][edges[1] >= 0]
        if name in SERIES:
            edges = [each[np.abs(each.astype(float)) < 50][:5] for each in edges]
        taken += compare(scalar, np.meshgrid(*edges, sparse=True))
    assert taken


@pytest.mark.parametrize("name", sorted(OPERATIONS))
@settings(max_examples=5)
@given(data=st.data(), seed=SEEDS)
def test_short_and_long_arrays_that_broadcast(name, data, seed):
    scalar, rng = OPERATIONS[name], np.random.default_rng(seed)
    base = data.draw(st.sampled_from([(2, 110), (3, 2)]))
    shapes = mutually_broadcastable_shapes(
        num_shapes=arity(scalar), base_shape=base, min_dims=2, max_dims=2
    )
    dtypes = st.sampled_from(DTYPES[::-1])
    share = 0 if name in SERIES else 0.3
    arrays = [mixed(rng, data.draw(dtypes), each, share) for each in data.draw(shapes).input_shapes]
    compare(scalar, arrays)
    compare(scalar, [each[0, 0, ...] for each in arrays])


@pytest.mark.parametrize("function", [pt.softplus, pt.sigmoid, pt.log1mexp])
@pytest.mark.parametrize("length", [15, 300])
def test_both_forms_of_a_function(function, length):
    values = np.resize(
        [*EDGES["float64"], *np.linspace(-750, 750, 61), -0.6931, -1e-20], (6, length)
    )
    check(function, values)


@pytest.mark.parametrize("operation", [pt.add, pt.mul])
def test_a_chain_works_in_the_type_of_its_result(operation):
    """As PyTensor's compiled code does. Its Python code adds two leading booleans with `or`."""
    for dtypes in product(DTYPES, repeat=3):
        arrays = np.meshgrid(*(np.array(EDGES[each][:6], each) for each in dtypes), sparse=True)
        result = operation(*(inputs := symbols(arrays)))
        terms = [each.astype(result.dtype) for each in arrays]
        expected = reduce(np.add if operation is pt.add else np.multiply, terms)
        assert_same(Program(inputs, [result])(*arrays)[0], expected, str(dtypes))


@pytest.mark.parametrize("power", [2, 0.5, -1.0, 0, 1, 3, -0.5, np.float32(2), np.int64(2)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_fixed_power(power, dtype):
    bases = np.array(EDGES[dtype], dtype)
    # Whether the root of -inf is inf or NaN depends on the version of NumPy, in PyTensor too.
    check(lambda base: pt.pow(base, power), bases[None, (bases != -np.inf) | (power != 0.5)])


def test_a_clip_with_crossed_limits_tries_the_lower_first():
    x = pt.vector(dtype="float64")
    assert Program([x], [pt.clip(x, 2.0, 1.0)])(np.array([0.0, 1.5, 3]))[0].tolist() == [2, 2, 1]


@pytest.mark.parametrize(
    "function",
    [
        lambda a, x: pt.gammainc(a, 9 * x),
        lambda a, x: pt.gammaincc(a, 9 * x),
        lambda a, x: pt.betainc(a, 2 * a[0], x),
    ],
)
def test_gradients_that_are_series(function):
    rng = np.random.default_rng(0)
    check_as_used(function, rng.uniform(0.3, 9, (2, 3)), rng.uniform(0, 1, (2, 3)))
