import json
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import marglik as ml
from tests.helpers import ROOT

GRID = {"ratio": [1.5, 10], "noise": [0.01, 0.03]}


@pytest.fixture(scope="module")
def decays():
    return ml.sweep(
        ml.families.two_decays, GRID, "laplace,quickbayes", repeats=2, seed=1, workers=1
    )


def edge(rng, distance):
    """Laplace misses by the mass past the bound."""
    centre = distance + 0 * rng.normal()
    return ml.Model(lambda a: -((a - centre) ** 2) / 2, a=ml.Uniform(0, 50))


def noisy(model, rng):
    return ml.evidence(model, "laplace").log_z + rng.normal(0.3, 0.2), 0.1


def test_without_a_truth_the_reference_is_sampled_and_its_error_shown():
    study = ml.sweep(edge, {"distance": [0, 1, 5]}, "laplace", seed=1, workers=1)
    frame = study.to_frame()
    first = "distance model method repeat log_z reference miss error status calls"
    assert " ".join(frame.columns[:10]) == first
    assert frame.miss.values == pytest.approx(-stats.norm.logcdf([0, 1, 5]), abs=0.08)
    assert list(frame.status) == ["suspect", "suspect", "ok"] and (frame.reference_error > 0).all()
    assert "The reference is importance, with an error" in " ".join(str(study).split())


def test_the_table_has_the_known_bias_spread_and_coverage():
    study = ml.sweep(
        ml.families.gaussian, {"n": 3}, ml.methods.Custom(noisy), 60, seed=1, workers=1
    )
    (row,), misses = study.summary().to_dict("records"), study.to_frame().miss
    assert (row["bias"], row["spread"]) == pytest.approx((0.3, 0.2), abs=0.07)
    assert row["rmse"] == pytest.approx(np.sqrt(np.mean(misses**2)))
    assert (row["quoted_error"], row["coverage"]) == pytest.approx(
        (0.1, np.mean(abs(misses) < 0.2))
    )
    for export in (
        study.to_latex(),
        study.to_markdown(),
        study.to_html(),
        study.accuracy().to_csv(),
    ):
        assert "spread" in export
    assert "Seed: 1" in study.to_markdown() and f"marglik {ml.__version__}" in study.to_html()


def test_with_several_models_it_judges_the_bayes_factor_and_the_choice(decays):
    frame = decays.to_frame().query("ratio == 10 and noise == 0.01 and repeat == 0")
    for _, own in frame.groupby("method"):
        (one, two), (first, second) = own.log_z, own.reference
        assert own.log_b_miss.iloc[0] == pytest.approx(one - two - first + second)
        assert own.against.iloc[0] == "N=2" and own.same_choice.all()
    factors = decays.accuracy(bayes_factor=True).to_frame().query("ratio == 10")
    assert (factors.rmse < 0.2).tolist() == (factors.method == "laplace").tolist()
    assert (factors.same_choice == 1).all()


def test_each_row_is_repeated_by_its_seeds_and_budgets_share_the_data():
    grid = {"dimension": [2], "budget": [1500, 6000]}
    methods = ["importance", ml.estimators.thames]
    study = ml.sweep(ml.families.gaussian, grid, methods, seed=3, workers=1)
    for row, method in zip(study.runs, methods * 2, strict=True):
        model = ml.families.gaussian(np.random.default_rng(row["data_seed"])).model()
        again = ml.evidence(model, method, seed=row["seed"], budget=row["budget"])
        assert (again.log_z, again.cost.evaluations) == (row["log_z"], row["calls"])
        assert row["calls"] <= row["budget"] and row["reference"] == study.runs[0]["reference"]


def test_workers_change_nothing_and_a_grown_grid_resumes(tmp_path, monkeypatch):
    def run(values, **options):
        frame = ml.sweep(edge, {"distance": values}, "laplace", 2, seed=1, **options).to_frame()
        return frame.drop(columns="seconds")

    first = run([0, 2], workers=2, out=tmp_path)
    with ThreadPoolExecutor(2) as executor:
        assert run([0, 2.0], executor=executor).miss.equals(first.miss)
    made, original = [], ml.methods.Laplace.run
    monkeypatch.setattr(ml.methods.Laplace, "run", lambda *each: made.append(1) or original(*each))
    assert run([0, 2, 4], workers=1, out=tmp_path)[:4].equals(first) and len(made) == 2
    assert len(ml.load(tmp_path).runs) == 6 and not list(tmp_path.rglob("*.nc"))


def test_it_saves_and_loads_whole_and_notices_edits(decays, tmp_path):
    decays.save(path := tmp_path / "study.json")
    assert ml.load(path).to_csv() == decays.to_csv() and str(ml.load(path)) == str(decays)
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document | {"tolerance": 9}))
    assert "has been changed" in str(ml.load(path))
    for change in ({"runs": [{}]}, {"runs": []}, {"grid": 3}, {"format_version": 2}):
        path.write_text(json.dumps(document | change))
        with pytest.raises(ml.MarglikError, match=r"damaged|Upgrade"):
            ml.load(path)


