"""Independence Metropolis steps (Tierney 1994) after each NUTS trajectory, as PyMC step methods.

They let a chain change mode. With starts from tempering, they make the guided sampler.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from marglik.common.arrays import Array
from marglik.pymc_bridge.internals import BlockedStep
from marglik.sampling.mcmc.reparameterisation import Reparameterisation
from marglik.sampling.pymc_model import VARIABLE
from marglik.sampling.weights import Proposal, weighted_draws
from marglik.spaces.space import Space

# Speed: proposals do not depend on where a chain is, so this many iterations' are made at once.
_AHEAD = 64


@dataclass
class IndependenceSteps:
    """`count` proposals after each trajectory. If they `suffice`, they do most of the mixing."""

    space: Space
    proposal: Proposal
    count: int
    suffice: bool
    _offers: list[tuple[Array, Array]] = field(default_factory=list)

    def around(self, nuts: Any, white: Reparameterisation) -> Any:
        """Return PyMC's compound of these steps and a NUTS that moves in white coordinates."""
        before: list[Array] = []

        def remember(point: Array, _: np.random.Generator) -> Array:
            before[:] = [point]
            return point

        def move(point: Array, rng: np.random.Generator) -> Array:
            here = white.place(point[None])
            # With conditional amplitudes the density is not symmetric in the lines, so a
            # trajectory that left them out of order is undone.
            here = here if self.space.ordering.holds(here)[0] else white.place(np.array(before))
            return white.whiten(self._metropolis(here, rng) if self.count else here)[0]

        return pm.CompoundStep([_Step(function=remember), nuts, _Step(function=move)])

    def _metropolis(self, here: Array, rng: np.random.Generator) -> Array:
        if not self._offers:
            drawn = weighted_draws(self.space, self.proposal, rng, _AHEAD * self.count)
            self._offers = list(zip(*(np.split(each, _AHEAD) for each in drawn), strict=True))
        current = (self.space.log_density(here) - self.proposal.log_density(here))[0]
        for offer, log_weight in zip(*self._offers.pop(), strict=True):
            if log_weight + rng.standard_exponential() > current:
                here, current = offer[None], log_weight
        return here


class _Step(BlockedStep):
    """A function of the point and a generator, as a step method. PyMC seeds `rng`."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}

    def __init__(self, function: Any, **_: Any) -> None:
        self.function, self.rng = function, np.random.default_rng(0)
        self.vars = pm.modelcontext(None).value_vars

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[Any]]:
        return {VARIABLE: self.function(point[VARIABLE], self.rng)}, [{}]
