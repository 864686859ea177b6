"""Bridge sampling (Meng and Wong 1996), with the error of Frühwirth-Schnatter (2004)."""

import numpy as np
from scipy.special import expit

from marglik.methods.sampling.mixture import Mixture
from marglik.methods.sampling.weights import weighted_draws
from marglik.model.arrays import Array
from marglik.model.pymc.stack import effective_size
from marglik.model.space import Space


def bridge(
    space: Space, chains: Array, proposal: Mixture, rng: np.random.Generator
) -> tuple[float, float]:
    """ln Z and its error. The proposal must not have been fitted to these chains."""
    points = chains.reshape(-1, space.dimension)
    at_chains = space.log_density(points) - proposal.log_density(points)
    count = max(8000, 4 * len(points))
    at_proposal = weighted_draws(space, proposal, rng, count)[1]
    centre = float(np.median(at_chains))
    at_chains, at_proposal = at_chains.reshape(chains.shape[:2]) - centre, at_proposal - centre
    log_odds = np.log(_independent_draws(at_chains) / count)

    def overlaps(log_z: float) -> tuple[Array, Array]:
        return expit(at_proposal + log_odds - log_z), expit(log_z - log_odds - at_chains)

    # The optimal bridge's equation falls steadily in ln Z, so bisection cannot fail.
    low, high = -300.0, 300.0
    for _ in range(45):
        log_z = (low + high) / 2
        from_proposal, from_chains = overlaps(log_z)
        too_low = from_proposal.mean() > np.exp(log_odds) * from_chains.mean()
        low, high = (log_z, high) if too_low else (low, log_z)
    with np.errstate(all="ignore"):
        variance = (from_proposal / from_proposal.mean()).var() / count + (
            from_chains / from_chains.mean()
        ).var() / _independent_draws(from_chains)
    return log_z + centre, float(np.sqrt(variance)) if np.isfinite(variance) else np.inf


def _independent_draws(series: Array) -> float:
    size = effective_size(series, "mean")
    return min(size, series.size) if np.isfinite(size) else series.size
