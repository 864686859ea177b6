import sys

import numpy as np
import pytest

import marglik as ml
from marglik.cli import main
from tests.helpers import U, printed

Custom = ml.methods.Custom
#: Every ln Z is 0.
LEVEL = ml.Problem(lambda: ml.Model(lambda a: 0 * a, a=U(0, 1)), 0.0, tags="flat")


def test_misses_coverage_and_wrong_answers_are_counted(tmp_path):
    methods = [
        Custom(lambda model, rng: (rng.normal(0, 0.1), 0.1), name="honest"),
        Custom(lambda model, rng: (rng.normal(0, 1), 0.1), name="=boastful"),
        Custom(lambda model, rng: ml.Evidence(9.0, reasons=("Unsure.",)), name="modest"),
        Custom(lambda model, rng: 0.6, name="closed"),
        Custom(lambda model, rng: None, name="broken"),
    ]
    study = ml.validate(methods, {"level": LEVEL}, seeds=60, workers=1)
    frame, summary = study.to_frame(), study.summary().set_index(["tag", "method"]).loc["flat"]
    columns = "problem method seed log_z truth miss error status wrong"
    assert " ".join(frame).startswith(columns)
    boastful = frame[frame.method == "=boastful"]
    assert (boastful.wrong == (boastful.miss.abs() > 0.45)).all() and boastful.log_z.is_unique
    assert summary.wrong.tolist() == [0, boastful.wrong.sum(), 0, 60, 0]
    assert summary.coverage["honest"] > 0.85 and summary.coverage["=boastful"] < 0.35
    assert (summary.suspect["modest"], summary.failed["broken"]) == (60, 60)
    assert "60 failed: broken returned None" in " ".join(str(study).split())
    assert "'=boastful" in study.to_csv() and "toprule" in study.to_latex()


def test_a_form_without_a_constant_is_judged_by_its_bayes_factors():
    def shifted(slope):
        def function(model, rng):
            return ml.evidence(model, "laplace").log_z + 100 + slope * len(model.priors)

        return Custom(function, name=f"slope {slope}", kind="relative")

    names = ["coin", *(f"polynomial, degree {n}" for n in (1, 2, 3))]
    study = ml.validate([shifted(0), shifted(1)], names, workers=1)
    frame = study.to_frame()
    np.testing.assert_allclose(
        frame.miss, [np.nan] * 2 + [0, -1] + [np.nan] * 2 + [0, 1], atol=1e-4
    )
    assert frame.wrong.sum() == 2 and set(frame.against.dropna()) == {"polynomial, degree 2"}
    assert "lacks a constant" in " ".join(str(study).split())


def test_workers_and_resuming_change_nothing(tmp_path):
    arguments = ["laplace", "importance"], ["plateaus", LEVEL, ml.problems["coin"]]
    first = ml.validate(*arguments, workers=2, out=tmp_path).to_frame()
    assert {"top hat, 30.0%", "problem 2", "coin"} < set(first.problem) and not first.wrong.any()
    assert first.equals(ml.validate(*arguments, workers=1, out=tmp_path).to_frame())
    again = ml.validate(*arguments, workers=1).to_frame()
    assert first.drop(columns="seconds").equals(again.drop(columns="seconds"))
    assert "<img" in (tmp_path / "report.html").read_text("utf-8")


def test_what_cannot_run_is_said(monkeypatch, tmp_path):
    monkeypatch.setenv("MARGLIK_DATA", "")
    monkeypatch.setenv("MARGLIK_CACHE", str(tmp_path))
    zero = Custom(lambda model, rng: 0.0)
    study = ml.validate(zero, ["superfluous lines", "BOD", ml.Problem(dict, 0)], workers=1)
    reasons = study.to_frame().set_index("problem").reasons
    assert "marglik data" in reasons["BOD"] and "not a marglik Model" in reasons["problem 3"]
    assert "9 problems were left out" in " ".join(str(study).split())
    for make, message in (
        (lambda: ml.validate(zero, "ridgs"), "Did you mean 'ridges'"),
        (lambda: ml.validate(zero, "public data"), "`marglik data` fetches"),
        (lambda: ml.validate(zero, [3]), "a name, a tag"),
        (lambda: ml.validate(zero, "coin", seeds=0), "seeds must be"),
        (lambda: ml.Problem(LEVEL.model(), 0), "lambda: model"),
        (lambda: ml.Problem(LEVEL.build, np.nan), "finite number"),
    ):
        with pytest.raises(ml.MarglikError, match=message):
            make()


def test_the_command_takes_a_users_function(tmp_path, monkeypatch, capsys):
    (tmp_path / "my_own.py").write_text("def guess(model, rng):\n    return -2.4\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    options = "--methods", "my_own:guess", "--workers", 1, "--json"
    runs = printed(capsys, "validate", "coin", "banana", *options)["runs"]
    assert [(run["method"], run["wrong"]) for run in runs] == [("guess", False), ("guess", True)]
    assert main(["validate", "coin", "--methods", "my_own:other"]) == 2
    assert "cannot be imported" in capsys.readouterr().err
