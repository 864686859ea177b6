import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import marglik as ml
from marglik.common import units
from marglik.readers.counts import find_counts
from marglik.readers.raw import Raw
from tests.helpers import FIXTURES
from tests.readers.test_readers import columns, read

FILES = FIXTURES / "faults"


@pytest.mark.filterwarnings("ignore:.*Dropped")
@pytest.mark.parametrize(
    ("name", "channels", "points", "ends", "label"),
    [
        ("05_dave_grouped.grp", ["Q=0.5", "Q=1"], 9, (-100, 100), "Energy transfer (µeV)"),
        ("08_mslice_cut.txt", ["Q=0.55"], 9, (-0.2, 0.2), "Energy Transfer (meV)"),
        ("09_two_spectra.inx", ["Q=0.544", "Q=1.257"], 9, (-0.2, 0.2), "Energy transfer (meV)"),
        ("10_isis_muon_v2.nxs", ["spectrum_index=1", "spectrum_index=2"], 20, (0, 9.5), "raw_time"),
        ("11_horiba_channels.txt", ["table"], 40, (0.5, 20), "Time (ns)"),
        ("12_musrfit_ascii.dat", ["data0"], 8, (0.1, 0.8), "Time (µs)"),
        ("17_total_row.csv", ["table"], 5, (1, 5), "time"),
        ("18_mantid_ascii_axis_value.txt", ["Q=0.45", "Q=0.85", "Q=1.25"], 6, (0.5, 5.5), ""),
        ("19_descending_spectra.txt", ["table 0", "table 1"], 6, (5.5, 0.5), "X"),
    ],
)
def test_the_fault_table(name, channels, points, ends, label):
    data = ml.read(FILES / name, channel=channels[-1])
    assert (ml.channels(FILES / name), len(data), data.x_label) == (channels, points, label)
    assert (data.x[0], data.x[-1]) == pytest.approx(ends)
    assert ("totals" in " ".join(data.notes)) == name.startswith("17")


@pytest.mark.filterwarnings("ignore:.*Dropped")
@pytest.mark.parametrize(
    ("name", "count", "last", "points", "unit"),
    [
        ("qens/dave_file.grp", 9, "Q=1.9", 600, "µeV"),
        ("qens/In20_2p5_540K__tt_cr.txt", 9, "spectrum 8", 206, "meV"),
        ("qens/irs26176_graphite002_red.nxs", 10, "Q=1.83", 1905, "meV"),
        ("fcs/A488_3.dat", 3, "FCS", 196, "s"),
        ("muon/EMU00005989_v2.nxs", 64, "spectrum_index=64", 2000, "µs"),
        ("lifetime/irf.txt", 1, "table", 4096, "ns"),
    ],
)
def test_measured_files(real, name, count, last, points, unit):
    channels, data = ml.channels(real / name), ml.read(real / name)
    assert (len(channels), channels[-1], len(data)) == (count, last, points)
    assert units.unit_of(data.x_label) == unit


def test_a_channel_keeps_the_name_that_it_had_without_its_q():
    file = FILES / "07_sample_Q0.8_1.2.txt"
    assert (ml.read(file, channel="table 1").y == ml.read(file, channel="Q=1.2").y).all()


@pytest.mark.parametrize(
    "header",
    [
        "time (ms),y",
        "time [ms]\ty",
        "# time (ms) y (V)",
        "time_ms,y",
        "time / msec;y",
        "time,y\nms,V",
        "Time in milliseconds,y",
    ],
)
def test_a_unit_is_found_however_it_is_written(tmp_path, header):
    separator = next((each for each in ",\t;" if each in header), " ")
    rows = "".join(f"\n{at}{separator}{at**2}" for at in range(1, 6))
    assert units.unit_of(read(tmp_path, header + rows).x_label) == "ms"


