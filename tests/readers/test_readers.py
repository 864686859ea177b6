import warnings

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import marglik as ml

ROWS = [(0.5, -1.25, 0.1), (1.5, 2000.5, 0.2), (2.5, 0.003, 0.3), (3.5, 4.0, 0.4), (4.5, 5.0, 0.5)]


def table(separator=",", decimal=".", order=(0, 1, 2), form="{}", end="\n"):
    return "".join(
        separator.join(form.format(row[at]).replace(".", decimal) for at in order) + end
        for row in ROWS
    )


def read(tmp_path, content, **options):
    path = tmp_path / "data"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return ml.read(path, **options)


def columns(data):
    return np.column_stack([data.x, data.y, data.sigma])


ORDINARY = {
    "bare": table(),
    "spaces": table("   "),
    "tabs with a trailing one": table("\t", end="\t\r\n"),
    "old Mac": table(end="\r"),
    "German": "Zeit;Signal;Fehler\n" + table(";", ","),
    "decimal commas and spaces": table(" ", ","),
    "quoted decimal commas": table(",", ",", form='"{}"'),
    "thousands": table(";").replace("2000.5", "2,000.5"),
    "declared separator": "sep=|\n" + table("|"),
    "Fortran": table(" ", form="{:.6E}").replace("E", "D"),
    "typographic minus": table().replace("-", "\u2212"),
    "title and blank rows": "Run 12, 300 K\n,,\n\nx,y,sigma\n"
    + table(end="\n,,\n")
    + "End of data\n",
    "comments": "# X \t Y \t E\n" + table("\t", end=" # fine\n% remark\n"),
    "count": "5\n" + table(" "),
    "reordered": "ERROR,Time (µs),Counts\n" + table(order=(2, 0, 1)),
    "units row": "y_err,x,y\nV,s,V\n" + table(order=(2, 0, 1)),
    "units apart": "# error (V) time (s) signal (V)\n" + table(" ", order=(2, 0, 1)),
    "pandas index": ",x,y,dy\n"
    + "".join(f"{at},{line}\n" for at, line in enumerate(table().split())),
    "R": '"t" "conc" "sd"\n'
    + "".join(f'"{at}" {row}\n' for at, row in enumerate(table(" ").splitlines(), 1)),
    "Mantid": "# X , Y0 , E0 Distribution=false\n1\n" + table(),
    "Origin": "A(X)\tB(Y)\tC(yEr±)\n" + table("\t"),
    **{header: f"{header}\n" + table() for header in ("E,S,dS", "t,V,ΔV", "Q,I,Idev")},
    "x errors": "x,dx,y,dy\n" + table(order=(0, 2, 1, 2)),
    "rows": "\n".join(" ".join(map(str, row)) for row in zip(*ROWS, strict=True)),
    "named rows": "\n".join(
        ",".join(map(str, row)) for row in list(zip(("x", "y", "sigma"), *ROWS, strict=True))[::-1]
    ),
    **{
        name: ("t/µs,y,σ\n" + table()).encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")
    },
    "cp1252": ("t (µs),y,±\n" + table()).encode("cp1252"),
}


@pytest.mark.filterwarnings("ignore:.*'dx' holds errors of x")
@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_files_read_like_clean_ones(tmp_path, name):
    np.testing.assert_array_equal(columns(read(tmp_path, ORDINARY[name])), ROWS)


