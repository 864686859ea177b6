"""The shape of the tail of importance weights (Vehtari et al. 2024; Zhang and Stephens 2009).

ArviZ has the same estimate, but takes longer to import than a whole run does.
"""

import numpy as np

from marglik.common.arrays import Array

_FEWEST_DRAWS, _FEWEST_IN_TAIL = 25, 5
# The papers' own: candidates for the scale, and a prior of ten draws with a shape of a half.
_CANDIDATES, _PRIOR_DRAWS, _PRIOR_SHAPE = 30, 10, 0.5


def pareto_k(log_weights: Array) -> float:
    ordered = np.sort(log_weights[np.isfinite(log_weights)])
    if len(ordered) < _FEWEST_DRAWS:
        return np.inf
    length = int(np.ceil(min(len(ordered) / 5, 3 * np.sqrt(len(ordered)))))
    weights = np.exp(ordered[-length - 1 :] - ordered[-1])
    excess = weights[weights > weights[0]] - weights[0]
    if (count := len(excess)) < _FEWEST_IN_TAIL:
        return np.inf
    # For each ratio of shape to scale, the best shape and so the profile likelihood are explicit.
    steps = np.arange(_CANDIDATES + int(np.sqrt(count))) + 0.5
    with np.errstate(all="ignore"):
        quartile = excess[int(count / 4 + 0.5) - 1]
        ratios = (np.sqrt(len(steps) / steps) - 1) / (3 * quartile) - 1 / excess[-1]
        shapes = np.log1p(np.outer(ratios, excess)).mean(axis=1)
        profile = count * (np.log(ratios / shapes) - shapes)
        belief = np.exp(profile - profile.max())
        shape = np.log1p(ratios @ belief / belief.sum() * excess).mean()
    return float((count * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (count + _PRIOR_DRAWS))
