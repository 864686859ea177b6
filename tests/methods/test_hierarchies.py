"""Latent effects: `integrated-laplace`, and the samplers on the same models."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import marglik as ml
from marglik.fitting.latent import inner as effects
from marglik.fitting.latent import quadrature as lattice
from marglik.known_answers import hierarchies as cases
from marglik.known_answers import likelihoods, pymc_models
from marglik.methods import integrated_laplace
from marglik.running.inputs import choose_methods, target_of
from tests.helpers import assert_right, said, solved
from validation.generated import hierarchies

METHOD = "integrated-laplace"


@pytest.fixture
def no_groups(monkeypatch):
    """Leave to Laplace's approximation the effects that a quadrature would take group by group."""
    monkeypatch.setattr("marglik.fitting.latent.reduction.find_partition", lambda *_: None)


def imported(case):
    return ml.from_pymc(case[0]), case[1]()


@pytest.mark.parametrize(
    ("case", "integrated"),
    [
        (lambda: cases.radon(20, slopes=1, centred=1, rows=200), 42),
        (lambda: cases.crossed(50, 35), 86),
        (lambda: cases.gp("hsgp"), 20),
        (cases.bugs_priors, 9),
        (pymc_models.either_sign, 20),
        (lambda: hierarchies.mixed(groups=20), 20),
    ],
    ids=["slopes", "crossed", "HSGP", "vague precisions", "two signs", "Poisson"],
)
def test_the_quick_pair_is_right(case, integrated):
    model, truth = imported(case())
    result = ml.evidence(model, METHOD)
    assert (result.status, result.details["effects"]) == ("ok", integrated), result.reasons
    assert result.log_z == pytest.approx(truth, abs=0.1)
    assert_right(ml.evidence(model, "importance", seed=1), truth, 0.02)


@pytest.mark.slow
def test_a_centred_hierarchy_by_the_default_comparison():
    model, truth = imported(cases.schools(centred=1))
    result = ml.compare({"m": model}, seed=1, workers=1)
    row = result["m"]
    assert list(row) == [METHOD, "laplace", "nested", "mcmc"]
    assert (result.verdict("m", METHOD), row["laplace"].status) == ("agrees", "suspect")
    assert row["mcmc"].details["sampler"] == "nuts"
    for method in ("nested", "mcmc"):
        assert_right(row[method], truth)
        assert row[method].draws["tau"].mean() == pytest.approx(3.6, abs=0.6)  # posteriordb: 3.6


def test_a_random_walk_raises_no_false_alarm():
    result = ml.evidence(ml.from_pymc(cases.volatility()[0]), METHOD)
    assert (result.status, result.log_z) == ("ok", pytest.approx(-542.23, abs=0.2))


@pytest.mark.slow
def test_effects_that_are_far_from_gaussian_are_suspect_and_corrected_by_draws(no_groups):
    model, truth = imported(hierarchies.mixed(1, groups=150, rows=6))
    result = ml.evidence(model, METHOD)
    assert "shape" in result.reason_kinds
    assert result.details["inner_error"] == pytest.approx(result.log_z - truth, abs=0.15)
    assert_right(ml.evidence(model, "importance", seed=1), truth)


def test_past_four_hyperparameters_it_is_laplace_again_with_its_check():
    y = np.random.default_rng(0).normal(size=(5, 60)) * np.arange(2, 7)[:, None]
    with pm.Model() as model:
        spread = pm.LogNormal("spread", 1, 1, shape=(5, 1))
        pm.Normal("y", pm.Normal("u", 0, spread, shape=y.shape), 1, observed=y)
    logs = np.linspace(-1, 4, 2001)
    variances = 1 + np.exp(2 * logs)
    terms = -0.5 * ((y**2).sum(1)[:, None] / variances + 60 * np.log(2 * np.pi * variances))
    truth = np.log(np.trapezoid(np.exp(terms - 0.5 * (logs - 1) ** 2), logs) / 2.5066283).sum()
    result = ml.evidence(ml.from_pymc(model), METHOD)
    assert (result.status, result.details["outer"]) == ("ok", "laplace")
    assert result.log_z == pytest.approx(truth, abs=0.05)
    assert ml.evidence(ml.from_pymc(cases.horseshoe(6)[0]), METHOD).status == "suspect"


def test_a_scale_with_a_gaussian_prior_is_no_effect(no_groups):
    counts = np.random.default_rng(0).poisson(np.exp(np.linspace(0, 3, 12)))
    with pm.Model() as model:
        scale = pm.math.exp(pm.Normal("log_scale"))
        rest = pm.Normal("b", shape=4) @ np.random.default_rng(1).normal(size=(4, 12))
        pm.Poisson("y", pm.math.exp(scale * pm.Normal("z", shape=12) + rest), observed=counts)
    assert "in z, b were" in " ".join(ml.evidence(ml.from_pymc(model), METHOD).notes)


def test_it_says_why_it_does_not_apply():
    with pm.Model() as squared:
        pm.Normal("y", pm.Normal("u", shape=5) ** 2, pm.HalfNormal("s"), observed=np.ones(5))
    for model, cause in (
        (ml.from_pymc(squared), "log-concave"),
        (ml.from_pymc(pymc_models.logistic(50, 2)[0]), "no hyperparameters"),
        (likelihoods.many_parameters(3)[0], "from_pymc"),
    ):
        result = ml.evidence(model, METHOD)
        assert result.status == "failed" and cause in said(result)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda found: replace(found, roughness=0.2), "is rough"),
        (lambda found: replace(found, edge_share=0.1), "borders on"),
        (lambda found: replace(found, log_weights=found.log_weights - 3), "narrower than"),
    ],
)
def test_a_poor_quadrature_is_suspect(change, cause, monkeypatch, schools):
    whole = integrated_laplace.quadrature_of
    monkeypatch.setattr(integrated_laplace, "quadrature_of", lambda model: change(whole(model)))
    assert cause in said(ml.evidence(schools, METHOD))


