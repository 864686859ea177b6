"""Few calls for a costly likelihood. The truth is a grid over the closed-form solution."""

import os
import time
from itertools import product

import numpy as np
import pytest

import marglik as ml
from marglik.comparison.results import analysis_of
from marglik.model.curve.compact import forget
from tests.helpers import U, decay_models, printed
from validation.pharmacokinetics import pharmacokinetics
from validation.routes import model_of

MODES = (0, 1), (7, 0.01)


@pytest.mark.parametrize(
    ("method", "budget", "within"),
    [
        ("laplace", 1000, 0.1),
        ("importance", 4000, 0.1),
        ("importance", 900, 0.2),
        ("nested", 6000, 1),
    ],
)
def test_a_right_answer_within_the_budget(method, budget, within):
    model, truth, calls = pharmacokinetics()
    calls.clear()
    result = ml.evidence(model, method, seed=1, budget=budget)
    assert result.cost.evaluations == len(calls) <= budget == result.settings["budget"]
    assert result.status == "ok" and result.log_z == pytest.approx(truth, abs=within)


@pytest.mark.parametrize("method", ["laplace", "importance", "nested", "mcmc", "smc"])
@pytest.mark.parametrize("budget", [1, 300, 2000])
@pytest.mark.parametrize("name", ["eggbox", "two peaks", "banana"])
def test_a_budget_too_small_for_a_hard_problem_is_kept_and_not_ok_but_wrong(name, budget, method):
    result = ml.evidence(ml.problems[name].model(), method, seed=1, budget=budget)
    assert result.cost.evaluations <= budget
    if result.status == "ok":
        assert abs(result.log_z - ml.problems[name].log_z) < 0.05 + 4 * (result.error or 0.1)
    if result.status == "failed":
        assert result.reason_kinds == ("budget",)


SMALL_BUDGETS = {"laplace": 1500, "importance": 3000, "nested": 12_000, "mcmc": 19_000}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *product(
            ["coin", "decay", "three dimensions", "line, unknown noise"],
            ["laplace", "importance", "nested"],
        ),
        ("decay", "mcmc"),
    ],
)
def test_a_small_budget_is_kept_and_gives_a_right_answer(name, method):
    problem, budget = ml.problems[name], SMALL_BUDGETS[method]
    result = ml.evidence(problem.model(), method, seed=1, budget=budget)
    assert result.cost.evaluations <= budget and result.route[:2] == ("small-budget", "short-scan")
    assert result.status == "ok", result.reasons
    assert abs(result.log_z - problem.log_z) < 0.06 + 4 * (result.error or 0)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *product(
            ["long decays", "one point at a time", "eight schools"], ["laplace", "importance"]
        ),
        ("eight schools", "integrated-laplace"),
        ("two peaks, one there", "importance"),
        ("one point at a time", ml.methods.Nested(nlive=50)),
        ("decay", ml.methods.Smc(draws=50, chains=2)),
        ("coin", ml.methods.Mcmc(draws=30, chains=2)),
    ],
    ids=str,
)
def test_an_ample_budget_changes_nothing(name, method):
    def outcome(budget):
        forget()
        found = ml.evidence(model_of(name), method, seed=1, budget=budget)
        return found.log_z, found.error, found.reasons, found.route, found.cost.evaluations

    assert outcome(10**9) == outcome(None)


@pytest.mark.parametrize("name", ["two peaks, one there", "sinusoid, faint", "Gamma prior"])
def test_a_budget_that_changes_a_result_is_named_in_its_route(name):
    free, named = ml.evidence(model_of(name), "importance", seed=1), set()
    for budget in (3000, 20_000, 50_000, 10**6):
        result = ml.evidence(model_of(name), "importance", seed=1, budget=budget)
        named.add(is_named := bool({"small-budget", "cut-by-budget"} & set(result.route)))
        assert is_named or (result.log_z, result.route) == (free.log_z, free.route)
        assert result.cost.evaluations <= budget
    assert named == {True, False}


def test_a_mode_that_a_small_scan_cannot_meet_is_noted_and_can_be_named():
    def two(a, b):
        return np.logaddexp(
            *(-0.5 * ((a - at) ** 2 + b**2) / s**2 - 2 * np.log(s) for at, s in MODES)
        )

    model = ml.Model(two, a=U(-10, 10), b=U(-10, 10))
    assert "could have escaped" in " ".join(ml.evidence(model, "importance", budget=2000).notes)
    result = ml.evidence(model.near(a=7, b=0), "importance", seed=1, budget=2000)
    assert result.log_z == pytest.approx(np.log(4 * np.pi / 400), abs=0.15)


