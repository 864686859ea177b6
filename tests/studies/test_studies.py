import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import marglik as ml
from marglik.cli import main
from marglik.known_answers import fits
from marglik.studies.expressions import parse_model, parse_prior
from marglik.studies.formula import formula_curve
from tests.helpers import FIXTURES, U, two_decays

QUICK = ("--methods", "laplace,importance")
STUDY = """
methods = ["laplace"]
[data]
file = "data.csv"
[curves.line]
formula = "amplitude * exp(-rate * x)"
priors = { amplitude = "Uniform(0, 2)", rate = "Uniform(0.01, 5)" }
[models]
one = "line"
two = "line.repeat(2)"
"""


def save(path, data):
    np.savetxt(path, np.column_stack([data.x, data.y, data.sigma]), delimiter=",")
    return path


def evidences(document):
    return {
        (name, m): each["log_z"]
        for name, model in document["models"].items()
        for m, each in model["methods"].items()
    }


@pytest.fixture
def study(tmp_path):
    save(tmp_path / "data.csv", fits.DECAY)
    return tmp_path / "study.toml"


def test_the_demo_finds_its_truth_and_prints_its_priors(run, tmp_path):
    printed = run("demo", *QUICK, "--out", tmp_path)
    assert "LogUniform" in printed and "N=2 is the most probable" in printed
    assert (
        ml.load(tmp_path).best == "N=2" and "marglik demo" in (tmp_path / "report.html").read_text()
    )


def test_progress_goes_to_standard_error(capsys):
    main(["demo", "--methods", "laplace", "--json"])
    printed = capsys.readouterr()
    assert json.loads(printed.out)["best"] and "run" in printed.err


@pytest.mark.parametrize("files", [1, 2])
@pytest.mark.parametrize("command", ["decay", "polynomial"])
def test_a_written_study_reruns_to_the_same_numbers(run, tmp_path, command, files):
    paths = [save(tmp_path / f"{seed}.csv", two_decays(seed)) for seed in range(files)]
    written = tmp_path / "elsewhere" / "study.toml"
    first = run(
        command, *paths, *QUICK, "--max", 1, "--seed", 7, "--json", "--write-study", written
    )
    again = run("compare", written, "--json")
    assert str(tmp_path) not in written.read_text()
    assert again == first if files > 1 else evidences(again) == evidences(first)


@pytest.mark.parametrize(("x_scale", "x_shift", "y_scale"), [(1e-9, 0, 1e9), (1, 1000, -1)])
def test_the_decay_study_scales_to_the_data(run, tmp_path, x_scale, x_shift, y_scale):
    data, order = two_decays(), np.random.default_rng(0).permutation(120)
    moved = ml.Data(
        (data.x * x_scale + x_shift)[order], (data.y * y_scale)[order], 0.01 * abs(y_scale)
    )
    assert run("decay", save(tmp_path / "d.csv", moved), *QUICK, "--json")["best"] == "N=2"


def test_the_largest_candidate_winning_is_a_warning(run, tmp_path):
    printed = run(
        "decay", save(tmp_path / "d.csv", two_decays()), "--max", 2, "--methods", "laplace"
    )
    assert "Raise --max" in printed


def test_flat_data_are_not_called_a_decay(run, tmp_path):
    for data, best in ((fits.NOTHING, "N=0"), (fits.DECAY, "N=1")):
        assert (
            run("decay", save(tmp_path / "d.csv", data), "--max", 1, *QUICK, "--json")["best"]
            == best
        )


def test_outputs_never_replace_the_data(run, tmp_path):
    data = save(tmp_path / "table.csv", two_decays())
    for option in (["--out", tmp_path], ["--write-study", data]):
        assert "written over" in run("decay", data, *option, status=2)
    assert "folder" in run("decay", data, "--write-study", tmp_path, status=2)
    assert len(ml.read(data)) == 120


def test_a_study_keeps_its_names_and_paths(run, tmp_path):
    (tmp_path / "new").mkdir()
    save(tmp_path / "new" / "test–1.csv", fits.DECAY)
    text = (
        STUDY.replace("data.csv", "new\\test–1.csv")
        .replace("one =", '"a–b" =')
        .replace("rate", "lambda")
    )
    (tmp_path / "s.toml").write_text(text, "utf-8")
    assert "a–b" in run("compare", tmp_path / "s.toml", "--json")["models"]


def test_one_bad_file_is_one_failed_row(run, tmp_path):
    rows = run(
        "decay",
        save(tmp_path / "d.csv", two_decays()),
        tmp_path / "absent",
        "--methods",
        "laplace",
        "--json",
    )["rows"]
    assert rows[0]["best"] and rows[1]["status"] == "failed" and "No such file" in rows[1]["reason"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--range", 50, 60], "is empty"),
        (["--range", "-1e-3", "0.1"], "5 or more points"),
        (["--max", 0], "--max"),
        (["--methods", "nestd"], "Did you mean 'nested'"),
        (["--seed", -4], "seed"),
        (["--channel", 3], "no channel 3"),
        (["--errors", "scater"], "Did you mean 'scatter'"),
    ],
)
def test_bad_input_is_one_message_and_status_2(run, tmp_path, arguments, message):
    assert message in run("decay", save(tmp_path / "d.csv", two_decays()), *arguments, status=2)


