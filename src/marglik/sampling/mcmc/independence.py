"""PyMC steps that go round each trajectory of the guided sampler, and let chains change mode."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from marglik.common.arrays import Array
from marglik.pymc_bridge.internals import BlockedStep
from marglik.sampling.proposals.product import Proposal
from marglik.sampling.pymc_model import VARIABLE
from marglik.sampling.weights import weighted_draws
from marglik.spaces.space import Space

# Speed: jumps do not depend on where a chain is, so this many iterations' are evaluated at once.
_AHEAD = 64


def with_jumps(nuts: Any, space: Space, proposal: Proposal, jumps: int) -> Any:
    ordered = _Anchor(space)
    return pm.CompoundStep(
        [_Remember(anchor=ordered), nuts, _Jump(anchor=ordered, proposal=proposal, jumps=jumps)]
    )


@dataclass
class _Anchor:
    """Where the chain stood before NUTS moved it."""

    space: Space
    point: Any = None


class _Remember(BlockedStep):
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}

    def __init__(self, anchor: _Anchor, **_: Any) -> None:
        self.anchor, self.rng = anchor, np.random.default_rng(0)
        self.vars = pm.modelcontext(None).value_vars

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[Any]]:
        self.anchor.point = point[VARIABLE]
        return point, [{}]


class _Jump(_Remember):
    """Undoes a trajectory that left the lines out of order, then offers independent jumps."""

    def __init__(self, anchor: _Anchor, proposal: Proposal, jumps: int, **_: Any) -> None:
        super().__init__(anchor)
        self.proposal, self.jumps = proposal, jumps
        self._offers: list[tuple[Array, Array]] = []

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[Any]]:
        space, here = self.anchor.space, point[VARIABLE]
        if not space.ordering.holds(here[None])[0]:
            here = self.anchor.point
        if not self.jumps:
            return {VARIABLE: here}, [{}]
        if not self._offers:
            points, log_weights = weighted_draws(
                space, self.proposal, self.rng, _AHEAD * self.jumps
            )
            self._offers = list(
                zip(np.split(points, _AHEAD), np.split(log_weights, _AHEAD), strict=True)
            )
        current = (space.log_density(here[None]) - self.proposal.log_density(here[None]))[0]
        slacks = self.rng.standard_exponential(self.jumps)
        for offer, log_likelihood, slack in zip(*self._offers.pop(), slacks, strict=True):
            if log_likelihood + slack > current:
                here, current = offer, log_likelihood
        return {VARIABLE: here}, [{}]
