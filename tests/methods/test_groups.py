"""Independent groups, integrated by adaptive Gauss-Hermite quadrature."""

from dataclasses import replace

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import marglik as ml
from marglik.fitting.latent import grouped, hermite, partition
from marglik.fitting.latent.correlations import Correlations
from marglik.fitting.latent.groups import Integrals
from marglik.known_answers.integrals import about_the_mode, log_normal
from marglik.methods import shared
from marglik.sampling.group_draws import GroupDraws
from tests.helpers import assert_right, said
from validation.generated import mixed_models

METHOD = "integrated-laplace"
GRID = np.linspace(-6, 6, 121)


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def log_mean(logs):
    return special.logsumexp(logs) - np.log(np.size(logs))


def over_a_normal(logs):
    """ln of the mean of exp(logs), whose last axis is a standard normal's on `GRID`."""
    return special.logsumexp(logs + log_normal(GRID), axis=-1) + np.log(0.1)


def probit_litters(width=3):
    rng, litter = np.random.default_rng(2), np.arange(240) // 8
    y = (0.3 + rng.normal(0, 0.5, 30)[litter] + rng.normal(size=240) > 0).astype(int)
    with pm.Model() as model:
        u = pm.HalfCauchy("sd", 1) * pm.Normal("z", shape=30)
        pm.Bernoulli("y", pm.math.invprobit(pm.Normal("a", 0, width) + u[litter]), observed=y)
    a, sd, k = midpoints(-1, 1.5, 30), midpoints(0, 2.5, 40)[:, None], np.arange(9)[:, None]
    eta = (a[:, None] + sd[..., None] * GRID)[:, :, None]
    each = over_a_normal(k * special.log_ndtr(eta) + (8 - k) * special.log_ndtr(-eta))
    logs = each @ np.bincount(y.reshape(30, 8).sum(1), minlength=9) + stats.halfcauchy.logpdf(sd)
    return ml.from_pymc(model), log_mean(logs + log_normal(a, 0, width)) + np.log(2.5 * 2.5)


def vague_plates():
    """The priors of BUGS. So wide a prior separates the four cells."""
    rng, cell = np.random.default_rng(1), np.arange(20) % 4
    k = rng.binomial(40, special.expit(-0.5 + cell % 2 + rng.normal(0, 0.3, 20)))
    design = np.column_stack([np.ones(20), cell % 2, cell // 2, cell == 3])
    with pm.Model() as model:
        u = pm.Normal("u", 0, tau=pm.Gamma("tau", 0.001, 0.001), shape=20)
        pm.Binomial("k", 40, logit_p=design @ pm.Normal("a", 0, 1000, shape=4) + u, observed=k)
    levels, logs = np.linspace(-2.5, 2.5, 51), []
    for t in np.linspace(-1.5, 10, 24):
        eta = (levels[:, None] + np.exp(-t / 2) * GRID)[:, None]
        each = over_a_normal(k[:, None] * eta + 40 * special.log_expit(-eta))
        cells = sum(special.logsumexp(each[:, cell == at].sum(1)) for at in range(4))
        logs.append(cells + stats.gamma.logpdf(np.exp(t), 0.001, scale=1000) + t)
    constant = np.log(0.5 * 0.1**4 * special.comb(40, k).prod()) + 4 * stats.norm.logpdf(0, 0, 1000)
    return ml.from_pymc(model), special.logsumexp(logs) + constant


def catches():
    """Each animal has an effect of its own, and some are absent."""
    rng = np.random.default_rng(6)
    k = rng.binomial(5, special.expit(rng.normal(-1, 1, 100))) * (rng.random(100) < 0.6)
    with pm.Model() as model:
        eta = pm.Normal("a", 0, 1.5) + pm.Uniform("sd", 0, 5) * pm.Normal("z", shape=100)
        pm.ZeroInflatedBinomial("k", pm.Uniform("present"), 5, pm.math.invlogit(eta), observed=k)
    a, present, logs = midpoints(-7, 3, 60), midpoints(0, 1, 60)[:, None, None], []
    for sd in midpoints(0, 5, 30):
        chances = special.expit(a[:, None, None] + sd * GRID)
        each = np.exp(over_a_normal(stats.binom.logpmf(np.arange(6)[:, None], 5, chances)))
        each = present * each + (1 - present) * (np.arange(6) == 0)
        logs.append(np.log(each) @ np.bincount(k, minlength=6) + log_normal(a, 0, 1.5))
    return ml.from_pymc(model), log_mean(logs) + np.log(10)


def correlated_slopes():
    """The answer is that of the case's own function, which is slow."""
    model, _ = mixed_models.regression(1, "logit", "multivariate", 2, 15, 6)
    return ml.from_pymc(model), -64.93


def imported(case):
    return ml.from_pymc(case[0]), case[1]()


def assert_the_pair_is_right(model, truth, outer):
    result = ml.evidence(model, METHOD)
    assert (result.status, result.details["outer"]) == ("ok", outer), result.reasons
    assert "group-quadrature" in result.route and result.log_z == pytest.approx(truth, abs=0.1)
    assert_right(ml.evidence(model, "importance", seed=1), truth, 0.02)


@pytest.fixture(scope="module")
def litters():
    return probit_litters()


def test_a_probit_model_with_its_draws_route_and_paragraph(litters):
    model, truth = litters
    assert_the_pair_is_right(model, truth, "quadrature")
    result = ml.compare({"m": model}, methods=[METHOD, "importance"], seed=1, workers=1)
    closed, sampled = result["m"].values()
    route = "effects-integrated group-quadrature multi-start quadrature laplace-error"
    assert closed.route == tuple(route.split()) and "in 30 groups" in " ".join(closed.notes)
    assert "Gauss-Hermite quadrature over each group's effects (Liu" in result.methods_text()
    successes, z = model._target.observed.reshape(30, 8).sum(1), sampled.draws["z"][0]
    assert np.corrcoef(z.mean(0), successes)[0, 1] > 0.98 and 0.6 < z.std(0).mean() < 1


@pytest.mark.slow
def test_vague_priors_take_a_lattice_over_the_scale():
    assert_the_pair_is_right(*vague_plates(), "scales")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "outer"),
    [
        (catches, "quadrature"),
        (lambda: imported(mixed_models.frailties(1)), "quadrature"),
        (lambda: imported(mixed_models.item_response(3, 5, 100, True)), "pairs"),
        (correlated_slopes, "scales"),
    ],
    ids=["zero-inflated", "Gamma", "two-parameter items", "correlated slopes"],
)
def test_the_quick_pair_is_right(case, outer):
    assert_the_pair_is_right(*case(), outer)