@pytest.mark.parametrize(
    "resave",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: ("# 5 µs\n" + text).encode("cp1252"),
        lambda text: text.replace('"data.csv"', '".\\data.csv"').encode(),
        lambda text: text.replace('"line"', "“line”").encode(),
    ],
)
def test_a_study_file_as_people_save_it(run, study, resave):
    study.write_bytes(resave(STUDY))
    found = evidences(run("compare", study, "--json"))["one", "laplace"]
    assert found == pytest.approx(fits.decay_answer(fits.DECAY), abs=0.01)


def test_a_study_in_format_1_still_runs(run):
    assert (
        run(
            "compare",
            FIXTURES / "format-1/study.toml",
            "--methods",
            "laplace",
            "--json",
        )["best"]
        == "N=1"
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("methods", "metods", "Did you mean 'methods'"),
        ("formula", "formular", r"in [curves.line]. Did you mean 'formula'"),
        ("[data]", "[data]\nseed = 1", "belongs at the top"),
        ("[data]", "format = 2\n[data]", "Upgrade"),
        ('"data.csv"', "3", "data.file must be text"),
        ("rate =", "rat =", "Did you mean 'rate'"),
        ("Uniform(0, 2)", "Unifrom(0, 2)", "Did you mean 'Uniform'"),
        ("Uniform(0, 2)", "Uniform(0, 2, 3)", "takes the numbers lower, upper"),
        ("exp(", "epx(", "no function 'epx'"),
        ('one = "line"', 'one = "lime"', "Did you mean 'line'"),
        ("repeat(2)", "repeat(50).repeat(50)", "limited to 200"),
        (
            'formula = "amplitude * exp(-rate * x)"',
            'type = "exponentail"',
            "Did you mean 'exponential'",
        ),
        ("[models]", "[models", "not valid TOML"),
    ],
)
def test_mistakes_in_a_study_file(run, study, old, new, message):
    study.write_text(STUDY.replace(old, new))
    assert message in run("compare", study, status=2)


def test_a_formula_follows_arithmetic():
    curve = formula_curve("-x^2 + 2^-1 * a / sqrt(4) + cos(pi)", {"a": U(0, 1)})
    assert curve([3.0], a=8)[0] == pytest.approx(-8)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.real",
        "[x][0]",
        "lambda: 1",
        "'a' * 3",
        "x if x else 1",
        "-" * 150 + "x",
        "(" * 900 + "x",
        "x+" * 5000,
    ],
)
def test_a_formula_is_never_run_as_python(text):
    with pytest.raises(ml.MarglikError):
        formula_curve(text, {})


TOKENS = [
    "x",
    "a",
    "1",
    "9e999",
    "9" * 400,
    "(",
    ")",
    "+",
    "-",
    "*",
    "^",
    "/",
    ",",
    "exp",
    ".repeat",
    ".share",
    "Uniform",
    "Truncated",
    "shape=",
    "'a'",
    " ",
    "\0",
]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(TOKENS), max_size=9).map("".join) | st.text(max_size=12))
def test_any_text_ends_in_a_curve_or_a_clear_error(text):
    line = {"a": ml.curves.constant(U(0, 1))}
    for parse in (
        lambda: formula_curve(text, {"a": U(0, 1)} if "a" in text else {}),
        lambda: parse_model(text, line),
        lambda: ml.curves.constant(parse_prior(text, "a")),
    ):
        try:
            assert isinstance(parse().given(fits.DECAY), ml.Model)
        except ml.MarglikError as error:
            assert str(error)


def test_two_decays_in_the_muon_file(run, real):
    found = run(
        "decay",
        real / "decay/muon_expdecay_2.npy",
        "--range",
        0.16,
        15,
        "--max",
        3,
        *QUICK,
        "--json",
    )
    assert (found["best"], found["ties"]) == ("N=2", [])


@pytest.mark.slow
def test_every_muon_and_fcs_file_runs(run, real):
    for command, folder in (("decay", "muon"), ("fcs", "fcs")):
        files = sorted((real / folder).iterdir())
        rows = run(command, *files, "--max", 1, "--methods", "laplace", "--json")["rows"]
        assert [row["reason"] for row in rows if row["status"] == "failed"] == []


def test_the_free_dye_is_one_species_or_a_doubted_second(run, real):
    found = run("fcs", real / "fcs/alexa488_20nM_5.4uW_1.ASC", *QUICK, "--json")
    assert found["best"].startswith("N=1") or "further species is doubtful" in " ".join(
        found["warnings"]
    )


def test_a_single_fcs_curve_gets_a_warning(run, real):
    assert "single curve" in run(
        "fcs", real / "fcs/al488_20nM_3.ASC", "--max", 1, "--methods", "laplace"
    )


@pytest.mark.slow
def test_water_gets_a_verdict_for_each_q(run, real):
    files = real / "qens/H2O_293K_5A.hdf", "--resolution", real / "qens/V_273K_5A.hdf"
    known = "--range", -1, 1, "--noise", "scaled", "--temperature", 293
    rows = run("qens", *files, *known, "--max", 2, "--methods", "laplace", "--json")["rows"]
    assert len(rows) == 17 and all(row["verdict"] and 0 <= row["value[eisf]"] < 0.2 for row in rows)


def test_the_thermometer_from_the_command(run, real):
    file = real / "metrology/gum_h3_thermometer.csv"
    found = run("polynomial", file, "--errors", 0.0035, "--max", 3, "--methods", "linear", "--json")
    assert found["probabilities"]["degree 2"] == pytest.approx(0.4717, abs=0.001)
    assert "have no errors" in run("polynomial", file, "--methods", "linear")
