"""Bridge sampling (Meng and Wong 1996), with the error of Frühwirth-Schnatter (2004)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from marglik.common.arrays import Array, distinct_rows
from marglik.common.remarks import Reason
from marglik.pymc_bridge.stack import effective_size
from marglik.sampling.proposals.product import Proposal
from marglik.sampling.weights import weighted_draws
from marglik.spaces.space import Space

# Speed: proposal draws are cheap and independent, so there are more of them than of the chains'.
_FEWEST_DRAWS, _DRAWS_PER_CHAIN_DRAW = 8000, 4
# Correctness: ln Z is sought this far either side of the median weight, to within 2e-11.
_BRACKET, _BISECTIONS = 300.0, 45
# Correctness: a proposal that is exact leaves no variance, but the density is still rounded.
_LEAST_ERROR = 1e-6
# Correctness: chance does not give a gap of this many errors, and a gap biases ln Z by about half
# its size. Log weights count up to the last.
_GAP_ERRORS, _HARMLESS_GAP, _CLIP = 4.5, 0.03, 6.0


@dataclass(frozen=True)
class Bridge:
    log_z: float
    error: float
    #: Draws of the posterior and of the proposal, each under its weight in the bridge, have one
    #: distribution (Bennett 1976). This is the gap between their mean log weights, and its error.
    gap: float
    gap_error: float

    def reasons(self) -> list[Reason]:
        if not abs(self.gap) > max(_GAP_ERRORS * self.gap_error, _HARMLESS_GAP):
            return []
        cause = (
            "The draws are not from this posterior: the density weighs them otherwise than they "
            f"are spread, by {abs(self.gap) / self.gap_error:.0f} standard errors."
        )
        advice = "A variational fit does this, as do chains that stay in different modes."
        return [Reason("mixing", cause, advice)]


def bridge(
    space: Space, chains: Array, proposal: Proposal, rng: np.random.Generator, count: int = 0
) -> Bridge:
    """The proposal must not have been fitted to these chains."""
    points = chains.reshape(-1, space.dimension)
    at_chains = space.log_density(points) - proposal.log_density(points)
    count = count or max(_FEWEST_DRAWS, _DRAWS_PER_CHAIN_DRAW * len(points))
    at_proposal = weighted_draws(space, proposal, rng, count)[1]
    centre = float(np.median(at_chains))
    at_chains, at_proposal = at_chains.reshape(chains.shape[:2]) - centre, at_proposal - centre
    # Resampling repeats draws far apart in a chain, where no autocorrelation shows it.
    repeats = np.bincount(distinct_rows(points)[1])
    independent = partial(_independent_draws, len(points) ** 2 / float(repeats @ repeats))
    log_odds = np.log(independent(at_chains) / count)

    def overlaps(log_z: float) -> tuple[Array, Array]:
        return expit(at_proposal + log_odds - log_z), expit(log_z - log_odds - at_chains)

    # The optimal bridge's equation falls steadily in ln Z, so bisection cannot fail.
    low, high = -_BRACKET, _BRACKET
    for _ in range(_BISECTIONS):
        log_z = (low + high) / 2
        from_proposal, from_chains = overlaps(log_z)
        too_low = from_proposal.mean() > np.exp(log_odds) * from_chains.mean()
        low, high = (log_z, high) if too_low else (low, log_z)
    with np.errstate(all="ignore"):
        variance = (from_proposal / from_proposal.mean()).var() / count + (
            from_chains / from_chains.mean()
        ).var() / independent(from_chains)
    error = float(np.sqrt(variance + _LEAST_ERROR**2)) if np.isfinite(variance) else np.inf
    with np.errstate(all="ignore"):
        heights = (np.clip(each - log_z, -_CLIP, _CLIP) for each in (at_proposal, at_chains))
        (one, ones), (other, others) = map(_weighted, heights, (from_proposal, from_chains))
        gap_error = np.sqrt(ones.var() / count + others.var() / independent(others))
    return Bridge(log_z + centre, error, float(one - other), float(gap_error))


def _weighted(values: Array, weights: Array) -> tuple[float, Array]:
    """The mean, and each draw's share in its error."""
    mean = (weights * values).sum() / weights.sum()
    return mean, weights / weights.mean() * (values - mean)


def _independent_draws(most: float, series: Array) -> float:
    size = effective_size(series, "mean")
    return min(size, most) if np.isfinite(size) else most
