"""The evidence of draws that no search stands behind: NUTS's own, or a user's."""

import numpy as np

from marglik.common.remarks import Reason
from marglik.sampling.audit import thinned
from marglik.sampling.balance import imbalance_reasons
from marglik.sampling.bridge import bridge
from marglik.sampling.chains import Bridged, Chains, chain_reasons
from marglik.sampling.elsewhere import missed_mode_reasons
from marglik.sampling.framing import Framer
from marglik.spaces.space import Space

# Speed: the share of the draws that the proposal is fitted to, and the draws from it.
_FITTED_SHARE, _PROPOSAL_DRAWS = 0.35, 4000


def bridged_in_frame(
    space: Space, framer: Framer, chains: Chains, rng: np.random.Generator
) -> Bridged:
    first, rest = np.split(chains.points, [int(_FITTED_SHARE * chains.points.shape[1])], axis=1)
    with np.errstate(all="ignore"):
        log_z, error = bridge(space, rest, framer.frame(first), rng, _PROPOSAL_DRAWS)
        details, points = chains.diagnostics(), np.concatenate(chains.points)
        reasons = chain_reasons(details, error) or imbalance_reasons(space, chains.points)
        reasons = reasons or missed_mode_reasons(space, points, rng)
    if not space.holds_at(space.values(thinned(points, 12))):
        reasons.append(Reason("shortcut", "At the posterior, the graph differs from the function."))
    return Bridged(space, chains, log_z, error, details, reasons)
