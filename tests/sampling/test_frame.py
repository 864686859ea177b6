import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from marglik.sampling.mcmc.reparameterisation import Frame, Spread


@given(st.integers(0, 10**6), st.integers(0, 3), st.integers(1, 5))
def test_a_frame_has_the_jacobian_gradient_and_density_that_it_claims(seed, few, many):
    rng, size = np.random.default_rng(seed), few + many
    order, axes = rng.permutation(size), np.linalg.qr(rng.normal(size=(many, many)))[0]
    spread = Spread(rng.uniform(0.5, 2, many), axes[:, 1:], rng.uniform(0.3, 3, many - 1))
    root = np.tril(rng.uniform(0.5, 1, (few, few)))
    terms = rng.choice([1 + few, (few + 1) * (few + 2) // 2])
    growth, lean = 0.5 * rng.normal(size=(few, many)), rng.normal(size=(terms, many))
    centre, floor = rng.normal(size=few), rng.random(many)
    frame = Frame(order[:few], order[few:], centre, root, floor, growth, lean, spread)
    white, slope = rng.normal(size=(2, size))
    point, moves = frame.place(white), 1e-6 * np.eye(size)
    jacobian = (frame.place(white + moves) - frame.place(white - moves)) / 2e-6
    log_volume = np.linalg.slogdet(jacobian)[1]
    np.testing.assert_allclose(frame.whiten(point[None])[0], white, atol=1e-8)
    assert frame.log_jacobian(white) == pytest.approx(log_volume, abs=1e-6)
    value, pull = frame.carried(white, lambda at: (at @ slope, slope))
    assert value == pytest.approx(point @ slope + log_volume, abs=1e-6)
    bend = (frame.log_jacobian(white + moves) - frame.log_jacobian(white - moves)) / 2e-6
    np.testing.assert_allclose(pull, jacobian @ slope + bend, atol=1e-6)
    standard = stats.norm.logpdf(white[few:]).sum()
    standard += stats.multivariate_t(np.zeros(few), df=10).logpdf(white[:few]) if few else 0
    assert frame.log_density(point[None])[0] == pytest.approx(standard - log_volume, abs=1e-6)
