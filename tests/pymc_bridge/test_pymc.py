import math

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import marglik as ml
from marglik.known_answers import fits, hierarchies
from marglik.pymc_bridge.stack import inference_data
from tests.helpers import U, assert_right, assert_solves, decay_models, problem, said

Y = np.array([0.3, 1.9, 1.1, 0.7, 1.5])
ORDERED = pm.distributions.transforms.ordered


def normal_mean():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", 0, 2), 1, observed=pm.Data("values", Y))
    return model, stats.multivariate_normal(cov=np.eye(5) + 4).logpdf(Y)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("radiata x, PyMC", "nested"),
        ("galaxies, 2 equal", "importance"),
    ],
)
def test_known_answers(name, method):
    result = assert_solves(name, method)
    assert method == "nested" or abs(result.log_z - problem(name).log_z) < 0.1


def test_pima_is_the_same_declared_either_way():
    ours, theirs = (problem(name).model() for name in ("Pima", "Pima, PyMC"))
    for model in (ours, theirs):
        assert ml.evidence(model, "laplace").log_z == pytest.approx(-257.252, abs=0.002)
        assert_right(ml.evidence(model, "importance", seed=1), -257.233)


@pytest.mark.slow
def test_a_simplex_and_several_observed_variables_all_three_ways():
    counts, alpha = np.array([12, 30, 8]), np.array([1.0, 2.0, 3.0])
    with pm.Model() as model:
        pm.Multinomial("counts", 50, pm.Dirichlet("p", alpha), observed=counts)
        pm.Poisson("events", pm.Gamma("rate", 2, 1), observed=[7])
    truth = stats.dirichlet_multinomial.logpmf(counts, alpha, 50) + stats.nbinom.logpmf(7, 2, 0.5)
    result = ml.compare({"m": ml.from_pymc(model)}, seed=1, workers=2)["m"]
    assert list(result) == ["laplace", "nested", "mcmc"]
    assert result["laplace"].log_z == pytest.approx(truth, abs=0.05)
    for method in ("nested", "mcmc"):
        assert_right(result[method], truth)
        np.testing.assert_allclose(
            result[method].draws["p"].mean(axis=(0, 1)), (counts + alpha) / 56, atol=0.01
        )


def test_draws_that_the_user_has_go_to_bridge_sampling():
    model, truth = normal_mean()
    draws = np.random.default_rng(0).normal(Y.sum() / 5.25, 5.25**-0.5, (4, 500))
    method = ml.methods.Mcmc(posterior=inference_data(posterior={"mean": draws}))
    assert_right(ml.evidence(ml.from_pymc(model), method, seed=1), truth)
    wrong = ml.methods.Mcmc(posterior=inference_data(posterior={"mean": draws + 3}))
    assert ml.evidence(ml.from_pymc(model), wrong, seed=1).status == "suspect"
    with pytest.raises(ml.MarglikError, match="no draws of mean"):
        ml.evidence(ml.from_pymc(model), ml.methods.Mcmc(posterior={"other": draws}))


def test_indexed_effects_that_sum_to_zero():
    groups = np.array([0, 0, 1, 2, 2])
    with pm.Model(coords={"group": list("abc")}) as model:
        pm.Normal("y", pm.ZeroSumNormal("effects", dims="group")[groups], 1, observed=Y)
    cov = np.eye(5) + (np.eye(3) - 1 / 3)[np.ix_(groups, groups)]
    result = ml.evidence(ml.from_pymc(model), "laplace")
    assert result.log_z == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(Y), abs=1e-5)


def test_data_are_read_once():
    model, truth = normal_mean()
    imported = ml.from_pymc(model)
    pm.set_data({"values": Y + 5}, model=model)
    assert ml.evidence(imported, "laplace").log_z == pytest.approx(truth, abs=1e-5)
    with pytest.raises(ml.MarglikError, match="different data"):
        ml.compare({"old": imported, "new": ml.from_pymc(model)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pm.Flat("a"), "a has a flat"),
        (lambda: pm.HalfFlat("a"), "proper one"),
        (lambda: pm.Bernoulli("a", 0.5, shape=5), "pymc_extras.marginalize"),
        (lambda: pm.Censored("a", pm.Normal.dist(), 0, None), "point mass"),
        (lambda: pm.VonMises("a", 0, 1), "default_transform=None"),
    ],
)
def test_unusable_models_are_refused_with_the_remedy(make, message):
    with pm.Model() as model:
        pm.Normal("y", make(), 1, observed=Y)
    with pytest.raises(ml.MarglikError, match=message):
        ml.from_pymc(model)


