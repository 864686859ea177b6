"""What can make a reduced model wrong, for every method that uses it."""

import numpy as np

from marglik.common.arrays import Array
from marglik.common.remarks import Reason
from marglik.fitting.latent.marginal import Reduced
from marglik.fitting.modes import Mode
from marglik.fitting.search.scan import search

# Correctness: pairs of starts for the effects, and how far apart two peaks are, in deviations.
_PAIRS, _APART = 2, 0.1
# Correctness: a tail is followed in doubling steps, from this many deviations and this many times,
# until ln posterior has fallen this far. A wall is then closed in on by halving.
_FIRST_STEP, _DOUBLINGS, _FALLEN, _HALVINGS = 2.0, 14, 16.0, 4
# Correctness: the share of Z that may lie past a wall. It is low, since the tail is followed with
# the other hyperparameters at their mode, where it falls faster than it need.
_MOST_LOST = 0.003
_PLAINLY = "Run `mcmc`, or a sampler with conditional=False."


def reduction_reasons(model: Reduced) -> list[Reason]:
    return model.memo.recall("checks", lambda: _second_peak(model) + _lost_tails(model))


def _second_peak(model: Reduced) -> list[Reason]:
    """The effects were log-concave at test points. This looks again, at the posterior."""
    effects, top, origin = model.effects, search(model).modes[0].point, model.whole.origin
    if effects.is_gaussian or origin is None or (first := effects.given(top)) is None:
        return []
    widths = 1 / np.sqrt(effects.pattern.diagonal(first.entries))
    start, reach = origin.start[effects.columns], origin.reach[effects.columns]
    for offset in reach * np.random.default_rng(0).uniform(-1, 1, (_PAIRS, len(reach))):
        for other in filter(None, (effects.given(top, start + sign * offset) for sign in (1, -1))):
            if (np.abs(other.values - first.values)[effects.columns] > _APART * widths).any():
                cause = "Given the other parameters, the effects have more than one peak."
                return [Reason("modes", cause, _PLAINLY)]
    return []


def _lost_tails(model: Reduced) -> list[Reason]:
    """Where the effects cannot be solved for, the reduced model is zero and the true one is not."""
    mode = search(model).modes[0]
    steps = np.diag(np.sqrt(np.diag(mode.gaussian.covariance)))
    for label, step in zip(model.parameters.labels, steps, strict=True):
        if max(_share_past_wall(model, mode, sign * step) for sign in (1, -1)) > _MOST_LOST:
            cause = (
                f"The posterior of {label} reaches values at which the effects have no peak, or "
                "rounding hides it, and the mass beyond is lost."
            )
            advice = "Write the hierarchy non-centred, or give that scale a less extreme prior."
            return [Reason("shape", cause, advice)]
    return []


def _share_past_wall(model: Reduced, mode: Mode, step: Array) -> float:
    """Along one axis, if the density went on falling as it did before the wall."""

    def fall(distance: float) -> float:
        return float(-model.log_marginal((mode.point + distance * step)[None])[0] - mode.cost)

    passed, wall = [(0.0, 0.0)], None
    for distance in _FIRST_STEP * 2.0 ** np.arange(_DOUBLINGS):
        if not np.isfinite(found := fall(distance)):
            wall = distance
            break
        if found > _FALLEN:
            break
        passed.append((distance, found))
    if wall is None:
        return 0.0
    for _ in range(_HALVINGS):
        middle = (passed[-1][0] + wall) / 2
        if np.isfinite(found := fall(middle)):
            passed.append((middle, found))
        else:
            wall = middle
    distances, falls = np.transpose(passed)
    rate = (falls[-1] - falls[-2]) / (distances[-1] - distances[-2]) if len(passed) > 1 else 0.0
    if not rate > 0:
        return float(falls[-1] < _FALLEN)
    within, past = 1 + np.trapezoid(np.exp(-falls), distances), np.exp(-falls[-1]) / rate
    return float(past / (within + past))
