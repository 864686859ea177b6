"""Drawing the effects of independent groups, for an unbiased estimate of each group's integral.

The points are a lattice rule with a random shift (Cranley and Patterson 1976), carried to Cauchy
quantiles about the group's Gaussian. Each is a draw from that Cauchy distribution, so the estimate
rests on neither the Gauss-Hermite rule nor light tails, and yet it converges like a quadrature.
"""

import numpy as np

from marglik.common.arrays import Array, log_sum_exp
from marglik.fitting.latent.grouped import Grouped
from marglik.fitting.latent.groups import Integrals

# Speed: the scale of the Cauchy distribution, in standard deviations.
_WIDTH = 2.0
# Speed: the fewest points for one effect a group and for two, and how many for each of the rule's.
_FEWEST, _POINTS_EACH = (13, 89), 1.0


class GroupDraws:
    """Estimates of p(y, θ) for a `Grouped` model, each with rows of all the parameters."""

    def __init__(self, model: Grouped, rng: np.random.Generator) -> None:
        self._model, self._rng = model, rng
        nodes, dimension = model.effects.rule.nodes.shape
        self._lattice = _fibonacci(max(_FEWEST[dimension - 1], _POINTS_EACH * nodes))[:, :dimension]
        #: About how many calls of the density one estimate takes.
        self.calls = model.effects.calls - nodes + len(self._lattice)

    def __call__(self, hyperparameters: Array, kept: int) -> tuple[Integrals | None, float, Array]:
        """Return the quadrature at θ, ln of a draw whose mean is p(y, θ), and `kept` whole rows."""
        groups = self._model.effects
        if (found := groups.given(hyperparameters)) is None:
            return None, -np.inf, np.empty((0, len(self._model.whole.parameters)))
        standard, log_densities = self._standard(count := len(found.gaussians.centres))
        effects = found.gaussians.place(standard)
        sums = groups.sums(found.values, effects)
        log_weights = sums[:, :-1] - log_densities + found.gaussians.log_volumes
        log_means = log_sum_exp(log_weights, axis=0) - np.log(len(standard))
        with np.errstate(invalid="ignore"):
            totals = np.cumsum(np.exp(log_weights - log_means), axis=0)
        marks = self._rng.random((kept, 1, count)) * totals[-1]
        rows = np.tile(found.values, (kept, 1))
        rows[:, groups.partition.columns] = effects[(totals < marks).sum(axis=1), np.arange(count)]
        return found, float(log_means.sum()) + found.log_rest(sums), rows

    def _standard(self, groups: int) -> tuple[Array, Array]:
        """Cauchy draws as (point, group, effect), and their log densities as (point, group)."""
        shifts = self._rng.random((groups, self._lattice.shape[1]))
        ratios = np.tan(np.pi * (self._lattice[:, None] + shifts))
        log_densities = -np.log(np.pi * _WIDTH * (1 + ratios**2)).sum(axis=2)
        # One group's overflow may void the others' terms at that point. So far points go together.
        order = np.argsort(-log_densities, axis=0), np.arange(groups)
        return _WIDTH * ratios[order], log_densities[order]


def _fibonacci(least: float) -> Array:
    """The smallest Fibonacci lattice with this many points, as rows in the unit square."""
    step, count = 1, 2
    while count < least:
        step, count = count, step + count
    return np.outer(np.arange(count), [1, step]) % count / count
