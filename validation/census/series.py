"""Time series and hidden Markov models."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special

from validation.census import integration as by
from validation.census.declaring import ORDERED, Skipped, kind


@kind("time series")
def autoregression():
    """An AR(2) with a constant and a wide prior on its first two values."""
    rng = np.random.default_rng(40)
    y = np.zeros(250)
    for step in range(2, 250):
        y[step] = 0.5 + 0.9 * y[step - 1] - 0.3 * y[step - 2] + rng.normal()
    y = y[50:]
    with pm.Model() as model:
        rho, sigma = pm.Normal("rho", 0, 1, shape=3), pm.HalfNormal("sigma", 3)
        first = pm.Normal.dist(0, 10, shape=2)
        pm.AR("y", rho, sigma=sigma, constant=True, init_dist=first, observed=y)

    def likelihood(at):
        later = by.log_normal(y[2:], at.rho @ [np.ones(198), y[1:-1], y[:-2]], at.sigma)
        return by.total(later) + by.log_normal(y[:2], 0, 10).sum()

    return model, by.Integral(likelihood, rho=by.normal(0, 1, 3), sigma=by.half_normal(3))


@kind("time series")
def local_level():
    """A centred Gaussian random walk of 120 steps, seen through noise."""
    rng = np.random.default_rng(41)
    y = 10 + rng.normal(0, 0.3, 120).cumsum() + rng.normal(0, 0.8, 120)
    with pm.Model(coords={"month": range(120)}) as model:
        drift, first = pm.HalfNormal("drift", 1), pm.Normal.dist(10, 5)
        level = pm.GaussianRandomWalk("level", sigma=drift, init_dist=first, dims="month")
        pm.Normal("y", level, pm.HalfNormal("sigma", 2), observed=y, dims="month")

    def kalman_filter(at):
        mean, variance, log_likelihood = 10, 25, 0
        for value in y:
            whole = variance + at.sigma**2
            log_likelihood += by.log_normal(value, mean, np.sqrt(whole))
            mean = mean + variance / whole * (value - mean)
            variance = variance * at.sigma**2 / whole + at.drift**2
        return log_likelihood

    return model, by.Integral(kalman_filter, drift=by.half_normal(1), sigma=by.half_normal(2))


@kind("time series")
def garch():
    """Daily returns under GARCH(1,1), with the usual bound that keeps it stationary."""
    rng = np.random.default_rng(42)
    y, variance = np.zeros(400), 1.0
    for day in range(400):
        y[day] = rng.normal(0, np.sqrt(variance))
        variance = 0.1 + 0.2 * y[day] ** 2 + 0.7 * variance
    with pm.Model() as model:
        omega, alpha = pm.HalfNormal("omega", 0.5), pm.Uniform("alpha", 0, 1)
        beta = pm.Uniform("beta", 0, 1 - alpha)
        pm.GARCH11("y", omega=omega, alpha_1=alpha, beta_1=beta, initial_vol=1.0, observed=y)

    def likelihood(at):
        variances, beta = [np.ones_like(at.omega)], at.share * (1 - at.alpha)
        for value in y[:-1]:
            variances.append(at.omega + at.alpha * value**2 + beta * variances[-1])
        return by.log_normal(y, 0, np.sqrt(np.hstack(variances)))

    return model, by.Integral(
        likelihood, omega=by.half_normal(0.5), alpha=by.beta(1, 1), share=by.beta(1, 1)
    )


@kind("time series")
def stochastic_volatility():
    """Eighty returns whose log variance is a random walk."""
    rng = np.random.default_rng(43)
    y = rng.normal(0, np.exp(rng.normal(0, 0.3, 80).cumsum() / 2))
    with pm.Model(coords={"day": range(80)}) as model:
        step, first = pm.Exponential("step", 5), pm.Normal.dist(0, 2)
        log_variance = pm.GaussianRandomWalk(
            "log_variance", sigma=step, init_dist=first, dims="day"
        )
        pm.Normal("y", 0, pt.exp(log_variance / 2), observed=y, dims="day")

    def terms(level):
        misfit = y**2 * np.exp(-level) / 2
        return -misfit - (level + np.log(2 * np.pi)) / 2, misfit - 0.5, misfit

    def likelihood(at):
        covariance = 4 + at.step[:, :, None] ** 2 * np.minimum.outer(range(80), range(80))
        start = np.log(np.convolve(y**2, np.ones(15) / 15, "same"))
        return by.over_field(at, 0, covariance, terms, start)

    return model, by.Integral(likelihood, aim=0.008, step=by.exponential(5))


@kind("time series")
def change_point():
    """Yearly accidents whose Poisson rate changes in an unknown, discrete year."""
    years = np.arange(1920, 2020)
    y = np.random.default_rng(44).poisson(np.where(years < 1962, 3, 1.2))
    with pm.Model(coords={"year": years}) as model:
        change = pm.DiscreteUniform("change", 1920, 2019)
        early, late = pm.Exponential("early", 1), pm.Exponential("late", 1)
        pm.Poisson("y", pm.math.switch(years < change, early, late), observed=y, dims="year")

    def truth():
        def part(counts):
            return special.gammaln(1 + counts.sum()) - (1 + counts.sum()) * np.log(1 + len(counts))

        splits = [part(y[:count]) + part(y[count:]) for count in range(100)]
        log_z = special.logsumexp(splits) - np.log(100) - special.gammaln(y + 1).sum()
        return {"log_z": round(log_z, 4), "error": 0.0001}

    return model, truth


def two_states(rng, count, stay):
    states = [0]
    for _ in range(count - 1):
        states.append(states[-1] if rng.random() < stay[states[-1]] else 1 - states[-1])
    return np.array(states)


def forward(log_emissions, stay):
    """Two states, at first equally likely. The emissions' axes are step, point and state."""
    chances, log_likelihood = 0.5, 0
    for emission in np.exp(log_emissions):
        joint = chances * emission
        log_likelihood += np.log(joint.sum(1))
        now = joint / joint.sum(1, keepdims=True)
        chances = now * stay + (now * (1 - stay))[:, ::-1]
    return log_likelihood


