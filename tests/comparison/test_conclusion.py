"""The conclusion says what the numbers say, and doubts only what could change it."""

import json
from dataclasses import replace

import numpy as np
import pytest

import marglik as ml
from marglik.comparison.results import analysis_of
from tests.comparison.test_comparison import made_up
from tests.helpers import FIXTURES, QUICK, U, decay_models, printed, two_decays


def test_a_failed_model_far_behind_is_not_held_against_the_answer(capsys):
    file = FIXTURES / "faults" / "01_one_reflection.xy"
    found = printed(capsys, "peaks", file, "--max", 1, "--methods", ",".join(QUICK), "--json")
    assert "no sampler has checked" not in found["conclusion"]
    assert "in doubt" not in found["conclusion"]
    assert found["models"]["N=0"]["ceiling"] < found["models"]["N=1"]["log_z"] - 700_000


def with_ceiling(result, ceiling):
    record = analysis_of(result).record
    summaries = {**record.summaries, "b": replace(record.summaries["b"], ceiling=ceiling)}
    return ml.Comparison(replace(record, summaries=summaries))


FAILED = (np.nan, None, "It stopped.")


@pytest.mark.parametrize(
    "row",
    [
        {"laplace": (-900, None, "Not Gaussian."), "nested": FAILED},
        {"laplace": (-900, None), "nested": FAILED},
        {"bic": (-900, None), "nested": FAILED},
    ],
)
def test_a_model_that_cannot_matter_leaves_the_conclusion_firm(row, tmp_path):
    result = with_ceiling(made_up(a={"bic": (3, None), "nested": (0, 0.1)}, b=row), -880.0)
    result.save(tmp_path)
    for each in (result, ml.load(tmp_path)):
        assert each.status == "ok" and "but cannot matter" in each.conclusion
        assert "Provisionally" not in each.conclusion and "no sampler" not in each.conclusion


@pytest.mark.parametrize(
    ("ceiling", "value", "odds"),
    [(None, -900, 1), (-10.0, -900, 1), (-50.0, -900, 1e20), (-880.0, -5, 1)],
)
def test_a_model_that_could_matter_keeps_it_provisional(ceiling, value, odds):
    rows = {"a": {"nested": (0, 0.1)}, "b": {"laplace": (value, None, "Not Gaussian.")}}
    result = with_ceiling(made_up({"a": 1, "b": odds}, **rows), ceiling)
    assert result.status == "suspect" and "cannot matter" not in result.conclusion


def test_a_search_in_doubt_gives_no_ceiling():
    def negligible(**options):
        result = ml.compare(decay_models(counts=[1, 2]), methods="laplace", **options)
        return analysis_of(result).negligible

    assert negligible() == {"N=1"}
    models = {
        "level": ml.Model(lambda a: -(a**2), a=U(-5, 5)),
        "ripples": ml.Model(lambda a: 30 * np.cos(a) - 900, a=U(0, 2000)),
    }
    assert not analysis_of(ml.compare(models, methods="laplace")).negligible


@pytest.mark.parametrize("lead", [0.2, 2, 30])
def test_large_errors_are_not_called_a_tie_of_the_data(lead):
    result = made_up(a={"nested": (lead, 20)}, b={"nested": (0, 0.1)})
    assert result.conclusion.startswith("It is undecided") and "%" not in result.conclusion
    assert (result.undecided, result.status) == (["b"], "suspect")
    assert result.ties == ["b"] * (result.probabilities["b"] > 0.25)
    assert str(result).splitlines()[3].endswith("undecided")


def test_a_rough_value_far_behind_does_not_join_a_tie():
    result = made_up(a={"nested": (0.3, 0.1)}, b={"nested": (0, 0.1)}, c={"nested": (-30, 20)})
    assert (result.ties, result.undecided) == (["b"], ["c"])
    assert "between a (57.4%) and b (42.6%);" in result.conclusion
    assert "too large to rank c against a" in result.conclusion


@pytest.mark.parametrize(("tolerance", "verdict"), [(None, "agrees"), (0.5, "disagrees")])
def test_only_the_default_tolerance_is_widened(tmp_path, tolerance, verdict):
    models = decay_models(two_decays(sigma=0.003), counts=[1, 2])
    result = ml.compare(models, methods=["bic", "importance"], seed=1, tolerance=tolerance)
    result.save(tmp_path)
    for each in (result, ml.load(tmp_path)):
        assert each.verdict("N=1", "bic") == verdict
        for text in (each.conclusion, each.methods_text(), each.to_text()):
            assert (" 5% " in text) == (tolerance is None)


@pytest.mark.parametrize(("tolerance", "verdict"), [(0.5, "agrees"), (0.4, "disagrees")])
def test_a_file_that_does_not_say_who_set_its_tolerance(tmp_path, tolerance, verdict):
    best, far = {"bic": (0, None), "nested": (0, 0.1)}, {"bic": (-490, None), "nested": (-480, 0.1)}
    made_up(a=best, b=far).save(file := tmp_path / "r.json")
    document = json.loads(file.read_text()) | {"tolerance": tolerance}
    del document["sha256"], document["tolerance_is_default"]
    file.write_text(json.dumps(document))
    assert ml.load(file).verdict("b", "bic") == verdict


def test_the_command_and_its_study_file_keep_a_set_tolerance(tmp_path, capsys):
    def verdict(*arguments):
        found = printed(capsys, *arguments, "--methods", "bic,importance", "--json")
        return found["models"]["N=1"]["methods"]["bic"]["verdict"]

    data, study = two_decays(sigma=0.003), tmp_path / "study.toml"
    np.savetxt(file := tmp_path / "decay.txt", np.column_stack([data.x, data.y, data.sigma]))
    for given, expected in (([], "agrees"), (["--tolerance", 0.5], "disagrees")):
        assert verdict("decay", file, "--max", 2, "--write-study", study, *given) == expected
        assert verdict("compare", study) == expected
