"""Joint models, which are searched and sampled part by part."""

import pickle

import numpy as np
import pytest
from scipy import stats

import marglik as ml
from marglik.fitting.curve_objectives import objective_for
from marglik.known_answers import joint_fits
from marglik.known_answers.integrals import log_mean_exp, log_normal, log_over_amplitude, midpoints
from marglik.methods.shared import modes_of
from marglik.model.curve.partition import partition
from marglik.model.declarations.model import target_of, wrap
from marglik.spaces import joint
from tests.helpers import U, assert_right, assert_solves

X = np.linspace(0, 10, 40)
LINE = ml.curves.exponential(U(0, 40), ml.LogUniform(0.05, 5))
CURVE = LINE + ml.curves.constant(ml.Normal(0, 2))
(LEVEL,) = CURVE.priors.keys() - LINE.priors.keys()


def decays(count, curve=CURVE, noise=None):
    ys = 15 * np.exp(-0.5 * X) + np.random.default_rng(count).normal(size=(count, len(X)))
    return [curve.given(ml.Data(X, y, 1.0), noise) for y in ys]


@pytest.mark.parametrize(
    "name",
    [
        *("5 spectra, one width", "6 spectra, nothing shared", "8 decays, two rates"),
        "5 spectra, two widths",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in (
                *("10 spectra, jump diffusion", "12 spectra, a faint line"),
                *("5 waves, with aliases", "12 spectra, a line too many"),
            )
        ),
    ],
)
def test_known_answers(name):
    assert {"by-parts", "parts-drawn"} <= {*assert_solves(name, "importance").route}


@pytest.mark.slow
def test_a_line_is_sought_where_it_hides_in_the_level():
    model, _ = joint_fits.one_frequency(np.random.default_rng(0), 5, 1, 50)
    target, alias = target_of(model), 2 * np.pi * 5.9  # of the frequency 0
    places = [each.probits[0] for each in modes_of(target).vanishing]
    frequencies = target.parameters.priors["frequency"].from_score(np.array(places))
    assert np.abs(frequencies - alias).min() < 0.005


def test_either_peak_of_each_data_set_may_have_either_shared_width():
    assert "by-parts" not in assert_solves("2 spectra, two widths", "importance").route


@pytest.mark.parametrize("case", [joint_fits.counted, joint_fits.one_amplitude])
def test_counts_and_a_shared_amplitude(case):
    model, answer = case(np.random.default_rng(1), 7, 12)
    assert_right(ml.evidence(model, "importance", seed=1), answer(), 0.01)


def test_the_draws_of_own_parameters_follow_their_posterior():
    models, rates = decays(13, LINE), np.exp(midpoints(np.log(0.4), np.log(0.6), 200))
    shapes, every = (
        np.exp(-np.outer(rates, X)),
        [target_of(m).curves.series[0].data for m in models],
    )
    logs = sum(log_over_amplitude(shapes, data, 0, 40) for data in every)
    weights, precisions = np.exp(logs - log_mean_exp(logs)) / 200, np.vecdot(shapes, shapes)
    means = shapes @ every[3].y / precisions
    deviation = np.sqrt(weights @ (means**2 + 1 / precisions) - (weights @ means) ** 2)
    draws = ml.evidence(ml.joint(models, "rate"), "importance", seed=1).draws["amplitude_4"]
    assert draws.mean() == pytest.approx(weights @ means, abs=0.2 * deviation)
    assert draws.std() == pytest.approx(deviation, rel=0.15)


@pytest.mark.parametrize("noise", [None, ml.noise.StudentT(4)])
def test_the_hessian_and_laplace_are_those_of_the_undivided_model(noise):
    model = ml.joint(decays(6, noise=noise), ["amplitude"])
    found, whole = modes_of(target_of(model)), target_of(model).without("parts", False)
    with np.errstate(all="ignore"):
        expected = objective_for(whole).hessian(found.modes[0].point, found.modes[0].steps)
    scale = np.sqrt(np.outer(*[np.diag(expected)] * 2))
    assert found.hessian / scale == pytest.approx(expected / scale, abs=2e-3)
    ours, theirs = (ml.evidence(each, "laplace") for each in (model, wrap(whole)))
    assert "by-parts" in ours.route and ours.log_z == pytest.approx(theirs.log_z, abs=0.01)


