"""Running PyMC's NUTS on a space, and judging its chains."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt, QuadPotentialFull

from marglik.common.arrays import EPSILON, Array
from marglik.common.remarks import Reason
from marglik.pymc_bridge.interpreter import interpreted
from marglik.pymc_bridge.stack import effective_size, r_hat
from marglik.sampling.pymc_space import VARIABLE, as_pymc
from marglik.spaces.space import Space

#: PyMC's own name for each statistic that is kept, by ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "max_energy_error": "max_energy_error",
    "step_size": "step_size",
    "tree_depth": "depth",
    "n_steps": "tree_size",
    "acceptance_rate": "mean_tree_accept",
}
# Correctness: a little looser than the 1.01 and 400 of Vehtari et al. (2021), as the worst of all
# the coordinates is taken, and the bridge's own error allows for autocorrelation.
_LARGEST_R_HAT, _LEAST_EFFECTIVE_SIZE = 1.02, 300
# Correctness: past this the bridge's estimate of its own error is not to be trusted.
_LARGEST_ERROR = 0.2
#: Correctness: the share of divergent trajectories past which NUTS alone may miss a region.
DIVERGENT_SHARE = 0.01
# Speed: the shortest finite-difference step, in standard deviations.
_SHORTEST_STEP = 1e-4


@dataclass(frozen=True)
class Settings:
    """The user's choices. None leaves a length to the sampler."""

    chains: int
    tune: int | None
    draws: int | None
    target_accept: float


@dataclass(frozen=True)
class Plan:
    tune: int
    draws: int
    target_accept: float
    #: Trajectories have up to 2^depth steps.
    depth: int
    #: The inverse mass matrix; with `adapts`, only its diagonal, and that to start from.
    covariance: Array
    adapts: bool = False
    #: The first step, in standard deviations, times the fourth root of the dimension.
    step_scale: float = 1.0


@dataclass(frozen=True)
class Chains:
    """Draws as (chain, draw, coordinate), and NUTS's statistics as (chain, draw)."""

    points: Array
    statistics: dict[str, Array]

    def then(self, more: "Chains") -> "Chains":
        statistics = {k: np.hstack([v, more.statistics[k]]) for k, v in self.statistics.items()}
        return Chains(np.hstack([self.points, more.points]), statistics)

    def diagnostics(self, diverging: Array | None = None) -> dict[str, Any]:
        series = np.moveaxis(self.points, 2, 0)
        if diverging is None:
            diverging = self.statistics.get("diverging", np.zeros(1))
        return {
            "r_hat": float(np.max([r_hat(each) for each in series])),
            "effective_size": float(np.min([effective_size(each, "bulk") for each in series])),
            "divergences": int(np.sum(diverging)),
            "draws": series[0].size,
        }


@dataclass(frozen=True)
class Bridged:
    """Chains, and the evidence that a bridge made of them."""

    space: Space
    chains: Chains
    log_z: float
    error: float
    details: dict[str, Any]
    reasons: list[Reason]


def run_chains(
    space: Space,
    starts: Array,
    plan: Plan,
    rng: np.random.Generator,
    surround: Callable[[Any], Any] | None = None,
) -> Chains:
    """`surround` makes a compound step of NUTS and others."""
    variances = np.diag(plan.covariance)
    potential = (
        QuadPotentialDiagAdapt(space.dimension, starts.mean(axis=0), variances, 20)
        if plan.adapts
        else QuadPotentialFull(plan.covariance)
    )
    # Each coordinate's standard deviation with the others held.
    correlation = plan.covariance / np.sqrt(np.outer(variances, variances))
    spread = np.sqrt(variances / np.diag(np.linalg.inv(correlation)))
    rounding = EPSILON * np.abs(space.log_density(starts)).max()
    steps = max(_SHORTEST_STEP, 30 * np.sqrt(rounding)) * spread
    with interpreted(), as_pymc(space, starts[0], steps):
        nuts = pm.NUTS(
            potential=potential,
            step_scale=plan.step_scale,
            target_accept=plan.target_accept,
            max_treedepth=plan.depth,
            early_max_treedepth=min(plan.depth, 5) if plan.adapts else plan.depth,
        )
        trace = pm.sample(
            draws=plan.draws,
            tune=plan.tune,
            chains=len(starts),
            cores=1,
            step=surround(nuts) if surround else nuts,
            initvals=[{VARIABLE: start} for start in starts],
            random_seed=int(rng.integers(2**30)),
            progressbar=False,
            compute_convergence_checks=False,
            return_inferencedata=False,
        )
    points = np.array(trace.get_values(VARIABLE, combine=False, squeeze=False))
    if points.shape[:2] != (len(starts), plan.draws):
        raise KeyboardInterrupt  # PyMC swallows it, and returns what it has
    statistics = {
        name: np.array(trace.get_sampler_stats(own, combine=False, squeeze=False))
        for name, own in _STATISTICS.items()
    }
    # NUTS alone may swap lines, which changes nothing.
    return Chains(space.ordering.arranged(np.concatenate(points)).reshape(points.shape), statistics)


def longer_may_help(details: dict[str, Any]) -> bool:
    too_few = details["effective_size"] < _LEAST_EFFECTIVE_SIZE
    return bool(too_few or details["r_hat"] > _LARGEST_R_HAT)


def chain_reasons(
    details: dict[str, Any], error: float, tolerated: float = DIVERGENT_SHARE
) -> list[Reason]:
    reasons = []
    if not details["r_hat"] <= _LARGEST_R_HAT:
        cause = (
            f"R-hat is {details['r_hat']:.2f}: the chains have not mixed, and may sit in "
            "different modes."
        )
        reasons.append(Reason("mixing", cause, "Run `nested`."))
    if not details["effective_size"] >= _LEAST_EFFECTIVE_SIZE:
        cause = f"The effective sample size is only {details['effective_size']:.0f}."
        reasons.append(Reason("precision", cause, "Draw more."))
    if details["divergences"] > tolerated * details["draws"]:
        cause = f"{details['divergences']} of {details['draws']} trajectories diverged."
        reasons.append(Reason("divergence", cause, "Raise target_accept, or reparameterise."))
    if not error <= _LARGEST_ERROR:
        cause = "The bridge's proposal hardly overlaps the posterior."
        reasons.append(Reason("precision", cause, "Draw more."))
    return reasons