def test_a_potential_is_flagged_unless_vouched_for():
    with pm.Model() as model:
        pm.Potential("fit", pm.logp(pm.Normal.dist(pm.Normal("mean", 0, 2), 1), Y))
    assert "Potential fit" in said(ml.evidence(ml.from_pymc(model), "laplace"))
    vouched = ml.evidence(ml.from_pymc(model, potentials="likelihood"), "laplace")
    assert (vouched.status, vouched.log_z) == ("ok", pytest.approx(normal_mean()[1], abs=1e-5))


def test_an_ordered_prior_is_normalised():
    with pm.Model() as model:
        means = pm.Normal("means", 0, 1, shape=3, transform=ORDERED, initval=[-1, 0, 1])
        pm.Normal("y", means.sum(), 1, observed=0.5)
    result = ml.evidence(ml.from_pymc(model), "importance", seed=1)
    assert_right(result, stats.norm.logpdf(0.5, 0, 2))
    assert "1/3!" in " ".join(result.notes)


LOG = pm.distributions.transforms.log


@pytest.mark.parametrize(
    "options",
    [
        {"mu": [0, 1, 0], "transform": ORDERED, "initval": [0, 1, 2]},
        {"mu": [0, 1, -1], "transform": LOG, "initval": [1, 1, 1]},
        {"transform": pm.distributions.transforms.Ordered(positive=True), "initval": [1, 2, 3]},
    ],
)
def test_a_prior_that_a_transform_cuts_is_normalised(options):
    with pm.Model() as model:
        pm.Normal("a", shape=3, **options)
        pm.Normal("y", observed=0.0)
    result = ml.evidence(ml.from_pymc(model), "importance", seed=1)
    assert_right(result, stats.norm.logpdf(0))
    assert "made up from prior draws" in " ".join(result.notes)


def test_the_error_of_a_counted_share_joins_that_of_the_evidence():
    with pm.Model() as model:
        pm.Normal("a", -3.5, transform=LOG, initval=1)  # keeps 233 draws in a million
    result = ml.evidence(ml.from_pymc(model), "importance", seed=1)
    assert_right(result, 0.0)
    assert result.error > 0.06


def test_a_cut_that_cannot_be_made_up_is_flagged():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", -6, transform=LOG, initval=1), 1, observed=Y)
    assert "normalisation" in ml.evidence(ml.from_pymc(model), "laplace").reason_kinds


def test_an_ordering_that_cuts_next_to_nothing_is_no_fault():
    with pm.Model() as model:
        pm.Normal("a", pm.Normal("mean") + np.array([-9, 9]), transform=ORDERED, initval=[-9, 9])
    result = ml.evidence(ml.from_pymc(model), "laplace")
    assert (result.status, result.log_z) == ("ok", pytest.approx(0, abs=0.02))


def test_an_ordered_truncated_prior_is_normalised():
    with pm.Model() as model:
        pm.Truncated("a", pm.Cauchy.dist(0, 1), 0, 3, shape=2, transform=ORDERED, initval=[1, 2])
    assert_right(ml.evidence(ml.from_pymc(model), "importance", seed=1), 0.0)


def test_a_simulator_is_refused():
    with pm.Model() as model:
        pm.Simulator("y", lambda rng, a, size: rng.normal(a, 1, size), pm.Normal("a"), observed=Y)
    with pytest.raises(ml.MarglikError, match="no evidence"):
        ml.from_pymc(model)


def test_a_prior_density_that_is_not_normalised_is_flagged():
    with pm.Model() as model:
        a = pm.CustomDist(
            "a", logp=lambda value: -(value**2) / 2, random=lambda rng, size: rng.normal(size=size)
        )
        pm.Normal("y", a, 1, observed=Y)
    assert "integrates to 2.5" in said(ml.evidence(ml.from_pymc(model), "laplace"))


