"""Counts on imperfect records, with no option that names the cause. The fixtures are simulated."""

import tomllib
from collections import Counter

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import special, stats

import marglik as ml
from marglik.common.arrays import eigen
from tests.studies.test_instruments import FILES, LAPLACE, bump, table, values, words

QUICK = ("--methods", "laplace,importance", "--json")
SHAPE = "rests on the shape of the"
PULSE = "--response 06_response.csv"


def by_count(found, shares):
    totals = Counter()
    for name, model in found["models"].items():
        totals[model["factors"]["N"]] += shares[name]
    return totals


def count(found):
    return by_count(found, found["probabilities"]).most_common(1)[0][0]


def row(command, best, expected, said=""):
    return pytest.param(command, best, expected, said, id=command.split()[1][:2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "best", "expected", "said"),
    [
        row("peaks 01_one_reflection.xy", "N=1, pseudo-voigt", {}),
        row("peaks 02_one_tailing_peak.csv", "N=1, tailed", {"centre_1": (13.6, 0.01)}),
        row("peaks 03_doublet_on_step.csv", "N=2, step", {}),
        row("peaks 04_cosmic_spike.csv", "N=1, student-t", {}, "an outlier at x = 445.28"),
        row(
            "peaks 05_smoothed_noise.csv",
            "N=1, autoregressive",
            {"area_1": (4512, 450), "centre_1": (520, 0.4)},
            "correlated",
        ),
        row(
            f"lifetime 06_one_lifetime_and_scatter.csv {PULSE}",
            "N=1, scattered light",
            {"tau_1": (1.5, 0.015)},
        ),
        row(
            f"lifetime 07_80MHz_4ns.csv {PULSE}",
            "N=1, earlier pulses",
            {"tau_1": (4, 0.08)},
            "--period",
        ),
        row(
            "lifetime 08_sparse_decay.csv --response 08_sparse_response.csv",
            "N=1",
            {"tau_1": (3.6, 0.1)},
        ),
        row("muon 09_gaussian_damped.csv", "N=1, Gaussian damping", {"frequency_1": (1.35, 0.002)}),
        row("muon 10_stretched.csv", "N=0, stretched", {"stretch": (0.6, 0.06)}),
        row("muon 11_one_oscillation.csv", "N=1", {}),
        row(
            "qens 12_qens_10K.csv --resolution 12_resolution.csv",
            "N=1, detailed balance",
            {"fwhm_1": (0.4, 0.006)},
            "--temperature",
        ),
        row("fcs 13_blinking_protein.csv", "N=1, slow blinking", {"tau_t": (4e-5, 4e-6)}),
    ],
)
def test_the_cause_is_found_unasked(run, monkeypatch, command, best, expected, said):
    monkeypatch.chdir(FILES)
    found = run(*command.split(), *QUICK)
    assert (found["best"], count(found)) == (best, int(best[2]))
    assert all(abs(values(found)[name] - truth) < most for name, (truth, most) in expected.items())
    warned = " ".join(found["warnings"])
    assert said in warned and bool(said) == bool(warned) and "--max" not in warned
    assert found["status"] == "ok" or "muon" not in command
    weights = by_count(found, {name: each["prior_odds"] for name, each in found["models"].items()})
    assert np.ptp([*weights.values()]) < 1e-9


@pytest.fixture
def spectrum(tmp_path):
    def write(curve, seed=0):
        x = np.linspace(0, 10, 160)
        y = np.random.default_rng(seed).normal(curve(x), 1)
        return table(tmp_path, "x,y,error", x, y, 1 + 0 * x)

    return write


def test_clean_data_keep_their_models_and_a_doublet_is_warned_of(run, spectrum):
    found = run("peaks", spectrum(lambda x: 60 * bump(x, 3, 1) + 40 * bump(x, 7, 1)), *LAPLACE)
    assert list(found["models"]) == ["N=0", "N=1", "N=2", "N=3"] and not found["warnings"]
    found = run(
        "peaks", spectrum(lambda x: 300 * bump(x, 4.6, 1) + 200 * bump(x, 5.4, 1)), *LAPLACE
    )
    assert found["best"] == "N=2" and "the 2 only add up to 1" in words(found)


def test_a_named_shape_and_noise_are_held(run, monkeypatch):
    monkeypatch.chdir(FILES)
    held = "--shape", "gaussian", "--no-step", "--background", 2, "--noise", "poisson", "--max", 2
    found = run("peaks", "01_one_reflection.xy", *held, *LAPLACE)
    assert list(found["models"]) == ["N=0", "N=1", "N=2"] and found["best"] == "N=2"
    assert SHAPE in words(found) and "--max" not in words(found)


