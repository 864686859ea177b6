import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse, stats

import marglik as ml
from marglik.pymc_bridge.predictive import draw_observations
from tests.helpers import assert_right
from tests.pymc_bridge import faults
from tests.pymc_bridge.distributions import path

TRANSFORMS = pm.distributions.transforms
Y = np.random.default_rng(0).normal(1, 1, 12)


def by_importance(model, **options):
    return ml.evidence(ml.from_pymc(model, **options), "importance", seed=1)


@pytest.mark.parametrize(
    ("case", "arguments"),
    [
        pytest.param(faults.lkj_alone, (), marks=pytest.mark.slow),
        pytest.param(faults.lkj_four, (), marks=pytest.mark.slow),
        *[(faults.ring, (12, how)) for how in ("car", "batched", "observed", "icar")],
        (faults.ordered, ("descending",)),
        pytest.param(faults.ordered, ("integer means",), marks=pytest.mark.slow),
        pytest.param(faults.ordered, ("parent",), marks=pytest.mark.slow),
        (faults.imputed_pair, ()),
    ],
)
def test_a_density_that_pymc_does_not_normalise(case, arguments):
    model, truth = case(*arguments)
    assert_right(by_importance(model), truth)


def test_the_note_gives_the_measured_constant_and_pymc_is_left_as_it_was():
    model, _ = faults.ring(how="batched")
    before = model.logp().eval(model.initial_point(), mode="FAST_COMPILE")
    notes = " ".join(ml.evidence(ml.from_pymc(model), "laplace").notes)
    assert f"is off by {6 * np.log(2 * np.pi / 2):+.2f} in ln Z" in notes
    assert model.logp().eval(model.initial_point(), mode="FAST_COMPILE") == before


def test_an_icar_field_with_a_free_scale_has_that_scale_in_its_constant():
    with pm.Model() as model:
        field = pm.ICAR("field", W=path(12), sigma=pm.HalfNormal("scale", 1))
        pm.Normal("y", field, 0.5, observed=Y - Y.mean())
    laplacian, scales = np.diag(path(12).sum(0)) - path(12), faults.midpoints(0, 5, 300)
    covariances = (each**2 * np.linalg.pinv(laplacian) + 1e-6 + np.eye(12) / 4 for each in scales)
    logs = [stats.multivariate_normal(cov=each).logpdf(Y - Y.mean()) for each in covariances]
    truth = faults.log_mean(logs + stats.halfnorm.logpdf(scales)) + np.log(5)
    found = ml.evidence(ml.from_pymc(model), "integrated-laplace")
    assert (found.status, found.log_z) == ("ok", pytest.approx(truth, abs=0.02))
    assert "posterior differs too" in " ".join(found.notes)


def test_a_car_field_with_sparse_weights_inside_a_mixture():
    near = sparse.csr_matrix(path(12) * 1.0)
    with pm.Model() as model:
        level = pm.Normal("level") * np.ones(12)
        fields = [pm.CAR.dist(level, near, alpha=0.5, tau=tau) for tau in (1.0, 0.2)]
        pm.Mixture("y", [0.5, 0.5], fields, observed=Y)
    shape = np.linalg.inv(np.diag(path(12).sum(0)) - 0.5 * path(12))
    logs = [stats.multivariate_normal(cov=shape / tau + 1).logpdf(Y) for tau in (1, 0.2)]
    assert_right(by_importance(model), faults.log_mean(logs))


def test_simulated_car_fields_have_the_covariance_of_their_density():
    with pm.Model() as model:
        pm.CAR("y", np.zeros((4000, 3)), path(3), 0.6, 2.0, observed=np.zeros((4000, 3)))
    fields = draw_observations(model, np.random.default_rng(0))["y"]
    expected = np.linalg.inv(2 * (np.diag([1, 2, 1]) - 0.6 * path(3)))
    assert np.cov(fields.T) == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize(
    ("near", "cause"),
    [(np.kron(np.eye(2), path(3)), "2 unconnected parts"), (np.pad(path(3), 1), "no neighbour")],
)
def test_an_improper_field_is_refused(near, cause):
    with pm.Model() as model:
        pm.ICAR("field", W=near)
    with pytest.raises(ml.MarglikError, match=cause):
        ml.from_pymc(model)


def _normal_draws(rng, size):
    return rng.normal(size=size)


def _standard(value):
    return -(value**2 + np.log(2 * np.pi)) / 2