@pytest.fixture(scope="module")
def schools():
    return ml.from_pymc(cases.schools()[0])


def test_a_second_peak_of_the_effects_that_the_test_points_missed_is_suspect(monkeypatch):
    monkeypatch.setattr("marglik.fitting.latent.detection._Finder.is_concave", lambda *_: True)
    with pm.Model() as model:
        u = pm.Normal("u", 1, 4, shape=2)
        pm.Normal("y", u**2, pm.LogNormal("s", 0, 0.1), observed=np.full(2, 0.9))
    assert "modes" in ml.evidence(ml.from_pymc(model), METHOD).reason_kinds


@pytest.mark.slow
def test_a_wrong_hessian_of_the_effects_biases_no_sampler(monkeypatch):
    right = effects.Effects.curvature
    monkeypatch.setattr(effects.Effects, "curvature", lambda *a, **k: 0.9 * right(*a, **k))
    monkeypatch.setattr(lattice, "_TUNING", lattice._Tuning(least_share=1e-2))
    model, truth = imported(cases.schools())
    result = ml.evidence(model, "importance", seed=1)
    assert result.reasons or abs(result.log_z - truth) < 4 * result.error
    result = ml.evidence(model, METHOD)
    assert result.reasons or abs(result.log_z - truth) < 0.4


@pytest.mark.slow
def test_many_parameters_finish_and_nested_is_left_out():
    model, truth = solved(likelihoods.many_parameters(80))
    result = ml.compare({"m": model}, seed=1, workers=1)
    assert list(result["m"]) == ["laplace", "mcmc", "importance"]
    assert "`nested` was left out" in str(result)
    assert result["m"]["laplace"].status == "suspect"
    for method in ("mcmc", "importance"):
        assert_right(result["m"][method], truth)


@pytest.mark.parametrize(
    ("rows", "methods", "is_left_out"),
    [
        (2000, ["laplace", "nested", "mcmc"], False),
        (20_000, ["laplace", "mcmc", "importance"], True),
    ],
)
def test_nested_is_left_out_where_the_rows_would_take_it_many_minutes(rows, methods, is_left_out):
    model = ml.from_pymc(pymc_models.logistic(rows)[0])
    choice = choose_methods(None, target_of(model, "The model"))
    assert list(choice.methods) == methods
    assert ("`nested` was left out" in " ".join(choice.left_out)) == is_left_out


def test_laplace_on_many_rows_takes_few_evaluations():
    model, truth = imported(pymc_models.logistic(6000, 4))
    result = ml.evidence(model, "laplace")
    assert (result.status, result.log_z) == ("ok", pytest.approx(truth, abs=0.03))
    assert result.cost.evaluations < 300 + 4 * 55  # the second is the scan along its four axes


def test_the_search_of_a_large_model_finds_a_mirror_image():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") ** 2, 0.1, observed=1.0)
        pm.Normal("rest", shape=25)
    assert "modes" in ml.evidence(ml.from_pymc(model), "laplace").reason_kinds


def faint_groups(prior, log_density, centred=True):
    """Group effects that may be absent, so that the posterior of their scale keeps its tail."""
    y = np.random.default_rng(3).normal(1, 1, 12)
    with pm.Model() as model:
        mean, scale = pm.Normal("mean", 0, 5), prior()
        standard = None if centred else pm.Normal("z", shape=12)
        effect = pm.Normal("u", mean, scale, shape=12) if centred else mean + scale * standard
        pm.Normal("y", effect, 1, observed=y)
    logs = np.linspace(-600, 8, 60_001)
    own = 1 + np.exp(2 * logs)
    squares = ((y - y.mean()) ** 2).sum() / own + 12 * y.mean() ** 2 / (own + 300)
    terms = -0.5 * (squares + 11 * np.log(own) + np.log(own + 300) + 12 * np.log(2 * np.pi))
    return ml.from_pymc(model), np.log(np.trapezoid(np.exp(terms + log_density(logs)), logs))


@pytest.mark.parametrize(
    "scale",
    [
        (lambda: pm.Gamma("scale", 0.05, 1), stats.loggamma(0.05).logpdf),
        (lambda: pm.LogNormal("scale", 0, 12), stats.norm(0, 12).logpdf),
    ],
    ids=["Gamma", "LogNormal"],
)
@pytest.mark.slow
def test_a_tail_of_a_scale_that_rounding_hides_is_suspect(scale):
    model, _ = faint_groups(*scale)
    for method in (METHOD, "importance"):
        assert "scale_log__ reaches values" in said(ml.evidence(model, method, seed=1))
    model, truth = faint_groups(*scale, centred=False)
    result = ml.evidence(model, METHOD)
    assert (result.status, result.log_z) == ("ok", pytest.approx(truth, abs=0.02))
    assert_right(ml.evidence(model, "importance", seed=1), truth, 0.01)


def test_effects_at_a_kink_are_no_effects(no_groups):
    with pm.Model() as model:
        u = pm.Normal("u", 0.3, shape=6)
        pm.Normal("y", abs(u), pm.LogNormal("s", -1, 0.1), observed=-np.ones(6))
    assert "inapplicable" in ml.evidence(ml.from_pymc(model), METHOD).reason_kinds
