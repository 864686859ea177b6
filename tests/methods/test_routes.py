"""Which algorithm is chosen on either side of each threshold, and what a result says of it."""

import json
import logging
import os
import re
from copy import deepcopy
from dataclasses import fields, replace

import numpy as np
import pytest

import marglik as ml
from marglik.common.steps import STEPS
from marglik.methods import routes
from marglik.methods.routes import THRESHOLDS, Shape, Traits
from tests.helpers import ROOT, U, decay_models, problem
from validation.routes import model_of

SMALL, LARGE = Traits(parameters=3), Traits(parameters=25)
SETTINGS = {"nlive": 500, "effort": 1.0, "dlogz": 0.2, "max_evaluations": 10**6}


def algorithm(**traits):
    return routes.search(replace(SMALL, **traits)).algorithm


def importance(traits, **shape):
    return routes.importance(traits, Shape(**shape), 0.03, 200_000)


def nested(traits, **shape):
    return routes.nested(traits, Shape(**shape), "batched", **SETTINGS).sampler


def joint(max_draws, each):
    return routes.joint_importance(LARGE, Shape(), 0.03, max_draws, each)


def reduced(count):
    return Traits(parameters=count, is_imported=True, is_reduced=True)


def falls_back(traits):
    return routes.mcmc(traits, False, "auto", None).falls_back


#: A threshold, what it decides, a step past it, and the decisions at it and past it.
SIDES = [
    ("scanned_parameters", lambda n: algorithm(parameters=n), 1, "scan", "multi-start"),
    ("scanned_parameters", lambda n: algorithm(parameters=n, is_curve=True), 1, "scan", "scan"),
    (
        "scanned_parameters",
        lambda n: importance(Traits(parameters=n)).proposal,
        1,
        "adaptive",
        "regression",
    ),
    (
        "scanned_parameters",
        lambda n: routes.mcmc(Traits(parameters=n), False, "auto", None).starts,
        1,
        "modes",
        "prior",
    ),
    ("scanned_parameters", lambda n: routes.laplace(Traits(parameters=n)).is_brief, 1, False, True),
    ("scanned_parameters", lambda n: routes.integrates_effects(n, 10, False), 1, False, True),
    ("scanned_parameters", lambda n: routes.integrates_effects(2 * n, 10, True), 1, False, True),
    ("scanned_work", lambda n: algorithm(work=n, is_imported=True), 1, "scan", "multi-start"),
    ("ample_budget", lambda n: algorithm(budget=n), -1, "scan", "short-scan"),
    (
        "ample_budget",
        lambda n: importance(replace(SMALL, budget=n)).schedule.least_size,
        -1,
        400,
        100,
    ),
    ("ample_budget", lambda n: nested(replace(SMALL, budget=n)), -1, "walks", "rejection"),
    (
        "quadrature_dimensions",
        lambda n: importance(reduced(n)).proposal,
        1,
        "quadrature",
        "adaptive",
    ),
    ("quadrature_dimensions", lambda n: nested(reduced(n)), 1, "unif", "walks"),
    (
        "lattice_share",
        lambda s: importance(replace(reduced(9), is_grouped=True), shares=(s,)).proposal,
        -0.001,
        "lattices",
        "adaptive",
    ),
    ("fewest_effects", lambda n: routes.integrates_effects(n + 2, n, True), -1, True, False),
    ("fewest_effects", lambda n: routes.may_hold_effects([1, n]), -1, True, False),
    ("product_lines", lambda n: Shape(separate_lines=n).has_factors, -1, True, False),
    (
        "few_dimensions",
        lambda n: routes.adaptation(SMALL, Shape(linear=1, nonlinear=n)).is_light,
        1,
        True,
        False,
    ),
    (
        "few_dimensions",
        lambda n: nested(Traits(parameters=n, is_one_by_one=True)),
        1,
        "rejection",
        "walks",
    ),
    ("adapted_parameters", lambda n: importance(Traits(parameters=n)).may_adapt, 1, True, False),
    ("shared_draws", lambda n: joint(n, 500).attempts[-1], 1, 1000, 1000),
    ("adapted_draws", lambda n: joint(10 * n, 10).proposal, -1, "modes", "modes alone"),
    ("sufficient_efficiency", lambda e: routes.independence_steps(12, e)[1], 0.001, False, True),
    ("guided_parameters", lambda n: falls_back(Traits(parameters=n)), 1, True, False),
    ("guided_budget", lambda n: falls_back(replace(SMALL, budget=n)), -1, True, False),
    (
        "started_share",
        lambda s: bool(routes.nuts_obstacle(Shape(shares=(s, 0.1)), 1)),
        -0.01,
        False,
        True,
    ),
    ("nested_probit", lambda z: bool(routes.nested_obstacle(Shape(probit=z))), 1, False, True),
    ("imported_probit", lambda z: routes.is_beyond_quantiles(Shape(probit=z)), 0.1, False, True),
    ("most_work", lambda work: bool(routes.too_long(work)), 10**6, False, True),
    ("fitted_parameters", lambda n: bool(routes.too_many_to_fit(n)), 1, False, True),
    (
        "nested_parameters",
        lambda n: (
            "dimensions"
            in (
                ml.methods.Nested().too_large(
                    ml.Model(lambda a: 0 * a[0], a=U(0, 1, shape=n))._target
                )
                or ""
            )
        ),
        1,
        False,
        True,
    ),
]
#: Thresholds on what a run finds: a problem, a method, a value on the other side of it, and a
#: step that only one side takes.
IN_A_RUN = [
    ("scanned_shapes", "decay", "laplace", 1, "matched-filter"),
    ("good_efficiency", "decay", "importance", 0.99, "adaptive-proposal"),
    ("workable_efficiency", "many corners", "importance", 0.99, "adaptive-proposal"),
    ("scan_share", "decay", "laplace", 2e-5, "short-scan"),
]


