"""Files that are easy to misread, from the command to its answer."""

import pytest

from tests.studies.test_instruments import FILES, LAPLACE, values, words


def test_one_column_with_its_step(run):
    found = run("lifetime", FILES / "15_one_column.dat", "--x-unit", "0.1 ns", "--max", 1, *LAPLACE)
    assert values(found)["tau_1"] == pytest.approx(1.5, rel=0.05)
    assert "one column" not in words(found)


def test_errors_of_x_are_a_warning(run):
    found = run("decay", FILES / "17_x_errors.csv", "--max", 1, *LAPLACE)
    assert "'x_err' holds errors of x" in " ".join(found["warnings"])


def test_a_named_sheet_is_split(run):
    options = "--channel", "SoilA", "--by", "Observed", "--max", 1
    rows = run("decay", FILES / "19_info_sheet.xlsx", *options, *LAPLACE)["rows"]
    assert [row["data"] for row in rows] == ["Observed=parent", "Observed=product"]
    assert rows[0]["value[rate_1]"] == pytest.approx(0.1, rel=0.1)


def test_a_cut_in_wavenumbers_with_a_resolution_in_mev(run):
    files = FILES / "23_cut_in_wavenumbers.txt", "--resolution", FILES / "23_resolution_meV.txt"
    found = values(run("qens", *files, "--max", 1, *LAPLACE))
    assert (found["fwhm_1"], found["eisf"]) == pytest.approx((1.61, 0.5), rel=0.03)


def test_periods_are_data_sets(run, tmp_path):
    start = "muon", FILES / "24_two_periods.nxs", "--forward", 1, "--backward", 2, "--max", 1
    rows = run(*start, "--range", 0, 1, *LAPLACE)["rows"]
    assert [row["data"] for row in rows] == ["period=1", "period=2"]
    assert [row["value[level]"] for row in rows] == pytest.approx([0.2, 0.05], abs=1e-3)