@pytest.mark.parametrize(
    ("header", "names", "last"),
    [
        ("t,y,t,y", ["curve 0", "curve 1"], [12, 13]),
        ("t,run 1,run 2,run 3", ["run 1", "run 2", "run 3"], [10, 13]),
        ("t,a,a err,b,b err", ["a", "b"], [10, 13, 14]),
    ],
)
def test_curves_side_by_side_are_channels(tmp_path, header, names, last):
    rows = [
        ",".join(str(10 * row + at) for at in range(header.count(",") + 1)) for row in range(1, 7)
    ]
    data = read(tmp_path, "\n".join([header, *rows]), channel=names[-1])
    assert ml.channels(next(tmp_path.iterdir())) == names
    assert [each[0] for each in (data.x, data.y, data.sigma) if each is not None] == last


def test_unnamed_totals_and_a_third_curve_are_noticed(tmp_path):
    with pytest.warns(UserWarning, match="totals"):
        assert len(read(tmp_path, "1 60\n2 37\n3 22\n4 14\n10 133")) == 4
    x = np.linspace(0, 3, 30)
    text = "\n".join(f"{t} {np.exp(-t)} {0.8 * np.exp(-t / 2) + 0.01 * np.cos(40 * t)}" for t in x)
    with pytest.warns(UserWarning, match="may be another curve"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("start", "name"),
    [
        ("##TITLE=a\n##XYDATA=(X++(Y..Y))", "JCAMP-DX"),
        ("VAMAS Surface Chemical Analysis Standard Data Transfer Format", "VAMAS"),
        ('<?xml version="1.0"?>\n<xrdMeasurements>', "XRDML"),
        ("\x7f\x02*\x00\x00*IDENTIFICATION", "SDT"),
        ("CPYA 4.2673 552#", "Origin"),
    ],
)
def test_unread_formats_are_refused_by_name_even_with_columns(tmp_path, start, name):
    with pytest.raises(ml.MarglikError, match=f"{name}.*Export"):
        read(tmp_path, start + "\n1 2 3 4\n5 6 7 8\n9 1 2 3", columns=(0, 1))


def plottable(parent, name, kind, signal):
    group = parent.create_group(name)
    group.attrs.update(NX_class=kind, signal="data", axes="time")
    group.update(data=signal, time=[1.0, 2, 3])
    return group


