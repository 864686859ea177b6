import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import marglik as ml
from tests.helpers import U, assert_right
from validation import outside

NAMES = [
    "coin, Beta prior",
    "two peaks",
    "polynomial, degree 1, unknown noise",
    "ordered and positive",
]
MODELS = {}


def flat_of(name):
    if name not in MODELS:
        MODELS[name] = ml.problems[name].model().flat()
    return MODELS[name]


@settings(max_examples=20)
@given(st.sampled_from([*NAMES, "eight schools, centred"]), st.integers(0, 1000))
def test_the_transform_has_the_priors_density_and_rows_are_as_vectors(name, seed):
    flat = flat_of(name)
    size = len(flat.names)
    cube = np.random.default_rng(seed).uniform(0.05, 0.95, (2, size))
    values, moves = flat.prior_transform(cube), 1e-6 * np.eye(size)
    jacobian = (
        flat.prior_transform(cube[0] + moves) - flat.prior_transform(cube[0] - moves)
    ) / 2e-6
    assert flat.log_prior(values[0]) == pytest.approx(-np.linalg.slogdet(jacobian)[1], abs=1e-4)
    for function in (flat.log_prior, flat.log_likelihood):
        assert isinstance(function(values[1]), float)
        assert function(values)[1] == pytest.approx(function(values[1]))


@pytest.mark.parametrize(
    "name", ["coin, Beta prior", "ordered and positive", "eight schools, centred"]
)
def test_the_likelihood_integrates_to_the_evidence(name):
    flat = flat_of(name)
    cube = stats.qmc.Sobol(len(flat.names), seed=0).random(2**15)
    found = special.logsumexp(flat.log_likelihood(flat.prior_transform(cube))) - 15 * np.log(2)
    assert found == pytest.approx(ml.problems[name].log_z, abs=0.05)


def positive_only(a, b):
    assert np.all(a >= 0)
    return -a


def test_outside_the_prior_nothing_is_called_and_wrong_shapes_are_named():
    model = ml.Model(positive_only, a=U(0, 1), b=ml.Normal(0, 1, shape=2))
    flat = pickle.loads(pickle.dumps(model.flat()))  # noqa: S301
    assert flat.names == ["a", "b[0]", "b[1]"]
    rows = [[-1, 0, 0], [np.nan, 0, 0], [0.5, 0, 0]]
    assert flat.log_likelihood(rows).tolist() == [-np.inf, -np.inf, -0.5]
    assert flat.log_prior(rows).tolist() == [-np.inf, -np.inf, pytest.approx(-np.log(2 * np.pi))]
    assert np.isfinite(flat.prior_transform([0, 0, 1])).all()
    with pytest.raises(ml.MarglikError, match="Expected 3 values"):
        flat.log_prior([0.5, 0])
    with pytest.raises(ml.MarglikError, match="from 0 to 1"):
        flat.prior_transform([2, 0, 0])


def test_nautilus_finds_the_evidence():
    method = ml.methods.Custom(
        lambda model, rng: outside.nautilus(model, rng, live=200, networks=0)
    )
    found = ml.problems["decay, faint"]
    result = ml.evidence(found.model(), method, seed=1)
    assert_right(result, found.log_z, 0.02)
    assert result.cost.evaluations > 10_000
