import numpy as np
import pytest
from scipy import optimize

import marglik as ml
from marglik.known_answers import fits
from tests.helpers import U, X, decay_models, two_decays
from validation import nist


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
    fit = ml.fit(ml.curves.polynomial(c0=U(-9, 9), c1=U(-9, 9)).given(fits.LINE))
    error = 0.3 * np.sqrt(1 / 60 + (20 - 5) ** 2 / ((fits.X - 5) ** 2).sum())
    low, high = fit.band([20.0])
    assert (high - low)[0] == pytest.approx(2 * 1.959964 * error, rel=1e-5)
    assert fit.derive(lambda p: p["c0"] + 20 * p["c1"])[1] == pytest.approx(error, rel=1e-5)


@pytest.mark.parametrize(
    "name", ["Bennett5", "Eckerle4", "Lanczos3", "MGH09", "MGH10", "Nelson", "Rat43", "Thurber"]
)
def test_nist_certified_values_from_wide_priors(real, name):
    parameters, deviations = nist.digits(name)
    assert parameters >= 6 and deviations >= 3


def test_a_parameter_without_an_error_adds_none_to_a_derived_value():
    fit = ml.Fit({"a": 2.0, "b": 3.0}, np.diag([0.0, 0.25]), 0.0)
    assert fit.derive(lambda values: values["a"] * values["b"]) == pytest.approx((6, 1))
