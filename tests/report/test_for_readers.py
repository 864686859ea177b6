"""The short print, intervals, the methods paragraph and figures for print."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from scipy import stats

import marglik as ml
from marglik.report.references import REFERENCES

U = ml.Uniform
X = np.linspace(0.05, 10, 80)
LINE = ml.curves.exponential(U(0, 1), U(0.01, 20))
ONE, TWO = "slow, alone", "slow, fast"


def decays(sigma=0.005):
    y = np.random.default_rng(1).normal(0.5 * np.exp(-0.4 * X) + 0.4 * np.exp(-3 * X), 0.005)
    data = ml.Data(X, y, sigma, x_label="Time (ms)", y_label="Signal (V)")
    return {ONE: LINE.given(data), TWO: LINE.repeat(2).given(data)}


@pytest.fixture(scope="module")
def result():
    return ml.compare(decays(), methods=["laplace", "importance"], seed=7, workers=1)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_the_answer_fits_one_screen_and_the_rest_is_on_request(result):
    lines = str(result).splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 80
    assert "off by" in result.to_text() and "off by" not in str(result)


def test_names_with_commas_stay_apart(result):
    assert f'"{ONE}" and "{TWO}"' in result.conclusion


def test_warnings_stand_beside_the_conclusion():
    result = ml.compare(decays(sigma=0.001), methods="laplace")
    assert re.search(r"\nWarnings\n(.+\n)+\nConclusion\n", str(result))
    assert re.findall("<h3>(.*?)</h3>", result.to_html())[:2] == ["Conclusion", "Warnings"]


def test_intervals_are_the_posteriors_on_a_bound(tmp_path):
    no_heads = {"coin": ml.Model(lambda p: 10 * np.log1p(-p), p=U(0, 1))}
    result = ml.compare(no_heads, methods=ml.methods.Importance(target_error=0.01), seed=1)
    found = stats.beta(1, 11).cdf(result.intervals["coin"]["p"])
    assert (np.abs(found - [0.5, 0.025, 0.975]) < [0.05, 0.015, 0.015]).all()
    result.save(tmp_path / "r.json")
    assert ml.load(tmp_path / "r.json").intervals == result.intervals
    assert ml.compare(no_heads, methods="laplace").intervals == {}


def test_the_methods_paragraph_says_what_ran_and_no_more(result):
    paragraph, _, rest = result.methods_text().partition("\n")
    for part in ("Uniform(0.01, 20)", "seed was 7", "error of 0.03", f"numpy {np.__version__}"):
        assert part in paragraph
    assert "nested sampling" not in paragraph
    cited = [each for each in REFERENCES.values() if each.short in paragraph]
    assert len(cited) == rest.count("@") == 4
    assert all(each.bibtex in rest and str(each) in rest for each in cited)


def test_every_reference_has_its_own_key_and_balanced_braces():
    entries = [each.bibtex for each in REFERENCES.values()]
    assert len({entry.partition(",")[0] for entry in entries}) == len(entries)
    assert all(entry.isascii() and entry.count("{") == entry.count("}") for entry in entries)


def test_the_fits_figure_shows_the_best_and_its_lines(result):
    top, bottom = ml.plot.fits(result).axes
    assert (top.get_ylabel(), bottom.get_xlabel()) == ("Signal (V)", "Time (ms)")
    assert top.get_yscale() == "log"
    boldest = max(top.lines, key=lambda line: line.get_linewidth() * (line.get_linestyle() == "-"))
    x, y = boldest.get_data()
    assert y == pytest.approx(0.5 * np.exp(-0.4 * x) + 0.4 * np.exp(-3 * x), abs=0.01)
    parts = [line.get_data() for line in top.lines if line.get_linestyle() == ":"]
    for (x, y), (size, rate) in zip(parts, [(0.5, 0.4), (0.4, 3)], strict=True):
        assert y == pytest.approx(size * np.exp(-rate * x), abs=0.02)


@pytest.mark.parametrize("name", ["fits", "evidence", "errors", "occam", "posterior"])
def test_figures_take_a_column_or_a_callers_axes(result, name):
    narrow = getattr(ml.plot, name)(result, width="column")
    sizes = [text.get_fontsize() for text in narrow.findobj(Text) if text.get_text()]
    assert narrow.get_figwidth() == 3.4 and min(sizes) >= 7
    figure, (mine, other) = plt.subplots(1, 2)
    assert getattr(ml.plot, name)(result, ax=mine) is figure
    assert mine.has_data() and not other.has_data()


@pytest.mark.parametrize("options", [{"ax": "left"}, {"width": "wide"}, {"width": -1}])
def test_a_bad_place_is_refused(result, options):
    with pytest.raises(ml.MarglikError, match=next(iter(options))):
        ml.plot.fits(result, **options)
