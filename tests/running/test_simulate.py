import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import marglik as ml
from marglik.comparison.calibration import calibrate
from marglik.pymc_bridge import predictive
from marglik.running.generators import generators

X = np.linspace(0, 1, 20)
SLOPE = ml.Curve(lambda x, slope: slope * x, slope=ml.Normal(0, 1))
CANDIDATES = {"nothing": ml.curves.constant(0.0), "slope": SLOPE}


def exact_study(seed, count, power=1.0):
    """One observation, from N(0, 1) or N(0, 9) in turn."""
    truths = np.arange(count) % 2
    y = np.random.default_rng(seed).normal(0, 1 + 2 * truths)
    return calibrate(special.softmax(power * stats.norm.logpdf(y[:, None], 0, [1, 3]), 1), truths)


@pytest.mark.slow
def test_the_check_passes_exact_probabilities_and_fails_those_too_bold_or_too_shy():
    assert sum(not exact_study(seed, 40).passes for seed in range(60)) <= 2
    assert not exact_study(0, 400, 3.0).passes and not exact_study(0, 400, 0.2).passes
    for row in exact_study(0, 400).bins:
        interval = stats.binomtest(round(row.count * row.observed), row.count).proportion_ci(
            method="wilson"
        )
        assert (row.low, row.high) == pytest.approx(tuple(interval), abs=1e-4)


@pytest.mark.parametrize(("width", "passes"), [(1, True), (0.1, False)])
@pytest.mark.slow
def test_a_wrong_prior_trips_the_check(width, passes):
    truths = {"nothing": None, "slope": {"slope": ml.Normal(0, width)}}
    study = ml.simulate(
        CANDIDATES, X, 0.3, truths=truths, repeats=25, methods="importance", seed=1, workers=1
    )
    assert study.calibration["importance"].passes is passes
    assert ("importance passes" if passes else "importance fails") in str(study)
    assert ml.plot.calibration(study).axes


@pytest.mark.parametrize(
    ("noise", "sigma", "expected"),
    [
        (ml.noise.StudentT(3), 0.5, stats.t(3, 4, 0.5)),
        (ml.noise.Gaussian(2), 0.5, stats.norm(4, 1)),
        ("poisson", None, stats.poisson(4)),
    ],
)
def test_the_noise_is_as_asked(noise, sigma, expected):
    level = {"level": ml.curves.constant(ml.Uniform(0, 9))}
    (source,) = generators(level, {"level": {"level": 4}}, np.arange(4000), sigma, None, noise)
    fit = ml.fit(source(np.random.default_rng(0))["level"])
    places = expected.ppf([0.02, 0.3, 0.7, 0.98])
    np.testing.assert_allclose((fit.y[:, None] <= places).mean(0), expected.cdf(places), atol=0.02)
    study = ml.simulate(level, X, sigma, noise=noise, repeats=1, seed=1, workers=1)
    assert study.runs[0]["right"] and ml.plot.simulation(study).axes and not study.calibration


def coin(weight, name="heads"):
    with pm.Model() as model:
        pm.Binomial(name, 30, pm.Beta("p", weight, weight), observed=pm.Data("seen", [2, 3]))
    return model


def test_pymc_models_are_given_the_simulated_data_and_stay_as_they_were():
    models, rng = {"flat": coin(1), "fair": ml.from_pymc(coin(50))}, np.random.default_rng(0)
    (source,) = generators(models, {"flat": {"p": 1.0}}, None, None, None, None)
    found = ml.evidence(source(rng)["flat"], "importance", seed=1)
    assert found.log_z == pytest.approx(-np.log(61), abs=4 * found.error)
    assert (
        models["flat"].rvs_to_values[models["flat"]["heads"]].eval(mode="FAST_COMPILE").sum() == 5
    )
    study = ml.simulate(models, repeats=1, seed=1, workers=1)
    assert set(study.calibration) == {"laplace", "importance"} and study.runs[0]["points"] == 2


def test_a_transform_that_cuts_a_prior_cuts_its_draws():
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", shape=3, transform=ordered, initval=[-1, 0, 1])
        pm.Normal("y", means, 1e-6, observed=np.zeros(3))
    rng = np.random.default_rng(0)
    assert all((np.diff(predictive.draw_observations(model, rng)["y"]) > 0).all() for _ in range(3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.simulate(CANDIDATES, X, 1, noise="poisson"), "Counts have no sigma"),
        (lambda: ml.simulate(CANDIDATES, X), "a noise level"),
        (lambda: ml.simulate(CANDIDATES, sigma=1), "needs x"),
        (lambda: ml.simulate(CANDIDATES, X, 1, truths={"slope": {"slop": 1}}), "mean 'slope'"),
        (lambda: ml.simulate(CANDIDATES, X, 1, truths={"slope": 3}), "must be None"),
        (
            lambda: ml.simulate({"a": ml.curves.constant(-1)}, X, noise="poisson", workers=1),
            "0 or more",
        ),
        (lambda: ml.simulate({"a": coin(1), "b": SLOPE}), "or else of PyMC"),
        (lambda: ml.simulate({"a": coin(1)}, X), "their own x"),
        (lambda: ml.simulate({"a": coin(1), "b": coin(2, "tails")}), "same variables"),
    ],
)
def test_bad_input_says_why(make, message):
    with pytest.raises(ml.MarglikError, match=message):
        make()