def test_nexus_follows_its_own_rules(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        entry = file.create_group("entry")
        file.attrs["default"] = "entry"
        entry.attrs.update(NX_class="NXentry", default="wanted")
        plottable(entry, "beam", "NXmonitor", [9, 9, 9])
        plottable(entry, "log", "NXlog", [8, 8, 8])
        plottable(entry, "other", "NXdata", [7, 7, 7])
        entry["stored"] = [1, 2, 3]
        wanted = plottable(entry, "wanted", "NXdata", h5py.SoftLink("/entry/stored"))
        wanted.update(data_offset=1.0, data_scaling_factor=10.0, spread=[0.1, 0.2, 0.3])
        wanted["data"].attrs["uncertainties"] = "spread"
        wanted["time"].attrs.update(units="microsecond", scaling_factor=0.5)
    data = ml.read(tmp_path / "a.nxs")
    np.testing.assert_allclose(columns(data), [[0.5, 20, 1], [1, 30, 2], [1.5, 40, 3]])
    assert data.x_label == "time (µs)" and len(ml.channels(tmp_path / "a.nxs")) == 2
    with h5py.File(tmp_path / "b.nxs", "w") as file:
        file["away"] = h5py.ExternalLink(str(tmp_path / "a.nxs"), "/entry")
        plottable(file, "data", "NXdata", h5py.SoftLink("/away/stored"))
    with pytest.raises(ml.MarglikError, match="in another file"):
        ml.read(tmp_path / "b.nxs")


@settings(max_examples=40)
@given(
    st.integers(0, 10_000),
    st.sampled_from(["bare", "root", "root or 1", "scaled", "dead time", "rate"]),
)
def test_counts_are_recognised_in_each_form_and_measurements_are_not(seed, form):
    rng, x = np.random.default_rng(seed), np.linspace(0, 8, 300)
    mean = 10 ** rng.uniform(1.5, 4) * np.exp(-x) + rng.uniform(0, 5)
    counts, size = rng.poisson(mean) * 1.0, 10 ** rng.uniform(-4, 2)
    y, sigma = {
        "bare": (counts, None),
        "root": (counts, counts**0.5),
        "root or 1": (counts, np.maximum(counts, 1) ** 0.5),
        "scaled": (size * counts, size * counts**0.5),
        "dead time": (counts / (1 - counts / 2e5), counts**0.5),
        "rate": (size * counts, None),
    }[form]

    def printed(values):
        return None if values is None else np.array([float(f"{each:.7g}") for each in values])

    np.testing.assert_array_equal(
        find_counts(Raw("", x, printed(y), printed(sigma))).counts, counts
    )
    measured = rng.normal(1000 + mean, 5)
    for y, sigma in (
        (measured, None),
        (np.rint(measured), None),
        (np.rint(measured), 0 * x + 5),
        (measured, 0.1 * measured),
    ):
        assert find_counts(Raw("", x, y, sigma)) is None


@pytest.mark.parametrize("axes", [["E"], ["Q", "E"], ["dE", "Q"]])
def test_an_axis_is_never_the_errors(tmp_path, axes):
    energy, sizes = np.linspace(1, 20, 12), [2 if name == "Q" else 12 for name in axes]
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        group = file.create_group("entry/data")
        group.attrs.update(NX_class="NXdata", signal="data", axes=axes)
        group["data"] = np.ones(sizes)
        for name in axes:
            group[name] = [5e9, 1e10] if name == "Q" else energy
            group[name].attrs["units"] = "1/m" if name == "Q" else "meV"
    data = ml.read(tmp_path / "a.nxs", channel="Q=0.5" if "Q" in axes else None)
    assert data.sigma is None and data.x == pytest.approx(energy)


@pytest.mark.parametrize(
    "ending", ["78,337", "0,337.4", "78,337.37\n6.5,28.114", "6.5,28.114\n78,337.37"]
)
def test_totals_that_are_rounded_or_come_with_means(tmp_path, ending):
    y = 337.37 * 0.8 ** np.arange(12) / np.sum(0.8 ** np.arange(12))
    rows = "".join(f"{at},{value:.3f}\n" for at, value in enumerate(y, 1))
    (tmp_path / "a.csv").write_text(f"t,y\n{rows}{ending}\n")
    with pytest.warns(UserWarning, match="totals"):
        assert len(ml.read(tmp_path / "a.csv")) == 12


@pytest.mark.parametrize(
    "names", ["conc (mean),conc (sem)", "OD [avg],OD [std]", "Intensity,Intensity_esd"]
)
def test_errors_named_after_their_signal(tmp_path, names):
    (tmp_path / "a.csv").write_text(f"t,{names}\n1,5,0.2\n2,4,0.1\n3,2,0.3\n4,1,0.1\n")
    assert list(ml.read(tmp_path / "a.csv").sigma) == [0.2, 0.1, 0.3, 0.1]


def test_q_in_the_names_of_columns(tmp_path):
    rows = "".join(f"{at},{at + 1},0.1,{at + 7},0.1\n" for at in range(4))
    (tmp_path / "a.csv").write_text(f"Energy,Vanadium Q=1.0,err,Vanadium Q=0.5,err\n{rows}")
    assert ml.read(tmp_path / "a.csv", channel="Q=0.5").y[0] == 7
    rows = "".join(f"{q},{at},{q + at},0.1\n" for q in (5, 10) for at in range(4))
    (tmp_path / "b.csv").write_text(f"Q (1/nm),Energy,y,err\n{rows}")
    assert ml.read(tmp_path / "b.csv", by="Q (1/nm)", channel="Q=1").y[0] == 10
