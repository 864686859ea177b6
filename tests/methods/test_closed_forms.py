import numpy as np
import pytest
from scipy import optimize, stats

import marglik as ml
from marglik.known_answers import fits, integrals, spectra
from tests.helpers import U, X, decay_models, problem, said, two_decays

#: File, lines, the published formula without the level's term, and what quickBayes 1.0.2 prints.
REFERENCE = [
    ("1", 1, -230.559, -100.277),
    ("2", 1, -370.903, -161.625),
    ("2", 2, -260.602, -113.548),
    ("3", 2, -244.096, -106.380),
    ("3_big", 3, -231.900, -100.969),
]


@pytest.mark.parametrize(("file", "lines", "published", "printed"), REFERENCE)
def test_quickbayes_reference_values(real, file, lines, published, printed):
    model = spectra.decay_model(file, lines)
    formula, package = (ml.evidence(model, name) for name in ("quickbayes", "quickbayes-1.0"))
    assert formula.log_z - formula.details["distinguishable"] == pytest.approx(published, abs=0.01)
    assert package.log_z / np.log(10) == pytest.approx(printed, abs=0.01 / np.log(10))
    assert formula.log_z == pytest.approx(sum(formula.details.values()))


def test_quickbayes_1_0_matches_the_package():
    from quickBayes.workflow.model_selection.muon_decay import muon_expdecay_main

    data = two_decays(sigma=0.003)
    sample = {"x": X.copy(), "y": data.y.copy(), "e": data.sigma.copy()}
    printed, _, used, *_ = muon_expdecay_main(sample, "flat", 0.0, 9.0, {}, {})
    cropped = data.crop(used[0], used[-1])
    for lines in (1, 2):
        ours = ml.evidence(spectra.decay_curve(lines).given(cropped), "quickbayes-1.0")
        assert ours.log_z / np.log(10) == pytest.approx(
            printed[f"N{lines}:loglikelihood"][0], abs=0.005
        )


def test_the_packages_penalty_is_included_and_named():
    from quickBayes.log_likelihood import loglikelihood

    data = ml.Data(fits.X, 1000 * fits.DECAY.y, 50.0)  # large units alone set it off
    model = fits.decay_curve((0, 2000)).repeat(1).given(data)
    result = ml.evidence(model, "quickbayes-1.0")
    fit = result.fit
    printed = loglikelihood(60, fit.chi_squared / 58, fit.covariance, 1, 10 * data.y.max())
    assert result.log_z / np.log(10) == pytest.approx(printed, abs=1e-4)
    assert "penalty fired" in said(result)
    assert ml.evidence(model, "quickbayes").status == "ok"


def test_quickbayes_is_the_true_integral_under_its_own_prior():
    """Two parameters a line, over the x range and A_max: the formula's exact case."""
    x = np.linspace(0, 10, 200)
    data = integrals.simulated(x, np.exp(-((x - 3) ** 2)) + 0.7 * np.exp(-((x - 7) ** 2)), 0.02)
    line = ml.Curve(lambda x, a, c: a * np.exp(-((x - c) ** 2)), a=U(0, data.y.max()), c=U(0, 10))
    model = line.repeat(2).given(data)
    constant = stats.norm.logpdf(0, 0, data.sigma).sum()
    laplace = ml.evidence(model, ml.methods.Laplace(hessian="jtj"))
    assert ml.evidence(model, "quickbayes").log_z + constant == pytest.approx(
        laplace.log_z, abs=1e-6
    )


def test_each_distinguishable_line_adds_its_term():
    background = ml.curves.polynomial(c0=U(-1, 1), c1=U(-0.1, 0.1))
    result = ml.evidence(
        (background + fits.decay_curve().repeat(1)).given(fits.DECAY), "quickbayes"
    )
    assert result.details["distinguishable"] == pytest.approx(
        np.log(4 * np.pi / 20) + np.log(4 * np.pi / 2)
    )


