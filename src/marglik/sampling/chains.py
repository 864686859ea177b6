"""Running PyMC's NUTS, with jumps between its trajectories that let chains change mode."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt, QuadPotentialFull

from marglik.common.arrays import EPSILON, Array
from marglik.pymc_bridge.interpreter import interpreted
from marglik.sampling.adaptation import Adapted
from marglik.sampling.mixture import Mixture
from marglik.sampling.pymc_space import VARIABLE, as_pymc
from marglik.sampling.weights import weighted_draws
from marglik.spaces.space import Space

_STATISTICS = (
    "diverging",
    "energy",
    "max_energy_error",
    "step_size",
    "tree_depth",
    "n_steps",
    "acceptance_rate",
)


@dataclass(frozen=True)
class Plan:
    """`guided` runs trust the proposal to cross the posterior and keep trajectories short."""

    chains: int
    tune: int
    draws: int
    guided: bool
    jumps: int
    target_accept: float


def run_chains(
    space: Space, adapted: Adapted, starts: Array, plan: Plan, rng: np.random.Generator
) -> tuple[Array, dict[str, Array]]:
    """Draws as (chain, draw, coordinate), and NUTS's statistics."""
    core = adapted.core
    # The mean precision of the components: a step that suits it is stable in all of them.
    precision = np.einsum("c,cij,ckj->ik", core.weights, core.whiteners, core.whiteners)
    rounding = EPSILON * np.abs(space.log_density(starts)).max()
    steps = max(1e-4, 30 * np.sqrt(rounding)) / np.sqrt(np.diag(precision))
    if plan.guided:
        potential = QuadPotentialFull(np.linalg.inv(precision))
    else:
        variances = np.diag(np.linalg.inv(precision))
        potential = QuadPotentialDiagAdapt(space.dimension, starts.mean(axis=0), variances, 20)
    depth = 2 if plan.guided else 7
    with interpreted(), as_pymc(space, starts[0], steps):
        nuts = pm.NUTS(
            potential=potential,
            step_scale=1.0,
            target_accept=plan.target_accept,
            max_treedepth=depth,
            early_max_treedepth=min(depth, 5),
        )
        trace = pm.sample(
            draws=plan.draws,
            tune=plan.tune,
            chains=plan.chains,
            cores=1,
            step=_with_jumps(nuts, space, adapted.proposal, plan.jumps),
            initvals=[{VARIABLE: start} for start in starts],
            random_seed=int(rng.integers(2**30)),
            progressbar=False,
            compute_convergence_checks=False,
            return_inferencedata=False,
        )
    chains = np.array(trace.get_values(VARIABLE, combine=False, squeeze=False))
    if chains.shape[:2] != (plan.chains, plan.draws):
        raise KeyboardInterrupt  # PyMC swallows it, and returns what it has
    names = {"tree_depth": "depth", "n_steps": "tree_size", "acceptance_rate": "mean_tree_accept"}
    return chains, {
        name: np.array(trace.get_sampler_stats(names.get(name, name), combine=False, squeeze=False))
        for name in _STATISTICS
    }


def _with_jumps(nuts: Any, space: Space, proposal: Mixture, jumps: int) -> Any:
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

    def __init__(self, anchor: _Anchor, proposal: Mixture, jumps: int, **_: Any) -> None:
        super().__init__(anchor)
        self.proposal, self.jumps = proposal, jumps
        self._offers: list[tuple[Array, Array]] = []

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[Any]]:
        space, here = self.anchor.space, point[VARIABLE]
        if not space.in_order(here[None])[0]:
            here = self.anchor.point
        if not self.jumps:
            return {VARIABLE: here}, [{}]
        if not self._offers:
            points, log_weights = weighted_draws(space, self.proposal, self.rng, 64 * self.jumps)
            self._offers = list(zip(np.split(points, 64), np.split(log_weights, 64), strict=True))
        current = (space.log_density(here[None]) - self.proposal.log_density(here[None]))[0]
        slacks = self.rng.standard_exponential(self.jumps)
        for offer, log_weight, slack in zip(*self._offers.pop(), slacks, strict=True):
            if log_weight + slack > current:
                here, current = offer, log_weight
        return {VARIABLE: here}, [{}]
