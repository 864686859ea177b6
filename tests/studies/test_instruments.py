"""From the files that instruments write to the right answer. The fixtures are simulated."""

import numpy as np
import pytest
from scipy import stats

import marglik as ml
from marglik.common.grouping import once_each
from tests.helpers import FIXTURES
from tests.studies.test_studies import QUICK, evidences

FILES = FIXTURES / "faults"
RNG = np.random.default_rng
LAPLACE = ("--methods", "laplace", "--json")


def values(found):
    model = found["models"][found["best"]]
    return {name: pair[0] for name, pair in (model["parameters"] | model["derived"]).items()}


def words(found):
    return " ".join(found["notes"] + found["warnings"])


def table(folder, header, *columns, name="data.csv"):
    np.savetxt(folder / name, np.column_stack(columns), delimiter=",", header=header, comments="")
    return folder / name


@pytest.mark.parametrize(
    ("command", "best", "expected", "said"),
    [
        ("decay 01_counts_one_lifetime.csv", "N=1", {"rate_1": 0.25, "level": 5}, "Poisson"),
        ("decay 02_sparse_counts_sqrt_errors.txt", "N=1", {"rate_1": 0.474}, "empty bins kept"),
        ("decay 03_whole_tcspc_record.csv", "N=1", {"rate_1": 0.25}, "rising edge"),
        (
            "decay 15_inversion_recovery_log_delays.csv",
            "N=1",
            {"amplitude_1": -2, "rate_1": 1, "level": 1},
            "rise",
        ),
        (
            "decay 16_twelve_points_clear_decay.csv --noise proportional",
            "N=1",
            {"rate_1": 0.3},
            "proportional",
        ),
        ("lifetime 03_whole_tcspc_record.csv", "N=1", {"tau_1": 4, "mean_tau": 4}, "tail fit"),
        ("fcs 04_fcs_lag_in_ms.csv", "N=2", {"tau_d_1": 5e-5, "tau_d_2": 0.02}, "from ms to s"),
        ("fcs 04b_fcs_focus_export.csv", "N=1, triplet", {"tau_d_1": 5e-5, "tau_t": 3e-6}, ""),
        (
            "qens 06_sample.txt --resolution 06_resolution.txt --range -0.03 0.5",
            "N=1",
            {"elastic_area": 0.4},
            "",
        ),
        (
            "qens 06_sample.txt --resolution 06_resolution_ueV.txt",
            "N=1",
            {"fwhm_1": 0.15},
            "µeV to meV",
        ),
    ],
)
def test_the_fault_table(run, monkeypatch, command, best, expected, said):
    monkeypatch.chdir(FILES)
    found = run(*command.split(), "--max", 2, *QUICK, "--json")
    assert found["best"] == best and "N=0" in found["models"] and said in words(found)
    assert {name: values(found)[name] for name in expected} == pytest.approx(expected, rel=0.015)
    assert "constant alone" not in words(found) and "misfits" not in words(found)


@pytest.mark.parametrize(
    "names",
    [("07_sample_*", "07_resolution_Q0.4_0.8_1.2.txt"), ("07b_sample*", "07b_resolution_sqw.nxs")],
)
def test_spectra_are_paired_by_q_and_a_mismatch_is_refused(run, names):
    sample, resolution = (FILES / name for name in names)
    options = "--max", 1, "--methods", "laplace"
    rows = run("qens", sample, "--resolution", resolution, *options, "--json")["rows"]
    assert [(row["data"], row["best"]) for row in rows] == [("Q=0.8", "N=1"), ("Q=1.2", "N=1")]
    for row in rows:
        assert (row["value[fwhm_1]"], row["value[eisf]"]) == pytest.approx((0.15, 0.4), rel=0.01)
    swapped = resolution, "--resolution", next(FILES.glob(names[0])), "--channel", 0
    assert "no resolution at the sample's Q = 0.4" in run("qens", *swapped, *options, status=2)
    unnamed = FILES / "19_descending_spectra.txt"
    assert "cannot be paired" in run(
        "qens", resolution, "--resolution", unnamed, "--channel", 0, status=2
    )


