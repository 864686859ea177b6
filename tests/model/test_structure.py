import numpy as np
import pytest
from scipy.stats import multivariate_normal

import marglik as ml
from marglik.model.data import whiten
from marglik.storage.fingerprint import digest

X = np.linspace(0, 5, 203)


def banded(width):
    rng = np.random.default_rng(width)
    root = np.triu(np.tril(rng.uniform(-0.2, 0.2, (len(X),) * 2), -1), -width)
    root += np.diag(rng.uniform(0.5, 2, len(X)))
    return 0.01 * root @ root.T


@pytest.mark.parametrize("width", [0, 1, 7, 25, 100])
def test_a_band_is_whitened_as_the_whole_matrix_is(width):
    cov = banded(width)
    data, rng = ml.Data(X, X, cov=cov), np.random.default_rng(1)
    inverse = np.linalg.inv(np.linalg.cholesky(cov))
    for shape in [(), (0,), (3,), (10, 4)]:
        vectors = rng.normal(size=(*shape, len(X)))
        assert whiten(data, vectors) == pytest.approx(vectors @ inverse.T, abs=1e-9)


@pytest.mark.parametrize("width", [0, 4])
def test_the_evidence_with_a_band_is_the_marginal_density(width):
    cov = banded(width)
    y = np.random.default_rng(1).multivariate_normal(1 + X, cov)
    line = ml.Curve(lambda x, a, b: a + b * x, a=ml.Normal(0, 2), b=ml.Normal(0, 1))
    truth = multivariate_normal.logpdf(y, cov=cov + 4 + np.outer(X, X))
    for method in ("exact", "importance"):
        found = ml.evidence(line.given(ml.Data(X, y, cov=cov)), method, seed=1)
        assert found.log_z == pytest.approx(truth, abs=1e-6 + 4 * (found.error or 0))


@pytest.mark.parametrize("width", [0, 2])
def test_a_band_that_is_no_covariance_is_refused(width):
    cov = banded(width)
    cov[50, 50] = -1
    with pytest.raises(ml.MarglikError, match="not positive definite: row 50"):
        ml.Data(X, X, cov=cov)


def test_q_stays_with_the_data_and_out_of_their_fingerprint():
    data = ml.Data(X, X, 0.1, q=0.5)
    assert data.crop(1, 2).q == data.rebin(2).q == 0.5
    assert digest(data) == digest(ml.Data(X, X, 0.1)) and ml.Data(X, X).q is None
    with pytest.raises(ml.MarglikError, match="q must be one finite number"):
        ml.Data(X, X, q="0.5")


def test_a_file_gives_q_in_inverse_angstroms(tmp_path):
    rows = [f"{q},{x},{x * q},0.1" for q in (5, 12) for x in range(4)]
    (path := tmp_path / "long.csv").write_text("\n".join(["Q (1/nm),x,y,error", *rows]))
    assert [ml.read(path, by="Q (1/nm)", channel=at).q for at in (0, 1)] == [0.5, 1.2]


def test_a_function_may_take_its_parameters_in_order():
    def starred(x, scale=2.0, *p, offset):
        return scale * (p[0] + p[1] * x) + offset

    wide, expected = ml.Uniform(0, 9), 2 * (3 + 5 * X) + 1
    curve = ml.Curve(starred, z=wide, offset=1.0, a=wide)
    assert curve(X, a=5, z=3) == pytest.approx(expected)
    vector = ml.Curve(starred, p=ml.Uniform(0, 9, shape=2), offset=1.0)
    fit = ml.fit(vector.given(ml.Data(X, expected, 0.1)))
    assert list(fit.parameters.values()) == pytest.approx([3, 5])
    with pytest.raises(ml.MarglikError, match="starred has no prior for offset"):
        ml.Curve(starred, z=wide, a=wide)