def test_quickbayes_says_when_it_does_not_hold():
    assert "heuristic" in ml.evidence(decay_models(counts=[4])["N=4"], "quickbayes").reason_kinds
    product = fits.decay_curve().repeat(2) * ml.curves.fcs.triplet(U(0, 0.5), 1.0)
    for model in (product.given(fits.DECAY), problem("coin").model()):
        result = ml.evidence(model, "quickbayes")
        assert result.status == "failed" and "inapplicable" in result.reason_kinds


@pytest.mark.parametrize("known", [True, False])
def test_criteria_follow_kriegers_equations(known):
    data = fits.DECAY if known else ml.Data(fits.X, fits.DECAY.y)
    curve = ml.curves.exponential(ml.Normal(0, 0.3), U(0.01, 5))  # the prior must not pull
    models = {"decay": curve.given(data), "flat": ml.curves.constant(U(-1, 1)).given(data)}
    result = ml.compare(models, methods="bic")
    values = optimize.curve_fit(spectra.decay, data.x, data.y)[0]
    misfit = ((data.y - spectra.decay(data.x, *values)) ** 2).sum() / (0.05**2 if known else 1)
    deviance = misfit if known else 60 * np.log(misfit / 60)
    expected = {
        "chi_squared": misfit,
        "aic": deviance + 4,
        "aicc": deviance + 4 + 12 / 57,
        "bic": deviance + 2 * np.log(60),
    }
    found, other = result.criteria.values()
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-7)
    assert other["aic_weight"] / found["aic_weight"] == pytest.approx(
        np.exp((found["aic"] - other["aic"]) / 2)
    )
    assert result.log_bayes_factor("decay", "flat").value == pytest.approx(
        (other["bic"] - found["bic"]) / 2
    )


def test_correlated_errors_equal_their_whitened_problem():
    factor = np.linalg.cholesky(fits.CORRELATED.cov)
    data = ml.Data(
        fits.X,
        np.exp(-0.7 * fits.X) + 0.1 * factor @ np.random.default_rng(1).standard_normal(60),
        cov=0.01 * fits.CORRELATED.cov,
    )
    whitener = np.linalg.inv(0.1 * factor)
    white = ml.Curve(
        lambda x, a, rate: (a * np.exp(-rate * x)) @ whitener.T, a=U(0, 2), rate=U(0.01, 5)
    )
    pair = (
        fits.decay_curve().repeat(1).given(data),
        white.repeat(1).given(ml.Data(fits.X, whitener @ data.y, 1.0)),
    )
    jacobian = np.log(np.diag(whitener)).sum()
    for method, shift in (
        ("laplace", jacobian),
        ("bic", jacobian),
        (ml.methods.QuickBayes(amplitude_max=1), 0),
        (ml.methods.QuickBayesPackage(amplitude_max=1), 0),
    ):
        ours, whitened = (ml.evidence(model, method).log_z for model in pair)
        assert ours == pytest.approx(whitened + shift, abs=1e-4)


@pytest.mark.parametrize(
    "name", ["line", "line, correlated", "radiata x, conjugate", "radiata z, conjugate"]
)
def test_exact_evidence(name):
    assert ml.evidence(problem(name).model(), "exact").log_z == pytest.approx(
        problem(name).log_z, abs=1e-5
    )


def test_a_conjugate_model_has_a_student_t_marginal():
    design, y = np.vander(fits.X, 2), fits.LINE.y
    prior = {"mean": [1, 0], "cov": [[4, 1], [1, 9]]}
    model = ml.ConjugateModel(design, ml.Data(fits.X, y), **prior, precision=ml.Gamma(2, 0.5))
    marginal = stats.multivariate_t(
        design @ prior["mean"], 0.25 * (np.eye(60) + design @ prior["cov"] @ design.T), df=4
    )
    assert ml.evidence(model, "exact").log_z == pytest.approx(marginal.logpdf(y), abs=1e-8)
    assert ml.evidence(fits.decay_curve().given(fits.DECAY), "exact").status == "failed"