def test_the_stored_sweep_of_format_1_opens():
    study = ml.load(ROOT / "tests/fixtures/sweep-format-1/sweep.json")
    assert len(study.runs) == 8 and "changed" not in str(study)
    assert study.summary().bias[0] == study.runs[0]["log_z"] - study.runs[0]["reference"]


def test_a_data_set_that_cannot_be_built_loses_no_other():
    def build(rng, name):
        return ml.problems[name]

    study = ml.sweep(build, {"name": ["coin", "=<b>"]}, "laplace", seed=1, workers=1)
    assert list(study.to_frame().status) == [
        "ok",
        "failed",
    ] and "1 of 2 data sets were lost" in str(study)
    assert "<b>" not in study.to_html() and "'=<b>" in study.to_csv()
    with pytest.raises(ml.MarglikError, match="No data set"):
        ml.sweep(build, {"name": ["none"]}, "laplace")


def test_a_reference_in_doubt_judges_nothing():
    poor = ml.methods.Importance(max_draws=100)
    study = ml.sweep(
        edge, {"distance": [0]}, ml.methods.Custom(lambda model, rng: 9.0), 1, poor, seed=1
    )
    assert not study.runs[0]["wrong"] and np.isnan(study.summary().bias[0])
    assert "a reference is not ok" in str(study)


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        ([1, 2], "dict of lists"),
        ({"distance": []}, "no values"),
        ({"distanse": [1]}, "does not suit"),
        ({"method": [1]}, "cannot be named"),
        ({"distance": [[1, 2]]}, "numbers, text or None"),
        ({"distance": [np.nan]}, "finite"),
        ({"distance": [1], "budget": [0]}, "budget"),
    ],
)
def test_a_bad_grid_is_refused(grid, cause):
    with pytest.raises(ml.MarglikError, match=cause):
        ml.sweep(edge, grid, "laplace")


def test_the_map_shows_where_a_method_was_off_and_did_not_know(decays):
    laplace, quickbayes = ml.plot.sweep(decays).axes
    assert not any(bar.get_hatch() for bar in laplace.patches)
    assert any(bar.get_hatch() and bar.get_width() > 0.9 for bar in quickbayes.patches)
    curves = ml.plot.sweep(decays, "noise", model="N=2")
    assert [each.get_title() for each in curves.axes] == ["ratio 1.5", "ratio 10"]
    assert ml.plot.sweep(decays, "calls").axes[0].get_xscale() == "log"
    with pytest.raises(ml.MarglikError, match="noise"):
        ml.plot.sweep(decays, "noize")
    plt.close("all")


@pytest.mark.parametrize("width", ["page", "column"])
def test_tick_labels_do_not_collide(width):
    levels = {
        f"{n}": ml.Model(lambda a, n=n: -(a**2) - 10.0**n, a=ml.Normal(0, 1)) for n in (0, 1, 7)
    }
    far = ml.methods.Custom(
        lambda model, rng: model.flat().log_likelihood([0.5]) + rng.normal(0, 50)
    )
    figures = (
        ml.plot.probabilities(ml.compare(levels, methods="laplace"), width=width),
        ml.plot.validation(ml.validate([far, "laplace"], ["coin"], 6, workers=1), width=width),
    )
    for panel in (panel for figure in figures for panel in figure.axes):
        low, high = panel.get_xlim()
        shown = [t for t in panel.get_xticklabels() if low <= t.get_position()[0] <= high]
        boxes = [each.get_window_extent() for each in shown]
        assert boxes and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    plt.close("all")


def test_a_bias_in_a_bayes_factor_keeps_its_sign_whichever_model_wins():
    def build(rng, shift):
        tilted = ml.Model(lambda b: shift - b**2 / 2, b=ml.Normal(0, 1))
        return {"first": ml.Model(lambda a: -(a**2) / 2, a=ml.Normal(0, 1)), "second": tilted}

    def favours_second(model, rng):
        return ml.evidence(model, "laplace").log_z + (model.flat().names == ["b"])

    method = ml.methods.Custom(favours_second)
    study = ml.sweep(build, {"shift": [-3, 3]}, method, repeats=1, seed=1, workers=1)
    biases = study.accuracy(bayes_factor=True).to_frame()["bias"]
    assert list(biases) == pytest.approx([1, 1], abs=0.1)


def test_rivals_on_different_data_are_refused():
    def build(rng):
        data = (ml.Data(np.arange(n), np.ones(n), 1.0) for n in (5, 9))
        curve = ml.Curve(lambda x, a: a + 0 * x, a=ml.Normal(0, 1))
        return {str(len(each.y)): curve.given(each) for each in data}

    with pytest.raises(ml.MarglikError, match="different data"):
        ml.sweep(build, {}, "laplace", repeats=1, seed=1, workers=1)
