"""Each rival where its theory says that it works, and where it is known to fail."""

import re
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import marglik as ml
from marglik import estimators, families
from tests.helpers import assert_right, problem


def family(build, **settings):
    return build(np.random.default_rng(2), **settings)


def miss(method, known, **options):
    found = ml.evidence(known.model(), method, seed=1, **options)
    assert found.status == "ok", found.reasons
    return found.log_z - known.log_z, found.error


def on_draws(method, known, draws):
    value = method.function(known.model(), np.random.default_rng(0), draws, None)
    return np.ravel(value)[0] - known.log_z


CONSISTENT = [
    estimators.thames,
    estimators.chib_jeliazkov,
    estimators.stepping_stone,
    estimators.thermodynamic,
]


@pytest.mark.parametrize("method", CONSISTENT, ids=lambda each: each.name)
@pytest.mark.parametrize("name", ["coin", "decay, counts", None])
def test_a_consistent_estimator_is_right(method, name):
    known = problem(name) if name else family(families.two_modes, separation=12)
    assert_right(ml.evidence(known.model(), method, seed=1), known.log_z, known.error + 0.03)


@pytest.mark.parametrize("name", estimators.__all__)
def test_each_keeps_to_a_budget_and_to_the_public_interface(name):
    method, known = getattr(estimators, name), family(families.gaussian)
    found = ml.evidence(known.model(), method, seed=1, budget=3000)
    assert found.status == "ok" and found.cost.evaluations <= 3000
    assert method.name == name.replace("_", "-")
    source = Path(method.function.__code__.co_filename).read_text("utf-8")
    assert set(re.findall(r"from marglik\.(\w+)", source)) == {"estimators"} and "._" not in source


def test_the_harmonic_mean_works_only_where_the_data_say_less_than_the_prior():
    model = ml.Model(lambda a: stats.norm.logpdf(1, a, 3), a=ml.Normal(0, 1))
    found = ml.evidence(model, estimators.harmonic_mean, seed=1)
    assert_right(found, stats.norm.logpdf(1, 0, 10**0.5))
    narrow, wide = (
        miss(estimators.harmonic_mean, family(families.normal_gamma, width=w))[0] for w in (1, 1000)
    )
    assert narrow > 1 and wide > narrow + 4


@pytest.mark.parametrize("method", CONSISTENT[:2], ids=lambda each: each.name)
def test_an_estimator_from_draws_misses_a_mode_that_they_lack(method):
    known = family(families.two_modes, separation=20, weight=0.7, dimension=1)
    draws = known.model().sample(4000, seed=1)
    lighter = draws[(draws[:, 0] > 0) == (np.mean(draws > 0) < 0.5)]
    assert on_draws(method, known, lighter) == pytest.approx(np.log(0.3), abs=0.1)


def test_thames_on_our_draws_does_as_well_as_on_exact_ones_in_50_dimensions():
    known = family(families.gaussian, dimension=50)
    model, rng = known.model(), np.random.default_rng(0)
    mean = np.array([*ml.fit(model).parameters.values()])
    ours = np.split(model.sample(8000, seed=1), 4)
    exact = rng.normal(mean, 21**-0.5, (20, 2000, 50))
    misses, usual = (
        [on_draws(estimators.thames, known, each) for each in sets] for sets in (ours, exact)
    )
    assert abs(np.mean(misses) - np.mean(usual)) < 2 * np.std(usual) and np.std(usual) < 0.4


def test_thames_is_right_on_three_peaks_in_all_their_orders():
    known = problem("3 peaks")
    assert_right(ml.evidence(known.model(), estimators.thames, seed=1), known.log_z, known.error)
    rows = known.model().sample(1200, seed=1)
    columns = [at for at, name in enumerate(known.model().flat().names) if name.startswith("c_")]
    orders = [tuple(each) for each in np.argsort(rows[:, columns])]
    assert stats.chisquare([orders.count(each) for each in permutations(range(3))]).pvalue > 0.001


def test_tempering_fails_where_a_narrow_mode_takes_over_suddenly():
    for method in CONSISTENT[2:]:
        assert miss(method, problem("3 peaks"), budget=20_000)[0] < -5


def test_thermodynamic_integration_needs_a_likelihood_that_is_nowhere_zero():
    model = ml.Model(lambda a: np.where(a > 0.5, -a, -np.inf), a=ml.Uniform(0, 1))
    assert "zero on part" in ml.evidence(model, estimators.thermodynamic, seed=1).reasons[0]
    truth = np.log(np.exp(-0.5) - np.exp(-1))
    assert_right(ml.evidence(model, estimators.stepping_stone, seed=1), truth)


def test_wbic_is_the_tempered_mean_and_its_miss_grows_far_slower_than_ln_n():
    y = np.random.default_rng(0).normal(size=2000)
    model = ml.Model.pointwise(lambda a: stats.norm.logpdf(y, a), a=ml.Normal(0, 1))
    precision = 1 + 2000 / np.log(2000)
    mean = y.sum() / np.log(2000) / precision
    expected = stats.norm.logpdf(y, mean).sum() - 1000 / precision
    truth = stats.norm.logpdf(y).sum() + y.sum() ** 2 / 2001 / 2 - np.log(2001) / 2
    found = ml.evidence(model, estimators.wbic, seed=1).log_z
    assert found == pytest.approx(expected, abs=0.4) and abs(found - truth) < 0.5
    assert miss(estimators.wbic, family(families.normal_gamma, width=1000))[0] > 4
    assert "needs n" in ml.evidence(problem("banana").model(), estimators.wbic).reasons[0]


def test_the_elbo_is_exact_for_a_gaussian_and_one_mode_short_otherwise():
    assert miss(estimators.elbo, family(families.gaussian, dimension=6))[0] == pytest.approx(
        0, abs=0.01
    )
    assert miss(estimators.elbo, problem("two peaks"))[0] == pytest.approx(-np.log(2), abs=0.05)
    assert -2 < miss(estimators.elbo, family(families.funnel))[0] < -0.2


def test_none_ever_becomes_a_reference():
    models = {"m": problem("line").model()}
    beside = ml.compare(models, methods=["laplace", estimators.harmonic_mean], seed=1, workers=1)
    assert beside.verdict("m", "laplace") == "undecided"
    assert "From laplace;" in beside.to_text()
    alone = ml.compare(models, methods=estimators.harmonic_mean, seed=1, workers=1)
    assert (
        alone.verdict("m", "harmonic-mean") == "disagrees" and "From importance;" in alone.to_text()
    )
    with pytest.raises(ml.MarglikError, match="cannot be a reference"):
        ml.sweep(families.gaussian, {}, "laplace", reference=estimators.thames)


@pytest.mark.parametrize("name", ["stepping_stone", "thermodynamic"])
def test_a_ladder_reaches_down_to_a_very_vague_prior(name):
    model = ml.Model(lambda a: -((a - 50) ** 2) / 2, a=ml.Uniform(0, 1e6))
    found = ml.evidence(model, getattr(estimators, name), seed=1, budget=60_000)
    assert found.log_z == pytest.approx(np.log(np.sqrt(2 * np.pi) / 1e6), abs=0.7)


@pytest.mark.parametrize("name", estimators.__all__)
def test_a_model_without_parameters_gives_its_likelihood(name):
    known = family(families.faint_line)["N=0"]
    assert miss(getattr(estimators, name), known)[0] == pytest.approx(0, abs=1e-8)
