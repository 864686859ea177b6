"""No result is served for a model that has changed, or from a file that has."""

import functools
import importlib
import json
import sys

import numpy as np
import pytest

import marglik as ml
from marglik.known_answers import fits
from marglik.storage.fingerprint import digest
from tests.helpers import U

SHAPE = np.ones(len(fits.X))


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(ml.Comparison, "to_html", lambda *_: None)


def scaled(x, a):
    return a * SHAPE


def test_a_model_forgets_its_fit_when_a_global_changes(tmp_path, monkeypatch):
    def new():
        return ml.Curve(scaled, a=U(-5, 5)).given(fits.LINE)

    model = new()
    first, compared = ml.evidence(model, "bic").log_z, ml.compare({"m": model}, methods="laplace")
    monkeypatch.setitem(globals(), "SHAPE", fits.X.copy())
    right = ml.evidence(new(), "bic").log_z
    assert abs(right - first) > 1
    assert ml.compare({"m": model}, methods="bic", out=tmp_path)["m"]["bic"].log_z == right
    SHAPE[:] = 2 * fits.X
    assert ml.fit(model).parameters == ml.fit(new()).parameters
    with pytest.raises(ml.MarglikError, match="has changed"):
        compared.sensitivity()


@pytest.mark.parametrize("method", ["bic", "laplace", "importance"])
def test_a_change_that_no_digest_can_see_is_caught_at_the_posterior(tmp_path, method):
    file = tmp_path / "bump.txt"

    def line(x, a):  # the file matters only near the fit
        return a + float(file.read_text()) * (np.abs(a) < 0.05) + 0 * x

    def run(model):
        return ml.compare({"m": model}, methods=method, seed=1, out=tmp_path)["m"][method].log_z

    file.write_text("0")
    old = run(model := ml.Curve(line, a=U(-30, 70)).given(fits.NOTHING))
    file.write_text("0.2")
    right = ml.compare({"m": model.replace()}, methods=method, seed=1)["m"][method].log_z
    assert run(model) == right != old


