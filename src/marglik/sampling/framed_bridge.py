"""The evidence of draws that no search stands behind: NUTS's own, or a user's."""

import numpy as np

from marglik.common.remarks import Reason
from marglik.sampling.audit import thinned
from marglik.sampling.balance import imbalance_reasons
from marglik.sampling.bridge import bridge
from marglik.sampling.chains import Bridged, Chains, chain_reasons
from marglik.sampling.elsewhere import missed_mode_reasons
from marglik.sampling.frame import Frame
from marglik.sampling.framing import Framer
from marglik.spaces.space import Space

# Speed: the share of the draws that the proposal is fitted to, and the draws from it.
_FITTED_SHARE, _PROPOSAL_DRAWS = 0.35, 2000
# Speed: an error of ln Z that is not worth a better proposal and more draws.
_SMALL_ERROR = 0.05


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
        if earlier:
            log_z, error = bridge(space, chains.points, earlier, rng, _PROPOSAL_DRAWS)
        if not (earlier and error < _SMALL_ERROR):
            log_z, error = bridge(space, rest, framer.frame(first), rng, 3 * _PROPOSAL_DRAWS)
        details, points = chains.diagnostics(), np.concatenate(chains.points)
        reasons = chain_reasons(details, error) or imbalance_reasons(space, chains.points, tested)
        reasons = reasons or missed_mode_reasons(space, points, rng)
    if not space.holds_at(space.values(thinned(points, 12))):
        reasons.append(Reason("shortcut", "At the posterior, the graph differs from the function."))
    return Bridged(space, chains, log_z, error, details, reasons)
