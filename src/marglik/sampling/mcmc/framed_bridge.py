"""The evidence of draws that no search stands behind: NUTS's own, or a user's."""

import numpy as np

from marglik.common.arrays import Array, thinned
from marglik.common.remarks import Reason
from marglik.fitting.search.starts import MANY_DIMENSIONS
from marglik.sampling.checks.missed_modes import missed_mode_reasons
from marglik.sampling.checks.stationarity import imbalance_reasons
from marglik.sampling.mcmc.bridge import bridge
from marglik.sampling.mcmc.chains import Bridged, Chains, chain_reasons
from marglik.sampling.mcmc.learning import Framer
from marglik.sampling.mcmc.reparameterisation import Frame
from marglik.sampling.proposals.product import Proposal
from marglik.sampling.proposals.student_t_mixture import fit_mixture
from marglik.spaces.space import Space

# Speed: the share of the draws that the proposal is fitted to, and the draws from it.
_FITTED_SHARE, _PROPOSAL_DRAWS = 0.35, 2000
# Speed: an error of ln Z that is not worth a better proposal and more draws.
_SMALL_ERROR = 0.05
# Speed: the gain in ln density for each draw at which a mixture takes the place of the frame.
_WORTH_A_MIXTURE = 0.1


def bridged_in_frame(
    space: Space,
    framer: Framer,
    chains: Chains,
    rng: np.random.Generator,
    tested: int,
    earlier: Frame | None = None,
) -> Bridged:
    """`tested` draws are tested for being of this posterior. An `earlier` frame is tried first."""
    first, rest = np.split(chains.points, [int(_FITTED_SHARE * chains.points.shape[1])], axis=1)
    with np.errstate(all="ignore"):
        found = earlier and bridge(space, chains.points, earlier, rng, _PROPOSAL_DRAWS)
        if not (found and found.error < _SMALL_ERROR):
            proposal = _proposal(space, framer, first, chains.is_given, rng)
            found = bridge(space, rest, proposal, rng, 3 * _PROPOSAL_DRAWS)
        log_z, error = found.log_z, found.error
        details, points = chains.diagnostics(), np.concatenate(chains.points)
        reasons = chain_reasons(details, error) or imbalance_reasons(space, chains.points, tested)
        reasons = reasons or missed_mode_reasons(space, points, rng)
    reasons = reasons or (found.reasons() if chains.is_given else [])
    if not space.holds_at(space.values(thinned(points, 12))):
        reasons.append(Reason("shortcut", "At the posterior, the graph differs from the function."))
    return Bridged(space, chains, log_z, error, details, reasons)


def _proposal(
    space: Space, framer: Framer, chains: Array, is_given: bool, rng: np.random.Generator
) -> Proposal:
    """A user's draws may be in several modes, whose shares only a mixture puts to the test."""
    frame = framer.frame(chains)
    if not is_given or space.dimension > MANY_DIMENSIONS:
        return frame
    early, later = map(np.concatenate, np.split(chains, [3 * chains.shape[1] // 4], axis=1))
    mixture = fit_mixture(early, rng)
    gain = np.mean(mixture.log_density(later) - frame.log_density(later))
    return mixture if gain > _WORTH_A_MIXTURE else frame