def test_laplace_is_suspect_once_the_small_errors_of_the_parts_add_up():
    x, scales = np.linspace(-1, 1, 6), np.exp(midpoints(np.log(0.3), np.log(3), 200))
    ys, design = np.random.default_rng(0).normal(size=(10, 6)), np.column_stack([x**0, x])
    line = ml.Curve(lambda x, a, b: a + b * x, a=ml.Normal(0, 3), b=ml.Normal(0, 3))
    models = [line.given(ml.Data(x, y, 1.0), ml.LogUniform(0.3, 3)) for y in ys]
    spreads = (9 * design @ design.T + scale**2 * np.eye(6) for scale in scales)
    truth = log_mean_exp([stats.multivariate_normal(cov=c).logpdf(ys).sum() for c in spreads])
    found = ml.evidence(model := ml.joint(models, "noise_scale"), "laplace")
    assert abs(found.log_z - truth) > 0.5 and found.reason_kinds == ("shape",)
    assert_right(ml.evidence(model, "importance", seed=1), truth)


def test_only_importance_can_weigh_every_combination_of_modes():
    model, answer = joint_fits.one_width(np.random.default_rng(0), 6, 3)
    assert any("combinations" in each for each in ml.evidence(model, "laplace").reasons)
    assert_right(ml.evidence(model, "importance", seed=1), answer(), 0.01)


def test_parameters_that_only_a_few_data_sets_share_stay_inside_a_part():
    models = decays(10)
    pairs = [ml.joint(models[at : at + 2], ["rate", LEVEL]) for at in range(0, 10, 2)]
    found = partition(target_of(ml.joint(pairs, LEVEL)).curves)
    assert found.shared == {LEVEL} and found.parts == ((0, 1), (2, 3), (4, 5), (6, 7), (8, 9))


def test_a_data_set_need_have_no_parameter_of_its_own():
    fixed = decays(1, ml.curves.exponential(15, ml.LogUniform(0.05, 5)))
    models, rates = decays(13, LINE), np.exp(midpoints(np.log(0.05), np.log(5), 3000))
    shapes, every = (
        np.exp(-np.outer(rates, X)),
        [target_of(m).curves.series[0].data for m in models],
    )
    logs = sum(log_over_amplitude(shapes, data, 0, 40) for data in every)
    logs += log_normal(target_of(fixed[0]).observed, 15 * shapes).sum(axis=1)
    found = ml.evidence(ml.joint(models + fixed, "rate"), "importance", seed=1)
    assert_right(found, log_mean_exp(logs))


def test_a_wrong_sum_over_the_parts_is_caught(monkeypatch):
    right = joint.JointSpace.log_likelihood_of
    monkeypatch.setattr(joint.JointSpace, "log_likelihood_of", lambda s, v: right(s, v) + 1)
    found = assert_solves("5 spectra, one width", "importance")
    assert any(step.startswith("without-") for step in found.route)


def test_calls_do_not_grow_with_the_data_sets_and_a_budget_holds():
    few, many = (ml.joint(decays(count), "rate") for count in (6, 18))
    calls = [ml.evidence(each, "importance", seed=1).cost.evaluations for each in (few, many)]
    assert calls[1] < 3 * calls[0]
    small, ample = (ml.evidence(few, "importance", seed=1, budget=n) for n in (3000, 30_000))
    assert small.cost.evaluations <= 3000 and "by-parts" in ample.route
    assert_right(small, ample.log_z, 4 * ample.error)


def test_a_searched_model_can_go_to_a_worker():
    first = ml.evidence(model := ml.joint(decays(6), "rate"), "importance", seed=1)
    copy = wrap(pickle.loads(pickle.dumps(target_of(model))))  # noqa: S301
    assert ml.evidence(copy, "importance", seed=1).log_z == first.log_z
