from itertools import combinations

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

import marglik as ml
from marglik.known_answers import fits, integrals
from marglik.model.linear.mana import log_occam
from tests.helpers import assert_right
from validation import nist, zernike

X = fits.X


def log_z(design, data):
    return ml.evidence(ml.LinearModel(design, data), "linear").log_z


def polynomials(data, degrees):
    return {f"degree {n}": ml.LinearModel(ml.bases.polynomial(data.x, n), data) for n in degrees}


@pytest.mark.parametrize("data", [fits.LINE, fits.CORRELATED, fits.NOTHING])
@pytest.mark.parametrize("degree", [0, 2])
def test_linear_equals_numerical_integration(data, degree):
    """The paper's equation 13 as a dense Gaussian, integrated over α and β by quadrature."""
    factor = np.linalg.cholesky(np.diag(data.sigma**2) if data.cov is None else data.cov)
    h = np.linalg.solve(factor, data.y)
    basis = np.linalg.qr(np.linalg.solve(factor, np.vander(X, degree + 1, increasing=True)))[0]
    level = basis[:, 0] @ h
    nodes, weights = special.roots_hermitenorm(30)

    def log_over_alpha(beta):
        cov = np.eye(60) + (beta**2 - 1) * basis @ basis.T
        offsets = h - np.outer(level + 0.9 * beta * nodes, basis[:, 0])
        misfit = (offsets * np.linalg.solve(cov, offsets.T).T).sum(axis=1)
        inner = special.logsumexp((nodes**2 - misfit) / 2, b=0.9 * beta * weights)
        return inner - (np.linalg.slogdet(cov)[1] + 60 * np.log(2 * np.pi)) / 2

    top = log_over_alpha(10.0)
    area = integrate.quad(
        lambda t: np.exp(log_over_alpha(1 / t) - top), 0, 1, epsabs=0, epsrel=1e-8
    )[0]
    width = 1e9 * max(1, np.linalg.norm(h - level * basis[:, 0]))
    expected = top + np.log(area / width) - np.log(np.diag(factor)).sum()
    assert log_z(ml.bases.polynomial(X, degree), data) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("order", [1, 2, 11, 400])
@pytest.mark.parametrize("signal", [0, 1e-300, 1e-8, 3, 390, 1e4, 1e300])
def test_the_occam_term_at_every_signal(order, signal):
    a, x = mpmath.mpf(order) / 2, mpmath.mpf(signal) / 2
    expected = mpmath.log(mpmath.gammainc(a, 0, x) / x**a if signal else 1 / a)
    assert log_occam(order, signal)[0] == pytest.approx(float(expected), rel=1e-11, abs=1e-11)


@pytest.mark.parametrize("method", ["nested", ml.methods.Mcmc(sampler="guided"), "importance"])
@pytest.mark.slow
def test_the_samplers_agree_with_linear(method):
    model = polynomials(fits.CORRELATED, [2])["degree 2"]
    assert_right(ml.evidence(model, method, seed=1), ml.evidence(model, "linear").log_z)


@settings(max_examples=25)
@given(st.integers(0, 99), st.floats(-9, 9), st.floats(-1e4, 1e4))
def test_bayes_factors_ignore_basis_units_and_shift(seed, decades, shift):
    rng, scale = np.random.default_rng(seed), 10.0**decades
    moved = ml.Data(X, (fits.CORRELATED.y + shift) * scale, cov=fits.CORRELATED.cov * scale**2)
    mixed = [np.vander(X, n) @ (np.eye(n) + 0.2 * rng.standard_normal((n, n))) for n in (2, 3)]
    expected = log_z(np.vander(X, 2), fits.CORRELATED) - log_z(np.vander(X, 3), fits.CORRELATED)
    assert log_z(mixed[0], moved) - log_z(mixed[1], moved) == pytest.approx(expected, abs=1e-7)


def test_thermometer_probabilities(real):
    data = ml.read(real / "metrology/gum_h3_thermometer.csv", errors=0.0035)
    found = ml.compare(polynomials(data, range(4)), methods="linear")
    assert list(found.probabilities.values()) == pytest.approx(
        [0.0162, 0.3125, 0.4717, 0.1996], abs=0.001
    )
    assert found.ties and "tie" in found.conclusion


def test_nist_filip(real):
    x, y, values, deviations = nist.certified("Filip")
    data = ml.Data(x, y, 0.334801051324544e-02)
    raw, centred = (ml.bases.polynomial(x, 10, centred=each) for each in (False, True))
    fit = ml.fit(ml.LinearModel(raw, data))
    np.testing.assert_allclose(list(fit.parameters.values()), values, 1e-6)
    np.testing.assert_allclose(list(fit.errors.values()), deviations, 1e-6)
    assert log_z(raw, data) == pytest.approx(log_z(centred, data), abs=1e-4)


