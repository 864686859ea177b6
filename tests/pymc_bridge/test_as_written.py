"""PyMC models as people write them, with their own draws and labels."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import special, stats

import marglik as ml
from marglik.fitting.search import global_search as search
from marglik.known_answers import hierarchies as cases
from marglik.known_answers import pymc_models
from marglik.model.declarations.model import target_of
from marglik.running.registry import METHODS
from tests.helpers import assert_right, said
from tests.pymc_bridge.drawn import stale_draws, stuck_chains


def given(model, draws):
    return ml.evidence(ml.from_pymc(model), ml.methods.Mcmc(posterior=draws), seed=1)


@pytest.mark.slow
def test_given_draws_are_checked_and_wait_for_no_search(monkeypatch):
    monkeypatch.setattr(search, "_verified", None)
    model, truth, draws = stuck_chains(8)
    assert "modes" in given(model, draws).reason_kinds
    draws["a"] *= np.random.default_rng(0).choice([-1, 1], draws["a"].shape)
    assert_right(given(model, draws), truth())
    model, _, draws = stale_draws(25)
    assert "not from this posterior: in tau" in said(given(model, draws))
    assert_right(given(stale_draws(5)[0], draws), -31.310)


def test_given_draws_against_a_wall_raise_no_false_alarm():
    with pm.Model() as model:
        pm.Potential("wall", pm.math.switch(pm.Normal("a") > 0, 0.0, -np.inf))
    draws = {"a": np.abs(np.random.default_rng(0).normal(size=(4, 500)))}
    method = ml.methods.Mcmc(posterior=draws)
    assert_right(ml.evidence(ml.from_pymc(model, potentials="likelihood"), method, seed=1), -0.693)


@pytest.mark.slow
def test_the_noncentred_form_has_the_same_density():
    with pm.Model() as model:
        mean, scale = pm.Normal("mean"), pm.HalfNormal("scale")
        inner = pm.LogNormal("inner", mean, scale, shape=2)
        pm.StudentT("heavy", 4, mu=mean, sigma=inner, shape=(2, 2))
        pm.ZeroSumNormal("sum", scale, shape=3)
        pm.Gamma("rate", 2, scale)
        pm.GaussianRandomWalk("walk", mean, scale, init_dist=pm.Normal.dist(), shape=3)
        pm.MvNormal("pair", mean, scale * np.array([[2, 1], [1, 2]]), shape=(2, 2))
    target = target_of(ml.from_pymc(model))
    form, point = target.noncentred, np.random.default_rng(0).normal(0, 0.7, 18)
    moves = 1e-6 * np.eye(18)
    jacobian = (form.to_values(point + moves) - form.to_values(point - moves)) / 2e-6
    expected = target.log_joint(form.to_values(point[None]))[0] + np.linalg.slogdet(jacobian)[1]
    value, slope = form.gradient(point)
    assert value == pytest.approx(expected, abs=1e-6)
    # With no data, the others then say nothing of the mean and the scale.
    np.testing.assert_allclose(slope[:2], [-point[0], 1 - np.exp(2 * point[1])], atol=1e-8)


def test_the_posterior_has_the_labels_and_data_of_the_model_even_when_saved(tmp_path):
    model, _ = cases.schools()
    with model:
        model.add_coord("day", pd.date_range("2020-01-01", periods=2))
        pm.Deterministic("daily", model["mu"] * np.ones(2), dims="day")
    fresh = ml.compare({"m": ml.from_pymc(model)}, methods="importance", loo=True, seed=1)
    fresh.save(tmp_path)
    for result in (fresh, ml.load(tmp_path)):
        data = result["m"]["importance"].posterior
        assert data.posterior["theta"].sel(school="A").mean() == pytest.approx(6.2, abs=0.6)
        assert data.posterior["daily"].sel(day="2020-01-02").shape == (1, 2000)
        assert data.observed_data["y"].sel(school="B") == 8
        assert "theta[A]" in az.summary(data, var_names="theta", kind="stats").index
        terms = stats.norm.logpdf(28, data.posterior["theta"].sel(school="A"), 15)
        np.testing.assert_allclose(data.log_likelihood["y"].sel(school="A"), terms)
        loo = az.loo(data)
        elpd = loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd
        assert elpd == pytest.approx(-30.7, abs=0.3)
    (file,) = tmp_path.glob("*.posteriors/*.nc")
    assert az.from_netcdf(file).posterior["theta"].sel(school="H").shape == (1, 2000)


def test_a_change_point_is_summed_out_and_drawn():
    model, truth = pymc_models.change_point()
    result = ml.evidence(ml.from_pymc(model), "importance", seed=1, loo=True)
    assert_right(result, truth())
    totals, counts = np.cumsum(result.layout.observed["y"]), np.arange(1, 112)
    parts = ((totals, counts), (totals[-1] - totals, 111 - counts))
    logs = sum(special.gammaln(a + 1) - (a + 1) * np.log(n + 1) for a, n in parts)
    assert result.draws["k"].mean() == pytest.approx(special.softmax(logs) @ (counts - 1), abs=0.5)
    assert "no terms for PSIS-LOO" in " ".join(result.notes)


def test_pymc_dims():
    model, truth = pymc_models.named_dims()
    result = ml.evidence(ml.from_pymc(model), "importance", seed=1)
    assert_right(result, truth(), 0.01)
    assert result.posterior.posterior["a"].dims == ("chain", "draw", "g")


def test_a_scan_needs_no_compiler():
    with pm.Model() as model:
        steps = np.ones(3)
        totals = pytensor.scan(lambda x, last: x + last, steps, pm.Normal("start"))[0]
        pm.Normal("y", totals, observed=np.cumsum(steps))
    result = ml.evidence(ml.from_pymc(model), "laplace")
    assert result.log_z == pytest.approx(stats.multivariate_normal(cov=1 + np.eye(3)).logpdf(0))
    assert "compiled" not in " ".join(result.notes)


TRANSFORMS = pm.distributions.transforms


@pytest.mark.parametrize(
    ("prior", "plain", "ends"),
    [
        (
            lambda: pm.HalfNormal("a", 2, transform=TRANSFORMS.log, initval=2),
            stats.halfnorm(0, 2),
            (1, 30),
        ),
        (
            lambda: pm.Uniform("a", 0, 5, default_transform=TRANSFORMS.Interval(1, 3)),
            stats.uniform(0, 5),
            (1, 3),
        ),
    ],
    ids=["a second logarithm", "another interval"],
)
def test_a_cut_by_a_transform_of_the_usual_class_is_made_up(prior, plain, ends):
    with pm.Model() as model:
        pm.Normal("y", prior(), 1, observed=2.0)
    truth = np.log(plain.expect(stats.norm(2).pdf, lb=ends[0], ub=ends[1], conditional=True))
    for method in ("importance", ml.methods.Nested(nlive=100)):
        assert_right(ml.evidence(ml.from_pymc(model), method, seed=1), truth)


def test_a_sweep_widens_a_long_vector_about_its_median_and_leaves_standard_effects():
    y = np.random.default_rng(0).normal(0, 1.5, 150)
    with pm.Model() as plain:
        pm.Normal("y", pm.Normal("u", shape=150), 1, observed=y)
    with pm.Model() as scaled:
        effects = pm.HalfNormal("scale") * pm.Normal("z", shape=150)
        pm.Normal("y", effects + y @ pm.Normal("b", shape=150), 1, observed=y)
    narrow = target_of(ml.from_pymc(plain)).priors.widened(0.1, ["u"])
    at = np.zeros((1, 150))
    expected = stats.norm.logpdf(at, 0, 0.1).sum() + stats.norm.logpdf(y).sum()
    assert narrow.log_joint(at)[0] == pytest.approx(expected)
    assert target_of(ml.from_pymc(scaled)).priors.swept() == ["scale_log__", "b"]


def test_labels_that_are_objects_stay_so_until_they_are_saved(tmp_path):
    months = pd.period_range("2020-01", periods=2, freq="M")
    with pm.Model(coords={"month": months, "pair": [("a", 1), ("b", 2)]}) as model:
        pm.Normal("u", dims=("month", "pair"))
    result = ml.compare({"m": ml.from_pymc(model)}, methods=["importance"], seed=1, out=tmp_path)
    drawn = result["m"]["importance"].posterior.posterior["u"]
    assert drawn.sel(month=months[1])["pair"].values[0] == ("a", 1)
    saved = ml.load(tmp_path)["m"]["importance"].posterior.posterior["u"]
    assert saved.sel(month="2020-02").shape == drawn.sel(month=months[1]).shape


@pytest.mark.slow
def test_a_mean_summed_from_many_terms():
    rng = np.random.default_rng(0)
    columns, y = rng.normal(size=(70, 50)) / 8, rng.normal(size=50)
    with pm.Model() as written:
        slopes = pm.Normal("slopes", 0, 1, shape=2)
        mean = pm.Deterministic("mean", sum(slopes[at % 2] * x for at, x in enumerate(columns)))
        pm.Normal("y", mean, 1, observed=y)
    design = np.array([columns[::2].sum(axis=0), columns[1::2].sum(axis=0)])
    truth = stats.multivariate_normal(cov=np.eye(50) + design.T @ design).logpdf(y)
    model = ml.from_pymc(written)
    found = ml.evidence(model, "importance", seed=1)
    assert found.status == "ok" and found.log_z == pytest.approx(truth, abs=0.05)
    assert "mean" in found.posterior.posterior
    models = {"a": model, "b": ml.from_pymc(written)}
    assert ml.simulate(models, repeats=1, methods="laplace", seed=1, workers=1).calibration


@pytest.mark.parametrize(("method", "is_long"), [("nested", True), ("laplace", False)])
def test_a_long_run_says_so_at_its_start(method, is_long, monkeypatch, capsys):
    model = ml.from_pymc(pymc_models.logistic()[0])
    monkeypatch.setattr(METHODS[method], "run", lambda *_: ml.Evidence(0.0))
    ml.evidence(model, method)
    assert ("may take about" in capsys.readouterr().err) == is_long
