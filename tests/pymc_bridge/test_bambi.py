import numpy as np
import pandas as pd
import pytest
from scipy import stats

import marglik as ml
from marglik.known_answers import integrals
from tests.helpers import assert_right
from tests.pymc_bridge.faults import bambi_line

bambi = pytest.importorskip("bambi", reason="make test-bambi installs it")


def table():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(8), 5)
    x, kind = rng.normal(20, 2, 40), np.arange(40) % 3
    y = rng.normal(size=8)[group] + rng.normal(size=40)
    return pd.DataFrame({"y": y, "g": group, "x": x, "kind": np.array([*"abc"])[kind]})


def test_a_random_intercept():
    data, spread = table(), bambi.Prior("HalfNormal", sigma=1)
    priors = {
        "Intercept": bambi.Prior("Normal", mu=0, sigma=3),
        "1|g": bambi.Prior("Normal", mu=0, sigma=spread),
        "sigma": spread,
    }
    model = bambi.Model("y ~ 1 + (1|g)", data, priors=priors)
    marginal = integrals.gaussian_marginal(np.c_[np.ones(40), np.eye(8)[data.g]], data.y.values)
    truth = integrals.about_the_mode(
        lambda u: (
            integrals.log_half_normal(u, 1) + marginal(np.r_[3, [np.exp(u[0])] * 8], np.exp(u[1]))
        ),
        [0, 0],
    )
    result = ml.evidence(ml.from_pymc(model), "integrated-laplace")
    assert (result.status, result.log_z) == ("ok", pytest.approx(truth, abs=0.03))


def test_the_intercept_is_that_of_least_squares_in_draws_fits_and_saved_results(tmp_path):
    declared = bambi_line()[0]
    line = stats.linregress(declared.data.x, declared.data.y)
    result = ml.compare({"line": ml.from_pymc(declared)}, methods="laplace,importance", seed=1)
    result.save(tmp_path / "saved")
    for each in (result, ml.load(tmp_path / "saved")):
        draws, fit = each["line"]["importance"].draws["Intercept"], each.fits["line"]
        for value, error in (
            (draws.mean(), draws.std()),
            (fit.parameters["Intercept"], fit.errors["Intercept"]),
        ):
            assert value == pytest.approx(line.intercept, abs=0.02)
            assert error == pytest.approx(line.intercept_stderr, rel=0.1)
    assert not result.warnings


def test_a_fixed_slope_or_intercept_is_bambis():
    model = ml.from_pymc(bambi_line()[0])
    assert ml.fit(model.replace(x=0.5)).parameters["Intercept"] == pytest.approx(2, abs=0.03)
    assert ml.fit(model.replace(Intercept=2)).parameters["x"] == pytest.approx(0.5, abs=0.001)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + kind + (1|g) + (0 + x|g)", "gaussian"),
        ("kind ~ x + y", "categorical"),
        ("kind['a'] ~ x", "bernoulli"),
    ],
)
def test_bambis_own_draws_give_the_evidence(formula, family):
    declared = bambi.Model(formula, table(), family=family)
    options = {"chains": 2, "cores": 1, "progressbar": False, "target_accept": 0.95}
    own = declared.fit(1000, 500, random_seed=1, **options)
    model = ml.from_pymc(declared)
    sampled = ml.evidence(model, "importance", seed=1)
    given = ml.compare({"m": model}, draws={"m": own}, seed=1)["m"]["mcmc"]
    assert_right(given, sampled.log_z, sampled.error)
    theirs = own.posterior["Intercept"].values
    for each in (given, sampled):
        ours = each.draws["Intercept"].mean((0, 1))
        assert ours == pytest.approx(theirs.mean((0, 1)), abs=0.2 * theirs.std())


def test_automatic_priors_that_differ_between_models_get_a_warning():
    def warnings(**options):
        models = {f: ml.from_pymc(bambi.Model(f, table(), **options)) for f in ("y ~ 1", "y ~ x")}
        return " ".join(ml.compare(models, methods="laplace").warnings)

    assert "Bambi gave Intercept different automatic priors" in warnings()
    assert "Bambi" not in warnings(priors={"Intercept": bambi.Prior("Normal", mu=0, sigma=3)})
