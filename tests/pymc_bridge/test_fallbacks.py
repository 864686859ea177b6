import logging
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters
from pytensor.raise_op import Assert

import marglik as ml
from marglik.model.declarations.model import target_of
from marglik.pymc_bridge import compiled, gradient, noncentring, rewriting
from marglik.pymc_bridge.fallbacks import Fallbacks


def hierarchy():
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.LogNormal("scale", 0, 0.3), shape=2)
        pm.Normal("y", effects, 1, observed=[0.3, -0.2])
    return ml.from_pymc(model)


def broken(*_, **__):
    raise RuntimeError("planted\nand a second line")


@pytest.fixture
def logged(caplog):
    """The types of the exceptions whose tracebacks are logged at DEBUG."""
    caplog.set_level(logging.DEBUG, "marglik")
    return lambda: {r.exc_info[0] for r in caplog.records if r.exc_info and r.name == "marglik"}


@pytest.mark.parametrize(
    ("owner", "name", "given_up"),
    [
        (gradient, "Gradient", "has no gradient"),
        (noncentring, "_form", "could not be non-centred"),
        (rewriting, "vectorize_graph", "could not be batched"),
        (pm, "icdf", "scale has no quantile function"),
        (pm, "draw", "could not be drawn from"),
    ],
)
def test_what_is_given_up_is_noted_once_with_its_cause(monkeypatch, logged, owner, name, given_up):
    monkeypatch.setattr(owner, name, broken)
    model = hierarchy()
    target = target_of(model)
    _ = target.gradient, target.noncentred, target.work, target.density.quantiles
    (note,) = (each for each in ml.evidence(model, "laplace").notes if given_up in each)
    assert note.endswith("(RuntimeError: planted).") and RuntimeError in logged()


def test_a_cause_found_during_a_run_reaches_its_result_and_no_other_model(monkeypatch):
    model = hierarchy()
    with monkeypatch.context() as patch:
        patch.setattr(rewriting, "vectorize_graph", broken)
        assert "planted" in " ".join(ml.evidence(model, "importance", seed=1).notes)
    assert not any("could not" in each for each in ml.evidence(hierarchy(), "laplace").notes)


def test_a_wrong_gradient_is_noted(monkeypatch):
    monkeypatch.setattr(gradient.Gradient, "holds_at", lambda *_: False)
    target = target_of(hierarchy())
    assert target.gradient is None and "disagrees with finite differences" in str(target.notes)


def test_a_graph_that_cannot_be_compiled_still_runs_and_says_so(monkeypatch, logged):
    function, x = pytensor.function, pt.vector(shape=(2,), dtype="float64")
    monkeypatch.setattr(
        pytensor, "function", lambda *a, **k: broken() if "mode" in k else function(*a, **k)
    )
    sent = Fallbacks()
    program, fallbacks = pickle.loads(  # noqa: S301
        pickle.dumps((compiled.Compiled([x], [2 * x], sent), sent))
    )
    assert program(np.ones(2))[0].tolist() == [2, 2] and RuntimeError in logged()
    assert any("NUMBA could not compile" in n.text and "planted" in n.text for n in fallbacks.notes)


def test_threads_may_share_an_imported_model():
    with pm.Model() as declared:
        a = pm.Normal("a", shape=300)
        pm.Normal("y", pt.sort(a).cumsum(), 1, observed=np.zeros(300))
    flat, rows = ml.from_pymc(declared).flat(), np.random.default_rng(0).normal(size=(8, 200, 300))
    expected = [flat.log_likelihood(each) for each in rows]
    with ThreadPoolExecutor(4) as threads:
        assert np.array_equal(list(threads.map(flat.log_likelihood, rows)), expected)


def checked_in_a_scan(a):
    def step(y, a):
        return pm.logp(pm.Normal.dist(0, a), y)

    return pytensor.scan(step, pt.constant(np.ones(2)), non_sequences=a)[0].sum()


@pytest.mark.filterwarnings("ignore:Scan return signature")
@pytest.mark.parametrize(
    ("term", "raises"),
    [
        (lambda a: pm.logp(pm.Normal.dist(0, a), 1.0), False),
        (lambda a: pm.logp(pm.MvNormal.dist(np.zeros(2), a * pt.eye(2)), np.ones((3, 2))), False),
        (checked_in_a_scan, False),
        (lambda a: Assert("positive")(a, a > 0), True),
        (lambda a: check_parameters(a, a > 0, can_be_replaced_by_ninf=False), True),
        (lambda a: pt.constant(np.ones(3))[pt.cast(a, "int64")] * a, True),
    ],
)
def test_a_bad_point_is_impossible_and_spoils_no_other(term, raises):
    with pm.Model() as model:
        pm.Potential("term", term(pm.Normal("a", 1, 1)))
    target = target_of(ml.from_pymc(model, potentials="likelihood"))
    rows = np.array([[0.5], [-9.0], [2.0]])
    good = target.raw_log_likelihood(rows[::2])
    assert target.density.graphs.densities.batched and np.isfinite(good).all()
    assert target.raw_log_likelihood(rows) == pytest.approx([good[0], -np.inf, good[1]])
    assert target.raw_log_likelihood(rows[1:2]) == -np.inf == target.gradient(rows[1])[0]
    assert ("taken as impossible" in str(target.notes)) == raises
