import csv
import io
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib import pyplot

import marglik as ml
from marglik.known_answers import integrals
from marglik.report.blocks import estimate
from tests.helpers import QUICK, U, X, decay_models, two_decays

NAMES = ["<b>a_1 & 50%", "=1+1", "[$\\frac{x$ | *τ* #~^ 漢\n" + "long " * 12]


@pytest.fixture(scope="module")
def awkward():
    return ml.compare(dict(zip(NAMES, decay_models().values(), strict=True)), methods=QUICK, seed=1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_text_fits_80_columns_and_ends_with_the_conclusion(comparison, awkward):
    for result in (comparison, awkward):
        assert max(map(len, f"{result}\n{result.to_text()}".splitlines())) <= 80
        assert "".join(result.to_text().split()).endswith("".join(result.conclusion.split()))


@pytest.mark.filterwarnings("ignore:Glyph")
def test_the_report_is_self_contained_ordered_and_escaped(awkward):
    page = Page(awkward.to_html())
    assert "b" not in page.tags | Page(awkward._repr_html_()).tags and NAMES[0] in page.texts
    assert len(page.links) == 7 and all(link.startswith("data:image/png") for link in page.links)
    places = [
        page.texts.index(title)
        for title in ("Conclusion", "Evidence", "Priors", "How to reproduce it")
    ]
    assert places == sorted(places)


def test_csv_and_markdown_keep_names_as_text(awkward):
    rows = list(csv.DictReader(io.StringIO(awkward.to_csv())))
    assert [row["model"] for row in rows[::2]] == [NAMES[0], "'=1+1", NAMES[2]]
    assert float(rows[0]["log_z"]) == awkward[NAMES[0]]["laplace"].log_z
    lines = awkward.to_markdown().splitlines()
    assert lines[4].startswith("| &lt;b&gt;a\\_1 &amp; 50% |")
    assert {line.replace("\\|", "").count("|") for line in lines[2:10]} == {7}


def test_latex_escapes_names(awkward):
    assert r"\textless{}b\textgreater{}a\_1 \& 50\% & laplace" in awkward.to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(awkward, comparison, tmp_path):
    body = awkward.to_latex() + comparison.to_latex()
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout[-800:]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.49843, 0.00999, "0.498 ± 0.010"),
        (1234.5, 12, "1234 ± 12"),
        (3.21e-7, 4e-9, "3.210e-07 ± 4.0e-09"),
        (0, 0.5, "0.00 ± 0.50"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    assert estimate(value, error) == text


def test_figures_show_the_results(comparison):
    residuals = ml.plot.fits(comparison).axes[1].lines[0].get_ydata()
    np.testing.assert_array_equal(residuals, comparison.fits["N=2"].residuals)
    bars = ml.plot.probabilities(comparison).axes[1].patches
    assert [bar.get_width() for bar in bars] == pytest.approx(
        list(comparison.probabilities.values())
    )
    fit, occam, total = (
        [bar.get_width() for bar in panel.patches] for panel in ml.plot.occam(comparison).axes
    )
    np.testing.assert_allclose(np.add(fit, occam), total, atol=1e-9)
    assert total[0] == pytest.approx(comparison.log_bayes_factor("N=1", "N=2").value)
    ellipse = ml.plot.posterior(comparison, parameters=["rate_1", "rate_2"]).axes[2].lines[1]
    assert np.ptp(ellipse.get_xdata()) == pytest.approx(
        2 * comparison.fits["N=2"].errors["rate_1"], rel=1e-3
    )


def test_lags_get_a_logarithmic_axis():
    lags = np.geomspace(1e-6, 1, 50)
    model = ml.curves.fcs.diffusion_2d(U(0, 2), 1e-3).given(
        integrals.simulated(lags, 1 / (1 + lags / 1e-3), 0.01)
    )
    result = ml.compare({"m": model}, methods="laplace")
    assert ml.plot.fits(result).axes[0].get_xscale() == "log"
    with pytest.raises(ml.MarglikError, match="needs a closed form and a sampled"):
        ml.plot.errors(result)


def test_figures_of_sweeps():
    models = decay_models(counts=[1, 2])
    batch = ml.compare_many(
        lambda data: decay_models(data, [1, 2]),
        {f"Q={q}": two_decays(q) for q in (1, 3)},
        workers=1,
    )
    assert list(ml.plot.across(batch, ["rate_1"]).axes[0].lines[0].get_xdata()) == [1, 3]
    study = ml.compare(models, methods=QUICK, seed=1).sensitivity([2])
    assert list(ml.plot.sensitivity(study).axes[0].lines[0].get_xdata()) == [1, 2]
    found = ml.evidence_map(models["N=2"], {"rate_1": [0.3, 0.4], "rate_2": [2, 3, 4]})
    assert ml.plot.evidence_map(found).axes[2].collections[0].get_array().shape == (3, 2)
    simulation = ml.simulate(
        {"flat": ml.curves.constant(U(0, 1))}, X, 0.1, points=[5, 50], repeats=1, workers=1
    )
    assert ml.plot.simulation(simulation).axes[1].get_xlabel() == "points"
