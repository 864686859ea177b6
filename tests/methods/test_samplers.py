from itertools import product

import numpy as np
import pytest
from scipy import stats

import marglik as ml
from marglik.known_answers import fits, integrals, spectra
from marglik.methods.shared import modes_of
from marglik.sampling import moves
from marglik.sampling.mcmc.chains import Chains
from marglik.sampling.mcmc.kernel import Kernel
from marglik.sampling.nested import live_points as replacements
from tests.helpers import (
    QUICK,
    SMALL,
    U,
    assert_right,
    assert_solves,
    decay_models,
    problem,
    two_decays,
)

SAMPLERS = ["importance", "nested", "mcmc", "smc"]
#: What users of other tools have reported wrong answers on.
TRAPS = [
    "constant",
    "finite on 0.1%",
    "ln L near -1e12",
    "sinusoid",
    "coin",
    "Gamma prior",
    "decay, nearly noiseless",
    "truth on a bound",
    "untouched parameter",
    "two modes",
    "ridge",
    "steps",
    "line, correlated",
]


#: mcmc takes seconds on each. It meets these in test_mcmc.py or in validation/.
NOT_BY_MCMC = ("ridge", "coin", "Gamma prior", "line, correlated", "steps", "sinusoid")


@pytest.mark.parametrize(
    ("name", "method"),
    [(n, m) for n, m in product(TRAPS, SAMPLERS) if m != "mcmc" or n not in NOT_BY_MCMC],
)
@pytest.mark.slow
def test_the_samplers_on_the_traps(name, method):
    assert_solves(name, method)


@pytest.mark.parametrize("name", [each.name for each in SMALL if each.name not in TRAPS])
def test_importance_on_the_other_exact_problems(name):
    assert_solves(name, "importance")


SLOW_SPECTRA = ("QENS, N=3", "muon 3, N=4", "muon 3_big, N=4")


@pytest.mark.parametrize("name", [p.name for p in spectra.ENTRIES if p.name not in SLOW_SPECTRA])
def test_importance_on_the_reference_spectra(name):
    found = problem(name)
    result = ml.evidence(found.model(), "importance", seed=1)
    assert result.status == "ok"
    assert result.log_z == pytest.approx(found.log_z, abs=0.1 + found.error)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("sleep, effect", "mcmc"),
        *product(["muon 1, N=3", "FCS, N=2, triplet", "BOD", "EPRV3 2, no planet"], ["nested"]),
    ],
)
@pytest.mark.slow
def test_nested_and_mcmc_on_reference_problems(name, method):
    assert assert_solves(name, method).error <= 0.2


def test_the_helper_can_fail():
    """The negative control: leaving out a 2! must not pass."""
    result = ml.evidence(problem("two peaks").model(), "importance", seed=1)
    with pytest.raises(AssertionError):
        assert_right(result, problem("two peaks").log_z - np.log(2))


@pytest.mark.parametrize(
    "method",
    [
        ml.methods.Nested(conditional=False, nlive=200),
        ml.methods.Nested(sample="rwalk", nlive=50),
        ml.methods.Mcmc(jumps=0, draws=300, tune=100),
    ],
    ids=["plain", "rwalk", "NUTS alone"],
)
@pytest.mark.slow
def test_the_plain_ways(method):
    assert_solves("decay", method)


@pytest.mark.parametrize(
    "method",
    ["importance", "nested", "smc", ml.methods.Mcmc(sampler="nuts", chains=2, tune=10, draws=200)],
    ids=str,
)
def test_a_seed_fixes_the_result(method):
    first, again, other = (
        ml.evidence(problem("coin").model(), method, seed=seed) for seed in (5, 5, 6)
    )
    assert first.log_z == again.log_z != other.log_z
    np.testing.assert_array_equal(first.draws["p"], again.draws["p"])
    assert float(first.posterior.posterior["p"].mean()) == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("scale", [1e9, 1e-9])
