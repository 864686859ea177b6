import numpy as np
import pytest

import marglik as ml
from marglik.fitting.search.scan import Scan
from marglik.known_answers import fits, integrals, likelihoods
from marglik.methods.shared import modes_of
from marglik.pymc_bridge import tracing
from marglik.pymc_bridge.export import traced
from marglik.sampling.checks.missed_modes import check_modes
from marglik.sampling.estimate import Estimate
from marglik.spaces.graph_space import GraphSpace
from tests.helpers import U, assert_right, assert_solves, problem, solved


def test_nuts_does_the_sampling_on_a_traced_graph():
    result = assert_solves("muon 2, N=2", "mcmc")
    assert result.details["sampler"] == "nuts" and "symbolic gradient" in " ".join(result.notes)
    assert (result.draws["rate_1"] < result.draws["rate_2"]).all()
    assert result.sample_stats["n_steps"].mean() > 2


@pytest.mark.slow
def test_the_comparison_says_which_sampler_ran_and_saves_it(tmp_path):
    models = {"one": problem("coin").model(), "two": problem("two modes").model()}
    result = ml.compare(models, methods="mcmc", seed=1, workers=1)
    result.save(tmp_path)
    for each in (result, ml.load(tmp_path)):
        assert [each[name]["mcmc"].details["sampler"] for name in models] == ["nuts", "guided"]
        assert "by NUTS for one. For two, mcmc was by the guided sampler" in each.conclusion
    assert "two: NUTS alone could not mix" in result.to_html()


@pytest.mark.parametrize("settings", [{"jumps": 20}, {"sampler": "guided"}])
def test_asking_for_jumps_gives_the_guided_sampler(settings):
    assert assert_solves("coin", ml.methods.Mcmc(**settings)).details["sampler"] == "guided"


@pytest.mark.slow
def test_no_jumps_never_gives_the_guided_sampler():
    result = ml.evidence(
        problem("two peaks, one there").model(), ml.methods.Mcmc(jumps=0, draws=30), seed=1
    )
    assert (result.status, result.details["sampler"]) == ("suspect", "nuts")
    assert "guided" not in result.route and "mixing" in result.reason_kinds


def partly_traceable():
    opaque = ml.Curve(lambda x, b: np.interp(x, [0, 10], [0, float(b)]), b=ml.Normal(0, 1))
    return (fits.decay_curve() + opaque).given(fits.DECAY)


def tabulated():
    def shifted(x, a, at):
        return a * np.interp(x - at, [0.0, 1.0, 3.0, 8.0], [1.0, 0.5, 0.1, 0.01], right=0.0)

    return ml.Curve(shifted, a=U(0, 2), at=U(-1, 1)).given(fits.DECAY)


def test_a_graph_that_would_loop_over_the_points_is_not_used(monkeypatch):
    assert "symbolic" in GraphSpace(tabulated()._target).gradient_note
    monkeypatch.delitem(tracing._TRANSLATIONS, "interp")
    assert "one point at a time" in GraphSpace(tabulated()._target).gradient_note
    assert "one point at a time" in traced(tabulated()._target).notes[0].text


@pytest.mark.slow
def test_a_graph_of_a_python_loop_is_not_used():
    def series(x, a):
        return sum(np.exp(-a * x * k) / k**2 for k in range(1, 200))

    model = ml.Curve(series, a=U(0, 2)).given(fits.DECAY)
    assert "one point at a time" in traced(model._target).notes[0].text


@pytest.mark.parametrize(
    "build",
    [
        partly_traceable,
        tabulated,
        *(
            problem(name).build
            for name in ("line, correlated", "decay, counts", "decay, outliers", "ten dimensions")
        ),
        *(
            problem(f"{name} prior").build
            for name in ("LogUniform", "truncated Cauchy", "SciPy Weibull")
        ),
    ],
)
def test_pymcs_density_and_gradient_are_the_models(build):
    target = build()._target
    space, values = GraphSpace(target), modes_of(target).values[:1]
    (point,) = space.locate(values)
    moves = 1e-5 * np.eye(len(point))
    slopes = np.diag(space.values(point + moves) - space.values(point - moves)) / 2e-5
    ours = target.log_likelihood(values) + target.parameters.log_densities(values).sum()
    assert space.log_density(point[None]) == pytest.approx(ours + np.log(slopes).sum(), abs=1e-6)
    point += 0.05
    differences = (space.log_density(point + moves) - space.log_density(point - moves)) / 2e-5
    assert space.gradient(point, np.full(len(point), 1e-7))[1] == pytest.approx(
        differences, rel=1e-3, abs=1e-3
    )


def test_an_optimisation_from_the_prior_shows_draws_in_a_minor_mode():
    def two(a):
        return np.logaddexp(integrals.log_normal(a, -5, 0.2) - 3, integrals.log_normal(a, 5, 0.2))

    space, rng = GraphSpace(ml.Model(two, a=U(-10, 10))._target), np.random.default_rng(0)
    minor, major = (space.locate(rng.normal(centre, 0.2, (300, 1))) for centre in (-5, 5))
    for points, missed in ((minor, "95%"), (major, "5%")):
        (reason,) = check_modes(Estimate(space, points[None], 0.0, 0.01), None, rng=rng).reasons
        assert reason.kind == "modes" and f"about {missed}" in reason.cause
    both = Estimate(space, np.vstack([minor[:15], major])[None], 0.0, 0.01)
    assert not check_modes(both, None, rng=rng).reasons


@pytest.mark.parametrize("method", ["nested", "smc", "mcmc"])
def test_samplers_do_without_a_search_that_fails(monkeypatch, method):
    def fail(self):
        raise ml.MarglikError("nothing found")

    monkeypatch.setattr(Scan, "run", fail)
    assert assert_solves("coin", method).route[:2] == ("scan", "search-failed")


@pytest.mark.parametrize("method", ["nested", "smc"])
@pytest.mark.parametrize("share", [0.3, 0.01])
def test_a_likelihood_that_is_flat_where_it_is_not_zero(share, method):
    model, truth = solved(likelihoods.top_hat(share))
    assert_right(ml.evidence(model, method, seed=1), truth)


def test_a_ridge_of_many_modes_goes_to_the_guided_sampler_at_once():
    assert "more modes than there are chains" in " ".join(assert_solves("ridge", "mcmc").notes)