def _together(size, excess):
    return pm.CustomDist(
        "a",
        np.zeros(size),
        logp=lambda value, mean: _standard(value - mean).sum(-1) + excess,
        random=lambda mean, rng, size: rng.normal(mean),
        signature="(n)->(n)",
    )


@pytest.mark.parametrize(
    ("prior", "said"),
    [
        (lambda: pm.CustomDist("a", logp=_standard, random=_normal_draws, shape=200), ""),
        (
            lambda: pm.CustomDist(
                "a", logp=lambda x: _standard(x) + 0.005, random=_normal_draws, shape=200
            ),
            r"integrates to 2.72",
        ),
        (lambda: pm.CustomDist("a", dist=lambda size: pm.Normal.dist(size=size) ** 3), ""),
        (lambda: _together(4, 0.0), ""),
        (lambda: _together(4, 0.3), "integrates to 1.3"),
        (lambda: _together(50, 0.0), "Nothing shows"),
    ],
)
def test_a_custom_prior_is_integrated_and_an_inconclusive_check_is_no_pass(prior, said):
    with pm.Model() as model:
        prior()
    reasons = " ".join(map(str, ml.from_pymc(model)._target.reasons))
    assert said in reasons and bool(said) == bool(reasons)


EVENT = np.arange(12) % 3 > 0
COUNTS = np.arange(12) % 5


@pytest.mark.parametrize(
    ("log_density", "data", "is_normalised"),
    [
        (lambda y, a: _standard((y - 300) / a) - pt.log(a), Y + 300, True),
        (lambda y, a: _standard(y / a), Y, False),
        (lambda y, a: EVENT * pt.log(a) - a * y, np.exp(Y), True),  # some are censored
        (lambda y, a: y * pt.log(a) - a - pt.gammaln(y + 1), COUNTS, True),
        (lambda y, a: y * pt.log(a) - a, COUNTS, False),
    ],
)
def test_a_custom_likelihood_that_lacks_a_constant_is_suspect(log_density, data, is_normalised):
    with pm.Model() as model:
        pm.CustomDist("y", pm.Gamma("a", 2, 2), logp=log_density, observed=data)
    found = ml.evidence(ml.from_pymc(model), "laplace")
    assert ("normalisation" not in found.reason_kinds) == is_normalised
    assert "could not be integrated" not in " ".join(found.notes)
    assert not ml.from_pymc(model, potentials="likelihood")._target.reasons


def test_an_exchangeable_vector_and_rows_of_orders_are_normalised_exactly():
    with pm.Model() as model:
        pm.MvNormal(
            "a", np.zeros(3), 0.5 + np.eye(3), transform=TRANSFORMS.ordered, initval=[0, 1, 2]
        )
        start = [[0, 1], [0, 1]]
        pm.Normal("b", [[0], [3]], shape=(2, 2), transform=TRANSFORMS.ordered, initval=start)
    found = by_importance(model)
    assert_right(found, 0.0)
    assert "prior draws" not in " ".join(found.notes)


@pytest.mark.slow
def test_a_cut_below_another_cut_is_counted_with_it():
    with pm.Model() as model:
        mean = pm.Normal("mean", transform=TRANSFORMS.log, initval=1)
        pm.Normal("a", mean, transform=TRANSFORMS.log, initval=1)
    found = by_importance(model)
    assert_right(found, 0.0)
    assert "mean and a keeps 0.3" in " ".join(found.notes)  # 3/8


def test_missing_counts_are_summed_out():
    counts = np.ma.masked_equal([3, -1, 5, 2, -1], -1)
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        pm.Poisson("y", pm.Exponential("rate", 1), observed=counts)
    truth = stats.nbinom.logpmf(10, 1, 1 / 4) + stats.multinomial.logpmf([3, 5, 2], 10, [1 / 3] * 3)
    assert_right(by_importance(model), truth)


def test_other_rows_beside_a_potential_are_refused():
    models = {f"{rows}": ml.from_pymc(faults.beside_a_potential(rows)[0]) for rows in (10, 6)}
    with pytest.raises(ml.MarglikError, match="10 and 6 points"):
        ml.compare(models, methods="laplace")