def test_what_nothing_uses_is_an_error(run, tmp_path):
    assert "nothing uses [resolution]" in run("compare", FILES / "03_irf_ignored.toml", status=2)
    text = (
        (FILES / "03_irf_ignored.toml").read_text().replace('[resolution]\nfile = "03_irf.csv"', "")
    )
    for more, message in (('\n[curves.spare]\ntype = "constant"', "[curves.spare]"), ("", "eisf")):
        (tmp_path / "s.toml").write_text('derived = ["eisf"]\n' * (not more) + text + more)
        assert message in run("compare", tmp_path / "s.toml", status=2)


def test_units_reach_tables_figures_and_saved_results(run, tmp_path):
    options = "--max", 1, "--methods", "laplace", "--out", tmp_path
    printed = run("lifetime", FILES / "11_horiba_channels.txt", *options)
    assert "tau_1 (ns)" in printed and "x is Time (ns)" in printed
    saved = ml.load(tmp_path)
    assert saved.fits["N=1"].parameters["tau_1"] == pytest.approx(4, rel=0.05)
    top, bottom = ml.plot.fits(saved).axes
    assert (bottom.get_xlabel(), top.get_ylabel()) == ("Time (ns)", "Counts")
    assert "tau_1 (ns)" in str(saved)
    assert ml.Data([1, 2], [3, 4], x_label="t (s)").crop(2, 3).x_label == "t (s)"


def test_a_missing_unit_is_noticed_and_can_be_given(run, tmp_path):
    data = ml.read(FILES / "04_fcs_lag_in_ms.csv")
    file, options = (
        table(tmp_path, "", data.x, data.y, data.sigma),
        ("--methods", "laplace", "--json"),
    )
    assert "--x-unit ms" in words(run("fcs", file, "--max", 1, *options))
    twin = run("fcs", FILES / "04_fcs_lag_in_s.csv", *options)
    assert values(run("fcs", file, "--x-unit", "msec", *options)) == pytest.approx(
        values(twin), rel=1e-3, abs=1e-6
    )
    assert "gives x in s, not ms" in run(
        "fcs", FILES / "04_fcs_lag_in_s.csv", "--x-unit", "ms", status=2
    )
    file = table(tmp_path, "", np.arange(40), ml.read(FILES / "11_horiba_channels.txt").y)
    found = run("lifetime", file, "--x-unit", "0.5 ns", "--max", 1, *options)
    assert values(found)["tau_1"] == pytest.approx(4, rel=0.05)


def test_scaled_counts_have_the_evidence_of_the_counts(run, tmp_path):
    x = np.linspace(0, 12, 150)
    counts, options = (
        RNG(0).poisson(60 * np.exp(-x)),
        ("--max", 1, "--methods", "laplace", "--json"),
    )
    plain = run("decay", table(tmp_path, "", x, counts), *options)
    scaled = run("decay", table(tmp_path, "", x, 0.37 * counts, 0.37 * counts**0.5), *options)
    assert "counts times 0.37" in words(scaled)
    assert values(scaled)["rate_1"] == pytest.approx(values(plain)["rate_1"], rel=1e-3)
    assert evidences(scaled) == pytest.approx(evidences(plain), abs=0.15)
    assert "Poisson" not in words(
        run("decay", tmp_path / "data.csv", "--noise", "gaussian", *options)
    )
    uneven = table(tmp_path, "", x, 100 * np.exp(-x / 3) * RNG(0).normal(1, 0.05, 150))
    assert "try --noise proportional" in words(run("decay", uneven, *options))
    assert "needs counts" in run("decay", uneven, "--noise", "poisson", status=2)


def test_a_rise_and_fall_gets_amplitudes_of_both_signs_and_an_edge_gets_advice(run, tmp_path):
    x = np.linspace(0, 12, 60)
    file = table(
        tmp_path, "", x, RNG(0).normal(np.exp(-0.3 * x) - np.exp(-1.5 * x), 0.01), 0 * x + 0.01
    )
    found = values(run("decay", file, "--max", 2, "--methods", "laplace", "--json"))
    assert sorted([found["rate_1"], found["rate_2"]]) == pytest.approx([0.3, 1.5], rel=0.15)
    ranged = (
        FILES / "03_whole_tcspc_record.csv",
        "--range",
        0,
        40,
        "--max",
        1,
        "--methods",
        "laplace",
    )
    assert "Start --range after it" in words(run("decay", *ranged, "--json"))


