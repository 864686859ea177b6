"""Whatever cannot be written, the result and the other outputs are kept."""

import csv
import io
import json
import subprocess
import sys

import matplotlib
import pytest

import marglik as ml
from marglik.cli import main
from tests.helpers import QUICK, decay_models


@pytest.mark.skipif(sys.platform == "win32", reason="It needs a limit on the size of files.")
@pytest.mark.slow
def test_a_full_disk(tmp_path):
    import resource

    done = subprocess.run(
        [sys.executable, "-m", "marglik", "demo", "--methods", "importance", "--out", tmp_path],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000)),
    )
    assert done.returncode == 2 and "N=2 is the most probable" in done.stdout
    assert "report.html" in done.stderr and "Traceback" not in done.stderr
    assert (tmp_path / "table.csv").exists() and not list(tmp_path.rglob("*.partial"))


def test_each_output_is_tried_and_the_result_returned(tmp_path):
    (tmp_path / "results").touch()
    (tmp_path / "comparison.posteriors").touch()
    with pytest.warns(UserWarning, match="comparison.posteriors"):
        result = ml.compare(decay_models(counts=[1]), methods=QUICK, out=tmp_path)
    assert "Cannot write" in str(result) and result["N=1"]["importance"].status == "ok"
    assert ml.load(tmp_path)["N=1"]["importance"].log_z == result["N=1"]["importance"].log_z
    assert (tmp_path / "report.html").exists()


def test_the_command_names_every_file_that_it_could_not_write(tmp_path, capsys):
    for name in ("study.toml", "table.csv", "report.html"):
        (tmp_path / name).mkdir()
    assert main(["demo", "--methods", "laplace", "--out", str(tmp_path), "--quiet"]) == 2
    printed = capsys.readouterr()
    assert "N=2" in printed.out and printed.err.count("Cannot write") == 3
    assert ml.load(tmp_path).best == "N=2"


def test_neither_missing_latex_nor_a_broken_figure_costs_the_report(monkeypatch):
    result = ml.compare(decay_models(counts=[1]), methods="laplace")
    monkeypatch.setenv("PATH", "")
    with matplotlib.rc_context({"text.usetex": True}):
        assert result.to_html().count("<img") == 4
    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", lambda *_, **__: 1 / 0)
    assert "could not be drawn" in result.to_html()


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "cp437"])
def test_output_without_greek_letters_has_plain_spellings(monkeypatch, encoding):
    models = dict(zip(["τ→∞", "衰变"], decay_models(counts=[1, 2]).values(), strict=True))
    result = ml.compare(models, methods=QUICK, seed=1)
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    print(result, result["衰变"]["laplace"], result["衰变"]["importance"])
    assert main(["demo", "--methods", "laplace", "--quiet", "--full"]) == 0
    stream.seek(0)
    text = stream.read()
    assert "chi^2" in text and "?" not in text and "\\u8870" in text


def test_csv_with_other_letters_is_marked_for_excel(tmp_path):
    (model,) = decay_models(counts=[1]).values()
    for name, mark in (("τ, slow", b"\xef\xbb\xbf"), ("plain", b"mod")):
        ml.compare({name: model}, methods="laplace").to_csv(tmp_path / "a.csv")
        assert (tmp_path / "a.csv").read_bytes().startswith(mark)
        with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
            assert next(csv.DictReader(file))["model"] == name


def zeroed_draws(content, draws):
    return content.replace(draws["amplitude_1"][0, :2].tobytes(), bytes(16))


@pytest.mark.parametrize(
    "damage", [lambda content, _: content[:2000], lambda *_: b"", zeroed_draws]
)
def test_a_damaged_posterior_costs_only_its_own_draws(tmp_path, damage):
    result = ml.compare(decay_models(counts=[1, 2]), methods=QUICK, seed=1)
    result.save(tmp_path)
    saved = json.loads((tmp_path / "comparison.json").read_text("utf-8"))
    name = saved["models"]["N=2"]["methods"]["importance"]["posterior"]["file"]
    file, draws = tmp_path / "comparison.posteriors" / name, result["N=2"]["importance"].draws
    whole = file.read_bytes()
    file.write_bytes(damaged := damage(whole, draws))
    for _ in range(2):
        loaded = ml.load(tmp_path)
        (warning,) = loaded.warnings
        assert name in warning and loaded.probabilities == result.probabilities
        assert loaded["N=1"]["importance"].draws and not loaded["N=2"]["importance"].draws
        assert loaded.average_parameters() == result.average_parameters()
        assert loaded.intervals == result.intervals
        loaded.save(tmp_path)
    assert file.read_bytes() == damaged and name in loaded.to_html()
    file.unlink()
    ml.load(tmp_path).save(tmp_path)
    assert str(ml.load(tmp_path)).count("is missing") == 1
    file.write_bytes(whole)
    restored = ml.load(tmp_path)
    assert restored.status == "ok" and "is missing" not in str(restored)
    assert (restored["N=2"]["importance"].draws["rate_2"] == draws["rate_2"]).all()
