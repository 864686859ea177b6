"""A posterior far out in a prior's tail is a warning of the comparison."""

import numpy as np
import pytest

import marglik as ml
from tests.helpers import QUICK, SMALL

COUNTS = np.random.default_rng(1).poisson(1000, 20)
X = np.linspace(0, 5, 100)
NOISE = np.random.default_rng(1).normal(0, 1, 100)


def conflicts(models, methods="laplace"):
    result = ml.compare(models, methods=methods, seed=1)
    return [each for each in result.warnings if "prior's tail" in each]


def counts_under(prior):
    return ml.curves.constant(prior).given(ml.Data(np.arange(20), COUNTS), ml.noise.Poisson())


def noise_under(prior):
    curve = ml.Curve(lambda x, a: a * np.exp(-x), a=ml.Normal(0, 1e4))
    return curve.given(ml.Data(X, 3000 * np.exp(-X) + 200 * NOISE), prior)


@pytest.mark.parametrize("methods", ["laplace", QUICK])
@pytest.mark.parametrize(
    ("build", "narrow", "wide"),
    [
        (counts_under, ml.Gamma(2, 1), ml.Gamma(2, 0.002)),
        (noise_under, ml.HalfNormal(1), ml.HalfNormal(300)),
    ],
)
def test_a_conflict_is_named_even_where_it_makes_its_model_lose(build, narrow, wide, methods):
    (warning,) = conflicts({"narrow": build(narrow), "wide": build(wide)}, methods)
    assert warning.startswith("In narrow,")
    assert f"posterior of {list(ml.fit(build(narrow)).parameters)[-1]} lies" in warning


def test_a_plain_likelihood_is_judged_by_its_maximum_and_not_by_its_mode():
    def level(prior):
        return ml.Model(lambda a: -0.5 * (a + 40) ** 2, a=prior)

    (warning,) = conflicts({"narrow": level(ml.Normal(0, 1)), "wide": level(ml.Normal(0, 50))})
    assert "a lies about 20 standard deviations" in warning


def test_an_amplitude_at_its_bound_is_no_conflict():
    data = ml.Data(X, NOISE - 0.2, 1.0)
    assert not conflicts({"m": ml.curves.constant(ml.HalfNormal(1e7)).given(data)}, QUICK)
    assert not conflicts({"m": ml.curves.constant(ml.HalfNormal(1e7)).given(data)})


def test_the_top_of_a_prior_that_is_flat_over_decades_is_no_conflict():
    # These counts scatter less than Poisson's, so alpha goes as high as it may.
    data = ml.Data(np.arange(40), 50 + np.arange(40) % 5)
    noise = ml.noise.NegativeBinomial(ml.LogUniform(0.01, 1e5))
    model = ml.curves.constant(ml.Uniform(0, 100)).given(data, noise)
    assert ml.fit(model).on_bounds == ("noise_alpha",)
    assert not conflicts({"m": model})


@pytest.mark.parametrize(("top", "is_tail"), [(1.5, False), (7, True)])
def test_a_bound_is_a_conflict_only_if_it_lies_in_a_tail(top, is_tail):
    level = ml.curves.constant(ml.Truncated(ml.HalfNormal(1), upper=top))
    assert bool(conflicts({"m": level.given(ml.Data(X, 9 + NOISE, 1.0))})) == is_tail


def test_a_model_that_cannot_matter_gets_no_warning():
    data = ml.Data(X, 100 * np.exp(-X) + NOISE, 1.0)
    level = ml.curves.constant(ml.Normal(0, 1)).given(data)
    decay = ml.Curve(lambda x, a: a * np.exp(-x), a=ml.Normal(0, 100)).given(data)
    assert conflicts({"level": level}) and not conflicts({"level": level, "decay": decay})


@pytest.mark.slow
def test_known_answers_give_no_false_alarm():
    models = {entry.name: ml.problems[entry.name].model() for entry in SMALL}
    assert len(models) > 10
    warned = [name for name, model in models.items() if conflicts({name: model})]
    assert warned == ["prior far from the data"]


def imported(prior, observed, sigma=1.0):
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("y", prior(pm), sigma, observed=observed)
    return ml.from_pymc(model)


@pytest.mark.parametrize("methods", ["laplace", QUICK])
@pytest.mark.parametrize(
    ("prior", "observed", "expected"),
    [
        (lambda pm: pm.Gamma("a", 2, 1), 1000 + NOISE, "a lies over 30"),
        (lambda pm: pm.Normal("a", 0, 1, shape=3), [0, -16, 1], "a[1] lies about 8"),
        (lambda pm: pm.Normal("a", 0, 1), [8.0], None),
        (lambda pm: pm.HalfNormal("a", 1e9), NOISE - 0.2, None),
        (lambda pm: pm.Uniform("a", -1e9, 0), NOISE + 0.2, None),
    ],
)
def test_imported_models(prior, observed, expected, methods):
    found = conflicts({"m": imported(prior, observed)}, methods)
    assert [expected in each for each in found] == [True] * bool(expected)


def test_an_imported_model_matters_if_its_likelihood_could_win():
    y = 100 * np.exp(-X) + NOISE
    models = {
        "level": imported(lambda pm: pm.Normal("a", 0, 1), y),
        "narrow": imported(lambda pm: pm.Normal("a", 0, 1) * np.exp(-X), y),
        "wide": imported(lambda pm: pm.Normal("a", 0, 100) * np.exp(-X), y),
    }
    assert [each.split(",")[0] for each in conflicts(models)] == ["In narrow"]