def test_data_that_a_potential_may_hold_get_a_warning():
    def model(rows, has_potential):
        with pm.Model() as found:
            mean = pm.Normal("mean")
            pm.Normal("y", mean, observed=Y[rows])
            if has_potential:
                pm.Potential("rest", pm.logp(pm.Normal.dist(mean), Y[6:]))
        return ml.from_pymc(found, potentials="likelihood")

    split = model(slice(6), True)
    result = ml.compare({"split": split, "whole": model(slice(12), False)}, methods="laplace")
    assert "split has a Potential and whole has none" in " ".join(result.warnings)
    with pytest.raises(ml.MarglikError, match="different data"):
        ml.compare({"split": split, "other": model(slice(3, 12), False)}, methods="laplace")


def beside_one_point(declare):
    """A model whose likelihood ignores what is declared, with the ln Z that it must keep."""
    with pm.Model() as model:
        declare()
        pm.Normal("y", pm.Normal("z"), 1, observed=0.3)
    return model, stats.norm.logpdf(0.3, scale=2**0.5)


def custom_dirichlet(**options):
    def dist(alpha, size):
        return pm.Dirichlet.dist(alpha, size=size)

    pm.CustomDist("w", np.full(3, 3.0), dist=dist, signature="(n)->(n)", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "declare",
    [
        lambda: pm.ZeroSumNormal("w", shape=3, transform=TRANSFORMS.ordered, initval=[-1, 0, 1.0]),
        lambda: custom_dirichlet(transform=TRANSFORMS.simplex),
        lambda: pm.LKJCholeskyCov("w", n=2, eta=2, sd_dist=pm.TruncatedNormal.dist(1, 1, lower=0)),
    ],
    ids=["ordered zero sum", "custom simplex", "truncated scales"],
)
def test_a_constrained_prior_that_the_likelihood_ignores_changes_nothing(declare):
    model, truth = beside_one_point(declare)
    assert_right(by_importance(model), truth)


@pytest.mark.parametrize(
    "declare",
    [
        custom_dirichlet,
        lambda: pm.Dirichlet("w", np.ones(3), default_transform=None),
        lambda: pm.Dirichlet("w", np.ones(3), observed=[[0.3, np.nan, np.nan], [0.2, 0.4, 0.4]]),
    ],
)
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_dirichlet_that_is_not_held_to_its_simplex_is_refused(declare):
    with pytest.raises(ml.MarglikError, match="must sum to 1"):
        ml.from_pymc(beside_one_point(declare)[0])


@pytest.mark.slow
def test_widening_the_parent_of_a_cut_prior_is_suspect():
    def declare():
        means = pt.stack([pm.Normal("a", 3), 0])
        pm.Normal("w", means, transform=TRANSFORMS.ordered, initval=[0, 1.0])

    model = ml.from_pymc(beside_one_point(declare)[0])
    result = ml.compare({"cut": model}, methods="importance", seed=1)
    assert "only for the declared width" in " ".join(
        str(result.sensitivity([4], parameters=["a"])).split()
    )
    assert "declared width" not in " ".join(str(result.sensitivity([4], parameters=["z"])).split())


@pytest.mark.parametrize(
    ("logp", "status"),
    [
        (lambda y, mean: (-((y - mean) ** 2) / 2).sum(), "suspect"),
        (lambda y, mean: -((y - mean) ** 2).sum() / 2, "suspect"),
        (lambda y, mean: (-((y - mean) ** 2 + np.log(2 * np.pi)) / 2).sum(), "ok"),
        (lambda y, mean: 2 * pt.cos(y - mean) - np.log(2 * np.pi * np.i0(2)), "ok"),
    ],
)
def test_a_custom_likelihood_is_ok_only_if_it_is_seen_to_be_normalised(logp, status):
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("mean"), logp=logp, observed=Y - 1)
    assert by_importance(model).status == status


def test_data_that_are_all_in_a_potential_get_a_warning_beside_observed_data():
    with pm.Model() as observed:
        pm.Normal("y", pm.Normal("mean"), observed=Y)
    with pm.Model() as hidden:
        pm.Potential("y", pm.logp(pm.Normal.dist(pm.Normal("mean")), Y[:3]))
    models = {"all": ml.from_pymc(observed), "some": ml.from_pymc(hidden, potentials="likelihood")}
    assert "the same data" in " ".join(ml.compare(models, methods="laplace").warnings)


@pytest.mark.slow
def test_groups_with_several_modes_each_make_importance_suspect():
    rng = np.random.default_rng(0)
    y = np.sin(rng.normal(0, 1, 10)) + rng.normal(0, 0.1, 10)
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("scale", 2), shape=10)
        pm.Normal("y", pt.sin(effects), 0.1, observed=y)
    assert "modes" in by_importance(model).reason_kinds
