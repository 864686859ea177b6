"""Autoregressive and negative binomial noise, against dense covariances and quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.special import logsumexp

import marglik as ml
from tests.helpers import assert_right

X = np.linspace(0, 10, 60)
SAMPLERS = ["importance", *(pytest.param(m, marks=pytest.mark.slow) for m in ("nested", "mcmc"))]


def correlation_matrix(partials, size):
    """Each autocorrelation is solved for, so that its partial one is as given."""
    found = [1.0]
    for lag in range(1, size):
        known, before = linalg.toeplitz(found[: lag - 1]), np.array(found[1:])
        weights = np.linalg.solve(known, before) if lag > 1 else before
        partial = partials[lag - 1] if lag <= len(partials) else 0.0
        found.append(weights @ before[::-1] + partial * (1 - weights @ before))
    return linalg.toeplitz(found)


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.floats(-0.9, 0.9), min_size=1, max_size=4), st.integers(1, 9), st.randoms())
def test_the_likelihood_is_that_of_the_dense_covariance_in_any_order_of_rows(partials, size, rng):
    rank = np.array(rng.sample(range(size), size))
    y, sigma = np.cos(3.0 * np.arange(size)), np.linspace(0.5, 2, size)
    covariance = correlation_matrix(partials, size)[np.ix_(rank, rank)] * np.outer(sigma, sigma)
    noise = ml.noise.Autoregressive(partials, scale=1.5)
    model = ml.curves.constant(ml.Normal(0, 2)).given(ml.Data(rank, y, sigma), noise)
    expected = stats.multivariate_normal(np.full(size, 0.3), 1.5**2 * covariance).logpdf(y)
    assert model.flat().log_likelihood([0.3]) == pytest.approx(expected)
    marginal = stats.multivariate_normal(cov=1.5**2 * covariance + 4).logpdf(y)
    assert ml.evidence(model, "exact").log_z == pytest.approx(marginal)


def correlated_decay():
    """ln Z by quadrature over the rate and rho, with the amplitude integrated exactly."""
    lags = np.abs(np.subtract.outer(*[np.arange(len(X))] * 2))
    noise = np.linalg.cholesky(0.6**lags) @ np.random.default_rng(4).normal(0, 0.05, len(X))
    y, shapes, logs = np.exp(-0.5 * X) + noise, np.exp(-np.outer(X, midpoints(0, 2, 400))), []
    for rho in midpoints(-1, 1, 200):
        root = np.linalg.cholesky(0.05**2 * rho**lags)
        white, design = np.linalg.solve(root, y), np.linalg.solve(root, shapes)
        precision = 1 + (design**2).sum(axis=0)
        alone = stats.norm.logpdf(white).sum() - np.log(np.diag(root)).sum()
        logs.append(alone + ((white @ design) ** 2 / precision - np.log(precision)) / 2)
    curve = ml.curves.exponential(ml.Normal(0, 1), ml.Uniform(0, 2))
    shuffled = np.random.default_rng(0).permutation(len(X))
    model = curve.given(ml.Data(X[shuffled], y[shuffled], 0.05), "autoregressive")
    return model, logsumexp(logs) - np.log(np.size(logs))


def overdispersed_decay():
    means = 80 * np.exp(-0.4 * X)
    y = np.random.default_rng(5).negative_binomial(5, 5 / (5 + means))
    alphas = np.exp(midpoints(np.log(0.5), np.log(500), 40))[:, None, None]
    curves = midpoints(40, 140, 40)[:, None] * np.exp(-0.4 * X)
    logs = stats.nbinom.logpmf(y, alphas, alphas / (alphas + curves)).sum(axis=-1)
    noise = ml.noise.NegativeBinomial(ml.LogUniform(0.5, 500))
    model = ml.curves.exponential(ml.Uniform(40, 140), 0.4).given(ml.Data(X, y), noise)
    return model, logsumexp(logs) - np.log(logs.size)


@pytest.mark.parametrize("problem", [correlated_decay, overdispersed_decay])
@pytest.mark.parametrize("method", SAMPLERS)
def test_a_sampled_evidence(problem, method):
    model, truth = problem()
    assert_right(ml.evidence(model, method, seed=1), truth)


@pytest.mark.parametrize("problem", [correlated_decay, overdispersed_decay])
def test_laplace_is_near(problem):
    model, truth = problem()
    found = ml.evidence(model, "laplace")
    assert (found.status, found.log_z) == ("ok", pytest.approx(truth, abs=0.15))


@pytest.mark.slow
def test_pymc_has_the_same_density_at_a_higher_order():
    rng = np.random.default_rng(0)
    data = ml.Data(rng.permutation(9), rng.normal(size=9), rng.uniform(1, 2, 9))
    model = ml.curves.constant(ml.Normal(0, 1)).given(
        data, ml.noise.Autoregressive([0.7, -0.4, 0.2])
    )
    theirs = model.to_pymc().datalogp.eval({"level": 0.3}, mode="FAST_COMPILE")
    assert theirs == pytest.approx(model.flat().log_likelihood([0.3]))


def test_the_best_fit_of_correlated_data_beside_counts_is_the_maximum():
    parts = correlated_decay()[0], overdispersed_decay()[0]
    alone = sum(ml.fit(each).log_likelihood for each in parts)
    assert ml.fit(ml.joint(parts)).log_likelihood == pytest.approx(alone, abs=1e-3)


def test_a_huge_alpha_is_poisson_noise():
    curve, data = ml.curves.constant(ml.Uniform(0, 9)), ml.Data([0, 1, 2], [0, 3, 40])
    flat = curve.given(data, ml.noise.NegativeBinomial(1e14)).flat()
    assert flat.log_likelihood([4.0]) == pytest.approx(stats.poisson.logpmf(data.y, 4).sum())


def test_simulated_noise_has_its_correlations_and_its_variance():
    rng, x = np.random.default_rng(0), np.arange(20_000)
    values = {"rho_1": 0.7, "rho_2": -0.4, "scale": 2.0}
    y = ml.noise.Autoregressive([0.7, -0.4]).draw(0.0 * x, 0.5, values, rng)
    found = [np.mean(y[lag:] * y[: len(y) - lag]) for lag in range(4)]
    assert found == pytest.approx(correlation_matrix([0.7, -0.4], 4)[0], abs=0.04)
    counts = ml.noise.NegativeBinomial(5).draw(0.0 * x + 20, np.nan, {"alpha": 5}, rng)
    assert counts.var() == pytest.approx(20 + 20**2 / 5, rel=0.05)


@pytest.mark.parametrize(
    ("noise", "sigma"), [(ml.noise.Autoregressive(0.6), 1), (ml.noise.NegativeBinomial(20), None)]
)
def test_a_simulation_finds_a_clear_decay(noise, sigma):
    level = ml.curves.constant(ml.Uniform(0, 50))
    candidates = {"flat": level, "decay": level + ml.curves.exponential(ml.Uniform(0, 200), 0.5)}
    truths = {"decay": {"level": 10, "amplitude": 80}}
    options = {"methods": "laplace", "repeats": 2, "seed": 1, "workers": 1}
    study = ml.simulate(candidates, X, sigma, noise=noise, truths=truths, **options)
    assert set(study.to_frame()["right"]) == {1}


@pytest.mark.parametrize(
    ("noise", "data", "cause"),
    [
        (ml.noise.Autoregressive(1), {}, "between -1 and 1"),
        (ml.noise.Autoregressive([0.2, ml.Normal(0, 1)]), {}, "rho_2 must"),
        (ml.noise.Autoregressive([]), {}, "empty"),
        (ml.noise.Autoregressive(0.5), {"cov": np.eye(2)}, "no covariance"),
        (ml.noise.NegativeBinomial(3), {}, "needs counts"),
    ],
)
def test_bad_settings_are_refused(noise, data, cause):
    with pytest.raises(ml.MarglikError, match=cause):
        ml.curves.constant(ml.Uniform(0, 1)).given(ml.Data([0, 1], [0.5, 1], **data), noise)


def test_the_errors_of_rho_and_the_scale_allow_for_each_other():
    x, values = np.arange(2000.0), {"rho": 0.8, "scale": 1.0}
    y = ml.noise.Autoregressive(0.8).draw(0 * x, 1.0, values, np.random.default_rng(0))
    model = ml.curves.constant(ml.Uniform(-5, 5)).given(ml.Data(x, y), "autoregressive")
    errors = ml.fit(model).errors
    assert errors["noise_rho"] == pytest.approx(np.sqrt((1 - 0.8**2) / 2000), rel=0.15)
    assert errors["noise_scale"] == pytest.approx(np.sqrt(1.64 / 0.36 / 4000), rel=0.15)


def test_the_prior_of_a_correlation_stays_within_its_range():
    model = correlated_decay()[0]
    with pytest.raises(ml.MarglikError, match="between -1 and 1"):
        model.replace(noise_rho=ml.Normal(0, 1))
    alone = ml.compare({"m": model.replace(amplitude=1, rate=0.5)}, methods="laplace")
    assert np.ptp(alone.sensitivity([4]).to_frame()["log_z"]) < 0.1