@pytest.mark.slow
def test_nested_is_right(litters):
    result = ml.evidence(litters[0], ml.methods.Nested(nlive=100), seed=1)
    assert "group-quadrature" in result.route
    assert_right(result, litters[1])


@pytest.mark.slow
def test_items_with_a_spread_of_their_own_join_the_hyperparameters():
    rng = np.random.default_rng(0)
    y = rng.logistic(size=(120, 6)) < 1.5 * rng.normal(size=(120, 1)) - np.linspace(-2, 2, 6)
    with pm.Model() as model:
        abilities = pm.LogNormal("a") * pm.Normal("z", shape=(120, 1))
        difficulties = pm.Normal("b", 0, pm.LogNormal("s"), shape=6)
        pm.Bernoulli("y", logit_p=abilities - difficulties, observed=1 * y)

    def log_density(free):
        eta = np.exp(free[6]) * GRID[:, None] - free[:6]
        prior = log_normal(free[:6], 0, np.exp(free[7])).sum() + log_normal(free[6:]).sum()
        return over_a_normal(y @ eta.T + special.log_expit(-eta).sum(1)).sum() + prior

    truth = about_the_mode(log_density, [*np.linspace(-2, 2, 6), 0, 0], 2048)
    assert_the_pair_is_right(ml.from_pymc(model), truth, "scales")


def test_a_widened_prior_is_in_the_terms_and_they_pickle(litters):
    target, rows = litters[0]._target, np.random.default_rng(0).normal(0, 0.3, (3, 32))
    wider = target.priors.widened(4, ["a", "sd_log__"])
    terms = cloudpickle.loads(cloudpickle.dumps(wider.terms))
    np.testing.assert_allclose(terms(rows).sum(1), wider.log_joint(rows))
    assert np.abs(wider.log_joint(rows) - target.log_joint(rows)).min() > 1


def test_a_rule_is_adapted_to_far_narrow_and_skewed_integrands():
    def log_integrands(points):
        narrow, counts, heavy = points[..., 0].T
        logs = stats.norm.logpdf(narrow, 3, 1e-7), stats.loggamma.logpdf(counts - 9, 4)
        return np.column_stack([*logs, stats.t.logpdf(heavy, 9, -20)])

    found = hermite.adapted(log_integrands, hermite.Gaussians(np.zeros((3, 1)), np.ones((3, 1, 1))))
    rule = hermite.hermite_rule(30, 1)
    logs = log_integrands(found.place(rule.nodes)) + rule.log_weights[:, None] + found.log_volumes
    np.testing.assert_allclose(special.logsumexp(logs, axis=0), 0, atol=1e-3)


