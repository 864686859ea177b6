import json

import pytest

import marglik as ml
from tests.helpers import FIXTURES


def test_a_result_saved_in_format_1_still_opens():
    loaded = ml.load(FIXTURES / "format-1" / "comparison.json")
    stored = json.loads((FIXTURES / "format-1" / "comparison.json").read_text())
    assert loaded.best == stored["best"] == "N=1"
    assert loaded.probabilities == pytest.approx(stored["probabilities"])
    assert loaded["N=1"]["mcmc"].posterior.sample_stats["diverging"].dtype == bool
    assert loaded.fits["N=1"].parameters["rate_1"] == pytest.approx(0.7, abs=0.1)