@pytest.mark.parametrize(("name", "decide", "step", "at", "past"), SIDES)
def test_either_side_of_a_threshold(name, decide, step, at, past):
    limit = getattr(THRESHOLDS, name)
    assert (decide(limit), decide(limit + step)) == (at, past)


@pytest.mark.parametrize(("name", "model", "method", "value", "step"), IN_A_RUN)
def test_a_threshold_changes_the_route_and_not_the_answer(
    monkeypatch, name, model, method, value, step
):
    usual = ml.evidence(model_of(model), method, seed=1, budget=10**7)
    monkeypatch.setattr(routes, "THRESHOLDS", replace(THRESHOLDS, **{name: value}))
    other = ml.evidence(model_of(model), method, seed=1, budget=10**7)
    assert step in other.route and step not in usual.route
    assert other.log_z == pytest.approx(usual.log_z, abs=0.01 + 6 * (usual.error or 0))


def test_every_threshold_is_tested():
    assert {row[0] for row in SIDES + IN_A_RUN} == {each.name for each in fields(THRESHOLDS)}


@pytest.mark.parametrize(
    ("sampler", "jumps", "starts", "may_be_guided"),
    [
        ("auto", None, "modes", True),
        ("auto", 0, "modes", False),
        ("auto", 5, None, True),
        ("nuts", 5, "modes", False),
        ("guided", 0, None, True),
    ],
)
def test_the_settings_of_mcmc(sampler, jumps, starts, may_be_guided):
    route = routes.mcmc(SMALL, False, sampler, jumps)
    assert (route.starts, route.falls_back) == (starts, may_be_guided)


def test_only_the_routes_read_the_budget_or_ask_for_size():
    folders = [ROOT / "src/marglik" / name for name in ("sampling", "fitting", "spaces")]
    texts = {path.name: path.read_text("utf-8") for each in folders for path in each.rglob("*.py")}
    asking = r"tally\.budget\(|is_large|is_one_by_one|THRESHOLDS"
    assert len(texts) > 50 and not [name for name, text in texts.items() if re.search(asking, text)]


def test_the_manual_has_every_step_and_kind():
    from marglik.common.remarks import ReasonKind

    manual = "".join(
        (ROOT / "docs" / name).read_text("utf-8") for name in ("methods.md", "choosing.md")
    )
    assert not [name for name in (*STEPS, *ReasonKind.__args__) if f"`{name}`" not in manual]


