import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from marglik.fitting.hessian import Pattern, laplace_gaussian
from marglik.fitting.latent import sparse_cholesky as factor
from marglik.fitting.latent.inner import Span
from marglik.fitting.latent.quadrature import integrate
from marglik.fitting.modes import Mode


def sparse_matrix(seed, size, fill):
    rng = np.random.default_rng(seed)
    links = np.triu(rng.normal(size=(size, size)) * (rng.random((size, size)) < fill), 1)
    links[0, 1:] = rng.normal(size=size - 1) * (seed % 2)  # a mean, which meets every effect
    links += links.T
    return links + np.diag(np.abs(links).sum(axis=1) + 0.1)


def coloured(matrix):
    point = np.linspace(0.3, 1, len(matrix))
    pattern = Pattern.of(matrix.dot, point, point)
    return pattern, pattern.entries(matrix.dot, point, point, matrix @ point)


@given(st.integers(0, 10**6), st.integers(2, 40), st.sampled_from([0.0, 0.03, 0.1, 0.6]))
def test_coloured_hessians_and_their_factors_are_those_of_numpy(seed, size, fill):
    matrix = sparse_matrix(seed, size, fill)
    pattern, entries = coloured(matrix)
    np.testing.assert_allclose(pattern.matrix(entries), matrix, atol=1e-10)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factor, "_TUNING", factor._Tuning(dense_size=3))
        elimination = factor.Elimination(pattern)
    found = elimination.factor(entries)
    assert found.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(found.unwhiten(found.whiten(matrix)), np.eye(size), atol=1e-8)
    root = found.unwhiten(np.eye(size))
    np.testing.assert_allclose(root @ root.T @ matrix, np.eye(size), atol=1e-8)
    lowered = entries - 2 * matrix.max() * (pattern.rows == pattern.columns)
    assert elimination.factor(lowered) is None


def test_effects_that_meet_only_their_mean_take_two_gradients():
    assert len(coloured(sparse_matrix(1, 200, 0.0))[0].masks) == 2


def test_a_span_explains_sums_of_its_matrices_and_nothing_else():
    pattern, first = coloured(sparse_matrix(0, 30, 0.2))
    second, other = np.random.default_rng(0).normal(size=(2, len(first)))
    move = np.linspace(1, 2, 30)
    span = Span.of(pattern, move, (first + weight * second for weight in (1, 2, 3)))
    wanted = 5 * first - 0.01 * second
    np.testing.assert_allclose(span.explain(pattern.matrix(wanted) @ move), wanted)
    assert span.explain(pattern.matrix(wanted + 1e-6 * other) @ move) is None


def quadrature_of(log_density, size):
    eye = np.eye(size)
    mode = Mode(np.zeros(size), 0.0, np.ones(size), eye, laplace_gaussian(eye, np.full(size, 1e6)))
    return integrate(log_density, [mode])


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_the_lattice_follows_skewed_and_curved_tails(size):
    def log_density(x):
        bent = x[:, 1:] - 0.15 * x[:, :1] ** 2
        return stats.loggamma.logpdf(x[:, 0], 1) + stats.norm.logpdf(bent).sum(axis=1)

    found = quadrature_of(log_density, size)
    assert found.log_z == pytest.approx(0, abs=0.03)
    assert not found.is_rough and found.edge_share == 0


def test_the_lattice_knows_when_it_meets_a_wall():
    assert quadrature_of(lambda x: stats.halfnorm.logpdf(x[:, 0]), 1).edge_share > 0.01
