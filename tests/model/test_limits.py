"""A study of sensitivity widens no prior past the limits of a curve's argument."""

import numpy as np
import pytest
from scipy import stats

import marglik as ml
from marglik.known_answers.integrals import log_mean_exp, midpoints, simulated
from marglik.model.curve.limits import limited
from marglik.running.sensitivity import sweep
from tests.helpers import U, X


@limited(fraction=(0, 1))
def mixture(x, fraction, size=1.0):
    return size * (fraction * np.exp(-x) + (1 - fraction) * np.exp(-x / 3))


DATA = simulated(X, mixture(X, 0.95), 0.1, 0)


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (U(0, 1), U(0, 1)),
        (U(0, 0.1), U(0, 0.4)),
        (U(0, 0.5), U(0, 1)),
        (U(0, 2), U(0, 2)),
        (ml.LogUniform(0.125, 0.5), ml.LogUniform(1 / 64, 1)),
        (ml.HalfNormal(0.1), ml.HalfNormal(0.4)),
        (ml.Beta(32, 32), ml.Beta(2, 2)),
    ],
)
def test_only_the_limited_argument_is_held(prior, expected):
    curve = ml.Curve(mixture, fraction=prior, size=U(0, 1)).repeat(2, shared="fraction")
    changes = curve.given(DATA)._target.priors
    found = changes.widened(4, changes.swept()).parameters.priors
    assert found == {"fraction": expected, "size_1": U(0, 4), "size_2": U(0, 4)}


def test_a_scipy_prior_is_cut_at_the_limit():
    changes = ml.Curve(mixture, fraction=stats.beta(2, 2)).given(DATA)._target.priors
    assert changes.widened(4, ["fraction"]).parameters.scalars[0].support == (0, 1)


def test_the_widened_evidence_is_that_within_the_limits():
    model = ml.Curve(mixture, fraction=U(0, 0.5)).given(DATA)
    result = ml.compare({"m": model}, methods="laplace", seed=1)
    found = sweep(result, [4], None, ml.methods.Importance()).points[4]["m"]
    curves = mixture(X, midpoints(0, 1, 500)[:, None])
    truth = log_mean_exp(stats.norm(curves, 0.1).logpdf(DATA.y).sum(axis=1))
    assert found.log_z == pytest.approx(truth, abs=4 * found.error)
