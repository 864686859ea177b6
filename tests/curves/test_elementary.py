"""The quick forms of functions, against NumPy's and SciPy's plain ones."""

import numpy as np
import pytest
from scipy import linalg, special, stats

import marglik as ml
from marglik.curves import elementary
from marglik.model.curve.autoregression import to_innovations


def test_the_exponential_is_exact_until_it_underflows():
    exponents = np.array([3.0, 0.0, -699.0, -800.0, -np.inf, np.nan])
    np.testing.assert_array_equal(elementary.falling_exp(exponents), np.exp(exponents))


@pytest.mark.parametrize("by_tangent", [False, True])
def test_the_cosine_is_exact_on_any_processor(monkeypatch, by_tangent):
    monkeypatch.setattr(elementary, "_HAS_QUICK_TANGENT", by_tangent)
    x, phases = np.arange(-200, 200) / 8, np.array([[0.0], [1.3]])
    expected = np.cos(2 * np.pi * x + phases)
    np.testing.assert_allclose(elementary.cosine(1.0, x, phases), expected, 0, 1e-13)


def test_the_normal_integral_is_exact_near_and_far():
    places = np.append(np.linspace(-40, 40, 801), np.nan)
    found = elementary.odd_normal_integral(places)
    np.testing.assert_allclose(found, special.erf(places / np.sqrt(2)) / 2, 0, 1e-15)


@pytest.mark.parametrize("alpha", [0.01, 1.0, 18.5, 20.0, 3000.0])
def test_the_negative_binomial_on_both_sides_of_stirlings_series(alpha):
    counts = np.append(np.arange(40.0), [500, 30_000])
    data, mean = ml.Data(np.arange(len(counts)), counts), 1.1 * counts + 0.2
    found = ml.noise.NegativeBinomial(alpha).terms(data, mean[None], {"alpha": alpha})
    expected = stats.nbinom.logpmf(counts, alpha, alpha / (alpha + mean))
    np.testing.assert_allclose(found[0], expected, 0, 1e-9)


@pytest.mark.parametrize("points", [2, 30, 300])
def test_innovations_of_short_and_long_series_whiten_their_covariance(points):
    first, second = np.array([0.9, -0.4]), 0.3
    series = np.random.default_rng(0).standard_normal((2, 3, points))
    to_innovations(found := series.copy(), [first[:, None, None], second])
    for row, rho in enumerate(first):
        correlations = [1.0, rho]
        while len(correlations) < points:  # the equations of Yule and Walker
            correlations.append(rho * (1 - second) * correlations[-1] + second * correlations[-2])
        factor = linalg.cholesky(linalg.toeplitz(correlations), lower=True)
        np.testing.assert_allclose(found[row].T, linalg.solve(factor, series[row].T), 0, 1e-10)
