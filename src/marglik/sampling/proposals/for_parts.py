"""The proposal for one part of a joint model, in the coordinates of that part's space.

The variances of the parts' weights add up, so each proposal should have no heavier tails than its
posterior needs. Draws from one with heavy tails show what it needs.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from marglik.fitting.search.result import Search
from marglik.sampling.estimate import affordable
from marglik.sampling.proposals.adaptation import Adaptation, adapt
from marglik.sampling.proposals.from_modes import around_modes, from_modes
from marglik.sampling.proposals.student_t_mixture import Mixture
from marglik.sampling.weights import Proposal, effective_size, relative_variance, weighted_draws
from marglik.spaces.space import Space


@dataclass(frozen=True)
class _Tuning:
    #: Correctness: the draws that judge the proposals. Over 100 of them are from the tails.
    draws: int = 400
    #: Speed: the efficiency under which those are adapted, as in `importance`.
    good_efficiency: float = 0.4
    #: Speed: the degrees of freedom of a core that is as good as Gaussian.
    light_tails: float = 200.0
    #: Speed: a share for the heavy tails between the least, 1 in the number of parts, and all.
    middle_share: float = 0.3


_TUNING = _Tuning()


def least_variable(
    space: Space, found: Search, parts: int, rng: Generator, how: Adaptation, explores: bool
) -> tuple[Proposal, float]:
    """Return a proposal, and the variance of its weights over their squared mean.

    It blends a light core with a heavy-tailed proposal, which is adapted first if `explores`. The
    least share for that leaves all the `parts` together as many draws in the tails as one model.
    """
    heavy: Proposal = (start := from_modes(space, found))
    cores, count = [around_modes(space, found)], max(40, affordable(space, _TUNING.draws, 0.05))
    points, log_weights = weighted_draws(space, heavy, rng, count)
    if explores or effective_size(log_weights) < _TUNING.good_efficiency * count:
        adapted = adapt(space, start, rng, how, tried=(points, log_weights))
        heavy, cores = adapted.proposal, [*cores, adapted.core]
        points, log_weights = weighted_draws(space, heavy, rng, 2 * count)
    choices = [heavy] + [
        Mixture.blend((1 - share, core.widened(1.0, _TUNING.light_tails)), (share, heavy))
        for core in cores
        for share in {1 / parts, max(1 / parts, _TUNING.middle_share)}
        if isinstance(heavy, Mixture)
    ]
    drawn_from = heavy.log_density(points)
    variances = [
        relative_variance(log_weights, each.log_density(points) - drawn_from) for each in choices
    ]
    return choices[int(np.argmin(variances))], min(variances)
