import numpy as np
import pytest
from scipy import integrate, special, stats

import marglik as ml
from tests.helpers import U, assert_right
from validation import fcs_noise

C = ml.curves


@pytest.mark.parametrize(
    ("curve", "x", "expected"),
    [
        (C.constant(3), 2, 3),
        (C.polynomial(c0=1, c2=3), 2, 13),
        (C.exponential(2, 0.5, origin=1), 3, 2 / np.e),
        (C.stretched_exponential(2, 0.5, 0.5), 8, 2 / np.e**2),
        (C.fcs.diffusion_2d(1, 2), 2, 0.5),
        (C.fcs.diffusion_3d(1, 2, aspect=1), 6, 1 / 8),
        (C.fcs.anomalous(1, 1, 0.5, aspect=1), 9, 1 / 8),
        (C.fcs.flow(1, 1, 1.5, aspect=1), 3, 1 / (8 * np.e)),
        (C.fcs.triplet(0.2, 1), 1, 1 + 0.25 / np.e),
        (C.muon.damped_oscillation(2, 0.25, 0.5, np.pi), 2, 2 / np.e),
        (C.muon.kubo_toyabe(3, 0.5), 2, 1),
    ],
)
def test_values_worked_by_hand(curve, x, expected):
    assert curve([x])[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "peak",
    [C.gaussian(3, 1, 0.4), C.lorentzian(3, 1, 0.4), C.voigt(3, 1, 0.4, 0), C.voigt(3, 1, 0, 0.4)],
)
def test_peaks_have_their_area_and_width(peak):
    assert integrate.quad(lambda x: peak([x])[0], 1, np.inf)[0] == pytest.approx(1.5)
    assert peak([1.2])[0] == pytest.approx(peak([1])[0] / 2)


ENERGY = 0.02 * np.sinh(np.linspace(-3.2, 3.2, 1500))  # uneven bins
SIGMA = 0.02
RESOLUTION = ml.Data(ENERGY, 7 * np.exp(-0.5 * (ENERGY / SIGMA) ** 2))
AT = np.array([-0.9, -0.1, 0.0, 0.013, 0.05, 0.4])


@pytest.mark.parametrize("fwhm", [0, 1e-5, 0.01, 0.3, 20, 1e5])
def test_a_lorentzian_on_a_gaussian_resolution_is_a_voigt(fwhm):
    expected = 2 * special.voigt_profile(AT - 0.01, SIGMA, fwhm / 2)
    found = C.qens.lorentzian(RESOLUTION, 2, fwhm, 0.01)(AT)
    np.testing.assert_allclose(found, expected, atol=2e-4 * expected.max())


@pytest.mark.parametrize("stretch", [0.2, 0.5, 0.97, 1])
def test_the_stretched_line_is_the_fourier_transform(stretch):
    def transform(energy):
        def decay(t):
            return np.exp(-((0.05 * t) ** stretch) - 0.5 * (SIGMA * t) ** 2) * np.cos(energy * t)

        return integrate.quad(decay, 0, 400, limit=500)[0] / np.pi

    expected = np.array([transform(energy) for energy in AT])
    found = C.qens.stretched(RESOLUTION, 1, 0.1, stretch)(AT)
    np.testing.assert_allclose(found, expected, atol=2e-4 * expected.max())


def test_an_asymmetric_resolution_is_not_mirrored():
    skewed = ml.Data([-0.1, 0, 0.3], [0, 1, 0])
    np.testing.assert_allclose(
        C.qens.lorentzian(skewed, 1, 1e-7)(AT[-2:]), C.qens.elastic(skewed, 1)(AT[-2:]), atol=1e-3
    )


def simulated(curve, x, sigma, **truth):
    y = curve(x, **truth)
    return curve.given(
        ml.Data(x, y + sigma * np.random.default_rng(0).standard_normal(len(x)), sigma)
    )