def test_the_coordinates_of_a_correlation_keep_the_integral_and_the_gradient():
    change, point, slope = Correlations(np.array([1])), np.array([0.2, -0.7, 0.4]), np.r_[1, 2, 3.0]
    np.testing.assert_allclose(change.from_model(change.to_model(point)), point)
    moved = np.array([change.to_model(point + move) for move in 1e-7 * np.eye(3)])
    jacobian = (moved - change.to_model(point)) / 1e-7
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(change.log_jacobian(point), abs=1e-5)
    np.testing.assert_allclose(change.gradient(point, slope), jacobian @ slope + [0, 0, 1], 1e-5)


def test_an_undefined_gradient_is_taken_by_differences(litters, monkeypatch):
    groups = shared.reduced(litters[0]._target).effects
    found = groups.given(np.array([-1.0, 0.1]))
    expected = found.gradient()
    monkeypatch.setattr(type(groups.terms), "gradient", lambda *_: np.full(2, np.nan))
    np.testing.assert_allclose(found.gradient(), expected, 1e-6)


def test_draws_are_unbiased_about_poor_gaussians(litters, monkeypatch):
    model, point = shared.reduced(litters[0]._target), np.array([-0.5, 0.3])
    right = model.effects.given(point)
    poor = hermite.Gaussians(right.gaussians.centres + 0.3, 0.6 * right.gaussians.factors)
    monkeypatch.setattr(type(model.effects), "given", lambda *_: replace(right, gaussians=poor))
    draws = GroupDraws(model, np.random.default_rng(0))
    assert abs(model.log_marginal(point[None])[0] - right.log_z) > 0.3
    assert log_mean([draws(point, 1)[1] for _ in range(300)]) == pytest.approx(
        right.log_z, abs=0.03
    )


@pytest.mark.slow
def test_a_wrong_rule_makes_the_closed_form_suspect_and_biases_no_sampler(monkeypatch):
    right = Integrals.log_z.fget
    monkeypatch.setattr(Integrals, "log_z", property(lambda self: right(self) + 1))
    model, truth = probit_litters()
    assert "shape" in ml.evidence(model, METHOD).reason_kinds
    assert_right(ml.evidence(model, "importance", seed=1), truth, 0.01)


def test_a_rule_that_is_coarse_at_the_posterior_is_a_reason(litters):
    model = shared.reduced(litters[0]._target)
    coarse = replace(model.effects, rule=hermite.hermite_rule(1, 1))
    points = np.array([[0.5, 0.3]])
    assert not grouped.rule_reasons(model, points)[1]
    (reason,) = grouped.rule_reasons(grouped.Grouped(model.whole, coarse, model.origin), points)[1]
    assert reason.kind == "quadrature"


def counts(mean, potential=None):
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.LogNormal("s", 0, 0.1), shape=8)
        pm.Poisson("y", mean(u), observed=np.arange(8) + 20)
        if potential:
            pm.Potential("link", potential(u))
    return ml.from_pymc(model)


def test_linked_effects_are_no_groups():
    target = counts(lambda u: pm.math.exp(u + u[::-1]))._target
    assert partition.find_partition(target, target.terms, target.origin) is None


def test_groups_that_are_linked_only_at_the_posterior_are_given_up():
    def link(u):
        return -pm.math.switch(u[0] > 2, (u[0] - u[1]) ** 2, 0.0)

    target = (model := counts(pm.math.exp, link))._target
    groups = grouped.groups_of(
        target, partition.find_partition(target, target.terms, target.origin)
    )
    assert "not independent" in grouped.by_groups(target, groups)
    assert not isinstance(shared.reduced(model._target), grouped.Grouped)


def test_groups_with_two_modes_are_given_up():
    assert "more than one mode" in said(
        ml.evidence(counts(lambda u: 1 + 5 * (u - 0.3) ** 2), METHOD)
    )


def test_effects_at_a_kink_are_right_or_not_ok():
    with pm.Model() as model:
        u = pm.Normal("u", 0.3, shape=6)
        pm.Normal("y", abs(u), pm.LogNormal("s", -1, 0.1), observed=-np.ones(6))
    u, logs = midpoints(-3, 3, 3000), midpoints(-1.5, 0.5, 100)
    each = log_normal(u, 0.3) + stats.norm.logpdf(-1, abs(u), np.exp(logs)[:, None])
    terms = 6 * (special.logsumexp(each, axis=1) + np.log(0.002)) + log_normal(logs, -1, 0.1)
    result = ml.evidence(ml.from_pymc(model), METHOD)
    assert result.reasons or result.log_z == pytest.approx(log_mean(terms) + np.log(2), abs=0.1)
