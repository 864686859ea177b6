import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import marglik as ml
from marglik.model.priors.derived import as_prior

PAIRS = [
    (ml.Uniform(-1, 3), stats.uniform(-1, 4)),
    (ml.LogUniform(0.1, 30), stats.loguniform(0.1, 30)),
    (ml.Normal(1, 2), stats.norm(1, 2)),
    (ml.HalfNormal(2), stats.halfnorm(0, 2)),
    (ml.LogNormal(1, 0.5), stats.lognorm(0.5, 0, np.e)),
    (ml.Gamma(3, 2), stats.gamma(3, 0, 0.5)),
    (ml.InverseGamma(3, 2), stats.invgamma(3, 0, 2)),
    (ml.Beta(2, 5), stats.beta(2, 5)),
    (ml.Cauchy(1, 2), stats.cauchy(1, 2)),
    (ml.StudentT(4, 1, 2), stats.t(4, 1, 2)),
    (ml.Exponential(4), stats.expon(0, 0.25)),
    (ml.Truncated(ml.Normal(1, 2), 0, 2), stats.truncnorm(-0.5, 0.5, 1, 2)),
    (ml.Truncated(ml.Normal(0, 1), 9), stats.truncnorm(9, np.inf)),
    (as_prior("a", stats.rayleigh(scale=2)), stats.rayleigh(scale=2)),
]


@pytest.mark.parametrize(("prior", "frozen"), PAIRS, ids=lambda each: str(each)[:30])
def test_priors_match_scipy(prior, frozen):
    scores = np.linspace(-4, 4, 17)
    values = prior.from_score(scores)
    np.testing.assert_allclose(values, frozen.ppf(stats.norm.cdf(scores)), 1e-7, 1e-12)
    np.testing.assert_allclose(prior.log_density(values), frozen.logpdf(values), 1e-9, 1e-12)
    np.testing.assert_allclose(prior.to_score(values), scores, atol=1e-7)


@pytest.mark.parametrize("prior", [prior for prior, _ in PAIRS], ids=str)
def test_widening_spreads_a_prior(prior):
    def spread(each):
        return np.ptp(each.from_score(np.array([-2.0, 2.0])))

    assert spread(prior.widened(0.5)) < spread(prior) < spread(prior.widened(2))


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6), st.floats(0.01, 100))
def test_a_widened_uniform_keeps_its_sign(lower, width, factor):
    old = ml.Uniform(lower, lower + width)
    new = old.widened(factor)
    assert new.upper - new.lower == pytest.approx(factor * width, rel=1e-4)
    assert (old.lower < 0 or new.lower >= 0) and (old.upper > 0 or new.upper <= 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.Uniform(0, np.inf), "improper"),
        (lambda: ml.Uniform(1, 1), "empty range"),
        (lambda: ml.LogUniform(0, 1), "lower must be above 0"),
        (lambda: ml.Normal(0, -1), "sigma must be above 0"),
        (lambda: ml.Normal("a", 1), "mu must be a number"),
        (lambda: ml.Normal([0, 1], 1, shape=3), "do not match"),
        (lambda: ml.Truncated(ml.HalfNormal(1), upper=-1), "empty range"),
        (lambda: ml.Model(lambda a: 0.0, a=stats.poisson(3)), "discrete"),
        (lambda: ml.Model(lambda a: 0.0, a=(0, 1)), "a needs a prior"),
    ],
)
def test_unusable_priors_are_refused(make, message):
    with pytest.raises(ml.MarglikError, match=message):
        make()
