"""Scans and other inner graphs against PyTensor, and what an evaluation costs."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import vectorize_graph
from pytensor.scan import until
from scipy import stats

import marglik as ml
from marglik.model.declarations.model import target_of
from marglik.pymc_bridge import compiled, evaluation, interpreter
from marglik.pymc_bridge.compiled import Compiled
from marglik.pymc_bridge.fallbacks import Fallbacks
from marglik.pymc_bridge.flags import interpreted
from tests.pymc_bridge.references import check_as_used

pytestmark = pytest.mark.filterwarnings("ignore:Scan return signature")
DATA = np.linspace(-1, 2, 5)


def scan(*arguments, **options):
    return pytensor.scan(*arguments, **options)[0]


def smoothing(x):
    return scan(lambda y, level, a: a * y + (1 - a) * level, pt.constant(DATA), x[0], x[1])


def two_lags(x):
    start = {"initial": x[:3], "taps": [-3, -1]}
    return scan(lambda old, new: x[3] * old + pt.sin(new), outputs_info=[start], n_steps=6)


def backwards_with_a_further_output(x):
    def step(before, now, total):
        return total * before + now, pt.stack([total, pt.exp(now)])

    sequence = {"input": x, "taps": [-1, 0]}
    totals, further = scan(step, [sequence], [pt.constant(np.float64(1)), None], go_backwards=True)
    return totals[:, None] + further


def counted(x):
    start = [pt.constant(np.int64(0)), x[0]]
    return scan(lambda at, total: (at + 1, total * x[at]), outputs_info=start, n_steps=4)[1]


def swapping(x):
    first, second = scan(lambda a, b: (b, a), outputs_info=[x[:2], x[2:]], n_steps=3)
    return first * second[::-1] ** 2


def nested(x):
    def inner(y, total):
        return scan(lambda last: pt.tanh(last * y + x[0]), outputs_info=total, n_steps=2)[-1]

    return scan(inner, x[1:], x[1])


def forward(x):
    def step(y, logs):
        return pt.logsumexp(logs[:, None] + x.reshape((2, 2)), axis=0) - (y - x[:2]) ** 2

    return scan(step, pt.constant(DATA), pt.zeros(2, "float64"))[-1]


def for_each_of_several_values(x):
    value = pt.scalar(dtype="float64")
    return vectorize_graph(smoothing(x + value), {value: pt.constant(DATA[:3])})


def wrapped(x):
    a, b = pt.vector(dtype="float64"), pt.vector(dtype="float64")
    first, second = OpFromGraph([a, b], [a[:2] * b.sum(), pt.exp(b)])(x, pt.constant(DATA))
    return first.sum() * second


@pytest.mark.parametrize(
    "build",
    [
        smoothing,
        two_lags,
        backwards_with_a_further_output,
        counted,
        swapping,
        nested,
        forward,
        for_each_of_several_values,
        wrapped,
    ],
)
def test_an_inner_graph_and_its_gradient(build):
    check_as_used(build, np.random.default_rng(0).normal(size=(3, 4)))


def evaluator(build, size=4, **options):
    with interpreted():
        point = pt.vector(shape=(size,), dtype="float64")
        trial = np.linspace(0.1, 0.9, 3 * size).reshape(3, size)
        return evaluation.Evaluator(point, [build(point)], trial, size, Fallbacks(), **options)


def test_the_signature_tells_steps_apart():
    def signature(function):
        return str(evaluator(lambda x: scan(function, x)).signature)

    assert signature(pt.sin) == signature(pt.sin) != signature(pt.cos)


def test_only_a_long_or_open_ended_scan_is_compiled(monkeypatch):
    def open_ended(x):
        return scan(lambda a: (2 * a, until(a > 1)), outputs_info=x[0], n_steps=9)[-1]

    monkeypatch.setattr(compiled, "_MODES", ())
    assert evaluator(smoothing).densities.batched and not evaluator(smoothing).compiled_because
    assert evaluator(open_ended).compiled_because == "it has a scan"
    assert evaluator(open_ended).densities(np.full((1, 4), 0.75))[0] == 3
    assert isinstance(evaluator(smoothing, by_pytensor=True).densities.one, Compiled)
    monkeypatch.setattr(evaluation, "_MOST_STEPS", len(DATA))
    assert evaluator(smoothing).compiled_because and evaluator(smoothing).work > 0


def test_work_counts_steps_factorisations_and_python_loops():
    def steps(count):
        return evaluator(lambda x: scan(pt.sin, outputs_info=x, n_steps=count)[-1]).work

    def of_matrix(function):
        return evaluator(lambda x: function(x[0] + np.eye(150)).sum()).work

    assert 5 < steps(1000) / steps(100) < 11
    assert of_matrix(pt.linalg.cholesky) > 5 * of_matrix(pt.exp) > 5 * 150**2
    assert evaluator(lambda x: pt.linalg.expm(x.reshape((2, 2)))).work > 10 * evaluator(pt.exp).work


def test_a_batch_too_large_to_hold_is_cut_up(monkeypatch):
    monkeypatch.setattr(interpreter, "_MOST_HELD", 50)
    rows = np.random.default_rng(0).normal(size=(10, 4))
    program = evaluator(lambda x: pt.outer(x, x)).densities
    assert program.batched and np.array_equal(program(rows)[0], rows[:, None] * rows[..., None])
    assert not evaluator(lambda x: pt.outer(x, x), size=6).densities.batched


def test_a_marginalised_chain_is_interpreted_and_right():
    extras, y = pytest.importorskip("pymc_extras"), np.array([0.1, 2.3, 1.8, -0.4])
    with pm.Model() as model:
        moves, first = np.array([[0.8, 0.2], [0.3, 0.7]]), pm.Categorical.dist([0.5, 0.5])
        state = extras.DiscreteMarkovChain("state", P=moves, init_dist=first, shape=4)
        pm.Normal("y", pm.Normal("gap", 2, 1) * state, 1, observed=y)
    target = target_of(ml.from_pymc(extras.marginalize(model, ["state"])))
    graphs = target.density.graphs
    assert not target.reasons
    gaps, chances = np.array([[-1.0], [2.0], [30.0]]), np.full(2, 0.5)
    for each in y:
        chances = (chances * stats.norm.pdf(each, gaps * [0, 1])) @ moves
    assert graphs.densities.batched
    np.testing.assert_allclose(graphs.densities(gaps)[1], np.log(chances.sum(axis=1)))
