import numpy as np
import pytest

import marglik as ml

lmfit = pytest.importorskip("lmfit")
models = lmfit.models
X = np.linspace(0.1, 10, 60)


def bounded(model, **constraints):
    parameters = model.make_params()
    parameters.add("gap", value=1.0)
    for name, expr in constraints.items():
        parameters[name].set(expr=expr)
    for each in parameters.values():
        if each.vary:
            each.set(value=1.0, min=0.2, max=3.0)
    return parameters


def assert_same_curve(model, parameters, variable="x"):
    curve, rng = ml.from_lmfit(model, parameters), np.random.default_rng(1)
    for _ in range(10):
        values = {name: rng.uniform(0.2, 3.0) for name in curve.priors}
        for name, value in values.items():
            parameters[name].value = value
        parameters.update_constraints()
        expected = model.eval(parameters, **{variable: X})
        assert curve(X, **values) == pytest.approx(expected, rel=1e-12, abs=1e-14)
    return curve


def smeared(first, second):
    return np.convolve(first, second, "same")


def test_composites_give_what_lmfit_gives():
    a, b = models.GaussianModel(prefix="a_"), models.VoigtModel(prefix="b_")
    slope, step = models.LinearModel(), models.StepModel(prefix="s_", form="erf")
    level = models.ExpressionModel("2 + height * e**(-x) + max(height, 1)")
    for model in (
        a + b + slope,
        slope - (a - b) * step,
        (a + step) / level - models.ConstantModel(),
        lmfit.CompositeModel(a, b, smeared) + models.PolynomialModel(2),
    ):
        curve = assert_same_curve(model, bounded(model))
        assert set(curve.priors.values()) == {"Uniform(0.2, 3)"}
        assert not {"gap", "a_fwhm", "a_height", "b_gamma"} & set(curve.priors)


def test_constraints_and_fixed_values_are_kept():
    model = models.GaussianModel(prefix="a_") + models.LorentzianModel(prefix="b_")
    ties = {"b_center": "a_center + gap", "b_sigma": "a_fwhm / 2", "b_amplitude": "a_height"}
    parameters = bounded(model, **ties)
    parameters["a_center"].set(value=2.5, vary=False)
    parameters["b_center"].set(max=4.0)  # lmfit holds a constrained value within its bounds
    parameters["b_center"].expr = ties["b_center"]
    curve = assert_same_curve(model, parameters)
    assert set(curve.priors) == {"a_amplitude", "a_sigma", "gap"}


def test_a_function_of_ones_own_with_another_variable():
    model = lmfit.Model(lambda t, x, rate: x * np.exp(-rate * t))
    assert_same_curve(model, bounded(model, rate="2 * x"), "t")


def test_the_evidence_of_a_line_is_its_gaussian_integral():
    y = 1 + 1.5 * X + np.random.default_rng(2).normal(0, 0.1, len(X))
    model = models.LinearModel()
    curve = ml.from_lmfit(model, bounded(model))
    design = np.c_[X, np.ones(len(X))] / 0.1
    misfit = np.linalg.lstsq(design, y / 0.1)[1][0]
    log_z = -misfit / 2 - len(X) * np.log(0.1 * np.sqrt(2 * np.pi)) - 2 * np.log(2.8)
    log_z += np.log(2 * np.pi) - np.linalg.slogdet(design.T @ design)[1] / 2
    found = ml.evidence(curve.given(ml.Data(X, y, 0.1)), "laplace")
    assert found.log_z == pytest.approx(log_z, abs=1e-4)


def test_what_cannot_be_kept_is_refused_by_name():
    peak = models.GaussianModel(prefix="g_")
    with pytest.raises(ml.MarglikError, match="g_amplitude, g_center, g_sigma are unbounded"):
        ml.from_lmfit(peak, peak.make_params())
    with pytest.raises(ml.MarglikError, match="The expr of g_center"):
        ml.from_lmfit(peak, bounded(peak, g_center="1 if gap > 1 else 2"))
    with pytest.raises(ml.MarglikError, match="lack g_amplitude"):
        ml.from_lmfit(peak, lmfit.Parameters())
    with pytest.raises(ml.MarglikError, match="one independent variable"):
        ml.from_lmfit(plane := models.Gaussian2dModel(), bounded(plane))
    with pytest.raises(ml.MarglikError, match=r"needs an lmfit\.Model"):
        ml.from_lmfit(np.exp, {})