def test_lines_beyond_the_limit_are_not_taken_for_noise(run, spectrum, tmp_path):
    file = spectrum(lambda x: sum(50 * bump(x, centre, 0.6) for centre in (2, 4, 6, 8)))
    assert "Raise --max" in words(found := run("peaks", file, "--max", 2, *LAPLACE))
    assert SHAPE not in words(found)
    x = np.linspace(0, 6, 150)
    y = np.random.default_rng(0).normal(np.exp(-x) + np.exp(-7 * x), 0.003)
    found = run("decay", table(tmp_path, "x,y", x, y), "--max", 1, *LAPLACE)
    assert list(found["models"]) == ["N=0", "N=1"] and "Raise --max" in words(found)


def test_a_spread_of_rates_is_warned_of(run, tmp_path):
    x, rates = np.linspace(0, 8, 200), np.exp(0.5 * special.ndtri(np.linspace(0.01, 0.99, 50)))
    y = np.random.default_rng(0).normal(np.exp(-np.outer(x, rates)).mean(axis=1), 0.002)
    found = run("decay", table(tmp_path, "x,y", x, y), *LAPLACE)
    assert count(found) > 1 and "would fit as well with a spread of rate" in words(found)


def test_a_curved_background_is_no_peak(run, spectrum):
    file = spectrum(lambda x: 50 * bump(x, 3, 0.4) + 0.06 * (x - 4) ** 4 - 0.3 * (x - 4) ** 3)
    assert run("peaks", file, *LAPLACE)["best"] == "N=1, quartic background"
    file = spectrum(lambda x: 50 * bump(x, 3, 0.4) + 6 * bump(x, 7, 1.5))
    assert "could be part of the background" in words(run("peaks", file, *LAPLACE))


def test_a_line_within_the_resolution_is_warned_of(run, tmp_path):
    x = np.linspace(-1, 1, 200)
    resolution = table(tmp_path, "x,y", x, bump(x, 0, 0.06), name="resolution.csv")
    y = np.random.default_rng(0).normal(5 * bump(x, 0, 0.063) + 1 / (1 + (x / 0.3) ** 2), 0.01)
    file = table(tmp_path, "x,y,error", x, y, 0.01 + 0 * x)
    found = run("qens", file, "--resolution", resolution, "--max", 2, *LAPLACE)
    assert "the instrument hardly resolves fwhm" in words(found)


def test_faint_peaks_keep_their_shape(run, spectrum):
    file = spectrum(lambda x: sum(5 * bump(x, centre, 0.45) for centre in np.linspace(1, 9, 6)))
    found = run("peaks", file, *LAPLACE)
    assert found["best"] == "N=6" and not found["warnings"]


def test_lines_are_numbered_by_position_under_any_noise():
    x = np.linspace(0, 10, 100)
    counts = ml.Data(x, np.random.default_rng(0).poisson(900 * bump(x, 3, 2) + 200 * bump(x, 7, 2)))
    line = ml.curves.gaussian(ml.Uniform(0, 4000), ml.Uniform(0, 10), ml.Uniform(1, 3))
    fit = ml.fit(line.repeat(2).given(counts, "poisson"))
    assert [fit.parameters[f"centre_{n}"] for n in (1, 2)] == pytest.approx([3, 7], abs=0.1)


def test_a_matrix_that_numpy_fails_on_is_solved(monkeypatch):
    def failing(_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "eigh", failing)
    values, vectors = eigen(np.array([[[2.0, 1.0], [1.0, 2.0]]]))
    assert values == pytest.approx(np.array([[1, 3]])) and abs(vectors) == pytest.approx(0.5**0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("cause", "best"), [("errors", "N=1, s"), ("fields", "N=1, Kubo-Toyabe")])
def test_no_cause_passes_for_oscillations(run, tmp_path, cause, best):
    t, is_understated = np.linspace(0.1, 10, 200), cause == "errors"
    curve = 0.1 * np.exp(-0.2 * t) * np.cos(9 * t)
    curve += (not is_understated) * 0.04 * (1 + 2 * (1 - (t / 2) ** 2) * np.exp(-(t**2) / 8))
    y = np.random.default_rng(0).normal(curve, 0.012 if is_understated else 0.003)
    assert run("muon", table(tmp_path, "x,y,e", t, y, 0.003 + 0 * t), *LAPLACE)["best"].startswith(
        best
    )


