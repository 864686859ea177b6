import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from marglik.common.differences import forward_differences
from marglik.sampling.mcmc.reparameterisation import CovarianceRoot, Reparameterisation


@given(st.integers(0, 10**6), st.integers(0, 3), st.integers(1, 5))
def test_a_map_has_the_jacobian_gradient_and_density_that_it_claims(seed, few, many):
    rng, size = np.random.default_rng(seed), few + many
    order, axes = rng.permutation(size), np.linalg.qr(rng.normal(size=(many, many)))[0]
    local = CovarianceRoot(rng.uniform(0.5, 2, many), axes[:, 1:], rng.uniform(0.3, 3, many - 1))
    root = np.tril(rng.uniform(0.5, 1, (few, few)))
    terms = rng.choice([1 + few, (few + 1) * (few + 2) // 2])
    growth, means = 0.5 * rng.normal(size=(few, many)), rng.normal(size=(terms, many))
    centre, floor = rng.normal(size=few), rng.random(many)
    found = Reparameterisation(order[:few], order[few:], centre, root, floor, growth, means, local)
    white, direction = rng.normal(size=(2, size))
    point, moves = found.place(white), 1e-6 * np.eye(size)
    jacobian = (found.place(white + moves) - found.place(white - moves)) / 2e-6
    log_volume = np.linalg.slogdet(jacobian)[1]
    np.testing.assert_allclose(found.whiten(point[None])[0], white, atol=1e-8)

    def pulled_back(at):
        return found.pulled_back(at, lambda placed: (placed @ direction, direction))

    value, gradient = pulled_back(white)
    assert value == pytest.approx(point @ direction + log_volume, abs=1e-6)
    differences = [(pulled_back(white + m)[0] - pulled_back(white - m)[0]) / 2e-6 for m in moves]
    np.testing.assert_allclose(gradient, differences, atol=1e-6)
    standard = stats.norm.logpdf(white[few:]).sum()
    standard += stats.multivariate_t(np.zeros(few), df=10).logpdf(white[:few]) if few else 0
    assert found.log_density(point[None])[0] == pytest.approx(standard - log_volume, abs=1e-6)


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_an_affine_map_is_the_gaussian_of_its_precision(seed, size):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(size, size + 2)) * 10 ** rng.uniform(-1, 1, (size, 1))
    mean, precision, points = rng.normal(size=size), factor @ factor.T, rng.normal(size=(3, size))
    found = Reparameterisation.affine(mean, CovarianceRoot.of_precision(precision))
    expected = stats.multivariate_normal(mean, np.linalg.inv(precision)).logpdf(points)
    np.testing.assert_allclose(found.log_density(points), expected, rtol=1e-6)


def test_forward_differences_of_a_vector_by_some_columns_and_away_from_a_bound():
    def function(rows):
        return np.where(rows[:, :1] > 1, np.nan, rows[:, :1] ** 2 * rows[:, 1:])

    point, steps = np.array([1.0, 2.0, 3.0]), np.array([-1e-7, 1e-7, 1e-7])
    value, derivatives = forward_differences(function, point, steps, np.array([0, 2]))
    np.testing.assert_allclose([value, *derivatives], [[2, 3], [4, 6], [0, 1]], atol=1e-5)
