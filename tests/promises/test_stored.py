import json

import pytest

import marglik as ml
from tests.helpers import FIXTURES, printed


def test_a_result_saved_in_format_1_still_opens():
    loaded = ml.load(FIXTURES / "format-1" / "comparison.json")
    stored = json.loads((FIXTURES / "format-1" / "comparison.json").read_text())
    assert loaded.best == stored["best"] == "N=1"
    assert loaded.probabilities == pytest.approx(stored["probabilities"])
    assert loaded["N=1"]["mcmc"].posterior.sample_stats["diverging"].dtype == bool
    assert loaded.fits["N=1"].parameters["rate_1"] == pytest.approx(0.7, abs=0.1)


SECOND = FIXTURES / "release-54929e5" / "stored"


@pytest.mark.parametrize("name", ["comparison.json", "schools.json"])
def test_a_result_saved_by_the_second_release_opens_whole(name):
    loaded, stored = ml.load(SECOND / name), json.loads((SECOND / name).read_text("utf-8"))
    assert (loaded.best, list(loaded.warnings)) == (stored["best"], stored["warnings"])
    assert loaded.probabilities == pytest.approx(stored["probabilities"])
    for model, saved in stored["models"].items():
        intervals = loaded.intervals.get(model, {})
        assert {name: list(each) for name, each in intervals.items()} == saved["intervals"]
        for method, each in saved["methods"].items():
            result = loaded[model][method]
            assert (result.status, list(result.reasons)) == (each["status"], each["reasons"])
            assert result.details == each["labels"] | each["details"]
            assert result.settings == each["settings"] and result.settings["budget"]
            assert bool(result.draws) == bool(each["posterior"])
    assert "We computed the evidence" in loaded.methods_text() and loaded.to_html()


def test_its_labelled_draws_units_and_terms_are_kept():
    schools = ml.load(SECOND / "schools.json")
    data = schools["partial"]["mcmc"].posterior
    assert list(data.posterior["theta"].school.values) == list("ABCDEFGH")
    assert data.log_likelihood["y"].shape == (2, 100, 8) and schools.loo
    assert "For pooled and partial, mcmc was by the guided sampler" in schools.conclusion
    assert "tau_1 (ps)" in str(ml.load(SECOND / "comparison.json"))


def test_a_study_of_the_second_release_gives_what_it_gave(capsys):
    stored = json.loads((SECOND / "comparison.json").read_text("utf-8"))["models"]
    found = printed(capsys, "compare", SECOND / "study.toml", "--json")["models"]
    for name, model in stored.items():
        assert found[name]["log_z"] == pytest.approx(model["log_z"], abs=0.15)
        assert (found[name]["units"], found[name]["priors"]) == (model["units"], model["priors"])
