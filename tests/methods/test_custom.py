import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.special import logsumexp

import marglik as ml
from tests.helpers import U, X, decay_models, said, two_decays

Custom = ml.methods.Custom
COIN = ml.problems["coin"]


def prior_mean(model, rng, count=4000):
    flat = model.flat()
    heights = flat.log_likelihood(flat.prior_transform(rng.random((count, len(flat.names)))))
    weights = np.exp(heights - heights.max())
    return logsumexp(heights) - np.log(count), weights.std() / weights.mean() / np.sqrt(count)


def schwarz(model, rng):
    fit = ml.fit(model)
    return fit.log_likelihood - 0.5 * len(fit.parameters) * np.log(fit.points)


def test_a_function_is_a_seeded_method_whose_calls_are_counted():
    method = Custom(prior_mean, kind="sampled")
    one, again, other = (ml.evidence(COIN.model(), method, seed=seed) for seed in (1, 1, 2))
    assert (one.method, one.kind, one.cost.evaluations) == ("prior_mean", "sampled", 4000)
    assert one.log_z == again.log_z != other.log_z
    assert abs(one.log_z - COIN.log_z) < 4 * one.error


@pytest.mark.parametrize("method", ["laplace", "importance", Custom(schwarz)])
def test_the_cost_is_every_call_and_does_not_depend_on_who_searched(method):
    calls = []

    def terms(a):
        calls.append(float(a))  # which an array cannot be, so it is called point by point
        return -0.5 * (np.arange(5.0) - a) ** 2

    model = ml.Model.pointwise(terms, a=U(-9, 9))
    calls.clear()
    first = ml.evidence(model, method, seed=1).cost.evaluations
    assert first == len(calls) > 10
    assert ml.evidence(model, method, seed=1).cost.evaluations == pytest.approx(first, abs=10)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (None, "returned None"),
        ("-3.2", "returned '-3.2'"),
        (True, "returned True"),
        (1j, "returned 1j"),
        ({"logz": 1}, "and not ln Z"),
        (np.zeros(3), "and not ln Z"),
        ((1, 2, 3), "and not ln Z"),
        ([[1], [2, 3], 4], "and not ln Z"),
        (np.nan, "ln Z = nan"),
        (-np.inf, "ln Z = -inf"),
        ((1.0, -0.1), "the error -0.1"),
        ((1.0, np.nan), "the error nan"),
        ((1.0, "small"), "the error 'small'"),
        (ml.Evidence("high"), "returned 'high'"),
        (ml.Evidence(np.nan, reasons="It gave up."), "It gave up."),
    ],
)
def test_nonsense_is_a_failed_result_with_its_cause(answer, cause):
    result = ml.evidence(COIN.model(), Custom(lambda model, rng: answer))
    assert result.status == "failed" and cause in said(result)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda model, rng: 1 / 0, "ZeroDivisionError"),
        (lambda model: 0, "TypeError"),
        (lambda model, rng: sys.exit("done"), "SystemExit: done"),
    ],
)
def test_an_exception_is_too(function, cause):
    assert f"mine raised {cause}" in said(ml.evidence(COIN.model(), Custom(function, name="mine")))


def test_a_wrong_declaration_says_what_to_do():
    for make, message in (
        (lambda: Custom(3), "function of"),
        (lambda: Custom(schwarz, kind="closed"), "kind must be"),
        (lambda: ml.evidence(COIN.model(), schwarz), "Wrap your own"),
        (lambda: ml.evidence(COIN.model(), Custom(schwarz, name="nested")), "another name"),
    ):
        with pytest.raises(ml.MarglikError, match=message):
            make()


@pytest.mark.parametrize("kind", ["sampled", "exact", "approximate"])
def test_a_confident_wrong_method_is_judged_and_sways_nothing(kind):
    def boast(model, rng):
        return 1000.0 - len(model.priors), 0.001

    models = decay_models(counts=(1, 2))
    result = ml.compare(models, methods=[Custom(boast, kind=kind), "importance"], seed=1, workers=1)
    alone = ml.compare(models, methods="importance", seed=1)
    assert (result.probabilities, result.status) == (alone.probabilities, "ok")
    assert result["N=2"]["importance"].status == "ok"
    assert result.verdict("N=2", "boast") == "disagrees"
    assert "boast disagrees with sampling" in result.conclusion
    assert ml.plot.errors(result).axes


def test_an_outside_sampler_is_the_reference_where_there_is_no_other():
    result = ml.compare(
        {"m": COIN.model()}, methods=["laplace", Custom(prior_mean, kind="sampled")]
    )
    assert result.verdict("m", "laplace") == "agrees"
    assert "This rests on prior_mean" in result.conclusion


def test_it_resumes_until_its_code_changes_and_is_saved_under_any_name(tmp_path):
    log, models, name = tmp_path / "calls", {"m": COIN.model()}, "../a <b>/c"

    def method(value):
        def function(model, rng):
            log.write_text(log.read_text() + "." if log.exists() else ".")
            return ml.Evidence(value, reasons=("Unsure.",), details={"n": np.arange(2), "o": {1}})

        return Custom(function, name=name)

    for value in (-2.0, -2.0, -3.0):
        result = ml.compare(models, methods=method(value), seed=1, out=tmp_path / "out")
        assert result["m"][name].log_z == value
    assert log.read_text() == ".."
    saved = ml.load(tmp_path / "out")["m"][name]
    assert (saved.status, saved.details) == ("suspect", {"n": [0, 1], "o": "{1}"})
    assert "&lt;b&gt;" in result.to_html() and len(list(tmp_path.iterdir())) == 2


OFFSET = [0.0]


def offset(model, rng):
    return OFFSET[0]


def test_it_runs_on_workers_unless_it_would_differ_there(monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "OFFSET", [5.0])
    methods = [Custom(lambda model, rng: os.getpid(), name="where"), Custom(offset)]
    row = ml.compare({"m": COIN.model()}, methods=methods, workers=2)["m"]
    assert row["where"].log_z != os.getpid() and row["offset"].log_z == 5


def test_it_works_in_batches_and_simulations():
    methods = [Custom(schwarz, kind="relative"), "bic"]
    with ThreadPoolExecutor(2) as pool:
        batch = ml.compare_many(
            lambda data: decay_models(data, (1, 2)),
            [two_decays()],
            methods=methods[0],
            executor=pool,
        )
    assert batch.rows[0]["best"] == "N=2"
    line = ml.curves.exponential(U(0, 1), U(0.1, 5))
    candidates = {"level": ml.curves.constant(U(0, 1)), "decay": line}
    runs = ml.simulate(candidates, X, 0.05, repeats=1, methods=methods, seed=1, workers=1).runs
    choices = {m: [r["choice"] for r in runs if r["method"] == m] for m in ("schwarz", "bic")}
    assert choices["schwarz"] == choices["bic"] == ["level", "decay"]


def test_a_helper_that_it_imports_as_it_runs_counts_as_its_code(tmp_path, monkeypatch):
    def estimate(model, rng):
        import my_helper

        return my_helper.VALUE

    monkeypatch.syspath_prepend(tmp_path)
    for value in (1.0, -22.0):
        (tmp_path / "my_helper.py").write_text(f"VALUE = {value}")
        monkeypatch.delitem(sys.modules, "my_helper", raising=False)
        runs = ml.validate(Custom(estimate), "coin", out=tmp_path / "out").runs
        assert runs[0]["log_z"] == value
