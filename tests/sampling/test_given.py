"""Draws from other samplers, for any model."""

import emcee
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import marglik as ml
from marglik.fitting.search import global_search as search
from marglik.pymc_bridge.stack import inference_data
from tests.helpers import U, assert_right, said

RNG = np.random.default_rng


def bridged(model, draws):
    return ml.evidence(model, ml.methods.Mcmc(posterior=draws), seed=1)


def by_emcee(model, start, steps=1500):
    flat = model.flat()
    sampler = emcee.EnsembleSampler(
        *start.shape, lambda rows: flat.log_prior(rows) + flat.log_likelihood(rows), vectorize=True
    )
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), steps)
    return sampler.get_chain(discard=300).swapaxes(0, 1)


def test_emcee_on_lines_in_either_order():
    found = ml.problems["two peaks"]
    draws = by_emcee(found.model(), RNG(0).normal([1, 3, 1, 7], 0.01, (32, 4)))
    draws[::2] = draws[::2][..., [2, 3, 0, 1]]
    result = bridged(found.model(), draws)
    assert_right(result, found.log_z)
    assert result.details["sampler"] == "given" and result.draws["centre_1"].max() < 4
    assert "swapaxes" in said(bridged(found.model(), draws[:, :400].swapaxes(0, 1)))


def test_emcee_on_a_pymc_model_by_its_unconstrained_names():
    found = ml.problems["one-sided prior"]
    model = found.model()
    draws = by_emcee(model, RNG(0).normal(-1, 0.1, (16, 1)))
    assert_right(bridged(model, {"d_log__": draws[..., 0]}), found.log_z)


def two_modes(heavy_share, count=1000):
    rng = RNG(0)
    is_narrow = rng.random((4, count, 1)) < heavy_share
    draws = rng.normal(np.where(is_narrow, [6, -5], [-3, 2]), np.where(is_narrow, 0.03, 1))
    return {"a": draws[..., 0], "b": draws[..., 1]}


def test_modes_that_are_missed_or_wrongly_weighed_are_suspect():
    found = ml.problems["two modes"]
    assert_right(bridged(found.model(), two_modes(0.7)), found.log_z)
    assert "missed a mode, which holds about 70%" in said(bridged(found.model(), two_modes(0)))
    for share in (0.1, 0.97):
        assert bridged(found.model(), two_modes(share)).status == "suspect"


@pytest.mark.slow
def test_one_chain_a_bound_and_many_parameters():
    found = ml.problems["truth on a bound"]
    draws = np.abs(RNG(0).normal(0, 0.01, (1, 3000)))
    draws[0, 7] = 0.0
    assert_right(bridged(found.model(), {"a": draws}), found.log_z)
    assert "not from this posterior: in a" in said(bridged(found.model(), {"a": 1.5 * draws}))
    found, counts = ml.problems["50 Poisson rates"], RNG(0).poisson(4, 50)
    draws = RNG(1).gamma(2 + counts, 1 / 1.5, (4, 400, 50))
    assert_right(bridged(found.model(), inference_data(posterior={"rate": draws})), found.log_z)


GOOD = {"level": RNG(0).random((2, 50)), "slopes": RNG(1).normal(size=(2, 50, 3))}
MODEL = ml.Model(
    lambda level, slopes: np.where(level > 0.9999, -np.inf, 0.0),
    level=U(0, 1),
    slopes=ml.Normal(0, 1, shape=3),
)


def changed(value):
    level = GOOD["level"].copy()
    level[1, 3] = value
    return GOOD | {"level": level}


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (
            {"level": GOOD["level"], "slope": GOOD["slopes"]},
            "no draws of slopes. Did you mean 'slope'",
        ),
        (GOOD | {"slopes": GOOD["slopes"][..., :2]}, r"slopes must be \(chain, draw, 3\)"),
        (GOOD | {"level": GOOD["level"][0]}, "level must be .* add an axis"),
        (GOOD | {"slopes": GOOD["slopes"][:, :40]}, "slopes have .* but those of level"),
        (GOOD | {"level": GOOD["level"].T}, "level have the shape"),
        (GOOD | {"level": [["a"]]}, "level are not an array of real"),
        (GOOD | {"level": 0 * GOOD["level"]}, "level are impossible: they never move"),
        (changed(np.nan), "level are impossible: some are NaN"),
        (changed(1.5), "level are impossible .* 1 of 100 lie outside its prior Uniform"),
        (changed(1.0), "zero at 1 of them, such as level=1"),
        (np.zeros((2, 50, 3)), r"must be \(chain, draw, 4\)"),
        ([1, 2], "not a list"),
    ],
)
def test_bad_draws_are_an_error_that_names_the_variable(draws, message):
    with pytest.raises(ml.MarglikError, match=message):
        bridged(MODEL, draws)
    with pytest.raises(ml.MarglikError, match=f"Model 'm': .*{message}"):
        ml.compare({"m": MODEL}, draws={"m": draws})


