import numpy as np
import pytest
from scipy import optimize, stats

import marglik as ml
from marglik.known_answers import fits, spectra
from tests.helpers import SMALL, U, problem

#: File, lines, χ², and Laplace with the exact Hessian and with JᵀJ.
REFERENCE = [
    ("1", 1, 424.327, 1474.679, 1474.681),
    ("2", 1, 704.861, 1329.110, 1329.019),
    ("2", 2, 474.781, 1437.265, 1437.350),
    ("3", 2, 441.677, 1384.052, 1384.007),
    ("3_big", 3, 395.561, 1791.193, 1791.430),
]


@pytest.mark.parametrize(("file", "lines", "chi_squared", "hessian", "jtj"), REFERENCE)
def test_reference_values(real, file, lines, chi_squared, hessian, jtj):
    model = spectra.decay_model(file, lines)
    result = ml.evidence(model, "laplace")
    assert (result.status, result.error) == ("ok", None)
    assert result.log_z == pytest.approx(hessian, abs=0.02)
    assert result.fit.chi_squared == pytest.approx(chi_squared, abs=0.002)
    assert ml.evidence(model, ml.methods.Laplace(hessian="jtj")).log_z == pytest.approx(
        jtj, abs=0.02
    )


@pytest.mark.parametrize("name", [each.name for each in SMALL + spectra.ENTRIES])
def test_laplace_is_right_or_suspect(name):
    found = problem(name)
    result = ml.evidence(found.model(), "laplace")
    assert result.status == "suspect" or abs(result.log_z - found.log_z) < 0.5


@pytest.mark.parametrize(
    "name",
    [
        "line",
        "line, correlated",
        "ten dimensions",
        "ln L near -1e12",
        "decay, nearly noiseless",
        "decay, scaled by 1e9",
        "sinusoid",
        "two peaks",
    ],
)
def test_laplace_is_ok_and_close_on_gaussian_posteriors(name):
    result = ml.evidence(problem(name).model(), "laplace")
    assert result.status == "ok"
    assert result.log_z == pytest.approx(problem(name).log_z, abs=0.01)


@pytest.mark.parametrize(
    ("name", "kind", "named"),
    [
        ("truth on a bound", "bound", "of a"),
        ("untouched parameter", "singular", "determine b"),
        ("two modes", "modes", "30%"),
        ("heavy tails", "shape", "±"),
    ],
)
def test_each_diagnostic_trips(name, kind, named):
    result = ml.evidence(problem(name).model(), "laplace")
    assert named in result.reasons[result.reason_kinds.index(kind)]


def test_overlapping_lines_are_flagged():
    x = np.linspace(-3, 3, 80)
    peak = ml.curves.gaussian(1.0, U(-2, 2), 2.0)
    data = ml.Data(x, peak(x, centre=-0.06) + peak(x, centre=0.06), 0.03)
    assert "overlap" in ml.evidence(peak.repeat(2).given(data), "laplace").reason_kinds


def test_kriegers_equation_34_with_one_prior_cube():
    data, cube = fits.DECAY, U(-1, 4)
    result = ml.evidence(
        ml.curves.exponential(cube, cube).given(data), ml.methods.Laplace(hessian="jtj")
    )
    values, cov = optimize.curve_fit(spectra.decay, data.x, data.y, [1, 1], data.sigma, True)
    peak = stats.norm.logpdf(data.y, spectra.decay(data.x, *values), data.sigma).sum()
    expected = np.log(2 * np.pi) + np.linalg.slogdet(cov)[1] / 2 + peak - 2 * np.log(5)
    assert result.log_z == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("size", "bound"), [(20, 2.1), (21, 2.1), (100, 2.2)])
def test_many_bounds_that_each_cut_off_a_little_are_noticed(size, bound):
    model = ml.Model(lambda a: -0.5 * (a**2).sum(axis=0), a=ml.Uniform(-bound, bound, shape=size))
    assert ml.evidence(model, "laplace").status == "suspect"