@pytest.mark.parametrize(
    ("content", "message", "option"),
    [
        ("1,000;2,500\n2,000;3,500\n", "decimal=", {"decimal": ","}),
        (table(order=(0, 1, 2, 2)), "4 columns.*columns=", {"columns": (0, 1, 3)}),
        ("t,signal,temperature\n" + table(), "unclear.*columns=", {"columns": ("t", "signal")}),
        ("x,y,error (%)\n" + table(), "relative error.*columns=", {"columns": ("x", "y")}),
        (table(":"), "separator=", {"separator": ":"}),
        ("1,2,0\n2,3,0\n", 'errors="none"', {"errors": "none"}),
    ],
)
def test_ambiguous_files_name_the_option_that_settles_them(tmp_path, content, message, option):
    with pytest.raises(ml.MarglikError, match=message):
        read(tmp_path, content)
    assert len(read(tmp_path, content, **option)) in (2, 5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (table().replace("4.0", "4.O"), "line 4 has '4.O'"),
        (table().replace("-1.25", "-1.2.5"), "line 1 has"),
        (table().replace("4.0", "4,0"), "line 4 has a number in column 4"),
        (b"\x00\x01\x02\xff" * 9, "binary"),
        (b"PK\x03\x04broken", "damaged"),
    ],
)
def test_damaged_files_name_the_place(tmp_path, content, message):
    with pytest.raises(ml.MarglikError, match=message):
        read(tmp_path, content)


def test_dropped_points_are_counted(tmp_path):
    with pytest.warns(
        UserWarning, match="Dropped 5 of 10 points: 3 with a missing value and 2 with an error"
    ):
        data = read(tmp_path, "0,,1\n" + table() + "5,#N/A,1\n6,0,0\n7,0,-1\n8,1,\n")
    np.testing.assert_array_equal(columns(data), ROWS)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("count", [2, 3])
def test_pandas_column_numbers_are_no_point(tmp_path, index, count):
    rows = np.array(ROWS)[:, :count] + np.array([5, 0, 0])[:count]
    with pytest.warns(UserWarning, match="numbers the columns"):
        data = read(tmp_path, pd.DataFrame(rows).to_csv(index=index))
    np.testing.assert_array_equal([data.x, data.y], rows.T[:2])
    assert len(read(tmp_path, "0,1\n0.5,0.6\n1,0.4\n")) == 3


@pytest.mark.parametrize("header", ["t (s),U (V)", "q,S(q)", "t,E"])
def test_the_second_of_two_columns_is_y(tmp_path, header):
    assert read(tmp_path, f"{header}\n" + table(order=(0, 1))).y[0] == -1.25


def test_an_unnamed_index_or_a_misleading_name_is_not_passed_in_silence(tmp_path):
    rows = [f"{at},{at / 4},{np.cos(at) + 2}\n" for at in range(12)]
    with pytest.raises(ml.MarglikError, match="may be an index"):
        read(tmp_path, "".join(rows))
    with pytest.warns(UserWarning, match="may be an index"):
        read(tmp_path, "".join(f"{at},{at / 4},0.1\n" for at in range(12)))
    with pytest.raises(ml.MarglikError, match="unclear"):
        read(tmp_path, "dose,time,sd\n" + "".join(rows))


@pytest.mark.parametrize("gap", ["2\n", "\n# run 2\n"])
def test_spectra_one_below_another_are_channels(tmp_path, gap):
    np.testing.assert_array_equal(columns(read(tmp_path, table() + gap + table(), channel=1)), ROWS)


def test_a_computed_correlation_matrix_scales_the_errors(tmp_path):
    matrix = (np.eye(5) + 1) / 2 * (1 + 1e-15)
    pd.DataFrame(matrix).to_csv(tmp_path / "cov", index=False)
    np.testing.assert_allclose(columns(read(tmp_path, table(), cov=tmp_path / "cov")), ROWS)
    assert read(tmp_path, table(order=(0, 1)), cov=tmp_path / "cov", errors=3).cov[
        0, 1
    ] == pytest.approx(4.5)
    np.savetxt(tmp_path / "cov", np.eye(6))
    with pytest.raises(ml.MarglikError, match="there are 5 points"):
        read(tmp_path, table(), cov=tmp_path / "cov")


