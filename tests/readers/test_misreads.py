"""Files that are easy to misread: each is read right, or refused with what to give."""

import shutil
from itertools import permutations

import h5py
import numpy as np
import openpyxl
import pytest

import marglik as ml
from marglik.common.units import known_unit, split_label, unit_of
from marglik.readers.momentum import as_q, is_q
from marglik.studies.pairing import paired
from marglik.studies.sources import load_data, load_raw, share_unit
from tests.helpers import FIXTURES
from tests.readers.test_readers import ROWS, columns, read, table

FILES = FIXTURES / "faults"
PERIODS = {"file": FILES / "24_two_periods.nxs", "forward": 1, "backward": 2}
SPELLINGS = {
    "cm⁻¹": r"cm^-1|1/cm|cm-1|cm$^{-1}$|cm⁻¹|cm**-1|cm^(-1)|cm<sup>-1</sup>|cm\+(-1)|cm!U-1!N"
    r"|$\mathrm{cm}^{-1}$|wavenumbers|inverse centimetres|cm−1",
    "µeV": r"µeV|μeV|ueV|micro-eV|micro eV|microeV|$\mu$eV|\textmu eV|mueV|&mu;eV|\g(m)eV",
    "meV": r"meV|MEV|milli eV|millielectronvolts|$\mathrm{meV}$",
    "THz": "THz|terahertz",
    "µs": r"us|$\mu$s|micro.second|usec|microseconds",
}


def rewritten(folder, name, old, new):
    text = (FILES / name).read_text(encoding="utf-8")
    assert old in text
    (folder / name).write_text(text.replace(old, new), encoding="utf-8")
    return folder / name


def saved(folder, *values, header="", name="data.csv"):
    rows = "".join(",".join(f"{each:.7g}" for each in row) + "\n" for row in np.transpose(values))
    (folder / name).write_text(f"{header}\n{rows}", encoding="utf-8")
    return folder / name


@pytest.mark.parametrize("unit", SPELLINGS)
def test_units_however_they_are_spelled(unit):
    for spelling in SPELLINGS[unit].split("|"):
        for form in ("E ({})", "E [{}]", "E / {}", "E in {}", "E_{}", "E, {}"):
            assert split_label(form.format(spelling)) == ("E", unit), form.format(spelling)


def test_what_only_looks_like_a_unit():
    assert not any(map(known_unit, ("MeV", r"$\mathrm{MeV}$", "cm", "cm^-2", "1/s", "s^-1", "")))
    assert [unit_of(each) for each in ("x / cm", "Depth/cm", "Time")] == ["", "", ""]


@pytest.mark.parametrize(
    "name", ["su", "s.u.", "S.U.", "e.s.d.", "esd", "s.d.", "I_su", "su(I)", "sigI", "I (s.u.)"]
)
def test_standard_uncertainties(tmp_path, name):
    np.testing.assert_array_equal(columns(read(tmp_path, f"2theta,I,{name}\n" + table())), ROWS)


def test_a_pattern_with_a_column_su():
    assert list(columns(ml.read(FILES / "14_su_column.xye"))[0]) == [38, 177, 13.3]


@pytest.mark.parametrize(
    ("x", "name"),
    [
        *(("x", name) for name in ("x_err", "dx", "Δx", "xerr", "sx", "σ(x)", "u(x)", "delta x")),
        *(("time", name) for name in ("time_err", "sigma_time", "Time (SD)", "error in time")),
        ("dose", "dose s.u."),
    ],
)
@pytest.mark.parametrize("count", [3, 4])
def test_errors_of_x_are_named_and_never_taken_for_those_of_y(tmp_path, x, name, count):
    header = ",".join([x, name, "signal", "error"][:count])
    with pytest.warns(UserWarning, match="errors of x") as caught:
        data = read(tmp_path, f"{header}\n" + table(order=(0, 0, 1, 2)[:count]))
    assert name in str(caught[0].message) and data.y[0] == -1.25
    assert data.sigma is None if count == 3 else data.sigma[0] == 0.1


@pytest.mark.parametrize("header", ["t,y(t),σ(t)", "Q,I(Q),sigma(Q)", "time (s),V,error (s)"])
def test_an_argument_makes_no_error_of_x(tmp_path, header):
    np.testing.assert_array_equal(columns(read(tmp_path, f"{header}\n" + table())), ROWS)


def test_one_column(tmp_path):
    file = FILES / "15_one_column.dat"
    data = load_data({"file": file, "x_unit": "0.1 ns"})
    assert data.x == pytest.approx(0.1 * np.arange(128))
    assert (data.x_label, data.y[0], data.warnings) == ("x (ns)", 4, ())
    with pytest.warns(UserWarning, match="one column.*--x-unit"):
        assert read(tmp_path, "Counts\n" + file.read_text()).y_label == "Counts"
        assert read(tmp_path, "0,5\n" * 6, decimal=",").y[0] == 0.5
    (tmp_path / "counted").write_text("128\n" + file.read_text())
    assert len(load_data({"file": tmp_path / "counted"})) == 128
    with pytest.raises(ml.MarglikError, match="broken after line 3"):
        read(tmp_path, "1\n2\n3\n\n5\n6\n7\n")
    with pytest.raises(ml.MarglikError, match=r"in rows.*--x-unit"):
        share_unit({"file": FILES / "11_horiba_channels.txt"}, {"file": file})