@pytest.mark.parametrize("successes", [5, 10])
def test_mass_lost_to_rounding_is_flagged_where_it_matters(successes):
    with pm.Model() as model:
        pm.Binomial("y", 10, pm.Beta("p", 0.01, 0.01), observed=successes)
    result = ml.evidence(ml.from_pymc(model), "importance", seed=1)
    if successes == 10:
        assert "round to the end" in said(result)
    else:
        assert_right(result, stats.betabinom.logpmf(5, 10, 0.01, 0.01))


def test_widening_and_fixing_a_pymc_model():
    model, _ = normal_mean()
    result = ml.compare({"m": ml.from_pymc(model)}, methods="importance", seed=1, loo=True)
    widened = result.sensitivity([4]).to_frame().set_index("factor").log_z[4]
    assert widened == pytest.approx(
        stats.multivariate_normal(cov=np.eye(5) + 64).logpdf(Y), abs=0.08
    )
    assert result.loo["m"]["effective_parameters"] < 1
    with model:
        pm.Normal("z", pm.Normal("other", 0, 1), 1, observed=0.0)
    fixed = ml.evidence(ml.from_pymc(model).replace(mean=1), "laplace")
    assert fixed.log_z == pytest.approx(
        stats.norm.logpdf(Y, 1).sum() + stats.norm.logpdf(0, 0, 2**0.5), abs=1e-5
    )


@pytest.mark.slow
def test_widening_a_hyperprior_reaches_its_children():
    result = ml.compare(
        {"m": problem("hierarchical, funnel").model()}, methods="importance", seed=1
    )
    rows = result.sensitivity([8], parameters=["spread"]).to_frame()
    assert rows.log_z[1] == pytest.approx(hierarchies.groups(8, 2.0, scale=16)[1](), abs=0.1)
    assert (
        "other variables" in result.sensitivity([8], parameters=["effects"]).to_frame().reasons[1]
    )


def awkward(x, a, b):
    total = np.zeros_like(x)
    total += np.where(x > b, a, np.maximum(a * x, 0.1)) + np.power(x, b) * special.erf(a * x)
    return total


def test_to_pymc_traces_numpy_and_matches_it(recwarn):
    exported = ml.Curve(awkward, a=U(0, 2), b=ml.Gamma(2, 3)).given(fits.DECAY).to_pymc()
    assert [each.name for each in exported.observed_RVs] == ["observed"]
    found = exported.compile_logp(jacobian=False, mode="FAST_COMPILE")(
        {"a_interval__": 0.0, "b_log__": 0.0}
    )
    likelihood = stats.norm.logpdf(fits.DECAY.y, awkward(fits.X, 1.0, 1.0), 0.05).sum()
    assert found == pytest.approx(likelihood + np.log(0.5) + stats.gamma.logpdf(1, 2, 0, 1 / 3))
    assert not [each for each in recwarn if "traced" in str(each.message)]


@pytest.mark.parametrize(
    "name",
    [
        "two peaks",
        "line, correlated",
        "line, unknown noise",
        "decay, counts",
        "decay, outliers",
        "truncated Cauchy prior",
        "SciPy Weibull prior",
    ],
)
@pytest.mark.slow
def test_the_exported_model_has_the_same_evidence(name):
    back = ml.from_pymc(problem(name).model().to_pymc(), potentials="likelihood")
    assert_right(ml.evidence(back, "importance", seed=1), problem(name).log_z)


@pytest.mark.slow
def test_mcmc_on_the_traced_graph():
    model = decay_models(counts=[2])["N=2"]
    result = ml.evidence(model, ml.methods.Mcmc(traced=True), seed=1)
    assert_right(result, ml.evidence(model, "importance", seed=1).log_z, 0.04)
    assert "traced to a PyTensor graph" in " ".join(result.notes)


@pytest.mark.slow
def test_an_untraceable_function_reaches_pymc_and_says_how():
    model = ml.Model(
        lambda p: math.log(45 * p**2 * (1 - p) ** 8) if 0 < p < 1 else -np.inf, p=U(0, 1)
    )
    with pytest.warns(UserWarning, match="cannot be traced"):
        exported = model.to_pymc()
    slope = exported.compile_dlogp(jacobian=False, mode="FAST_COMPILE")({"p_interval__": 0.0})
    assert slope[0] == pytest.approx((2 / 0.5 - 8 / 0.5) / 4, rel=1e-5)
    result = ml.evidence(model, "mcmc", seed=1)
    assert_right(result, -np.log(11))
    assert "finite differences" in " ".join(result.notes)
