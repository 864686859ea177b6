"""Parameters that are tied by formulas, and rebinned data."""

import numpy as np
import pytest
from scipy import integrate, stats

import marglik as ml

X = np.linspace(-2, 2, 40)
LINE = ml.curves.lorentzian(ml.Uniform(0, 3), 0.0, ml.Uniform(0.1, 2))


def lorentzian(fwhm):
    return stats.cauchy.pdf(X, scale=fwhm / 2)


def test_a_law_across_data_sets_has_the_evidence_of_quadrature():
    rng, line = np.random.default_rng(0), ml.curves.lorentzian(1.0, 0.0, ml.Uniform(0.1, 2))
    ys = {q: rng.normal(lorentzian(2 * 0.4 * q**2), 0.05) for q in (0.8, 1.1, 1.4)}
    curves = {q: line.where(fwhm="2 * D * Q^2", D=ml.Uniform(0.1, 1), Q=q) for q in ys}
    model = ml.joint([curves[q].given(ml.Data(X, y, 0.05)) for q, y in ys.items()], shared="D")

    def likelihood(d):
        terms = (stats.norm.logpdf(y, lorentzian(2 * d * q**2), 0.05) for q, y in ys.items())
        return np.exp(sum(map(np.sum, terms)) - 180)

    truth = 180 + np.log(integrate.quad(likelihood, 0.1, 1, points=[0.38, 0.4, 0.42])[0] / 0.9)
    for method in ("laplace", "importance"):
        assert ml.evidence(model, method, seed=1).log_z == pytest.approx(truth, abs=0.1)


def test_formulas_may_use_the_curves_parameters_and_be_tied_again():
    doublet = LINE.repeat(2).where(
        area_2="ratio * area_1", fwhm_2="2 * fwhm_1", ratio=ml.Uniform(0, 1)
    )
    again = doublet.where(ratio="r^2", r=0.5)
    assert list(again.priors) == ["area_1", "fwhm_1"]
    expected = 2 * lorentzian(0.3) + 0.5 * lorentzian(0.6)
    assert again(X, area_1=2, fwhm_1=0.3) == pytest.approx(expected)
    found = ml.evidence(again.given(ml.Data(X, expected, 0.05)), "laplace")
    assert found.details["log_copies"] == 0 and found.status == "ok"


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"width": "2 * a", "a": 1}, "no free parameter 'width'"),
        ({"fwhm": "2 * D"}, "a prior or a number for D"),
        ({"fwhm": "fwhm / 2"}, "a prior or a number for fwhm"),
        ({"fwhm": "2", "D": 1}, "No formula uses D"),
        ({"fwhm": "area", "area": 1}, "has a parameter area already"),
        ({"fwhm": "__import__('os').getcwd()"}, "holds only numbers"),
        ({"fwhm": 1}, "needs a formula"),
    ],
)
def test_a_wrong_formula_is_named(given, said):
    with pytest.raises(ml.MarglikError, match=said):
        LINE.where(**given)


def test_rebinning_is_a_linear_map_of_the_points_in_the_order_of_x():
    rng = np.random.default_rng(0)
    x, y, root = rng.permutation(7.0 + np.arange(7)), rng.poisson(9, 7), rng.normal(size=(7, 9))
    means = np.array([(x - 7) // 3 == each for each in (0, 1)]) / 3
    found = ml.Data(x, y, cov=root @ root.T, x_label="t (s)").rebin(3)
    assert (found.x.tolist(), found.x_label) == ([8, 11], "t (s)") and "last 1" in found.notes[0]
    assert found.y == pytest.approx(means @ y)
    assert found.cov == pytest.approx(means @ root @ root.T @ means.T)
    counts = ml.Data(x, y, np.sqrt(y)).rebin(3, total=True)
    assert counts.y == pytest.approx(3 * means @ y) == counts.sigma**2
    assert ml.Data(x, y).rebin(2).sigma is None
    with pytest.raises(ml.MarglikError, match="too few"):
        found.rebin(3)
