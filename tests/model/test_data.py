import pickle

import numpy as np
import pytest

import marglik as ml

X, Y = np.arange(4.0), np.ones(4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [1, 1, np.nan, 1]}, "y is NaN in row 2"),
        ({"x": [0, np.inf, 2, 3]}, "x is inf in row 1"),
        ({"y": np.ma.masked_equal([1, 2, 3, 4], 4)}, "row 3"),
        ({"y": ["a", 1, 1, 1]}, "real numbers"),
        ({"y": Y + 1j}, "complex"),
        ({"y": [1, 2]}, "unequal lengths: 4 and 2"),
        ({"x": [], "y": []}, "empty"),
        ({"sigma": [1, 0, 1, 1]}, "is 0 in row 1"),
        ({"sigma": [1, 1]}, "unequal lengths"),
        ({"sigma": 1, "cov": np.eye(4)}, "not both"),
        ({"cov": np.eye(3)}, "4 by 4"),
        ({"cov": np.ones((4, 4))}, "not positive definite: row 1"),
        ({"cov": np.eye(4) + np.eye(4, k=1) / 2}, "not symmetric: row 0, column 1"),
    ],
)
def test_bad_data_are_refused_by_cause(arguments, message):
    with pytest.raises(ml.MarglikError, match=message):
        ml.Data(**{"x": X, "y": Y, **arguments})


def test_data_are_immutable_and_own_their_arrays():
    y = Y.copy()
    data = ml.Data(X, y, 0.1)
    y[0] = 9
    assert data.y[0] == 1
    for copy in (data, pickle.loads(pickle.dumps(data))):  # noqa: S301
        with pytest.raises(ValueError, match="read-only"):
            copy.y[0] = 2
    with pytest.raises(AttributeError):
        data.y = y


def test_crop_keeps_both_ends_and_the_covariance():
    cov = np.eye(4) + 0.1 * np.outer(X, X)
    cropped = ml.Data(X * 0.1, Y, cov=cov).crop(0.1, 0.3)  # 3 * 0.1 is above 0.3
    np.testing.assert_array_equal(cropped.cov, cov[1:, 1:])
    with pytest.raises(ml.MarglikError, match="5 to 6 is empty"):
        cropped.crop(5, 6)


def test_runs_give_their_mean_and_its_standard_error():
    data = ml.Data.from_runs([0, 1], [[1, 4], [3, 8]])
    np.testing.assert_allclose([data.y, data.sigma], [[2, 6], [1, 2]])


def test_shrinkage_recovers_correlation_from_fewer_runs_than_points():
    lags = np.arange(100)
    cov = 0.9 ** np.abs(lags[:, None] - lags)
    runs = np.random.default_rng(0).multivariate_normal(np.zeros(100), cov, 8)
    found = ml.Data.from_runs(lags, runs, correlated=True).cov * 8
    assert np.diag(found).mean() == pytest.approx(1, abs=0.35)
    assert (np.diag(found, 1) / np.diag(found)[1:]).mean() == pytest.approx(0.9, abs=0.08)