def test_codata_errors_are_understated(real):
    data = ml.read(real / "metrology/codata_G.csv", cov=real / "metrology/codata_G_correlation.csv")
    result = ml.compare({"mean": ml.LinearModel(np.ones(16), data)}, methods="linear")
    assert result.fits["mean"].parameters["column 0"] == pytest.approx(6.674300, abs=1e-6)
    assert "χ² = 195.7 on 15" in result.warnings[0]


def test_the_formula_on_a_non_linear_fit_is_labelled():
    line = ml.Curve(lambda x, a, b: a + b**3 * x, a=ml.Uniform(-9, 9), b=ml.Uniform(0, 2))
    result = ml.evidence(line.given(fits.LINE), "linear")
    assert "heuristic" in result.reason_kinds
    assert result.log_z == pytest.approx(log_z(np.vander(X, 2), fits.LINE), abs=1e-5)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (pd.DataFrame({"one": 1.0, "a": X, "b": 2 * X + 1}), "'b' is a combination of 'one', 'a'"),
        (np.column_stack([X * 0 + 1, X * 0]), "'column 1' is zero"),
        (X[:, None], "constant"),
        (np.ones((5, 1)), "5 rows"),
    ],
)
def test_unusable_designs_are_refused(design, message):
    for call in (ml.LinearModel, ml.search_subsets):
        with pytest.raises(ml.MarglikError, match=message):
            call(design, fits.LINE)


def test_too_many_subsets_are_refused():
    design = np.column_stack([X * 0 + 1, np.random.default_rng(0).random((60, 40))])
    with pytest.raises(ml.MarglikError, match=r"limit of 2\^24"):
        ml.search_subsets(design, fits.LINE)


def test_the_subset_search_equals_one_model_at_a_time():
    design, data = ml.bases.polynomial(X / 10, 4), fits.CORRELATED
    search = ml.search_subsets(design, data)
    subsets = [("1", *rest) for count in range(5) for rest in combinations(design.names[1:], count)]
    models = {" ".join(names): ml.LinearModel(design.select(names), data) for names in subsets}
    slow = ml.compare(models, methods="linear")
    assert {" ".join(names): p for names, p in search.top(16)} == pytest.approx(slow.probabilities)
    assert search.inclusion["x^2"] == pytest.approx(
        sum(p for n, p in slow.probabilities.items() if "x^2" in n)
    )
    np.testing.assert_allclose(search.average([0.3, 1.2]), slow.average([0.3, 1.2]), 1e-6)
    assert search.average_parameters()["x"] == pytest.approx(slow.average_parameters()["x"][:2])


def test_posterior_moments_match_sampling():
    data = integrals.simulated(X, 0.05 * X, 0.5)  # weak, so that shrinkage matters
    result = ml.compare(polynomials(data, [2]), methods=["linear", "importance"], seed=1)
    draws = result["degree 2"]["importance"].draws["coefficients"][0]
    mean, spread, _ = np.array(list(result.average_parameters().values())).T
    assert (np.abs(draws.mean(axis=0) - mean) < 0.12 * spread).all()
    np.testing.assert_allclose(draws.std(axis=0), spread, 0.08)


def test_zernike_polynomials_are_orthonormal():
    nodes, weights = special.roots_sh_legendre(12)
    radius, angle = np.meshgrid(np.sqrt(nodes), np.arange(24) * np.pi / 12)
    points = np.column_stack([(radius * np.cos(angle)).ravel(), (radius * np.sin(angle)).ravel()])
    matrix = ml.bases.zernike(points, 5, normalised=True).matrix
    np.testing.assert_allclose(
        matrix.T * np.tile(weights, 24) / 24 @ matrix, np.eye(21), atol=1e-12
    )
    assert ml.bases.zernike([[0, 0.5]], [(3, -1)]).matrix[0, 0] == pytest.approx(3 / 8 - 1)


def test_the_true_zernike_basis_comes_first():
    assert zernike.study(False, False, True, repeats=10)[2] == 1


@pytest.mark.parametrize(("gap", "best"), [(0.0, "meeting"), (1.0, "apart")])
def test_parabolas_that_share_a_term(gap, best):
    z, series = np.tile(np.linspace(-3, 3, 7), 3), np.repeat([0, 1, 2], 7)
    data = integrals.simulated(z, 2 + gap * series + (1 + series) * z**2, 0.1)
    parabola = ml.bases.polynomial(z, 2)
    designs = {
        "apart": ml.bases.by_series(parabola, series),
        "meeting": ml.bases.by_series(parabola, series, ["1"]),
    }
    assert [len(each.names) for each in designs.values()] == [9, 7]
    assert (
        ml.compare({k: ml.LinearModel(d, data) for k, d in designs.items()}, methods="linear").best
        == best
    )
