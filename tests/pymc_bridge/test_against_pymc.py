"""Each run checks marglik's evaluation of an imported model against PyMC's own."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import marglik as ml
from marglik.methods.evidence import Evidence
from marglik.pymc_bridge import compiled, graphs, operations
from marglik.pymc_bridge.density import Density
from tests.helpers import assert_right
from tests.pymc_bridge import faults

Y = np.array([4.3, 3.8, 4.4])
TRUTH = stats.multivariate_normal(cov=4 + np.eye(3) / 100).logpdf(Y)


@pytest.fixture(autouse=True)
def no_compiler(monkeypatch):
    monkeypatch.setattr(compiled, "_MODES", ())  # validation/ waits for it


def normal_mean(**options):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", 0, 2, **options), 0.1, observed=pm.Data("data", Y))
    return model


def is_right(found, truth):
    return found.status == "ok" and abs(found.log_z - truth) < 3 * (found.error or 0) + 0.1


@pytest.mark.parametrize("case", [faults.effect_switch, faults.crossed_clip])
def test_a_check_that_fails_for_one_summed_value_and_limits_that_cross(case):
    model, truth = case()
    found = ml.evidence(ml.from_pymc(model), "importance", seed=1)
    assert_right(found, truth)
    assert "other values" not in " ".join(found.notes)


@pytest.mark.parametrize(
    "method",
    [
        *("laplace", "importance"),
        pytest.param(ml.methods.Nested(nlive=50), marks=pytest.mark.slow, id="nested"),
        pytest.param(ml.methods.Mcmc(chains=2), marks=pytest.mark.slow, id="mcmc"),
    ],
)
def test_a_slip_that_shows_only_at_the_posterior_gives_way_to_pymc(method, monkeypatch):
    def slipped(self, values):
        priors, likelihood = right(self, values)
        return priors, likelihood + (np.abs(values[:, 0] - Y.mean()) < 0.3)

    model, right = ml.from_pymc(normal_mean()), Density.densities
    monkeypatch.setattr(Density, "densities", slipped)
    found = ml.evidence(model, method, seed=1)
    assert is_right(found, TRUTH) and "without-interpreter" in found.route
    assert "other values than PyMC" in " ".join(found.notes)


def test_a_slip_in_a_hierarchy_gives_way_too(monkeypatch):
    with pm.Model() as declared:
        pm.Normal("y", pm.Normal("u", 0, pm.LogNormal("s", 1, 0.3), shape=3), 1, observed=Y)
    scales = np.exp(1 + 0.3 * stats.norm.ppf(faults.midpoints(0, 1, 2000)))
    truth = faults.log_mean(stats.norm.logpdf(Y, 0, np.hypot(scales, 1)[:, None]).sum(1))
    model = ml.from_pymc(declared)
    gradient = type(model._target.gradient)
    right = gradient.__call__

    def slipped(self, *arguments):
        value, slope = right(self, *arguments)
        return value + isinstance(self._program, graphs.Program), slope

    monkeypatch.setattr(gradient, "__call__", slipped)
    found = ml.evidence(model, "integrated-laplace")
    assert is_right(found, truth) and "without-interpreter" in found.route


@pytest.mark.parametrize("slip", [lambda values: values + 1, lambda values: values[7]])
def test_an_interpreter_that_differs_or_fails_is_not_used_from_the_start(monkeypatch, slip):
    monkeypatch.setattr(operations, "_pick", lambda places, vector, _: slip(vector[places]))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", shape=3)[[2, 0, 1]], observed=np.zeros(3))
    imported = ml.from_pymc(model)
    assert "other values than PyMC" in " ".join(map(str, imported._target.notes))
    at_zero = imported.flat().log_likelihood(np.zeros(3)) + imported.flat().log_prior(np.zeros(3))
    assert at_zero == pytest.approx(6 * stats.norm.logpdf(0))


@pytest.mark.slow
def test_a_slip_in_the_sum_over_a_discrete_variable_is_seen(monkeypatch):
    right = graphs.at_each
    monkeypatch.setattr(graphs, "at_each", lambda *arguments: right(*arguments) + np.array([0, 1]))
    model, truth = faults.effect_switch()
    assert is_right(ml.evidence(ml.from_pymc(model), "importance", seed=1), truth)


def test_a_model_with_an_initval_can_be_fixed_and_handed_back():
    with normal_mean(initval=1.0) as declared:
        pm.Normal("other", initval=0.5)
    model = ml.from_pymc(declared)
    assert is_right(ml.evidence(model.replace(other=2), "laplace"), TRUTH)
    pm.set_data({"data": Y + 1}, model=declared)
    earlier = model.to_pymc()
    assert earlier["data"].get_value() == pytest.approx(Y)
    assert earlier.rvs_to_initial_values[earlier["other"]] == 0.5
    assert declared.rvs_to_initial_values[declared["other"]] == 0.5


@pytest.mark.parametrize(
    "mean",
    [
        lambda: pm.Normal("a", shape=2)[pm.Data("place", np.array([0, 1, 5]))],
        lambda: pm.Normal("a", shape=2) * pm.Data("x", np.ones(5)),
        lambda: pm.Truncated("a", pm.SkewNormal.dist(alpha=2), 0) + pt.zeros(3),
        lambda: pm.CustomDist("a", dist=lambda size: pt.sin(pm.Normal.dist(size=size))),
    ],
)
def test_no_raw_error_of_pytensor_reaches_the_user(mean):
    with pm.Model() as model:
        pm.Normal("y", mean(), observed=Y)
    with pytest.raises(ml.MarglikError, match="could not"):
        ml.from_pymc(model)


@pytest.mark.parametrize(
    ("log_z", "status"), [(-2e75, "failed"), (-1e6, "failed"), (-30, "suspect")]
)
def test_an_absurd_value_is_not_shown(log_z, status, monkeypatch):
    monkeypatch.setattr(ml.methods.Importance, "run", lambda *_: Evidence(log_z, 1.0, ("Doubt.",)))
    found = ml.evidence(ml.from_pymc(normal_mean()), "importance", seed=1)
    assert found.status == status and found.reasons[0] == "Doubt."


def test_a_model_that_raises_within_its_prior_is_suspect():
    with pm.Model() as model:
        place = pm.Exponential("place", 1)
        pm.Normal("y", pt.as_tensor([4.0, 4.2])[place.astype(int)] + place, observed=Y)
    found = ml.evidence(ml.from_pymc(model), "importance", seed=1)
    assert "overflow" in found.reason_kinds and "IndexError" in " ".join(found.reasons)
