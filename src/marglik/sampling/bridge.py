"""Bridge sampling (Meng and Wong 1996), with the error of Frühwirth-Schnatter (2004)."""

import numpy as np
from scipy.special import expit

from marglik.common.arrays import Array
from marglik.pymc_bridge.stack import effective_size
from marglik.sampling.proposals import Proposal
from marglik.sampling.weights import weighted_draws
from marglik.spaces.space import Space

# Speed: proposal draws are cheap and independent, so there are more of them than of the chains'.
_FEWEST_DRAWS, _DRAWS_PER_CHAIN_DRAW = 8000, 4
# Correctness: ln Z is sought this far either side of the median weight, to within 2e-11.
_BRACKET, _BISECTIONS = 300.0, 45
# Correctness: a proposal that is exact leaves no variance, but the density is still rounded.
_LEAST_ERROR = 1e-6


def bridge(
    space: Space, chains: Array, proposal: Proposal, rng: np.random.Generator, count: int = 0
) -> tuple[float, float]:
    """ln Z and its error. The proposal must not have been fitted to these chains."""
    points = chains.reshape(-1, space.dimension)
    at_chains = space.log_density(points) - proposal.log_density(points)
    count = count or max(_FEWEST_DRAWS, _DRAWS_PER_CHAIN_DRAW * len(points))
    at_proposal = weighted_draws(space, proposal, rng, count)[1]
    centre = float(np.median(at_chains))
    at_chains, at_proposal = at_chains.reshape(chains.shape[:2]) - centre, at_proposal - centre
    log_odds = np.log(_independent_draws(at_chains) / count)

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
        ).var() / _independent_draws(from_chains)
    error = float(np.sqrt(variance + _LEAST_ERROR**2)) if np.isfinite(variance) else np.inf
    return log_z + centre, error


def _independent_draws(series: Array) -> float:
    size = effective_size(series, "mean")
    return min(size, series.size) if np.isfinite(size) else series.size