def test_a_long_table_is_split(run, tmp_path):
    x, lines = np.linspace(0, 5, 12), ["subject,time (h),conc"]
    for name, rate in (("A", 0.5), ("B", 1.0)):
        lines += [
            f"{name},{t},{y}"
            for t, y in zip(x, RNG(0).normal(np.exp(-rate * x), 0.003), strict=True)
        ]
    (tmp_path / "long.csv").write_text("\n".join(lines))
    options = tmp_path / "long.csv", "--max", 1, "--methods", "laplace"
    rows = run("decay", *options, "--by", "Subject", "--json")["rows"]
    found = {row["data"]: row["value[rate_1]"] for row in rows}
    assert found == pytest.approx({"subject=A": 0.5, "subject=B": 1}, rel=0.03)
    assert "rate_1 (1/h)" in run("decay", *options, "--by", 0)
    assert "x starts again" in words(run("decay", *options, "--json"))
    assert "Did you mean 'subject'" in run("decay", *options, "--by", "subjct", status=2)


def test_a_batch_says_each_thing_once():
    texts = {
        "a": "χ² = 9.5 on 3. Raise --max.",
        "b": "χ² = 12.0 on 3. Raise --max.",
        "c": "Raise --max.",
    }
    assert once_each(texts) == ["a, b: χ² = 9.5…12.0 on 3.", "All: Raise --max."]


def lifetime_files(folder):
    x = np.arange(0, 20, 0.2)
    counts = RNG(0).poisson(2e3 * stats.exponnorm.pdf(x, 2 / 0.3, 3.1, 0.3) + 3)
    response = table(
        folder, "t (ps),counts", 1000 * x, 1e4 * stats.norm.pdf(x, 3, 0.3) + 50, name="r.csv"
    )
    return [table(folder, "t (ns),counts", x, counts), "--response", response], {"tau_1": 2}


def peak_files(folder):
    x = np.linspace(400, 500, 80)
    y = RNG(0).normal(5 - 20 * stats.cauchy.pdf(x, 440, 3), 0.1)
    return [table(folder, "", x, y, 0 * x + 0.1), "--shape", "lorentzian", "--background", 0], {
        "centre_1": 440,
        "area_1": -20,
    }


def muon_files(folder):
    x = np.arange(0.1, 8, 0.1)
    signal = 0.2 * np.exp(-0.3 * x) * np.cos(2 * np.pi * 0.9 * x)
    counts = RNG(0).poisson(2e4 * np.exp(-x / 2.197) * np.array([1 + signal, 1 - signal]))
    file = table(folder, "time (ns),up,down", 1000 * x, *counts)
    return [file, "--forward", "up", "--backward", "down"], {"frequency_1": 0.9, "amplitude_1": 0.2}


@pytest.mark.parametrize(
    ("command", "make"), [("lifetime", lifetime_files), ("peaks", peak_files), ("muon", muon_files)]
)
def test_each_new_study_finds_its_truth_and_its_study_reruns(run, tmp_path, command, make):
    (arguments, expected), study = make(tmp_path), tmp_path / "study.toml"
    found = run(
        command, *arguments, "--max", 1, "--methods", "laplace", "--json", "--write-study", study
    )
    assert found["best"] == "N=1" and "misfits" not in words(found)
    assert {name: values(found)[name] for name in expected} == pytest.approx(expected, rel=0.05)
    assert evidences(run("compare", study, "--json")) == evidences(found)


def test_peaks_are_added_until_the_evidence_falls(run, tmp_path):
    x = np.linspace(0, 10, 150)
    y = RNG(1).normal(sum(stats.norm.pdf(x, centre, 0.15) for centre in (2, 5, 7)) + 0.1 * x, 0.1)
    found = run("peaks", table(tmp_path, "", x, y, 0 * x + 0.1), "--methods", "laplace", "--json")
    assert (found["best"], list(found["models"])[-1], found["warnings"]) == ("N=3", "N=4", [])


def test_raw_muon_counts_need_their_detectors(run):
    file = FILES / "10_isis_muon_v2.nxs"
    assert "--forward" in run("muon", FILES / "01_counts_one_lifetime.csv", status=2)
    assert "has detectors 1 to 2, not 2-3" in run(
        "muon", file, "--forward", 1, "--backward", "2-3", status=2
    )
    assert "both forward and backward" in run(
        "muon", file, "--forward", "1-2", "--backward", 2, status=2
    )