def test_an_index_before_time_and_signal():
    file = FILES / "16_index_time_signal.dps"
    with pytest.raises(ml.MarglikError, match="--columns 1,2"):
        ml.read(file)
    assert ml.read(file, columns=(1, 2)).x[0] == 0.215


@pytest.mark.parametrize(
    "x",
    [np.linspace(9, 0, 12), np.geomspace(1, 1e4, 12), np.array([0, 1, 2, 4, 7, 14, 21, 28, 42])],
)
def test_other_indexes(tmp_path, x):
    index, y = np.arange(len(x)) + 1, 90 * np.exp(-x / np.mean(x))
    for order in ((index, x, y), (x, y, index)):
        with pytest.raises(ml.MarglikError, match=r"counts the rows.*--columns"):
            ml.read(saved(tmp_path, *order))


def test_whole_x_with_a_rising_y_is_no_index(tmp_path):
    x = np.arange(1.0, 21)
    for y, sigma in ((np.sqrt(x), 0.05 * np.sqrt(x)), (x**2, 0 * x + 3)):
        data = ml.read(saved(tmp_path, x, y, sigma))
        assert (data.x == x).all() and not data.warnings


def test_a_sheet_does_not_fail_for_another(tmp_path):
    file = FILES / "19_info_sheet.xlsx"
    assert ml.channels(file, by="Observed") == ["Observed=parent", "Observed=product"]
    assert len(ml.read(file, channel="SoilA", columns=("Time", "Value"))) == 24
    with pytest.raises(ml.MarglikError, match=r"sheet Info.*--channel.*SoilA"):
        ml.read(file)
    with pytest.raises(ml.MarglikError, match="no column 'Seen'"):
        ml.read(file, by="Seen")
    book = openpyxl.load_workbook(file)
    book.copy_worksheet(book["SoilA"]).title = "SoilB"
    book["SoilB"]["C2"] = 7
    book.save(file := tmp_path / "two.xlsx")
    for channel in ("SoilB", "SoilB, Observed=parent"):
        assert ml.read(file, channel=channel, by="Observed").y[0] == 7


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("20_q_in_first_field.inx", [0.4, 0.6, 0.8, 1]),
        ("21_mantid_q_and_angle.txt", [0.52, 0.73]),
        ("22_q_squared.grp", [0.5, 1, 2]),
    ],
)
def test_q_as_its_writer_meant_it(name, values):
    assert ml.channels(FILES / name) == [f"Q={q}" for q in values]
    assert {len(ml.read(FILES / name, channel=at)) for at in range(len(values))} == {21}


def test_inx_values_that_may_be_either_give_no_q(tmp_path):
    file = rewritten(tmp_path, "20_q_in_first_field.inx", " 1.0000   3.272", " 8.0000   3.272")
    assert ml.channels(file)[0] == "spectrum 0" and "no Q" in " ".join(ml.read(file).notes)


@pytest.mark.parametrize("separator", [",", "\t", " ", ";", ":"])
@pytest.mark.parametrize("extra", [[], ["0"]])
def test_mantid_rows_in_any_order(tmp_path, separator, extra):
    points = "".join(separator.join([f"{x}", "2.5", "0.1", *extra]) + "\n" for x in range(3, 9))
    padded = f" {separator} "
    for order in (*permutations(range(3)), (2, 1), (0, 1)):
        text = "# " + padded.join(["X", "Y", "E", *["DX"] * len(extra)]) + "\n"
        for values in (("1", "0.12", "7.5"), ("2", "0.2", "12.5")):
            text += padded.join(values[at] for at in order) + "\n" + points
        assert len(read(tmp_path, text, channel="Q=0.2")) == 6


@pytest.mark.parametrize(
    "change", [(" , ", ","), ("# X , Y , E Distribution=false\n", ""), ("# X", "Run 5\n\n# x")]
)
def test_mantid_after_it_was_edited(tmp_path, change):
    file = rewritten(tmp_path, "21_mantid_q_and_angle.txt", *change)
    assert ml.channels(file) == ["Q=0.52", "Q=0.73"] and len(ml.read(file)) == 21


def test_a_table_out_of_order_is_not_from_mantid(tmp_path):
    assert len(read(tmp_path, "X,Y,E\n5,1,0.1\n" + table())) == 6