@pytest.mark.parametrize(
    "source",
    [
        "import lab.shapes\ndef curve(x, a):\n    return lab.shapes.helper(a) + x",
        "def curve(x, a):\n    from lab.shapes import helper\n    return helper(a) + x",
        "def curve(x, a):\n    from . import shapes\n    return shapes.helper(a) + x",
    ],
)
def test_the_digest_follows_packages_and_inner_imports(tmp_path, monkeypatch, source):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/__init__.py").touch()
    (tmp_path / "lab/models.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    found = []
    for value in (1, 1, 22):
        (tmp_path / "lab/shapes.py").write_text(f"def helper(a):\n    return a * {value}")
        found.append(digest(importlib.import_module("lab.models").curve))
        for name in [name for name in sys.modules if name.split(".")[0] == "lab"]:
            del sys.modules[name]
    assert found[0] == found[1] != found[2]


def line_with(width):
    class Base:
        @staticmethod
        def shape(x):
            return x * width

    class Line(Base):
        __name__ = "line"

        @property
        def one(self):
            return 1.0

        @functools.cached_property
        def two(self):
            return 2.0

        @classmethod
        def three(cls):
            return 3.0

        def __call__(self, x, a):
            return a * self.shape(x) * self.one * self.two * self.three()

    return Line()


def test_a_callable_object_has_a_steady_digest_that_follows_its_code():
    used = line_with(1)
    used(1, 1)
    assert digest(line_with(1)) == digest(used) != digest(line_with(2))
    cached = [digest(functools.cache(lambda x, n=n: n)) for n in (1, 1, 2)]
    assert cached[0] == cached[1] != cached[2]


def test_a_model_that_cannot_resume_says_so(tmp_path):
    calls = []
    model = ml.Model(lambda a: calls.append(1) or -a, a=U(0, 1))
    assert "cannot be resumed" in str(ml.compare({"m": model}, methods="laplace", out=tmp_path))


def changed_digit(text):
    at = text.index('"log_z": ') + 12
    return text[:at] + str((int(text[at]) + 1) % 10) + text[at + 1 :]


def without_details(text):
    return json.dumps(json.loads(text) | {"details": None})


@pytest.mark.parametrize("damage", [changed_digit, without_details, lambda _: "[]", "draws"])
def test_a_damaged_result_is_computed_again(tmp_path, damage):
    def run():
        model = ml.Model(lambda a: -1234.5 - a, a=U(0, 1))
        return ml.compare({"m": model}, methods="importance", seed=1, out=tmp_path)["m"]

    right = run()["importance"]
    if damage == "draws":
        (file,) = (tmp_path / "results").glob("*.nc")
        first = right.draws["a"][0, :2].tobytes()
        file.write_bytes(file.read_bytes().replace(first, bytes(16)))
    else:
        (file,) = (tmp_path / "results").glob("*.json")
        file.write_text(damage(file.read_text()))
    again = run()["importance"]
    assert again.log_z == right.log_z and (again.draws["a"] == right.draws["a"]).all()


def test_a_saved_comparison_that_was_edited_says_so(tmp_path):
    ml.compare(
        {"m": ml.Model(lambda a: -1234.5 - a, a=U(0, 1))}, methods="importance", out=tmp_path
    )
    assert ml.load(tmp_path).status == "ok"
    file = tmp_path / "comparison.json"
    file.write_text(changed_digit(file.read_text()))
    assert "has been changed" in ml.load(tmp_path).warnings[0]


def test_an_imported_model_keeps_the_data_that_it_had():
    import pymc as pm

    with pm.Model(coords={"row": ["a", "b"]}) as theirs:
        y = pm.Data("y", [1.0, 2.0], dims="row")
        pm.Normal("z", pm.Normal("mean"), pm.HalfNormal("noise"), observed=y, dims="row")
        ours = ml.from_pymc(theirs)
        right = ml.evidence(ours.replace(noise=1.0), "laplace").log_z
        pm.set_data({"y": [7.0, 8.0, 9.0]}, coords={"row": ["c", "d", "e"]})
    result = ml.evidence(ours.replace(noise=1.0), "importance", seed=1)
    assert right == pytest.approx(-np.log(2 * np.pi * 3**0.5) - 1, abs=1e-3)
    assert result.log_z == pytest.approx(right, abs=0.1)
    assert list(result.layout.coords["row"]) == ["a", "b"] and len(y.get_value()) == 3
    assert list(ours.to_pymc()["y"].get_value()) == [1, 2]


POWER = 1.0


def power_law(x, a):
    return a * np.abs(x) ** POWER


@pytest.mark.parametrize("method", ["laplace", "importance"])
def test_old_results_are_never_used_with_a_changed_function(tmp_path, monkeypatch, method):
    model = ml.Curve(power_law, a=U(-5, 5)).given(fits.LINE)
    result = ml.compare({"m": model}, methods=method, seed=1)
    fit, kept, new = result.fits["m"], tmp_path / "kept.json", tmp_path / "new" / "r.json"
    before = result.average(), result.average([2.0]), fit.predict([2.0])
    result.save(kept)
    text, parameters = kept.read_text(), result.average_parameters()
    monkeypatch.setitem(globals(), "POWER", 2.0)
    for use in (
        result.average,
        lambda: result.average([2.0]),
        lambda: fit.predict([2.0]),
        lambda: fit.band([2.0]),
        lambda: result.save(kept),
        lambda: result.save(new),
        result.sensitivity,
    ):
        with pytest.raises(ml.MarglikError, match="has changed"):
            use()
    assert kept.read_text() == text and not new.parent.exists()
    assert result.average_parameters() == parameters
    np.testing.assert_array_equal(ml.load(kept).average(), before[0])
    drawn = [line.get_ydata() for line in ml.plot.fits(result).axes[0].lines]
    assert any(np.array_equal(each, fit.curve[np.argsort(fit.x)]) for each in drawn)

    ml.fit(model)  # the model forgets its old fit, which must not cost the old result
    monkeypatch.setitem(globals(), "POWER", 1.0)
    after = result.average(), result.average([2.0]), fit.predict([2.0])
    assert all(map(np.array_equal, before, after))
    result.save(new)
    assert ml.load(new).best == "m"


def test_a_change_that_shows_only_away_from_the_fit_is_caught_at_the_draws(monkeypatch):
    model = ml.Curve(power_law, a=U(0, 5)).given(ml.Data(fits.X, -np.ones(len(fits.X)), 5.0))
    result = ml.compare({"m": model}, methods="importance", seed=1)
    assert result.fits["m"].parameters["a"] == 0
    monkeypatch.setitem(globals(), "POWER", 2.0)
    with pytest.raises(ml.MarglikError, match="has changed"):
        result.average()


def test_a_plain_likelihood_is_saved_after_a_change_since_it_is_not_called(tmp_path, monkeypatch):
    model = ml.Model(lambda a: -POWER * a, a=U(0, 1))
    result = ml.compare({"m": model}, methods="importance", seed=1)
    monkeypatch.setitem(globals(), "POWER", 2.0)
    result.save(tmp_path)
    assert ml.load(tmp_path).average_parameters() == result.average_parameters()
