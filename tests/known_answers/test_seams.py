"""Right answers where a shortcut, a far tail or a second mode could give a confident wrong one."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import marglik as ml
from marglik.comparison.scoring import is_wrong
from marglik.fitting.objective import Objective
from marglik.fitting.search.axes import along_axes
from marglik.fitting.search.other_modes import look_around
from marglik.model.curve import linearity, twins
from marglik.model.priors.derived import as_prior
from marglik.model.targets import curve
from marglik.sampling import importance
from marglik.sampling.mcmc import bridge
from tests.helpers import U, assert_right
from tests.known_answers import seams

CASES = {
    "twins, joint": seams.twins_joint,
    "twins, steep background": seams.twins_porod,
    "twins, pedestal": seams.twins_pedestal,
    "not linear, pedestal": seams.exact_pedestal,
    "conflict, noise": seams.conflict_noise,
    "conflict, counts": seams.conflict_counts,
    "alias 2": partial(seams.alias, 2),
    "alias 3": partial(seams.alias, 3),
    "two modes, 2 more": partial(seams.two_modes_beside, 2),
    "two modes, 5 more": partial(seams.two_modes_beside, 5),
    "two modes, 25 more": partial(seams.two_modes_beside, 25),
    "cosinor": seams.cosinor,
}


def assert_not_wrong(model, truth, methods):
    for method in methods:
        found = ml.evidence(model, method, seed=1)
        assert not is_wrong(found.status, found.log_z - truth, found.error, 0.0), method


@pytest.mark.parametrize("name", CASES)
def test_importance_is_right_and_no_closed_form_is_wrong(name):
    model, truth = CASES[name]()
    assert_right(ml.evidence(model, "importance", seed=1), truth)
    assert_not_wrong(model, truth, ["exact", "laplace", "integrated-laplace"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["twins, joint", "two modes, 5 more", "cosinor"])
def test_nor_are_nested_and_mcmc(name):
    assert_not_wrong(*CASES[name](), ["nested", "mcmc"])


def test_the_posterior_overrules_a_declaration_that_finds_too_much(monkeypatch):
    monkeypatch.setattr(twins, "same_values", lambda *_: True)
    model, truth = seams.twins_pedestal()
    assert_right(found := ml.evidence(model, "importance", seed=1), truth)
    assert "without-ordering" in found.route
    original = linearity.same_values
    monkeypatch.setattr(linearity, "same_values", lambda a, b, error: original(a, b))
    model, truth = seams.exact_pedestal()
    assert ml.evidence(model, "exact").reason_kinds == ("shortcut",)
    assert ml.evidence(model, "laplace").log_z == pytest.approx(truth, abs=0.05)


@pytest.mark.parametrize("case", [seams.twins_joint, seams.exact_pedestal])
def test_the_audit_needs_none_of_the_tests_that_it_audits(monkeypatch, case):
    original = linearity.same_values
    monkeypatch.setattr(linearity, "same_values", lambda a, b, error: original(a, b))
    monkeypatch.setattr(twins, "same_values", lambda *_: True)
    monkeypatch.setattr(twins, "_data_sets", lambda _: None)
    monkeypatch.setattr(curve.CurveTarget, "failed_shortcut", lambda *_: None)
    model, truth = case()
    assert_right(found := ml.evidence(model, "importance", seed=1), truth)
    assert {"without-ordering", "without-linearity"} & {*found.route}


def test_a_value_far_below_the_mass_of_the_mode_is_never_ok(monkeypatch):
    original = importance.weights.log_mean
    lowered = type("Weights", (), dict(vars(importance.weights)))
    lowered.log_mean = lambda logs: (original(logs)[0] - 3, original(logs)[1])
    monkeypatch.setattr(importance, "weights", lowered)
    found = ml.evidence(ml.problems["decay"].model(), "importance", seed=1)
    assert found.reason_kinds == ("modes",) and "alone holds" in found.reasons[0]


def test_nor_is_it_where_no_search_was_made(monkeypatch):
    original = bridge.Estimate
    monkeypatch.setattr(bridge, "Estimate", lambda a, b, log_z, *c: original(a, b, log_z - 3, *c))
    model = ml.Model(lambda a: -0.5 * (a**2).sum(axis=0), a=ml.Normal(0, 1, shape=21))
    found = ml.evidence(model, ml.methods.Mcmc(sampler="nuts"), seed=1)
    assert "starts-from-prior" in found.route and "alone holds" in found.reasons[0]


def test_nested_gives_up_at_once_far_out_in_a_tail():
    found = ml.evidence(seams.conflict_counts()[0], "nested", seed=1)
    assert (found.status, found.reason_kinds) == ("failed", ("tail",))
    assert "nested-sampling" not in found.route


@given(st.floats(0, 2000))
def test_far_quantiles_are_those_of_the_formulas(probit):
    log_tail, score = special.log_ndtr(-probit), np.array([probit])
    half = -special.ndtri_exp(log_tail - np.log(2))
    for prior, value in [
        (ml.HalfNormal(3), 3 * half),
        (ml.Truncated(ml.Normal(0, 3), 0), 3 * half),
        (ml.Exponential(2), -log_tail / 2),
        (as_prior("a", stats.weibull_min(3)), (-log_tail) ** (1 / 3)),
    ]:
        assert prior.from_score(score)[0] == pytest.approx(value, rel=1e-6)
        assert prior.to_score(np.array([value]))[0] == pytest.approx(probit, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("method", ["laplace", "importance"])
def test_a_random_likelihood_is_named(method):
    rng = np.random.default_rng(0)
    model = ml.Model(lambda a: -0.5 * a**2 + rng.normal(0, 0.3), a=U(-5, 5))
    kinds = ml.evidence(model, method, seed=1).reason_kinds
    assert "random" in kinds and "fault" not in kinds


def test_a_narrow_dip_in_a_high_level_is_found():
    x, rng = np.linspace(0, 10, 300), np.random.default_rng(4)
    y = 1000 * (1 - 0.006 * seams.gauss(x, 7.3, 0.04)) + rng.standard_normal(300)
    shapes = 1 - 0.006 * seams.gauss(x, seams.midpoints(0, 10, 5000)[:, None], 0.04)
    truth = seams.log_mean(seams.linear_evidence(shapes[:, None], y, 1.0, [2000]))
    dip = ml.Curve(
        lambda x, a, c: a * (1 - 0.006 * seams.gauss(x, c, 0.04)), a=ml.Normal(0, 2000), c=U(0, 10)
    )
    assert_right(ml.evidence(dip.given(ml.Data(x, y, 1.0)), "importance", seed=1), truth)


def test_every_route_gives_the_same_note_on_what_could_have_escaped():
    def note(size, method):
        model = ml.Model(lambda a: -0.5 * (a**2).sum(axis=0), a=ml.Normal(0, 1, shape=size))
        (found,) = (n for n in ml.evidence(model, method, seed=1).notes if n.kind == "search")
        return "".join(each for each in found if not each.isdigit())

    assert note(2, "laplace") == note(21, "importance") == note(21, "mcmc")


def test_a_batch_that_lets_draws_into_a_forbidden_region_is_dropped():
    def log_likelihood(a, b, c):
        if any(np.all((each > 0.105) & (each < 2)) for each in (a, b, c)):
            return -np.inf
        return -50 * (a * a + b * b + c * c)

    model = ml.Model(log_likelihood, **dict.fromkeys("abc", U(-100, 100)))
    truth = 3 * np.log(0.1 * np.sqrt(2 * np.pi) / 200 * stats.norm.cdf(1.05))
    assert_right(ml.evidence(model, "importance", seed=1), truth)
    assert ml.evidence(model, "laplace").status == "suspect"


@pytest.mark.parametrize(("size", "share"), [(28, 0.025), (50, 0.01)])
@pytest.mark.slow
def test_more_light_modes_than_a_search_can_keep_are_a_reason(size, share):
    def log_likelihood(a):
        heavy, light = np.log(1 - share) - 50 * (a - 2) ** 2, np.log(share) - 50 * (a + 2) ** 2
        return np.logaddexp(heavy, light).sum(axis=0)

    model = ml.Model(log_likelihood, a=U(-4, 4, shape=size))
    assert any("many equal modes" in each for each in ml.evidence(model, "laplace").reasons)


def test_a_costly_large_model_is_scanned_along_its_global_parameters_first():
    model = ml.Model(
        lambda a, m: np.logaddexp(-50 * m**2, -50 * (m - 4) ** 2) + 0 * a[0],
        a=U(0, 1, shape=900),
        m=ml.Normal(0, 3),
    )
    with np.errstate(all="ignore"):
        look = look_around(Objective(model._target), np.append(np.full(900, 0.5), 0.0))
    assert np.abs(look.starts[:, -1] - 4).min() < 0.05 and "20 of the 901" in look.note.text


@pytest.mark.parametrize("side", [-3, 3])
def test_a_conflict_in_either_tail_of_a_positive_prior_is_a_warning(side):
    model = ml.Model(lambda a: -5e3 * (np.log(a) - side) ** 2, a=ml.LogNormal(0, 0.1))
    result = ml.compare({"far": model}, methods=["laplace"], workers=1)
    assert any("conflict" in each for each in result.warnings)


@pytest.mark.parametrize("count", [24, 100, 512, 4000])
def test_a_scan_along_an_axis_meets_a_broad_mode_however_fine_it_is(count):
    model = ml.Model(lambda a: np.logaddexp(-2 - 0.1 * a**2, -12 * (a + 7) ** 2), a=U(-10, 10))
    starts = along_axes(Objective(model._target), np.array([-7.0]), np.array([0]), count)
    assert starts.tolist() == [[pytest.approx(0, abs=0.05)]]