def test_q_from_any_axis():
    titles = {
        4: ["q (1/Angstroms)", "|Q|", "Q (Å^-1)", r"Q ($\AA^{-1}$)", "Y (1/A)", "Q2 (Å⁻¹)"],
        2: ["Q2", "Q^2", "Q² (Å⁻²)", "Q**2 (1/A^2)", "QSquared", "Y (Angstrom^-2)", "Q$^2$"],
        0.4: ["Q (1/nm)", "Q/nm^-1", "q (nm⁻¹)", "Q (inverse nanometres)", "Q 1/nanometer"],
        0.2: ["Q2 (nm^-2)", "Q² (1/nm²)"],
    }
    for q, own in titles.items():
        assert {title: is_q(title) and as_q(4, title) for title in own} == dict.fromkeys(own, q)
    assert not any(map(is_q, ("Wavelength (Angstrom)", "Frequency", "Energy (1/cm)", "Angle")))


def test_q_squared_in_nexus_and_in_a_long_table(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        group = file.create_group("entry/workspace")
        group.update(values=np.ones((2, 3)), axis1=[0, 1, 2], axis2=[0.25, 4])
        group["axis2"].attrs["units"] = "QSquared"
    assert ml.channels(tmp_path / "a.nxs") == ["Q=0.5", "Q=2"]
    file = saved(tmp_path, [0.25] * 3 + [4] * 3, [1, 2, 3] * 2, [5] * 6, header="Q^2,x,y")
    assert ml.channels(file, by=0) == ["Q=0.5", "Q=2"]


def spectra(folder, sample, resolution, span=4.0):
    x, own = np.linspace(-8, 8, 161), np.linspace(-span, span, 161)
    first = saved(folder, x, 1 / (1 + x**2), header=f"{sample},y", name="sample.csv")
    second = saved(folder, own, np.exp(-8 * own**2), header=f"{resolution},y", name="vanadium.csv")
    return {"file": str(first)}, str(second)


@pytest.mark.parametrize(
    ("sample", "resolution"),
    [
        ("Energy (K)", "Energy (meV)"),
        ("Energy (meV)", "Energy / Ry"),
        ("Energy (K)", "Energy (Ry)"),
        ("Energy (K)", "Energy"),
        ("Energy (1/cm)", "Energy"),
        ("Energy", "Energy (THz)"),
    ],
)
def test_units_that_may_differ_are_refused_until_they_are_given(tmp_path, sample, resolution):
    source, file = spectra(tmp_path, sample, resolution)
    with pytest.raises(ml.MarglikError, match=r"sample.csv gives.*vanadium.csv gives.*--x-unit"):
        paired(source, file)
    paired(source | {"x_unit": "meV"}, file)


def test_units_that_agree_or_convert(tmp_path):
    assert paired(*spectra(tmp_path, "Energy (K)", "Energy (K)"))[2] == []
    assert "in cm⁻¹" in paired(*spectra(tmp_path, "Energy (1/cm)", "Energy", span=8))[2][0]
    assert paired(*spectra(tmp_path, "Wavenumber", "Energy (meV)"))[1]["to_unit"] == "cm⁻¹"


@pytest.mark.parametrize(("channel", "expected"), [("period=1", 0.2), (1, 0.05)])
def test_each_period_has_its_asymmetry_over_the_good_bins(channel, expected):
    raw = load_raw(PERIODS | {"channel": channel})
    assert raw.y == pytest.approx(expected, abs=1e-3)
    assert raw.x == pytest.approx(0.016 * (np.arange(20, 400) + 0.5) - 0.16)


def test_a_period_is_never_chosen_in_silence():
    assert ml.channels(PERIODS["file"])[2] == "period=2, spectrum_index=1"
    with pytest.raises(ml.MarglikError, match=r"2 periods.*period=1, period=2"):
        load_raw(PERIODS)


@pytest.mark.parametrize(
    ("stored", "unit", "zero"),
    [([160.0], "ns", 0.16), ([0.14, 0.18], "microseconds", 0.16), (None, "", 0.168)],
)
def test_time_zero_in_other_forms(tmp_path, stored, unit, zero):
    copy = shutil.copyfile(PERIODS["file"], tmp_path / "run.nxs")
    with h5py.File(copy, "r+") as file:
        del (detector := file["raw_data_1/instrument/detector_1"])["time_zero"]
        if stored:
            detector.create_dataset("time_zero", data=stored).attrs["units"] = unit
    raw = load_raw(PERIODS | {"file": copy, "channel": 0})
    assert raw.x[0] == pytest.approx(0.328 - zero)
    assert ("not aligned" in " ".join(raw.warnings)) == (unit == "microseconds")


def test_the_measured_time_zero_is_where_half_of_the_pulse_has_come(real):
    file = real / "muon/EMU00005989_v2.nxs"
    curves = [load_raw({"file": file, "channel": at}) for at in range(64)]
    total = np.sum([raw.y for raw in curves], axis=0)
    assert curves[0].time_zero == curves[0].x[np.argmax(total > total.max() / 2)]
