"""Whether a reduced model loses a tail of the posterior.

Where the effects cannot be solved for, its density is zero though the true one is not. Each
hyperparameter is followed outwards from the mode to see how much mass lies past such a place.
"""

import numpy as np

from marglik.common.arrays import Array
from marglik.common.remarks import Reason
from marglik.fitting.latent.marginal import Marginal
from marglik.fitting.modes import Mode

# Correctness: a tail is followed, in doubling steps, until ln posterior has fallen this far, or
# for this many standard deviations.
_FALLEN, _FARTHEST = 16.0, 2.0**14
# Correctness: the share of Z that may be lost. It is low, since the tail is followed with the other
# hyperparameters at their mode, where it falls faster than it need.
_MOST_LOST = 0.003


def lost_tail_reasons(model: Marginal, mode: Mode) -> list[Reason]:
    """Return a reason if some hyperparameter's tail is lost. `mode` is the model's highest."""
    for label, step in zip(model.parameters.labels, np.diag(mode.errors), strict=True):
        if max(_share_lost(model, mode, sign * step) for sign in (1, -1)) > _MOST_LOST:
            cause = (
                f"The posterior of {label} reaches values at which the effects have no mode, or "
                "rounding hides it, and the mass beyond is lost."
            )
            advice = "Write the hierarchy non-centred, or give that scale a less extreme prior."
            return [Reason("shape", cause, advice)]
    return []


def _share_lost(model: Marginal, mode: Mode, step: Array) -> float:
    """The share of the mass along one axis, if the density went on falling as it did before."""

    def fall(distance: float) -> float:
        return float(-model.log_marginal((mode.point + distance * step)[None])[0] - mode.cost)

    passed, edge, distance = [(0.0, 0.0)], None, 2.0
    while distance <= _FARTHEST:
        if not np.isfinite(found := fall(distance)):
            edge = distance
            break
        if found > _FALLEN:
            break
        passed.append((distance, found))
        # No further than the fall needs, since far beyond it rounding gives any value.
        distance *= min(2.0, (_FALLEN + 2) / max(found, 1.0))
    if edge is None:
        return 0.0
    for _ in range(4):  # bisection closes in on the edge
        middle = (passed[-1][0] + edge) / 2
        if np.isfinite(found := fall(middle)):
            passed.append((middle, found))
        else:
            edge = middle
    distances, falls = np.transpose(passed)
    rate = (falls[-1] - falls[-2]) / (distances[-1] - distances[-2]) if len(passed) > 1 else 0.0
    if not rate > 0:
        return float(falls[-1] < _FALLEN)
    within, past = 1 + np.trapezoid(np.exp(-falls), distances), np.exp(-falls[-1]) / rate
    return float(past / (within + past))
