import numpy as np
import pytest
from scipy import optimize, stats

import marglik as ml
from tests.helpers import U, X, decay_models, problem, said, two_decays
from validation import nist
from validation.problems import exact, spectra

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


@pytest.mark.parametrize("name", [each.name for each in exact.PROBLEMS + spectra.PROBLEMS])
def test_laplace_is_right_or_suspect(name):
    found = problem(name)
    result = ml.evidence(found.build(), "laplace")
    assert result.status == "suspect" or abs(result.log_z - found.truth) < 0.5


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
    result = ml.evidence(problem(name).build(), "laplace")
    assert result.status == "ok"
    assert result.log_z == pytest.approx(problem(name).truth, abs=0.01)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("truth on a bound", "prior bound of a"),
        ("untouched parameter", "near singular: the data do not determine b"),
        ("two modes", "Another mode"),
        ("heavy tails", "not Gaussian"),
    ],
)
def test_each_diagnostic_trips(name, reason):
    assert reason in said(ml.evidence(problem(name).build(), "laplace"))


def test_overlapping_lines_are_flagged():
    x = np.linspace(-3, 3, 80)
    peak = ml.curves.gaussian(1.0, U(-2, 2), 2.0)
    data = ml.Data(x, peak(x, centre=-0.06) + peak(x, centre=0.06), 0.03)
    assert "overlap" in said(ml.evidence(peak.repeat(2).given(data), "laplace"))


def test_the_fit_matches_scipy():
    def function(x, a, r, b, s):
        return a * np.exp(-r * x) + b * np.exp(-s * x)

    data = two_decays()
    fit = ml.fit(decay_models(data)["N=2"])
    for absolute, errors in ((True, fit.errors), (False, fit.scaled_errors)):
        values, cov = optimize.curve_fit(
            function, X, data.y, [0.5, 0.4, 0.4, 3], data.sigma, absolute
        )
        np.testing.assert_allclose(list(fit.parameters.values()), values, 1e-5)
        np.testing.assert_allclose(list(errors.values()), np.sqrt(np.diag(cov)), 1e-4)
    np.testing.assert_allclose(
        fit.residuals, (data.y - function(X, *values)) / data.sigma, atol=1e-4
    )


def test_the_band_and_derived_errors_of_a_straight_line():
    fit = ml.fit(ml.curves.polynomial(c0=U(-9, 9), c1=U(-9, 9)).given(exact.LINE))
    error = 0.3 * np.sqrt(1 / 60 + (20 - 5) ** 2 / ((exact.X - 5) ** 2).sum())
    low, high = fit.band([20.0])
    assert (high - low)[0] == pytest.approx(2 * 1.959964 * error, rel=1e-5)
    assert fit.derive(lambda p: p["c0"] + 20 * p["c1"])[1] == pytest.approx(error, rel=1e-5)


def test_kriegers_equation_34_with_one_prior_cube():
    data, cube = exact.DECAY, U(-1, 4)
    result = ml.evidence(
        ml.curves.exponential(cube, cube).given(data), ml.methods.Laplace(hessian="jtj")
    )
    values, cov = optimize.curve_fit(spectra.decay, data.x, data.y, [1, 1], data.sigma, True)
    peak = stats.norm.logpdf(data.y, spectra.decay(data.x, *values), data.sigma).sum()
    expected = np.log(2 * np.pi) + np.linalg.slogdet(cov)[1] / 2 + peak - 2 * np.log(5)
    assert result.log_z == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "name", ["Bennett5", "Eckerle4", "Lanczos3", "MGH09", "MGH10", "Nelson", "Rat43", "Thurber"]
)
def test_nist_certified_values_from_wide_priors(real, name):
    parameters, deviations = nist.digits(name)
    assert parameters >= 6 and deviations >= 3
