"""Families of models, with evidences that are known exactly."""

import json

import numpy as np
import pytest

import marglik as ml
from marglik.cli import main

#: ln Z of each model, with its labels.
FAMILY = {
    "flat": (-3.0, {"N": 0}),
    "one gaussian": (-2.0, {"N": 1, "shape": "gaussian"}),
    "one voigt": (4.0, {"N": 1, "shape": "voigt"}),
    "two gaussians": (1.0, {"N": 2, "shape": "gaussian"}),
    "two voigts": (0.5, {"N": 2, "shape": "voigt"}),
}


def with_evidence(log_z):
    return ml.Model(lambda a: log_z + np.log(2) / 2 - a**2 / 2, a=ml.Normal(0, 1))


def compared(family=FAMILY, **options):
    models = {name: with_evidence(z).labelled(**labels) for name, (z, labels) in family.items()}
    return ml.compare(models, methods="laplace", **options)


def test_each_count_has_the_same_prior_weight_however_many_models_it_has():
    result = compared()
    means = np.array([np.exp(-3), np.exp([-2, 4]).mean(), np.exp([1, 0.5]).mean()])
    assert result.by("N") == pytest.approx(dict(enumerate(means / means.sum())), rel=1e-4)
    shares = result.probabilities
    assert result.by("shape")["voigt"] == pytest.approx(shares["one voigt"] + shares["two voigts"])
    assert result.by("shape")[None] == pytest.approx(shares["flat"])


def test_the_report_leads_with_the_count_and_says_what_it_rests_on():
    result = compared()
    factor = np.log(np.exp([-2, 4]).sum() / np.exp([1, 0.5]).sum())
    first, second, *_ = result.conclusion.split(". ")
    assert first.startswith("N=1 (92.5%)") and second.endswith(f"ln B = {factor:.2f}")
    assert "prefer shape=voigt" in result.conclusion
    assert "would be N=2 with shape=gaussian alone" in result.conclusion
    assert str(result).startswith("count") and "Counts" in result.to_html()
    assert (
        "depends"
        not in compared(FAMILY | {"one gaussian": (3, FAMILY["one gaussian"][1])}).conclusion
    )


def test_prior_odds_take_the_place_of_the_equal_weights():
    weights = np.exp([-3, -2, 4, 1, 0.5]) * [1000, 1, 1, 1, 1]
    found = compared(prior_odds={"flat": 1000}).by("N")[0]
    assert found == pytest.approx(weights[0] / weights.sum(), rel=1e-4)


def test_a_level_whose_models_failed_has_no_probability():
    found = compared(FAMILY | {"flat": (-np.inf, {"N": 0})}).by("N")
    assert np.isnan(found[0]) and found[1] + found[2] == pytest.approx(1)


def test_labels_outlast_changes_and_saving(tmp_path):
    plain = with_evidence(0)
    model = plain.labelled(N=np.int64(1), wide=True).replace(a=ml.Normal(0, 2)).near(a=0)
    result = ml.compare({"m": model.labelled(shape="<b>"), "plain": plain}, methods="laplace")
    result.save(tmp_path)
    expected = {"m": {"N": 1, "wide": True, "shape": "<b>"}, "plain": {}}
    assert ml.load(tmp_path).factors == result.factors == expected
    assert ml.load(tmp_path).by("wide") == result.by("wide")


def test_a_command_labels_its_count_and_its_study_file_keeps_that(tmp_path, capsys):
    x, study = np.linspace(0, 5, 40), tmp_path / "study.toml"
    y = np.exp(-x) + np.random.default_rng(0).normal(0, 0.02, 40)
    np.savetxt(tmp_path / "data.txt", np.column_stack([x, y, 0.02 + 0 * x]))
    options = ["--methods", "laplace", "--json"]
    main(["decay", str(tmp_path / "data.txt"), "--max", "1", "--write-study", str(study), *options])
    first = json.loads(capsys.readouterr().out)
    main(["compare", str(study), *options])
    assert json.loads(capsys.readouterr().out)["by"] == first["by"]
    assert dict(first["by"]["N"]) == pytest.approx({0: 0, 1: 1})


def test_bad_labels_are_refused():
    with pytest.raises(ml.MarglikError, match="label N must be"):
        with_evidence(0).labelled(N=[1])
    with pytest.raises(ml.MarglikError, match="'shape'"):
        compared().by("shapes")


def test_prior_odds_are_not_what_the_data_prefer():
    assert "prefer shape=voigt" in compared(prior_odds={"one gaussian": 2, "flat": 1e9}).conclusion
    alike = {name: (0.0, labels) for name, (_, labels) in FAMILY.items()}
    assert "do not decide between shape=" in compared(alike).conclusion