def test_bayes_factors_ignore_units(scale):
    data = two_decays()
    scaled = ml.Data(data.x * scale, data.y * scale, data.sigma * scale)
    pair = decay_models(data, (1, 2)), decay_models(scaled, (1, 2), scale)
    plain, rescaled = (ml.compare(models, methods=QUICK, seed=1) for models in pair)
    for method, tolerance in (("laplace", 1e-3), ("importance", 0.06)):
        expected = plain.log_bayes_factor("N=2", "N=1", method).value
        assert rescaled.log_bayes_factor("N=2", "N=1", method).value == pytest.approx(
            expected, abs=tolerance
        )


def modes(a):
    return np.logaddexp(integrals.log_normal(a, -5, 0.2) - 3, integrals.log_normal(a, 5, 0.2))


@pytest.mark.parametrize("method", ["nested", "mcmc"])
def test_samplers_do_not_depend_on_the_fit(method):
    model = ml.Model(modes, a=U(-10, 10))
    del modes_of(model._target).modes[0]  # the fit now knows only the minor mode
    assert_right(ml.evidence(model, method, seed=1), np.log((1 + np.exp(-3)) / 20))


@pytest.mark.parametrize(("centres", "reason"), [((-5, 5), "mixing"), ((-5, -5), "modes")])
@pytest.mark.parametrize("sampler", ["nuts", "guided"])
@pytest.mark.slow
def test_chains_stuck_in_modes_are_not_ok(monkeypatch, centres, reason, sampler):
    def stuck(kernel, white, before, plan):
        values = kernel.rng.normal(np.repeat(centres, 2)[:, None, None], 0.2, (4, 400, 1))
        ones = np.ones((4, 400))
        points = kernel.space.locate(values.reshape(-1, 1)).reshape(values.shape)
        return Chains(points, {"step_size": ones, "acceptance_rate": ones, "diverging": 0 * ones})

    monkeypatch.setattr(Kernel, "run", stuck)
    method = ml.methods.Mcmc(jumps=0, sampler=sampler)
    result = ml.evidence(ml.Model(modes, a=U(-10, 10)), method, seed=1)
    assert result.status == "suspect" and reason in result.reason_kinds


@pytest.mark.slow
def test_mcmc_flags_short_chains_and_divergences():
    method = ml.methods.Mcmc(sampler="nuts", draws=20, tune=10, chains=2)
    result = ml.evidence(problem("top hat, 30.0%").model(), method, seed=1)
    assert {"precision", "divergence"} <= set(result.reason_kinds)


def test_nested_flags_an_early_stop_and_walks_that_do_not_move(monkeypatch):
    model = problem("decay").model()
    assert (
        "budget" in ml.evidence(model, ml.methods.Nested(max_evaluations=2000), seed=1).reason_kinds
    )
    original = moves.Walkers._metropolis
    monkeypatch.setattr(
        moves.Walkers,
        "_metropolis",
        lambda self, rng, points, ratio, known=None: original(self, rng, points, ratio - 3, known),
    )
    assert "mixing" in ml.evidence(model, ml.methods.Nested(nlive=100), seed=1).reason_kinds


def test_nested_flags_new_points_that_are_not_spread_evenly(monkeypatch):
    original = moves.Walkers.walk

    def climbing(self, *arguments):
        self.floor = max(
            self.floor,
            self.log_likelihood.min() + 0.5 * (np.median(self.log_likelihood) - self.floor),
        )
        return original(self, *arguments)

    monkeypatch.setattr(moves.Walkers, "walk", climbing)
    assert "insertion" in ml.evidence(problem("decay").model(), "nested", seed=1).reason_kinds


def test_importance_flags_a_proposal_that_does_not_fit():
    def rough(a, b):
        return (
            12 * np.sin(4e3 * a) * np.sin(5e3 * b) * np.sin(3e3 * (a + b)) * np.sin(7e3 * (a - b))
        )

    result = ml.evidence(
        ml.Model(rough, a=U(0, 1), b=U(0, 1)), ml.methods.Importance(max_draws=2000), seed=1
    )
    assert "pareto" in result.reason_kinds and "precision" in result.reason_kinds