def test_the_measured_lifetimes_misfit_and_say_so(run, real):
    files = real / "lifetime/Atto550_DNA.txt", "--response", real / "lifetime/irf.txt"
    found = run("lifetime", *files, "--range", 25, 90, "--max", 2, "--no-scatter", *LAPLACE)
    assert sorted(values(found)[f"tau_{n}"] for n in (1, 2)) == pytest.approx([1.64, 4.28], rel=0.1)
    assert values(found)["mean_tau"] == pytest.approx(3.61, rel=0.05) and "misfits" in words(found)


def bump(x, centre, fwhm):
    return np.exp(-4 * np.log(2) * ((x - centre) / fwhm) ** 2)


@pytest.mark.parametrize(
    ("height", "centres", "fwhm", "options"),
    [(-3, [50], 8, []), (-30, [30, 70], 14, []), (100, [50], 42, ["--background", 0])],
)
def test_weak_or_broad_peaks_keep_their_sign_and_number(
    run, tmp_path, height, centres, fwhm, options
):
    x = np.linspace(0, 100, 200)
    y = RNG(1).normal(100 + height * sum(bump(x, at, fwhm) for at in centres))
    found = run("peaks", table(tmp_path, "x,y", x, y), *options, "--methods", "laplace", "--json")
    assert found["best"] == f"N={len(centres)}"
    assert values(found)["area_1"] == pytest.approx(1.064 * height * fwhm, rel=0.25)


@pytest.mark.parametrize(("arrival", "said"), [(0.8, "before time zero"), (0, "fall to a level")])
@pytest.mark.slow
def test_muon_counts_lose_their_background_and_start_at_their_rise(run, tmp_path, arrival, said):
    time = 0.016 * np.arange(1000)
    since = time - arrival
    muons = np.where(since > -1e-9, 2e4 * np.exp(-since / 2.197), 0)
    polarisation = 1 / 3 + 2 / 3 * (1 - since**2 / 4) * np.exp(-(since**2) / 8)
    counts = RNG(2).poisson(200 + muons * (1 + np.outer([0.22, -0.22], polarisation)))
    file = table(tmp_path, "time (us),F,B", time, *counts)
    found = run("muon", file, "--forward", "F", "--backward", "B", "--max", 1, *LAPLACE)
    assert found["best"] == "N=0, Kubo-Toyabe" and said in words(found)
    assert values(found)["delta"] == pytest.approx(0.5, rel=0.03)


def test_a_response_in_the_same_file_and_a_range_over_padding(run, tmp_path):
    time = 0.1 * np.arange(400)
    response = bump(time, 5, 0.6)
    decay = RNG(3).poisson(3 + 1000 * np.convolve(response, np.exp(-time / 3))[:400])
    decay[350:] = 0
    file = table(tmp_path, "Time,Decay,Prompt", time, decay, np.rint(1e4 * response))
    start = "lifetime", file, "--columns", "0,1", "--range", 3, 40, "--max", 2
    assert "--response-columns" in run(*start, "--response", file, status=2)
    assert "same curve" in run(*start, "--response-columns", "0,1", status=2)
    found = run(*start, "--response-columns", "Time,Prompt", *LAPLACE)
    assert found["best"] == "N=1" and "padded" in words(found)
    assert values(found)["tau_1"] == pytest.approx(3, rel=0.02)


def test_short_records_of_high_counts_and_pulses_that_point_down(run, tmp_path):
    x = np.linspace(0, 10, 30)
    file = table(tmp_path, "t,counts", x, RNG(4).poisson(50 + 1e6 * np.exp(-x)))
    assert "Poisson" in words(run("decay", file, "--max", 1, *LAPLACE))
    x = np.linspace(0, 10, 200)
    file = table(tmp_path, "t,y", x, RNG(4).normal(-np.exp(2 - x) * (x > 2), 0.01))
    assert values(run("decay", file, "--max", 2, *LAPLACE))["rate_1"] == pytest.approx(1, rel=0.05)
    assert "points down" in run("lifetime", file, status=2)


def test_lags_in_ms_from_a_fast_correlator_are_doubted(run, tmp_path):
    lags = np.geomspace(1.25e-5, 1000, 150)
    file = table(tmp_path, "tau,G", lags, RNG(5).normal(1 / (1 + lags / 0.2), 0.005))
    assert "--x-unit ms" in words(run("fcs", file, "--max", 1, *LAPLACE))
