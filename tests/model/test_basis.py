"""The reduced basis, against plain calls at every point. The data are simulated."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import marglik as ml
from marglik.model.curve import compact
from marglik.model.declarations.model import target_of
from tests.helpers import U

X = np.linspace(0.1, 15, 600)


def decay(x, amplitude, rate):
    return amplitude * np.exp(-rate * x)


def data(x=X, seed=0, sigma=0.01):
    return ml.Data(x, np.random.default_rng(seed).normal(0.1 + decay(x, 0.6, 0.5), sigma), sigma)


def model(function=decay, given=None, noise=None, **more):
    line = ml.Curve(function, amplitude=U(0, 1), rate=ml.LogUniform(0.02, 20), **more)
    return (ml.curves.constant(U(-1, 1)) + line).given(given or data(), noise)


def nodes(model):
    return len(target_of(model).quick_curves.y)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.integers(200, 5000), st.sampled_from(["known", "scaled", "correlated"]), st.integers(0, 99)
)
def test_the_nodes_give_the_likelihood_of_all_the_points(count, errors, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0.1, 15, min(count, 300) if errors == "correlated" else count)
    own = data(x, seed, 10 ** rng.uniform(-3, -1, len(x)))
    if errors == "correlated":
        lags = np.abs(np.subtract.outer(*[np.arange(len(x))] * 2))
        own = ml.Data(x, own.y, cov=0.5**lags * np.outer(own.sigma, own.sigma))
    target = target_of(model(given=own, noise=U(0.5, 2) if errors == "scaled" else None))
    values = target.parameters.from_probits(2 * rng.standard_normal((20, len(target.parameters))))
    values[0, :3] = 0.1, 0.6, 0.5
    assert len(target.quick_curves.y) < 50
    quick, plain = target.quick_curves.log_likelihood(values), target.plain_log_likelihood(values)
    assert quick == pytest.approx(plain, rel=1e-7, abs=1e-4)


def test_an_evidence_with_an_unknown_noise_is_the_plain_one():
    ours = model(given=ml.Data(X, data().y))
    plain = ml.evidence(ours, ml.methods.Importance(conditional=False), seed=1)
    assert nodes(ours) < 50 and ml.evidence(ours, "laplace").status == "ok"
    for method in ("laplace", "importance"):
        assert ml.evidence(ours, method, seed=2).log_z == pytest.approx(plain.log_z, abs=0.12)


def smoothed(x, amplitude, rate):
    return np.cumsum(decay(x, amplitude, rate), axis=-1) / 40


def far_off(x, amplitude, rate, centre):
    """A line that is in the data for a thousandth of its prior."""
    return amplitude / (1 + ((x - centre) / 0.05) ** 2) + 0 * rate


def dip(x, amplitude, rate, centre):
    return decay(x, amplitude, rate) * (1 - 0.5 * np.exp(-((x - centre) ** 2) / 0.01))


@pytest.mark.parametrize(
    ("function", "more"),
    [
        (smoothed, {}),
        (far_off, {"centre": U(-5e3, 5e3)}),
        (dip, {"centre": U(-5e3, 5e3)}),
        (dip, {"centre": U(0, 15)}),
    ],
)
def test_rough_or_hidden_or_not_pointwise_is_left_plain(function, more):
    assert nodes(model(function, **more)) == len(X)


def test_a_basis_that_fails_at_the_posterior_is_dropped():
    def kinked(x, amplitude, rate):
        is_near = np.abs(rate - 0.5) < 0.001
        return decay(x, amplitude, rate) + 0.0001 * amplitude * is_near * (np.abs(x - 7) < 0.5)

    ours = model(kinked, data(sigma=0.0005))
    assert nodes(ours) < 50
    result = ml.evidence(ours, "importance", seed=1)
    plain = ml.evidence(ours, ml.methods.Importance(conditional=False), seed=1)
    assert "reduced basis" in " ".join(result.notes)
    assert result.log_z == pytest.approx(plain.log_z, abs=0.15)


def test_a_kept_basis_changes_no_result():
    compact.forget()
    first, second = (ml.evidence(model(), "importance", seed=1) for _ in range(2))
    assert first.log_z == second.log_z and second.cost.evaluations < first.cost.evaluations


def test_the_quick_pair_imports_no_sampler(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.column_stack([X, data().y, data().sigma]))
    script = (
        "import sys; from marglik.cli import main\n"
        "main(['decay', 'a.txt', '--max', '2', '--methods', 'laplace,importance'])\n"
        "print({'arviz', 'pymc', 'dynesty', 'numba', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.endswith(b"set()\n"), done.stderr