def test_a_users_method_is_stopped_too_and_a_budget_leaves_the_model_as_it_was():
    def greedy(model, rng):
        while True:
            model.flat().log_likelihood(np.array([1.5, 0.15, 20]))

    model, _, calls = pharmacokinetics()
    calls.clear()
    assert ml.evidence(model, ml.methods.Custom(greedy), budget=50).status == "failed"
    assert len(calls) == 50
    assert ml.evidence(model, "laplace", budget=300).status == "suspect"
    assert ml.evidence(model, "laplace", budget=1e3).status == "ok"
    for bad in (0, 2.5, "many"):
        with pytest.raises(ml.MarglikError, match="budget"):
            ml.evidence(model, "laplace", budget=bad)


@pytest.mark.slow
def test_a_comparison_leaves_out_what_the_budget_cannot_run(tmp_path, capsys):
    model, truth, calls = pharmacokinetics()
    result = ml.compare({"oral": model}, seed=1, budget=4000, workers=1)
    assert list(result["oral"]) == ["laplace", "nested", "importance"] and len(calls) < 8000
    assert "`mcmc` was left out, as it needs a budget" in " ".join(str(result).split())
    assert result["oral"]["importance"].log_z == pytest.approx(truth, abs=0.1)
    options = {"methods": "importance", "seed": 1, "out": tmp_path}
    runs = [ml.compare(decay_models(counts=[1]), budget=each, **options) for each in (500, None)]
    assert [each["N=1"]["importance"].cost.evaluations <= 500 for each in runs] == [True, False]
    found = printed(capsys, "demo", "--methods", "laplace", "--budget", "2e3", "--json")
    assert found["best"] == "N=2"


@pytest.mark.slow
def test_a_slow_function_is_spread_over_workers_with_the_same_result(tmp_path):
    def slow(a):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.002)
        return -0.5 * (float(a) / 0.1) ** 2

    model, options = ml.Model(slow, a=U(-1, 1)), {"seed": 1, "budget": 400}
    alone = ml.evidence(model, "importance", **options)
    assert len(list(tmp_path.iterdir())) == 1
    spread = ml.evidence(model, "importance", workers=2, **options)
    assert len(list(tmp_path.iterdir())) > 1
    assert (spread.log_z, spread.cost.evaluations) == (alone.log_z, alone.cost.evaluations)


def test_a_long_run_says_so_at_its_start(capsys):
    calls = []

    def slow(a, b, c):
        calls.append(time.sleep(0.012 if len(calls) < 10 else 0))
        if len(calls) > 60:
            raise KeyboardInterrupt
        return -float(a + b + c)

    model = ml.Model(slow, a=U(0, 1), b=U(0, 1), c=U(0, 1))
    for options, is_said in (({}, True), ({"budget": 500}, False), ({"progress": False}, False)):
        with pytest.raises(KeyboardInterrupt):
            ml.compare({"slow": model}, methods="nested", **options)
        assert ("budget=" in capsys.readouterr().err) == is_said


@pytest.mark.slow
def test_a_check_that_the_budget_cuts_short_is_not_passed():
    def two_modes(a):
        narrow = -0.5 * (((a - 3) / 0.1) ** 2).sum(axis=0) + 22 * np.log(10) + 3
        return np.logaddexp(-0.5 * (a**2).sum(axis=0), narrow)

    model = ml.Model(two_modes, a=ml.Uniform(-10, 10, shape=22)).near(a=3.0)
    assert ml.evidence(model, "mcmc", seed=1, budget=15_000).status != "ok"


@pytest.mark.parametrize("budget", range(20, 90, 10))
def test_a_scan_that_the_budget_stops_does_not_blame_the_model(budget):
    found = ml.evidence(ml.problems["3 peaks"].model(), "laplace", budget=budget)
    assert found.status != "ok"
    assert not any("likelihood is zero" in each for each in found.reasons)


@pytest.mark.parametrize("name", ["decay", "3 peaks", "eight schools"])
@pytest.mark.parametrize(("method", "budget"), [("importance", 3000), ("laplace", 25_000)])
def test_a_run_under_a_budget_does_not_depend_on_earlier_runs(name, method, budget):
    forget()
    first = ml.evidence(ml.problems[name].model(), method, seed=1, budget=budget)
    ml.evidence(model := ml.problems[name].model(), "importance", seed=2)
    for _ in range(2):
        later = ml.evidence(model, method, seed=1, budget=budget)
        assert (later.log_z, later.cost.evaluations) == (first.log_z, first.cost.evaluations)


def test_an_ample_budget_keeps_the_lines_of_the_figure():
    def spend_all(model, rng):
        flat = model.flat()
        return flat.log_likelihood(flat.prior_transform(rng.random((5000, 4)))).max()

    def lines(budget, *more):
        methods = ["laplace", *more]
        result = ml.compare(decay_models(counts=[2]), methods=methods, budget=budget, workers=1)
        assert result.fits
        return analysis_of(result).record.summaries["N=2"].components

    assert lines(None).shape == lines(5000).shape == (3, 358)
    np.testing.assert_array_equal(lines(10**7), lines(None))
    assert lines(5000, ml.methods.Custom(spend_all)) is None