def test_a_polynomial_names_its_outlier(run, spectrum):
    file = spectrum(lambda x: x**2 + 12 * (x == x[40]))
    assert "an outlier at x = 2.5157" in words(
        run("polynomial", file, "--methods", "linear", "--json")
    )


@pytest.mark.slow
@settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-50, 50), st.booleans())
def test_the_cause_does_not_depend_on_units(run, tmp_path, along, up, origin, is_mirrored):
    x = np.linspace(-4, 6, 150)
    y = np.random.default_rng(0).normal(400 * stats.exponnorm.pdf(x, 2, scale=0.3), 1)
    x = 10**along * ((-x if is_mirrored else x) + origin)
    found = run("peaks", table(tmp_path, "x,y", x, 10**up * y), *LAPLACE)
    assert found["best"] == ("N=1, fronting" if is_mirrored else "N=1, tailed")


def test_peaks_of_one_shape_and_two_widths_are_skewed(run, spectrum):
    shape = stats.exponnorm(2)
    file = spectrum(lambda x: 900 * (shape.pdf((x - 2) / 0.15) + shape.pdf((x - 6) / 0.25)))
    assert run("peaks", file, *LAPLACE)["best"] == "N=2, skewed"


@pytest.mark.slow
@pytest.mark.parametrize("error", [0.004, 0.012])
def test_f_mu_f_is_not_several_frequencies(run, tmp_path, error):
    t = np.linspace(0.1, 10, 200)
    y = np.random.default_rng(0).normal(ml.curves.muon.f_mu_f(0.2, 0.22, 0.2)(t), error)
    found = run("muon", table(tmp_path, "x,y,e", t, y, error + 0 * t), *LAPLACE)
    assert found["best"] == "N=0, F-µ-F"


def test_a_spike_on_few_counts_is_warned_of(run, tmp_path):
    x = np.linspace(0, 10, 150)
    y = np.random.default_rng(0).poisson(1 + 30 * bump(x, 3, 1)) + 80 * (np.arange(150) == 110)
    found = run("peaks", table(tmp_path, "x,y", x, y), "--max", 3, *LAPLACE)
    assert "--exclude" in words(found)


def test_a_spike_on_counts_times_a_factor_is_an_outlier(run, tmp_path):
    x = np.linspace(0, 10, 150)
    y = np.random.default_rng(0).poisson(100 + 400 * bump(x, 3, 1)) + 900 * (np.arange(150) == 110)
    file = table(tmp_path, "x,y,error", x, 2.5 * y, 2.5 * np.sqrt(y))
    assert run("peaks", file, *LAPLACE)["best"] == "N=1, student-t"


@pytest.mark.parametrize("seed", range(3))
def test_errors_made_from_y_do_not_pass_for_correlated_noise(run, tmp_path, seed):
    x = np.linspace(0, 6, 500)
    y = np.random.default_rng(seed).gamma(40 + 100 * np.exp(-x) + 200 * np.exp(-8 * x))
    found = run("decay", table(tmp_path, "x,y,error", x, y, np.sqrt(y)), "--max", 2, *LAPLACE)
    assert found["best"] == "N=2"


def test_the_study_that_is_written_reruns_to_the_same_numbers(run, tmp_path):
    study = tmp_path / "study.toml"
    found = run("peaks", FILES / "04_cosmic_spike.csv", "--write-study", study, *LAPLACE)
    written = tomllib.loads(study.read_text("utf-8"))
    assert written["models"]["N=1, student-t"].endswith('.given("student-t")')
    again = run("compare", study, "--json")
    assert all(again[key] == found[key] for key in ("probabilities", "by", "warnings"))
    study.write_text(
        study.read_text("utf-8").replace("[noises.student-t]", "[noises.heavy]"), "utf-8"
    )
    assert "noises.heavy" in run("compare", study, status=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "peaks peaks/nacl01.dat --range 23 26.5",
        "peaks peaks/lactose_mM_3.csv --max 2 --shape tailed --no-step",
        "peaks peaks/clean_Au_4f.csv --max 3",
        "lifetime lifetime/Atto550_DNA.txt --response lifetime/irf.txt",
        "qens qens/sample_data_red.npy --resolution qens/resolution_data_red.npy",
    ],
)
def test_measured_counts_rest_on_the_shape(run, real, monkeypatch, command):
    monkeypatch.chdir(real)
    found = run(*command.split(), *LAPLACE)
    assert SHAPE in words(found) and "--max" not in words(found)