def test_limits_refuse_quickly(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(2**28)
    with pytest.raises(ml.MarglikError, match="limit of 200 MB"):
        ml.read(tmp_path / "huge")
    with pytest.raises(ml.MarglikError, match="limit of 2,000,000"):
        ml.Data(np.zeros(2_000_001), np.zeros(2_000_001))


def test_npy_is_read_but_never_unpickled(tmp_path):
    for array in (np.array(ROWS), np.array(ROWS).T):
        np.save(tmp_path / "a.npy", array)
        np.testing.assert_array_equal(columns(ml.read(tmp_path / "a.npy")), ROWS)
    np.save(tmp_path / "a.npy", np.array(ROWS, dtype=object))
    with pytest.raises(ml.MarglikError, match="unsupported"):
        ml.read(tmp_path / "a.npy")


def test_a_workbook_with_notes_and_numbers_kept_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Run 2")
    for row in [
        ["Title"],
        [],
        [None, "X", "Y", "Sigma"],
        *([None, x, str(y), s] for x, y, s in ROWS),
    ]:
        sheet.append(row)
    book.save(tmp_path / "book")
    np.testing.assert_array_equal(columns(ml.read(tmp_path / "book", channel="Run 2")), ROWS)


def test_nexus_with_bin_edges_and_many_spectra(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        group = file.create_group("entry/data")
        group.attrs.update(signal="intensity", axes=["q", "energy"])
        group.update(
            intensity=np.arange(6.0).reshape(2, 3),
            errors=np.ones((2, 3)),
            q=[0.5, 0.7],
            energy=[0, 2, 4, 6],
        )
    assert ml.channels(tmp_path / "a.nxs") == ["Q=0.5", "Q=0.7"]
    np.testing.assert_array_equal(
        columns(ml.read(tmp_path / "a.nxs", channel=1)), [[1, 3, 1], [3, 4, 1], [5, 5, 1]]
    )
    with pytest.raises(ml.MarglikError, match="no channel 2"):
        ml.read(tmp_path / "a.nxs", channel=2)


def test_a_covariance_from_a_file_follows_dropped_points(tmp_path):
    cov = np.eye(5) + 0.5
    np.savetxt(tmp_path / "cov", cov)
    with pytest.warns(UserWarning, match="Dropped 1"):
        data = read(tmp_path, table(order=(0, 1)).replace("-1.25", "nan"), cov=tmp_path / "cov")
    np.testing.assert_array_equal(data.cov, cov[1:, 1:])


#: File, curves, points, and the first lag and value as the file itself has them.
INSTRUMENTS = [
    ("fcs/ALV-5000E-WIN.ASC", 1, 223, 1.25e-8, -0.660630),
    ("fcs/ALV-7004USB_ac01_cc01_10.ASC", 4, 215, 2.5e-8, -0.945478),
    ("fcs/ALV-7004USB_ac3.ASC", 1, 239, 2.5e-8, 6.38054),
    ("fcs/alexa488_20nM_5.4uW_1.ASC", 1, 183, 2e-7, 0.238594),
    ("fcs/al488_L488_cross.ASC", 2, 175, 4e-7, 0.132009),
    ("fcs/al488_20nM_3.ASC", 1, 183, 2e-7, 0.270222),
    ("fcs/002_A488.fcs", 4, 200, 2e-7, 0.56756296),
    ("fcs/1_nM_Great_Correlation_Curve_121622.cor", 3, 145, 1.5e-7, 0.8375),
    ("fcs/Correlator.com_Integer-Mode.SIN", 4, None, 1.25e-8, 0.275611),
    ("fcs/PyCorrFit_CC_A488_withTrace.csv", 1, 200, 2e-7, 0.15649271),
    ("fcs/PyCorrFit_CC_A488_withVariance.csv", 1, 200, 2e-7, 0.15649271),
    ("muon/EMU_67068_coadd_67108.txt", 1, 986, 0.219, 0.02950838),
    ("muon/HIFI_160973_muon_count_full.txt", 1, 2040 - 337, 0.117, 47840.5),
    ("nist/Misra1a.dat", 1, 14, 77.6, 10.07),
]


@pytest.mark.filterwarnings("ignore:.*Dropped")
@pytest.mark.parametrize(("name", "curves", "points", "x", "y"), INSTRUMENTS)
def test_real_files(real, name, curves, points, x, y):
    data = ml.read(real / name)
    assert len(ml.channels(real / name)) == curves and points in (None, len(data))
    assert (data.x[0], data.y[0]) == pytest.approx((x, y), rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*Dropped")
def test_every_fcs_curve_decays_to_zero_in_seconds(real):
    for path in (real / "fcs").iterdir():
        for channel in range(len(ml.channels(path))):
            assert abs(np.median(ml.read(path, channel=channel).crop(0.05, 1).y)) < 0.03, path


@pytest.mark.filterwarnings("ignore:.*Dropped")
def test_errors_from_runs_weights_and_nexus(real):
    assert "mean of 4 runs" in ml.read(real / "fcs/005_1xGFP-CP.fcs", channel=1).notes[-1]
    assert ml.read(real / "fcs/PyCorrFit_CC_A488_withVariance.csv").sigma[0] == 8.0729478907e-03
    assert len(ml.read(real / "qens/H2O_293K_5A.hdf", channel="Q=0.5")) == 160 - 71


def ends_well(tmp_path, content):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            data = read(tmp_path, content)
    except ml.MarglikError as error:
        # Only the binary formats' libraries may be the source of an unforeseen error.
        return error.__cause__ is None or content[:2] in (b"PK", b"\x93N", b"\x89H")
    return np.isfinite(data.y).all()


SAMPLES = [
    *(each if isinstance(each, bytes) else each.encode() for each in ORDINARY.values()),
    b'ALV-5000\n"Correlation (Multi)"\n"Lag"\t"Average"\t"1"\t"2"\n1\t2\t1\t3\n2\t3\t2\t4\n',
    b"Carl Zeiss ConfoCor3\nBEGIN FcsEntry1\nChannel = a\nCorrelationArray = 2 2\n1 2\n2 1\n",
    b"FLXA\nMode= 0 1\n[CorrelationFunction]\n1 0\n2 1.5\n3 1.1\n",
    b"TTTR Correlator Export\ntaustep tau/s G\n1 0.1 2\n2 0.2 1\n",
    b"# PyCorrFit\n# Lag time Weights\n1 2 3 4 5\n2 2 3 4 5\n",
    b"\x93NUMPY\x01\x00",
    b"\x89HDF\r\n\x1a\n",
]
PIECES = st.sampled_from(
    [b"", b"\n", b",", b";", b'"', b"\t", b" ", b"#", b"-", b"1e999", b"nan", b"0", b"x", b"\xff"]
)


@settings(max_examples=600)
@given(
    st.sampled_from(SAMPLES),
    st.lists(
        st.tuples(st.integers(0, 200), st.integers(0, 9), PIECES | st.binary(max_size=3)),
        max_size=5,
    ),
)
def test_mutated_files_end_in_data_or_a_clear_error(tmp_path, content, edits):
    for place, length, piece in edits:
        place %= len(content) + 1
        content = content[:place] + piece + content[place + length :]
    assert ends_well(tmp_path, content)


@given(
    st.lists(
        st.tuples(st.floats(-1e9, 1e9), st.floats(-1e9, 1e9), st.floats(1e-9, 1e9)),
        min_size=4,
        max_size=9,
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), (", ", ".")]),
)
def test_any_numbers_come_back_exactly(tmp_path, rows, style):
    separator, decimal = style
    text = "\n".join(separator.join(repr(v).replace(".", decimal) for v in row) for row in rows)
    np.testing.assert_array_equal(columns(read(tmp_path, text)), rows)


@pytest.mark.parametrize("shape", ["", "two 2", "-2 2", "2.5 2"])
def test_a_zeiss_array_without_its_size_names_the_line(tmp_path, shape):
    (tmp_path / "a.fcs").write_text(f"Carl Zeiss ConfoCor3\nCorrelationArray = {shape}\n1 2\n2 1\n")
    with pytest.raises(ml.MarglikError, match="line 2 does not give its number of rows"):
        ml.read(tmp_path / "a.fcs")