@pytest.mark.slow
def test_importance_flags_more_equal_modes_than_the_search_found():
    def swappable(mu):  # 120 copies of one mode
        return integrals.log_normal(np.sort(mu, axis=0).T, np.arange(5) * 10.0, 0.3).sum(axis=-1)

    model = ml.Model(swappable, mu=U(-10, 50, shape=5))
    assert "modes" in ml.evidence(model, ml.methods.Importance(max_draws=4000), seed=1).reason_kinds


def test_smc_flags_chains_that_disagree(monkeypatch):
    monkeypatch.setattr(
        moves.Walkers, "walk", lambda self, rng, mixture, others, tuning, plan: tuning
    )
    assert (
        "replicates" in ml.evidence(problem("ten dimensions").model(), "smc", seed=1).reason_kinds
    )


@pytest.mark.slow
def test_a_funnel_written_by_hand_is_flagged():
    y = np.random.default_rng(0).normal(0, 2, 8)

    def funnel(spread, effects):
        return (
            integrals.log_normal(effects.T, 0, np.asarray(spread)[..., None])
            + integrals.log_normal(y, effects.T, 2)
        ).sum(axis=-1)

    model = ml.Model(funnel, spread=ml.HalfNormal(2), effects=U(-30, 30, shape=8))
    assert ml.evidence(model, ml.methods.Importance(max_draws=20000), seed=1).status == "suspect"


def test_nested_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    models, method = {"decay": problem("decay").model()}, ml.methods.Nested(nlive=100)
    expected = ml.compare(models, methods=[method], seed=1)["decay"]["nested"]
    original, calls = replacements.LivePoints._walk, []

    def counted(self, *arguments):
        calls.append(self._batch)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return original(self, *arguments)

    monkeypatch.setattr(replacements, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(replacements.LivePoints, "_walk", counted)
    with pytest.raises(KeyboardInterrupt):
        ml.compare(models, methods=[method], seed=1, out=tmp_path)
    resumed = ml.compare(models, methods=[method], seed=1, out=tmp_path)["decay"]["nested"]
    assert calls[7:9] == [7, 7]
    assert resumed.log_z == expected.log_z
    assert not list(tmp_path.rglob("*.npy"))


def test_proportional_noise_against_quadrature():
    x = np.linspace(0, 5, 12)
    y = 3 * np.exp(-0.7 * x) * np.random.default_rng(0).lognormal(0, 0.2, 12)
    amplitudes, rates = np.linspace(1.5, 6, 301), np.linspace(0.4, 1, 301)
    means = amplitudes[:, None, None] * np.exp(-rates[:, None] * x)
    inner = stats.lognorm.logpdf(y, 0.2, scale=means).sum(axis=-1)
    truth = integrals.log_trapezoid(inner, amplitudes, rates) - np.log(10 * 2)
    curve = ml.curves.exponential(ml.Uniform(0, 10), ml.Uniform(0, 2))
    model = curve.given(ml.Data(x, y), ml.noise.Proportional(0.2))
    for method in ("importance", ml.methods.Nested(nlive=100)):
        assert_right(ml.evidence(model, method, seed=1), truth)


@pytest.mark.slow
def test_importance_without_the_conditional_does_not_vouch_for_spare_lines():
    model = fits.decay_curve().repeat(3).given(fits.DECAY)
    method = ml.methods.Importance(conditional=False, max_draws=4000)
    assert "modes" in ml.evidence(model, method, seed=1).reason_kinds


def test_counts_that_a_level_misfits_are_no_harder_for_the_conditional():
    x = np.arange(60.0)
    y = np.random.default_rng(0).poisson(900 * np.exp(-x / 5))
    levels = np.linspace(70, 100, 3001)
    inner = stats.poisson.logpmf(y, levels[:, None]).sum(axis=1)
    model = ml.curves.constant(ml.Uniform(0, 1000)).given(ml.Data(x, y), "poisson")
    result = ml.evidence(model, ml.methods.Nested(nlive=100), seed=1)
    assert_right(result, integrals.log_trapezoid(inner, levels) - np.log(1000))
    assert result.error < 0.05