@pytest.mark.parametrize(
    ("name", "method", "route", "words"),
    [
        ("sinusoid", "laplace", "scan matched-filter laplace laplace-error", "highest mode"),
        (
            "50 Poisson rates",
            "importance",
            "multi-start regression-proposal importance-sampling",
            "by regression",
        ),
        (
            "long decays",
            "importance",
            "scan reduced-basis conditional-amplitudes ordered-lines modes-proposal "
            "importance-sampling",
            "at the posterior's modes",
        ),
        (
            "eight schools",
            "integrated-laplace",
            "effects-integrated multi-start quadrature laplace-error",
            "by quadrature",
        ),
        (
            "eight schools",
            ml.methods.Nested(nlive=50),
            "effects-integrated multi-start nested-sampling dynesty-unif effects-drawn",
            "its unif sampler",
        ),
        (
            "one point at a time",
            ml.methods.Nested(nlive=50),
            "scan nested-sampling ellipsoid-rejection",
            "bounding ellipsoids",
        ),
        (
            "coin",
            ml.methods.Nested(nlive=50),
            "scan nested-sampling batched-walks",
            "marglik's own Metropolis",
        ),
        ("constant", "nested", "scan prior-average", "mean likelihood"),
        (
            "ten dimensions",
            ml.methods.Smc(draws=50, chains=2),
            "scan tempering",
            "2 chains of 240 particles",
        ),
    ],
    ids=str,
)
def test_the_route_and_the_paragraph_say_what_ran(name, method, route, words, tmp_path):
    result = ml.compare({"m": model_of(name)}, methods=[method], seed=1, workers=1)
    result.save(tmp_path)
    for each in (result, ml.load(tmp_path)):
        (found,) = each["m"].values()
        assert found.details["route"] == list(found.route) == route.split()
        assert words in each.methods_text()
        assert ("marglik's own Metropolis" in each.methods_text()) == ("batched-walks" in route)


def test_a_fallback_is_in_the_route_and_shared_work_in_every_users():
    model = problem("decay, saturated").model()
    for method in ("laplace", "importance"):
        assert "without-linearity" in ml.evidence(model, method, seed=1).route


def test_a_closed_forms_details_stay_its_terms():
    result = ml.evidence(problem("decay").model(), "laplace")
    for each in (result, deepcopy(result), replace(result, notes=())):
        assert sum(each.details.values()) == pytest.approx(result.log_z)
        assert "route" in each.details and each.details.get("route") == list(result.route)
    assert result.details.get("other", 3) == 3 and json.dumps(result.details)


def test_reasons_keep_their_kinds_through_conflicts_and_files(tmp_path):
    def low(model, rng):
        return ml.Evidence(0.0, reasons=("Mine.",))

    methods = ["laplace", "exact", ml.methods.Custom(low)]
    result = ml.compare({"m": problem("truth on a bound").model()}, methods=methods, seed=1)
    result.save(tmp_path)
    for row in (result["m"], ml.load(tmp_path)["m"]):
        assert [each.reason_kinds for each in row.values()] == [
            ("bound",),
            ("inapplicable",),
            ("other",),
        ]
    assert replace(row["laplace"], reasons=("Mine.", *row["laplace"].reasons)).reason_kinds == (
        "other",
        "bound",
    )


def test_the_log_tells_what_was_chosen_and_keeps_a_traceback(caplog):
    def broken(model, rng):
        raise ZeroDivisionError("mine")

    with caplog.at_level(logging.DEBUG, "marglik"):
        ml.compare(
            decay_models(counts=[1]), methods=["importance", ml.methods.Custom(broken)], workers=1
        )
    assert "scan: the model is a curve" in caplog.text and "one plain mode" in caplog.text
    assert "Traceback" in caplog.text and "in broken" in caplog.text


def test_a_passing_error_in_the_function_is_not_remembered(monkeypatch):
    def mounted(a):
        if os.environ.get("DISK_IS_AWAY"):
            raise OSError("the disk is away")
        return -0.5 * np.square(a)

    model = ml.Model(mounted, a=ml.Normal(0, 1))
    monkeypatch.setenv("DISK_IS_AWAY", "1")
    with pytest.raises(ml.MarglikError, match="OSError"):
        ml.evidence(model, "laplace")
    monkeypatch.delenv("DISK_IS_AWAY")
    assert ml.evidence(model, "laplace").log_z == pytest.approx(-np.log(2) / 2)