def test_fwhm_and_eisf_with_errors():
    centre = U(-0.05, 0.05)
    curve = C.qens.elastic(RESOLUTION, U(0, 2), centre) + C.qens.lorentzian(
        RESOLUTION, U(0, 2), U(0.01, 1), centre
    )
    truth = {"elastic_area": 0.3, "centre": 0.01, "area": 0.7, "fwhm": 0.2}
    fit = ml.fit(simulated(curve.share("centre"), np.linspace(-0.6, 0.6, 150), 0.03, **truth))
    eisf, error = fit.derive(C.qens.eisf)
    assert abs(eisf - 0.3) < 3 * error < 0.01
    assert abs(fit.parameters["fwhm"] - 0.2) < 3 * fit.errors["fwhm"]


LAGS, TIMES = np.geomspace(0.01, 100, 40), np.linspace(0, 8, 40)


@pytest.mark.parametrize(
    ("curve", "x", "truth"),
    [
        (C.voigt(U(0, 2), 4, U(0.1, 3), 1), TIMES, {"area": 1, "gaussian_fwhm": 1}),
        (C.stretched_exponential(U(0, 2), 0.5, U(0.2, 2)), TIMES, {"amplitude": 1, "stretch": 0.7}),
        (
            C.fcs.flow(U(0, 2), 1, U(0.1, 9)) * C.fcs.triplet(0.2, 0.05),
            LAGS,
            {"amplitude": 1, "tau_f": 2},
        ),
        (
            C.muon.damped_oscillation(U(0, 2), U(0, 2), 0.3),
            TIMES,
            {"amplitude": 1, "frequency": 0.7},
        ),
        (
            C.qens.stretched(RESOLUTION, U(0, 1), 0.1, U(0.3, 1)),
            TIMES / 10 - 0.4,
            {"area": 0.2, "stretch": 0.6},
        ),
    ],
    ids=["voigt", "stretched", "fcs", "muon", "qens"],
)
@pytest.mark.slow
def test_each_family_runs_all_three_ways(curve, x, truth):
    model = simulated(curve, x, 0.02, **truth)
    laplace = ml.evidence(model, "laplace")
    for method in (ml.methods.Nested(nlive=100), ml.methods.Mcmc(draws=150)):
        assert_right(ml.evidence(model, method, seed=1), laplace.log_z, 0.05)


def test_the_shrinkage_covariance_gives_honest_errors_under_correlated_noise():
    """Independent errors claim too much, which is how they invent species (validation/)."""
    species = C.fcs.diffusion_3d(U(0, 0.2), ml.LogUniform(1e-5, 0.1))
    curve = species(fcs_noise.LAGS, amplitude=0.1, tau_d=1e-4)
    rng, cov = np.random.default_rng(0), fcs_noise.run_covariance(10)
    pulls = {False: [], True: []}
    for runs in rng.multivariate_normal(curve, cov, (30, 6), method="cholesky"):
        for correlated, found in pulls.items():
            fit = ml.fit(
                species.given(ml.Data.from_runs(fcs_noise.LAGS, runs, correlated=correlated))
            )
            found.append((fit.parameters["tau_d"] - 1e-4) / fit.errors["tau_d"])
    assert np.std(pulls[False]) > 2.5 and 0.7 < np.std(pulls[True]) < 1.5


@pytest.mark.parametrize("tau", [0.1, 2.0, 300.0])
@pytest.mark.parametrize("is_aligned", [True, False])
def test_a_lifetime_is_the_exponentially_modified_gaussian(tau, is_aligned):
    times = np.arange(0, 6, 0.05)
    response = ml.Data(times, 7 * stats.norm.pdf(times, 3, 0.2))
    x = np.arange(-1, 20, 0.05) if is_aligned else np.geomspace(0.5, 20, 200)
    curve = ml.curves.lifetime(response, ml.Uniform(0, 9), ml.Uniform(0, 999), ml.Uniform(-1, 1))
    expected = 2 * tau * stats.exponnorm.pdf(x, tau / 0.2, 3.13, 0.2)
    found = curve(x, amplitude=2, tau=tau, shift=0.13)
    np.testing.assert_allclose(found, expected, atol=5e-4 * expected.max())
    assert "broadcast" not in " ".join(
        ml.evidence(curve.given(ml.Data(x, expected, 1)), "bic").notes
    )
