import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import marglik as ml
from marglik.model.curve.formula import Formula
from marglik.studies import diffusion, one_line
from validation import diffusing

X = np.linspace(0, 8, 30)
STUDY = """
joint = true
methods = ["exact"]
[curves.line]
formula = "level + slope * x"
priors = { level = "Normal(0, 2)", slope = "Normal(0, 3)" }
[priors]
k = "Normal(0, 1)"
[models]
free = "line"
one = "line"
law = 'line.where(slope="k * T^2")'
[shared]
one = "slope"
law = ["k"]
"""
EACH = '[[each]]\ndata.file = "{0}.csv"\npriors.T = {0}\n'


def write(path, y, sigma, x_name="x"):
    table = np.c_[X, y, np.full(len(X), sigma)]
    np.savetxt(path, table, delimiter=",", header=f"{x_name},y,error", comments="")
    return path


def decays(folder, *rates, x_name="x"):
    rng = np.random.default_rng(1)
    curves = [(at + 1) * np.exp(-rate * X) for at, rate in enumerate(rates)]
    return [
        write(folder / f"{at}.csv", rng.normal(y, 0.02), 0.02, x_name)
        for at, y in enumerate(curves)
    ]


@pytest.fixture
def study(tmp_path):
    rng = np.random.default_rng(1)
    ys = [rng.normal(1 + 0.3 * t**2 * X, 0.5) for t in (1, 2, 3)]
    for t, y in enumerate(ys, 1):
        write(tmp_path / f"{t}.csv", y, 0.5)
    (path := tmp_path / "study.toml").write_text(STUDY + "".join(map(EACH.format, (1, 2, 3))))
    return path, np.concatenate(ys)


def test_a_joint_study_gives_the_marginal_densities(run, study):
    path, y = study
    own, common, law = np.kron(np.eye(3), X), np.tile(X, (1, 3)), np.kron([[1, 4, 9]], X)
    base = 0.25 * np.eye(len(y)) + 4 * np.kron(np.eye(3), np.ones((len(X),) * 2))
    found = run("compare", path, "--json", "--write-study", again := path.with_name("again.toml"))
    for name, slopes in {"free": 3 * own, "one": 3 * common, "law": law}.items():
        truth = multivariate_normal.logpdf(y, cov=base + slopes.T @ slopes)
        assert found["models"][name]["log_z"] == pytest.approx(truth, abs=1e-5)
    assert found["best"] == "law" and not found["warnings"]
    assert run("compare", again, "--json")["probabilities"] == found["probabilities"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("joint = true", "", "needs joint = true"),
        ("priors.T = 2", "", "of 2.csv: The formula needs a prior or a number for T"),
        ("T^2", "Q * T", "Q, which the data's file does not give"),
        ('"k * T^2"', "k * T", "A formula stands in quotes"),
        ("k * T^2", "__import__(k)", "no function '__import__'"),
        ('["k"]', '["kk"]', "No model has a parameter 'kk'"),
        ("[priors]", "[priors]\nspare = 1", "No model uses spare"),
        ("priors.T = 2", "priors.T = 2\nloo = true", "loo is of the whole"),
        ("priors.T = 2", 'priors = {T = 2, k = "Normal(0, 5)"}', "k is shared, but has two priors"),
    ],
)
def test_a_fault_in_a_joint_study_is_named(run, study, old, new, cause):
    path, _ = study
    path.write_text(path.read_text().replace(old, new))
    assert cause in run("compare", path, status=2)


SHARING = "--max", 1, "--noise", "gaussian", "--methods", "laplace", "--shared"


@pytest.mark.parametrize(("second", "best"), [(0.7, "shared rate"), (0.9, "separate rate")])
def test_shared_tells_one_rate_from_two(run, tmp_path, second, best):
    found = run("decay", *decays(tmp_path, 0.7, second), *SHARING, "rate", "--json")
    assert found["best"] == best
    one, two = (found["models"][f"{kind} rate"]["priors"] for kind in ("shared", "separate"))
    assert one["rate_1"] == two["rate_1_1"] == two["rate_1_2"]


