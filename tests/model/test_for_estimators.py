"""`Model.sample`, `Flat.rows` and `Flat.unconstrained`, against exact distributions."""

import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import marglik as ml
from marglik.sampling.distinct import can_spare
from tests.helpers import problem

X = np.linspace(0, 1, 30)


def coin():
    return ml.Model(lambda p: 2 * np.log(p) + 8 * np.log1p(-p), p=ml.Uniform(0, 1))


@pytest.mark.parametrize("power", [0, 0.1, 1, 3])
def test_draws_are_distinct_independent_and_from_the_power_posterior(power):
    (draws,) = coin().sample(3000, seed=1, power=power).T
    assert len(set(draws)) == 3000
    assert stats.kstest(draws, stats.beta(1 + 2 * power, 1 + 8 * power).cdf).pvalue > 0.001
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 0.07


def test_a_seed_repeats_the_draws():
    model = coin()
    first, again, other = (model.sample(50, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.isin(first, other).any()


@pytest.mark.parametrize("power", [1, 0.3])
def test_lines_come_in_every_order(power):
    model = problem("two peaks").model()
    rows, names = model.sample(600, seed=1, power=power), model.flat().names
    first, second = (rows[:, names.index(f"centre_{each}")] for each in (1, 2))
    assert np.mean(first < second) == pytest.approx(0.5, abs=0.07)
    assert np.ptp(model.flat().log_likelihood(rows)) < 20 / power


def test_rows_of_a_result_come_in_every_order_and_fill_vectors():
    model = problem("two peaks").model()
    found, flat = ml.evidence(model, "importance", seed=1), model.flat()
    for rows in (flat.rows(found), flat.rows(found.posterior), flat.rows(found.draws)):
        first, second = (rows[:, flat.names.index(f"centre_{each}")] for each in (1, 2))
        assert np.mean(first < second) == pytest.approx(0.5, abs=0.05)
    vector = ml.families.gaussian(np.random.default_rng(0), 3).model()
    assert vector.flat().rows(ml.evidence(vector, "importance", seed=1)).shape == (2000, 3)
    assert (vector.flat().points, list(vector.flat().lower)) == (20, [-np.inf] * 3)
    with pytest.raises(ml.MarglikError, match="no draws"):
        flat.rows(ml.evidence(model, "laplace"))


def test_a_pymc_model_has_rows_draws_and_exact_derivatives():
    import pymc as pm

    with pm.Model() as declared:
        rate = pm.Gamma("rate", 2, 1, shape=2)
        pm.Poisson("y", rate, observed=[3, 0])
    model = ml.from_pymc(declared)
    for power in (1, 0.5):
        draws = np.exp(model.sample(1000, seed=1, power=power)[:, 0])
        assert (
            stats.kstest(draws, stats.gamma(2 + 3 * power, scale=1 / (1 + power)).cdf).pvalue
            > 0.001
        )
    density, point = model.flat().unconstrained(), np.array([0.3, -0.2])
    assert density.gradient(point) == pytest.approx([5, 2] - 2 * np.exp(point), rel=1e-12)
    assert density.hessian(point) == pytest.approx(np.diag(-2 * np.exp(point)), abs=1e-7)
    found = ml.evidence(model, "importance", seed=1)
    assert np.exp(model.flat().rows(found)) == pytest.approx(found.draws["rate"][0])


@pytest.mark.slow
def test_draws_that_cannot_be_trusted_are_refused_with_the_reason():
    noise = np.random.default_rng(0)
    model = ml.Model(lambda a: -(a**2) + noise.normal(0, 1, np.shape(a)), a=ml.Normal(0, 1))
    with pytest.raises(ml.MarglikError, match=r"cannot be trusted.*random"):
        model.sample(100, seed=1)
    found = ml.evidence(model, ml.estimators.thames, seed=1)
    assert found.status == "failed" and "cannot be trusted" in found.reasons[0]


@pytest.mark.parametrize("options", [{"count": 0}, {"power": -1}, {"power": "1"}, {"seed": 0.5}])
def test_bad_arguments_are_named(options):
    with pytest.raises(ml.MarglikError, match=next(iter(options))):
        coin().sample(**{"count": 5} | options)


def test_uneven_weights_spare_few_draws():
    assert can_spare(np.zeros(1000)) == 1000
    assert can_spare(np.r_[np.log(100), np.zeros(900)]) == 10


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.sampled_from(
        [
            ml.Uniform(-2, 5),
            ml.LogUniform(0.1, 30),
            ml.Gamma(2, 1),
            ml.Normal(1, 2),
            stats.weibull_max(3, 4),
        ]
    ),
    st.floats(0.5, 3),
    st.floats(-5, 0),
)
def test_the_unconstrained_density_integrates_to_z_and_has_its_derivatives(prior, centre, decade):
    width = 10**decade
    flat = ml.Model(lambda a: stats.norm.logpdf(a, centre, width), a=prior).flat()
    density = flat.unconstrained()
    values = np.linspace(centre - 9 * width, centre + 9 * width, 4001)[:, None]
    truth = integrate.trapezoid(
        np.exp(flat.log_prior(values) + flat.log_likelihood(values)), values[:, 0]
    )
    inside = values[(values[:, 0] > flat.lower) & (values[:, 0] < flat.upper)]
    points = density.from_values(inside)
    assert density.to_values(points) == pytest.approx(inside)
    logs = density.log_density(points)
    assert abs(integrate.trapezoid(np.exp(logs), points[:, 0])) == pytest.approx(truth, rel=0.03)
    at = np.argmin(np.abs(inside[:, 0] - centre - min(width, 0.2)))
    curve = np.polynomial.Polynomial.fit(points[at - 8 : at + 9, 0], logs[at - 8 : at + 9], 6)
    assert density.gradient(points[at])[0] == pytest.approx(
        curve.deriv()(points[at, 0]), 1e-5, 1e-6
    )
    assert density.hessian(points[at])[0, 0] == pytest.approx(
        curve.deriv(2)(points[at, 0]), 1e-3, 1e-4
    )


def test_the_hessian_of_a_line_is_its_precision_in_any_batch():
    data = ml.Data(X, 1 + X, 1e-3)
    line = ml.curves.polynomial(c0=ml.Normal(0, 5), c1=ml.Normal(0, 5)).given(data)
    design = np.column_stack([X**0, X]) / 1e-3
    hessians = line.flat().unconstrained().hessian(np.ones((3, 2)))
    assert hessians == pytest.approx(np.tile(-design.T @ design - np.eye(2) / 25, (3, 1, 1)), 1e-5)


def test_methods_of_one_repeat_share_draws_that_none_pays_for_or_can_spoil():
    seen = []

    def spoiling(model, rng, draws, budget):
        seen.append((draws.copy(), budget))
        model.flat().log_likelihood(draws[:7])
        draws[:] = 0
        return 0.0

    methods = [ml.methods.Custom(spoiling, name=name) for name in "ab"]
    result = ml.compare({"m": coin()}, methods=methods, seed=1, workers=1, budget=10)
    assert [each.cost.evaluations for each in result["m"].values()] == [7, 7]
    ml.validate(methods, ["coin"], seeds=2, workers=1)
    ml.evidence(coin(), methods[1], seed=result["m"]["b"].seed)
    assert [budget for _, budget in seen] == [10, 10, *[None] * 5]
    firsts = [draws[0, 0] for draws, _ in seen]
    assert firsts[0] == firsts[1] == firsts[6] != firsts[2] == firsts[3] != firsts[4] == firsts[5]


def test_defaults_of_a_users_own_stay():
    def counting(model, rng, draws=300, budget=40):
        return draws + budget

    assert ml.evidence(coin(), ml.methods.Custom(counting), seed=1).log_z == 340


def _in_a_thread(model, rng):
    flat = model.flat()
    flat.log_likelihood([0.5])
    thread = threading.Thread(target=flat.log_likelihood, args=([0.3],))
    thread.start()
    thread.join()
    return -3.0


@pytest.mark.parametrize("function", [lambda model, rng: -3.0, _in_a_thread])
def test_a_cost_that_cannot_be_counted_is_unknown(function, tmp_path):
    method = ml.methods.Custom(function, name="mine")
    study = ml.validate(method, ["coin"], workers=1)
    assert np.isnan(study.runs[0]["calls"]) and "unknown" in str(study)
    ml.compare({"m": coin()}, methods=method, seed=1, workers=1).save(tmp_path)
    assert np.isnan(ml.load(tmp_path)["m"]["mine"].cost.evaluations)


@pytest.mark.slow
@pytest.mark.parametrize("power", [0, 0.2])
def test_only_the_data_are_tempered_where_a_pymc_prior_has_no_inverse_cdf(power):
    pm = pytest.importorskip("pymc")
    covariance, y = 0.1 * np.eye(3) + 0.9, np.array([0.5, 1, 0.2])
    with pm.Model() as declared:
        pm.Normal("y", pm.MvNormal("mean", np.zeros(3), covariance), 1, observed=y)
    rows = ml.from_pymc(declared).sample(4000, seed=1, power=power)
    expected = np.linalg.inv(np.linalg.inv(covariance) + power * np.eye(3))
    assert np.cov(rows.T) == pytest.approx(expected, abs=0.07)
    assert rows.mean(axis=0) == pytest.approx(power * expected @ y, abs=0.05)


def test_derivatives_of_a_narrow_peak_far_from_zero():
    model = ml.Model(lambda a: -(((a - 1e9) / 0.01) ** 2) / 2, a=ml.Uniform(0, 3e9))
    density, slope = model.flat().unconstrained(), 2e9 / 3 / 0.01
    point = density.from_values([1e9 + 0.01])
    assert density.gradient(point).item() == pytest.approx(-slope, rel=0.002)
    assert density.hessian(point).item() == pytest.approx(-(slope**2), rel=0.01)