def transitions(stay):
    return pt.stack([pt.stack([stay[0], 1 - stay[0]]), pt.stack([1 - stay[1], stay[1]])])


@kind("hidden Markov")
def regimes():
    """Two Gaussian regimes, by the forward algorithm in a scan and a Potential."""
    rng = np.random.default_rng(45)
    y = rng.normal(np.array([-0.5, 1.5])[two_states(rng, 150, [0.92, 0.85])], 0.8)
    with pm.Model() as model:
        means = pm.Normal("means", 0, 2, shape=2, transform=ORDERED, initval=[-1, 1])
        log_moves = pt.log(transitions(pm.Beta("stay", 8, 2, shape=2)))
        emissions = pm.logp(pm.Normal.dist(means, pm.HalfNormal("sigma", 1)), y[:, None])
        paths = pytensor.scan(
            lambda emission, last, moves: emission + pt.logsumexp(last[:, None] + moves, axis=0),
            sequences=[emissions[1:]],
            outputs_info=[np.log(0.5) + emissions[0]],
            non_sequences=[log_moves],
            return_updates=False,
        )
        pm.Potential("likelihood", pt.logsumexp(paths[-1]))
    return model, by.Integral(
        lambda at: forward(by.log_normal(y[:, None, None], at.means, at.sigma), at.stay),
        means=by.ordered_normal([0, 0], 2),
        stay=by.beta(8, 2, 2),
        sigma=by.half_normal(1),
    )


@kind("hidden Markov")
def outbreaks():
    """Weekly counts in quiet and epidemic states, with the chain summed out by pymc_extras."""
    try:
        import pymc_extras
        from pymc_extras.distributions import DiscreteMarkovChain
    except ImportError:
        raise Skipped("pymc_extras is not installed") from None
    rng = np.random.default_rng(46)
    y = rng.poisson(np.array([3, 9])[two_states(rng, 104, [0.9, 0.8])])
    with pm.Model() as model:
        moves, first = transitions(pm.Beta("stay", 4, 1, shape=2)), pm.Categorical.dist([0.5, 0.5])
        state = DiscreteMarkovChain("state", P=moves, init_dist=first, shape=104)
        rate = pm.Gamma("quiet", 2, 0.5) + pm.Gamma("excess", 2, 0.25) * state
        pm.Poisson("y", rate, observed=y)

    def likelihood(at):
        log_rates = np.log(at.quiet + at.excess * [0, 1])
        return forward(by.log_poisson(y[:, None, None], log_rates), at.stay)

    return pymc_extras.marginalize(model, ["state"]), by.Integral(
        likelihood, stay=by.beta(4, 1, 2), quiet=by.gamma(2, 0.5), excess=by.gamma(2, 0.25)
    )
