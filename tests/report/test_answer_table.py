"""The answer table leads with the lines and ends with the background."""

import json
from dataclasses import replace

import numpy as np
import pytest

import marglik as ml
from marglik.comparison.results import analysis_of
from marglik.known_answers.integrals import simulated
from marglik.model.curve.roles import roles_of
from marglik.report.sections import parameters_table
from tests.helpers import U

X = np.linspace(0, 100, 200)
FLAT = ml.Data(X, 0 * X, 0.1)
PEAK = ml.curves.pseudo_voigt(U(0, 50), U(0, 100), U(1, 10), U(0, 1))
#: Named to mislead.
SLOPE = ml.Curve(
    lambda x, height, position: height + position * x, height=U(-1, 1), position=U(-1, 1)
)


def bump(x, level, c0, c1, area):
    return level * np.exp(-(((x - c0) / c1) ** 2)) + area


def roles(curve, noise=None):
    found = roles_of(curve.given(FLAT, noise)._target.curves)
    return found.lines, found.shared, found.noise, found.background


def test_roles_follow_from_the_structure_and_not_from_names():
    one = ml.Curve(bump, level=U(0, 1), c0=U(0, 100), c1=U(1, 9), area=U(0, 1))
    assert roles(one) == ((("level", "c0", "c1"),), (), (), ("area",))
    assert roles(SLOPE + PEAK.repeat(1, shared="fraction"), U(0.5, 2)) == (
        (("area_1", "centre_1", "fwhm_1"),),
        ("fraction",),
        ("noise_scale",),
        ("height", "position"),
    )


def test_lines_outside_a_repeat_and_within_two():
    wide, narrow = (ml.curves.gaussian(U(0, 9), U(0, 100), w) for w in (U(9, 30), U(1, 3)))
    lines, shared, *_ = roles((wide + narrow).share("centre"))
    assert (lines, shared) == ((("area_1", "fwhm_1"), ("area_2", "fwhm_2")), ("centre",))
    lines, *_ = roles(narrow.repeat(2, shared="centre").repeat(2))
    assert [len(each) for each in lines] == [5, 5]


def compared(count):
    line = ml.curves.gaussian(U(0, 50), U(0, 100), U(1, 10))
    centres = np.linspace(0, 100, count + 2)[1:-1]
    data = simulated(X, sum(line(X, area=20, centre=each, fwhm=4) for each in centres), 0.1, 0)
    model = (SLOPE + line.repeat(count)).given(data, U(0.5, 2))
    return ml.compare({"m": model}, methods="laplace", seed=1)


def names(result):
    return [row[0] for row in parameters_table(result).rows]


def test_the_order_is_kept_by_a_saved_result_and_is_not_that_of_the_fit(tmp_path):
    record = analysis_of(compared(1)).record
    summary = replace(record.summaries["m"], derived={"peak": (4.7, 0.1)})
    result = ml.Comparison(replace(record, summaries={"m": summary}))
    expected = ["area_1", "centre_1", "fwhm_1", "peak", "noise_scale", "height", "position"]
    result.save(tmp_path)
    assert names(result) == names(ml.load(tmp_path)) == expected
    assert [*result.fits["m"].parameters][:3] == ["height", "position", "area_1"]


def test_a_short_table_drops_the_background_and_no_line(tmp_path):
    result = compared(5)
    text = str(result)
    assert all(f"{stem}_{n}" in text for stem in ("area", "centre", "fwhm") for n in range(1, 6))
    assert "position" not in text and "3 more are left out" in text
    # Without the roles, as in a file of an earlier release, nothing is known to be spare.
    result.save(path := tmp_path / "old.json")
    document = json.loads(path.read_text())
    del document["sha256"], document["models"]["m"]["roles"]
    path.write_text(json.dumps(document))
    assert all(name in str(ml.load(path)) for name in result.fits["m"].parameters)


@pytest.mark.parametrize("count", [2, 14])
def test_a_curve_without_lines_keeps_its_order(count):
    curve = sum(
        ml.Curve(lambda x, c, k: c * np.cos(k * x / 30), c=ml.Normal(0, 1), k=k)
        for k in range(count)
    )
    result = ml.compare({"m": curve.given(FLAT)}, methods="laplace", seed=1)
    assert names(result) == [*result.fits["m"].parameters]
    assert ("2 more are left out" in str(result)) == (count == 14)
