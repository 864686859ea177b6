"""Bridge sampling (Meng and Wong 1996) of chains in a space's coordinates, whoever drew them.

The error is that of Frühwirth-Schnatter (2004), with ArviZ's effective size for autocorrelation.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from marglik.common import steps, tally
from marglik.common.arrays import Array, distinct_rows, thinned
from marglik.common.remarks import Reason, unfinished
from marglik.pymc_bridge.stack import effective_size
from marglik.sampling.checks.stationarity import stationarity_reasons
from marglik.sampling.estimate import Estimate, affordable, reserved_calls
from marglik.sampling.mcmc.chains import Chains
from marglik.sampling.mcmc.learning import Learner
from marglik.sampling.proposals.student_t_mixture import fit_mixture
from marglik.sampling.weights import Proposal, weighted_draws
from marglik.spaces.space import Space


@dataclass(frozen=True)
class _Tuning:
    #: Speed: draws from a proposal that came with the chains. A fitted one gives thrice as many.
    draws: int = 2000
    #: Speed: an error of ln Z that is not worth a fitted proposal.
    small_error: float = 0.05
    #: Speed: the share of the chains' draws that a proposal is fitted to.
    fitted_share: float = 0.35
    #: Correctness: past this, the bridge's estimate of its own error is not to be trusted.
    largest_error: float = 0.2
    #: Correctness: our own draws tested for stationarity, which shows a neck that NUTS does not
    #: enter. Of a user's, eight times as many are, so that a shift of 0.1 deviations shows.
    tested: int = 500


_TUNING = _Tuning()


@dataclass(frozen=True)
class _Bridge:
    log_z: float
    error: float
    #: Draws of the posterior and of the proposal, each under its weight in the bridge, have one
    #: distribution (Bennett 1976). This is the gap between their mean log weights, and its error.
    gap: float
    gap_error: float


def bridged(
    space: Space,
    chains: Chains,
    learner: Learner,
    rng: Generator,
    may_fit_mixture: bool,
    proposal: Proposal | None = None,
) -> Estimate:
    """Return ln Z from the chains, with their diagnostics and the bridge's.

    A `proposal` must not have been fitted to these chains. Without one, or if it is poor, one is
    fitted to the first part of each chain and the rest is bridged.
    """
    steps.record("bridge-sampling")
    count, bridges = _TUNING.draws * (4 if chains.has_independence_steps else 1), []
    with np.errstate(all="ignore"):
        if proposal:
            bridges.append(_bridge(space, chains.points, proposal, rng, count))
        reasons = chains.reasons()
        try:
            with tally.counting(tally.left() - reserved_calls(space)):
                if not (bridges and bridges[0].error < _TUNING.small_error):
                    cut = int(_TUNING.fitted_share * chains.points.shape[1])
                    first, rest = np.split(chains.points, [cut], axis=1)
                    fitted = _fitted(first, learner, may_fit_mixture, rng)
                    bridges.append(_bridge(space, rest, fitted, rng, 3 * count))
                tested = _TUNING.tested * (8 if chains.is_given else 1)
                reasons = reasons or stationarity_reasons(space, chains.points, tested)
        except tally.OutOfCalls:
            if chains.is_given or not bridges:
                raise
            reasons = reasons or [unfinished("the check that the draws are of this posterior")]
    best = min(bridges, key=lambda each: each.error)
    if not best.error <= _TUNING.largest_error:
        cause = "The bridge's proposal hardly overlaps the posterior."
        reasons.append(Reason("overlap", cause, "Draw more."))
    # Chance does not give a gap of 4.5 errors, and a gap biases ln Z by about half its size.
    if chains.is_given and not reasons and abs(best.gap) > max(4.5 * best.gap_error, 0.03):
        cause = (
            "The draws are not from this posterior: the density weighs them otherwise than they "
            f"are spread, by {abs(best.gap) / best.gap_error:.0f} standard errors."
        )
        advice = "A variational fit does this, as do chains that stay in different modes."
        reasons.append(Reason("stationarity", cause, advice))
    if not space.matches_model_at(space.values(thinned(np.concatenate(chains.points), 12))):
        reasons.append(Reason("shortcut", "At the posterior, the graph differs from the function."))
    return Estimate(
        space, chains.points, best.log_z, best.error, chains.details, reasons, [], chains.statistics
    )


def _fitted(chains: Array, learner: Learner, may_fit_mixture: bool, rng: Generator) -> Proposal:
    """A learnt map, or a mixture if that fits clearly better, as it does to several modes."""
    white = learner.learn(chains)
    if not may_fit_mixture:
        return white
    early, later = map(np.concatenate, np.split(chains, [3 * chains.shape[1] // 4], axis=1))
    mixture = fit_mixture(early, rng)
    return (
        white if np.mean(mixture.log_density(later) - white.log_density(later)) < 0.1 else mixture
    )


def _bridge(space: Space, chains: Array, proposal: Proposal, rng: Generator, count: int) -> _Bridge:
    """The optimal bridge between (chain, draw, coordinate) points and `count` proposal draws."""
    points = np.concatenate(chains)
    at_chains = space.log_density(points) - proposal.log_density(points)
    count = max(100, affordable(space, count, 0.5))
    at_proposal = weighted_draws(space, proposal, rng, count)[1]
    centre = float(np.median(at_chains))
    at_chains, at_proposal = at_chains.reshape(chains.shape[:2]) - centre, at_proposal - centre
    # Resampling repeats draws far apart in a chain, where no autocorrelation shows it.
    repeats = np.bincount(distinct_rows(points)[1])

    def independent(series: Array) -> float:
        return np.fmin(effective_size(series, "mean"), len(points) ** 2 / float(repeats @ repeats))

    # The bridge's equation falls steadily in ln Z, so bisection cannot fail. It ends within 2e-11.
    log_odds, low, high = np.log(independent(at_chains) / count), -300.0, 300.0
    for _ in range(45):
        log_z = (low + high) / 2
        from_proposal = expit(at_proposal + log_odds - log_z)
        from_chains = expit(log_z - log_odds - at_chains)
        too_low = from_proposal.mean() > np.exp(log_odds) * from_chains.mean()
        low, high = (log_z, high) if too_low else (low, log_z)
    from_proposal, from_chains = (
        from_proposal / from_proposal.mean(),
        from_chains / from_chains.mean(),
    )
    # A proposal that is exact leaves no variance, but the density is still rounded.
    variance = from_proposal.var() / count + from_chains.var() / independent(from_chains) + 1e-12
    one, other = (np.clip(each - log_z, -6, 6) for each in (at_proposal, at_chains))
    means = np.mean(from_proposal * one), np.mean(from_chains * other)
    ones, others = from_proposal * (one - means[0]), from_chains * (other - means[1])
    gap_error = np.sqrt(ones.var() / count + others.var() / independent(others))
    error = float(np.sqrt(variance)) if np.isfinite(variance) else np.inf
    return _Bridge(log_z + centre, error, float(means[0] - means[1]), float(gap_error))
