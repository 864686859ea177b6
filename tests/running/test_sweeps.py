import numpy as np
import pytest
from scipy import stats

import marglik as ml
from marglik.known_answers import fits, integrals
from tests.helpers import QUICK, U, X


def test_sensitivity_shows_lindleys_paradox():
    data = ml.Data(np.arange(25), np.full(25, 0.55), 1.0)
    models = {
        "null": ml.curves.constant(0).given(data),
        "free": ml.curves.constant(ml.Normal(0, 1)).given(data),
    }
    study = ml.compare(models, methods=QUICK, seed=1).sensitivity([0.5, 4, 16, 64])
    rows = study.to_frame().query("model == 'free'")
    expected = [
        stats.multivariate_normal(cov=np.eye(25) + f**2).logpdf(data.y) for f in rows.factor
    ]
    np.testing.assert_allclose(rows.log_z, expected, atol=0.05)
    assert list(rows.how) == ["reweighted", "as compared", "rerun", "rerun", "rerun"]
    assert study.changes == [(pytest.approx(8.7, abs=0.5), "free", "null")]


def test_narrowing_away_from_the_posterior_is_rerun():
    result = ml.compare({"m": fits.decay_curve().given(fits.DECAY)}, methods=QUICK, seed=1)
    rows = result.sensitivity([0.25], parameters=["amplitude"]).to_frame()
    assert rows.how[0] == "rerun"
    assert rows.log_z[0] == pytest.approx(fits.decay_answer(fits.DECAY, (0, 0.5)), abs=0.05)


def test_an_evidence_map_integrates_to_the_evidence():
    model = ml.curves.stretched_exponential(U(0, 2), U(0.5, 0.9), U(0.6, 1.5)).given(fits.DECAY)
    grid = {"rate": np.linspace(0.5, 0.9, 15), "stretch": np.linspace(0.6, 1.5, 13)}
    found = ml.evidence_map(model, grid)
    total = integrals.log_trapezoid(found.log_z, *grid.values()) - np.log(0.4 * 0.9)
    assert total == pytest.approx(ml.evidence(model, "importance", seed=1).log_z, abs=0.06)
    assert found.best == pytest.approx({"rate": 0.7, "stretch": 1}, abs=0.1)
    assert found.slices["rate"].max() == found.slices["stretch"].max() == found.log_z.max()


def test_a_simulation_finds_the_truth_only_when_the_noise_allows():
    candidates = {
        "flat": ml.curves.constant(U(-1, 1)),
        "slope": ml.curves.polynomial(c0=U(-1, 1), c1=U(-1, 1)),
    }
    truths = {"slope": {"c0": 0, "c1": 0.01}}
    study = ml.simulate(
        candidates, X, [0.01, 1], truths=truths, repeats=4, methods=["laplace"], seed=1, workers=1
    )
    rows = study.to_frame().query("method == 'laplace'")
    assert list(rows.right) == [1, 0] and rows.median_error.max() < 0.05
