import subprocess
import sys

import numpy as np
import pytest

import marglik as ml
from marglik.known_answers import catalogue, population
from marglik.known_answers.integrals import log_normal
from marglik.readers.public_data import public_files
from tests.helpers import ROOT, problem


def test_there_are_over_a_hundred_that_need_no_data_each_with_its_papers():
    page = (ROOT / "docs" / "own-methods.md").read_text("utf-8")
    assert sum(not each.files for each in ml.problems.values()) >= 100
    for name, each in ml.problems.items():
        assert each.source and each.recompute and set(each.files) <= set(public_files()), name
        assert not set(each.tags) & set(ml.problems)
        assert each.tags and all(f"`{tag}`" in page for tag in each.tags), name
        assert catalogue.entries()[name].published or name in catalogue._stored()
    with pytest.raises(KeyError, match="Did you mean 'eggbox'"):
        ml.problems["egg box"]


def test_they_are_not_imported_until_asked_for_and_then_without_pymc():
    code = (
        "import sys, marglik; print('scipy.stats' in sys.modules, end=' ');"
        "[each.log_z for each in marglik.problems.values()]; print('pymc' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False False"


#: The slow ones are in validation/truths.py.
@pytest.mark.parametrize(
    "name",
    [
        *("ridge", "decay, counts", "polynomial, degree 2", "3 peaks", "decay, saturated"),
        *("eight schools", "shells, 5-d", "radiata z", "Pima", "BOD", "muon 2, N=1", "FCS, N=1"),
        *("decay, correlated noise", "decay, overdispersed"),
    ],
)
def test_the_stored_answer_is_the_recomputed_one(name):
    found = problem(name)
    assert found.recompute() == pytest.approx(found.log_z, abs=found.error + 1e-4)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("line beside a bump", -1445.14),
        ("4 peaks, width first", -23.73),
        ("3 peaks, counts", -290.04),
        ("mixture of 4, ordered", -179.21),
        ("radon, 89", -1036.862),
        ("crossed, 1,004", -15133.684),
        ("horseshoe, 21", -90.77),
        ("ordinal regression", -271.552),
        ("ordered and positive", -2.312),
        ("smoothing by scan", -306.588),
        ("a slope of either sign", -94.813),
    ],
)
def test_answers_agree_with_those_worked_out_elsewhere(name, value):
    assert ml.problems[name].log_z == pytest.approx(value, abs=0.02)


def test_the_sleep_data_give_their_published_bayes_factor():
    factor = ml.problems["sleep, effect"].log_z - ml.problems["sleep, no effect"].log_z
    assert np.exp(factor) == pytest.approx(17.259, abs=0.005)


def test_stored_answers_are_dropped_if_numpy_draws_other_data(monkeypatch):
    monkeypatch.setattr(catalogue, "streams", lambda: [0.0] * 6)
    assert catalogue._stored.__wrapped__() == {}


def test_the_independent_sampler_integrates_swappable_peaks():
    def log_likelihood(cube):
        orders = [log_normal(each, [0.2, 0.7], 0.003).sum(axis=1) for each in (cube, cube[:, ::-1])]
        return np.logaddexp(*orders)

    found = population.over_the_cube(log_likelihood, 2, range(2), rounds=3)
    assert found == pytest.approx(np.log(2), abs=0.02)