def test_two_fitted_models_give_a_bayes_factor_with_no_search(monkeypatch, tmp_path):
    monkeypatch.setattr(search, "_verified", None)
    models, draws = {}, {}
    for name, weight in (("flat", 1), ("fair", 20)):
        with pm.Model() as model:
            pm.Binomial("heads", 10, pm.Beta("p", weight, weight), observed=2)
        models[name] = ml.from_pymc(model)
        draws[name] = inference_data(posterior={"p": RNG(0).beta(weight + 2, weight + 8, (4, 500))})
    result = ml.compare(models, draws=draws, seed=1, out=tmp_path)
    truth = np.log(1 / 11) - stats.betabinom.logpmf(2, 10, 20, 20)
    assert result.log_bayes_factor("flat", "fair").value == pytest.approx(truth, abs=0.02)
    assert (result.methods, result.status) == (["mcmc"], "ok")
    swapped = ml.compare(models, draws=draws | {"flat": draws["fair"]}, seed=1, out=tmp_path)
    assert swapped["flat"]["mcmc"].status == "suspect"
    assert swapped["fair"]["mcmc"].cost == result["fair"]["mcmc"].cost
    with pytest.raises(ml.MarglikError, match="p are impossible"):
        ml.compare(models, draws={"flat": {"p": RNG(0).normal(size=(2, 50))}})
    with pytest.raises(ml.MarglikError, match="Did you mean 'flat'"):
        ml.compare(models, draws={"flatt": draws["flat"]})


@pytest.mark.slow
def test_a_mean_field_fit_and_modes_in_the_wrong_shares_are_suspect_in_pymc():
    x, rng = np.linspace(1, 3, 12), RNG(0)
    design = np.c_[np.ones(12), x]
    with pm.Model() as line:
        pm.Normal("y", design @ pm.Normal("b", shape=2), 0.3, observed=x)
    precision = design.T @ design / 0.09 + np.eye(2)
    mean = np.linalg.solve(precision, design.T @ x / 0.09)
    truth = stats.multivariate_normal(cov=design @ design.T + 0.09 * np.eye(12)).logpdf(x)
    draws = {"b": rng.normal(mean, np.diag(precision) ** -0.5, (4, 500, 2))}
    result = bridged(ml.from_pymc(line), draws)
    assert "stationarity" in result.reason_kinds or abs(result.log_z - truth) < 0.02
    with pm.Model() as twins:
        pm.NormalMixture("a", [0.5, 0.5], [-2, 2], 0.05)
    for share, status in ((0.5, "ok"), (0.7, "suspect"), (0.95, "suspect")):
        draws = {"a": rng.normal(np.where(rng.random((1, 3000)) < share, 2, -2), 0.05)}
        assert bridged(ml.from_pymc(twins), draws).status == status


def test_regressions_take_their_draws():
    x = np.linspace(0, 1, 10)
    data, design = ml.Data(x, RNG(0).normal(x, 0.2), 0.2), ml.bases.polynomial(x, 1)
    linear = ml.LinearModel(design, data)
    conjugate = ml.ConjugateModel(design, data, mean=[1, 0], cov=[4, 9], precision=ml.Gamma(2, 2))
    own = ml.evidence(conjugate, "importance", seed=2).draws
    draws = {name: own[name] for name in ("coefficients", "precision")}
    assert_right(bridged(conjugate, draws), ml.evidence(conjugate, "exact").log_z)
    result = bridged(linear, ml.evidence(linear, "importance", seed=2))
    assert_right(result, ml.evidence(linear, "linear").log_z)
