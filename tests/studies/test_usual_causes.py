"""Imperfections that invent components, each with the option that allows for it."""

import numpy as np
import pytest
from scipy import integrate, stats

import marglik as ml
from tests.studies.test_instruments import FILES, LAPLACE, table, values, words

LIFETIME = "lifetime 06_one_lifetime_and_scatter.csv --response 06_response.csv"
SLOW = {"marks": pytest.mark.slow}


@pytest.mark.parametrize(
    ("command", "expected", "share"),
    [
        ("peaks 02_one_tailing_peak.csv --shape tailed", {"centre_1": 13.6}, 0.001),
        ("peaks 04_cosmic_spike.csv --noise student-t", {"centre_1": 520}, 0.001),
        ("peaks 05_smoothed_noise.csv --noise autoregressive", {"area_1": 4512}, 0.1),
        (
            "qens 12_qens_10K.csv --resolution 12_resolution.csv --temperature 10",
            {"fwhm_1": 0.4},
            0.015,
        ),
        (f"{LIFETIME} --range 3 12", {"tau_1": 1.5}, 0.015),
        pytest.param(f"{LIFETIME} --scatter", {"tau_1": 1.5}, 0.01, **SLOW),
        pytest.param("peaks 01_one_reflection.xy --shape pseudo-voigt", {}, 0, **SLOW),
        pytest.param(
            "lifetime 07_80MHz_4ns.csv --response 06_response.csv --period 12.5",
            {"tau_1": 4},
            0.02,
            **SLOW,
        ),
    ],
)
def test_one_component_is_found(run, monkeypatch, command, expected, share):
    monkeypatch.chdir(FILES)
    found = run(*command.split(), "--max", 2, *LAPLACE)
    assert found["best"] == "N=1"
    assert {name: values(found)[name] for name in expected} == pytest.approx(expected, rel=share)


def test_darkness_before_a_pulse_is_no_padding(run):
    files = FILES / "18_dark_before_pulse.csv", "--response", FILES / "18_response.csv"
    found = run("lifetime", *files, "--max", 1, *LAPLACE)
    assert values(found)["tau_1"] == pytest.approx(250, rel=0.015)
    assert "shift" in values(found) and "padded" not in words(found)


def test_excluded_stretches_are_as_if_they_were_not_in_the_file(run, tmp_path):
    x = np.arange(60) / 10
    y = np.random.default_rng(0).normal(np.exp(-x), 0.02) + 5 * np.isin(x, [1.1, 1.2, 4])
    kept, study = ~np.isin(x, [1.1, 1.2, 4]), tmp_path / "study.toml"
    options = "--errors", 0.02, "--max", 1, *LAPLACE
    gaps = "--exclude", 1.1, 1.2, "--exclude", 4, 4, "--write-study", study
    found = run("decay", table(tmp_path, "x,y", x, y), *gaps, *options)
    plain = run("decay", table(tmp_path, "x,y", x[kept], y[kept], name="kept.csv"), *options)
    assert values(found) == values(plain) == values(run("compare", study, *LAPLACE))
    assert "1.1 to 1.2 was left out, with 2 of" in words(found)


@pytest.mark.parametrize(
    ("noise", "name", "truth"),
    [("scaled", "noise_scale", 3), ("negative-binomial", "noise_alpha", 8)],
)
def test_a_named_noise_finds_its_size(run, tmp_path, noise, name, truth):
    x, rng = np.linspace(0, 5, 400), np.random.default_rng(0)
    mean = 20 + 300 * np.exp(-x)
    counts = (rng.negative_binomial(8, 8 / (8 + mean)),)
    columns = (rng.normal(mean, 3), 1 + 0 * x) if noise == "scaled" else counts
    file = table(tmp_path, ",".join(["x", "y", "error"][: 1 + len(columns)]), x, *columns)
    found = run("decay", file, "--noise", noise, "--max", 1, *LAPLACE)
    assert values(found)[name] == pytest.approx(truth, rel=0.25) and not found["warnings"][1:]


@pytest.mark.parametrize("tail", [1e-3, 0.3, 50, -0.3])
def test_a_tailed_peak_is_scipys(tail):
    x, sigma = np.linspace(-30, 60, 901), 0.8 / np.sqrt(8 * np.log(2))
    expected = 3 * stats.exponnorm.pdf(np.sign(tail) * (x - 1), abs(tail) / sigma, scale=sigma)
    assert ml.curves.tailed_gaussian(3, 1, 0.8, tail)(x) == pytest.approx(expected, abs=1e-9)


def test_a_period_adds_every_earlier_pulse():
    x = np.linspace(0, 12, 241)
    response = ml.Data(x, stats.norm.pdf(x, 2, 0.2))
    single = ml.curves.lifetime(response, 1, 9, 0.03)
    expected = sum(single(x + 12.5 * count) for count in range(60))
    assert ml.curves.lifetime(response, 1, 9, 0.03, period=12.5)(x) == pytest.approx(expected)
    with pytest.raises(ml.MarglikError, match="more than the period"):
        ml.curves.lifetime(response, 1, 9, period=5)


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("gaussian", {}),
        ("lorentzian", {}),
        ("pseudo_voigt", {"fraction": 0.3}),
        ("tailed_gaussian", {"tail": 0.7, "side": -1}),
        ("skewed_gaussian", {"asymmetry": 0.7}),
    ],
)
def test_a_step_is_the_peaks_integral(name, more):
    x, shape = np.linspace(-6, 9, 15_001), getattr(ml.curves, name)
    peak, stepped = (shape(3, 1, 0.8, step=step, **more)(x) for step in (None, -0.2))
    rise = -0.2 * integrate.cumulative_trapezoid(peak, x, initial=0)
    assert stepped - peak - (stepped - peak)[0] == pytest.approx(rise, abs=1e-6)


def test_a_skewed_peak_passes_through_the_gaussian():
    x, curves = np.linspace(-4, 4, 81), ml.curves
    assert curves.skewed_gaussian(2, 0, 0.8, 0)(x) == pytest.approx(curves.gaussian(2, 0, 0.8)(x))
    mirrored = curves.tailed_gaussian(2, 0, 0.8, 0.4, side=-1)(x)
    assert curves.skewed_gaussian(2, 0, 0.8, -0.5)(x) == pytest.approx(mirrored)


def test_f_mu_f_is_that_of_three_coupled_spins():
    paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    one, t, omega = np.eye(2), np.linspace(0, 12, 25), 2 * np.pi * 0.22
    muon, left, right = (
        [
            np.kron(np.kron(*parts[:2]), parts[2])
            for parts in (np.roll([p, one, one], at, 0) for p in paulis)
        ]
        for at in range(3)
    )
    coupling = sum(c * muon[k] @ (left[k] + right[k]) for k, c in enumerate([1, 1, -2]))
    energies, states = np.linalg.eigh(omega / 4 * coupling)
    weights = sum(np.abs(states.conj().T @ each @ states) ** 2 for each in muon) / 24
    expected = [(weights * np.cos(np.subtract.outer(energies, energies) * at)).sum() for at in t]
    assert ml.curves.muon.f_mu_f(1, 0.22)(t) == pytest.approx(expected)