def test_shared_refuses_what_cannot_be_shared(run, tmp_path):
    files = decays(tmp_path, 0.7, 0.7, x_name="Time (s)")
    assert "two or more data sets" in run("decay", files[0], *SHARING, "rate", status=2)
    assert "'rate'" in run("decay", *files, *SHARING, "rates", status=2).partition("'rates'")[2]
    files[1].write_text(files[1].read_text().replace("(s)", "(ms)"))
    assert "one unit of x" in run("decay", *files, *SHARING, "rate", status=2)


def test_a_tie_that_wins_only_by_its_simplicity_gets_a_warning():
    level, noise = ml.curves.constant(ml.Normal(0, 1e4)), np.resize([-1.0, 1, 1, -1], 4)
    parts = [level.given(ml.Data(range(4), mean + noise, 1.0)) for mean in (-1.5, 0, 1.5)]
    models = {"one": ml.joint(parts, "level"), "three": ml.joint(parts)}
    result = ml.compare(models, methods="exact")
    # Each mean has a variance of 1/4, so χ² falls by 2 × 4 × 1.5².
    assert result.best == "one" and "lowers χ² by 18.0 with 2 more" in result.warnings[0]


def test_a_choice_of_models_is_kept_until_something_changes(run, tmp_path, monkeypatch):
    (file,), calls, design = decays(tmp_path, 0.7), [], one_line.DESIGNS["decay"]
    monkeypatch.setitem(
        one_line.DESIGNS, "decay", lambda *a, **k: calls.append(1) or design(*a, **k)
    )
    command = "decay", file, *SHARING[:-1], "--out", tmp_path / "out", "--json"
    monkeypatch.setattr("marglik.cli.write_outputs", lambda *_: [])  # the report takes seconds
    first = run(*command)
    assert run(*command) == first and len(calls) == 1
    (kept,) = tmp_path.glob("out/results/choice-*.json")
    kept.write_text(kept.read_text().replace("LogUniform", "Uniform"))
    assert run(*command) == first and len(calls) == 2
    run(*command, "--range", 0, 7)
    decays(tmp_path, 0.8)
    assert run(*command) != first and len(calls) == 4


@pytest.mark.parametrize("law", diffusion.LAWS)
def test_each_law_is_the_textbooks(law):
    q, values = np.linspace(0.2, 3, 9), {"D": diffusing.D, "jump_length": diffusing.LENGTH}
    found = Formula.of(diffusion.LAWS[law])(0.0, Q=q, hbar=diffusion.HBAR, **values)
    assert found == pytest.approx(2 * diffusing.HALF_WIDTHS[law](q))


def test_global_finds_the_law_in_any_unit_and_draws_it_from_the_saved_result(
    run, tmp_path, monkeypatch
):
    command = diffusing.write_spectra(tmp_path, diffusing.HALF_WIDTHS["jump"], 4, 61, unit="ueV")
    monkeypatch.setattr("marglik.studies.running.comparison_page", lambda *_: "")
    shown = run(*command, *SHARING[:-1], "--global", "--out", tmp_path / "out")
    assert "D (Å²/ps)" in shown and max(map(len, shown.splitlines())) <= 80
    result = ml.load(tmp_path / "out")
    fit = result.fits["jump"]
    assert result.best == "jump" and all("Raise --max" in each for each in result.warnings)
    for name, truth in {"D": diffusing.D, "jump_length": diffusing.LENGTH}.items():
        assert abs(fit.parameters[name] - truth) < 4 * fit.errors[name] < 0.2 * truth
    panels = [each for each in ml.plot.fits(result).axes if each.get_visible()]
    plt.close("all")
    assert [*filter(None, (e.get_title() for e in panels))] == ["Q=0.5", "Q=1", "Q=1.5", "Q=2"]
    (law,) = (each for each in panels if each.get_xlabel() == "Q (1/Å)")
    q, widths = law.lines[0].get_data()
    assert widths == pytest.approx(2000 * diffusing.HALF_WIDTHS["jump"](q), rel=0.1)


def test_global_needs_q_and_a_unit(run, tmp_path):
    command = *diffusing.write_spectra(tmp_path, np.sqrt, 3, 21), "--global"
    text = (path := tmp_path / "simulated.csv").read_text()
    path.write_text(text.replace("Q,", "detector,"))
    assert "needs each spectrum's Q" in run(*command, "--by", "detector", status=2)
    path.write_text(text.replace(" (meV)", ""))
    assert "--x-unit" in run(*command, status=2)
    assert "3 or more Q, not 1" in run(*command, "--channel", 0, status=2)
