"""Running PyMC's NUTS on a space, and judging its chains."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from marglik.common import progress
from marglik.common.arrays import EPSILON, Array
from marglik.common.remarks import Reason
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.internals import (
    QuadPotentialDiag,
    QuadPotentialDiagAdapt,
    QuadPotentialFull,
)
from marglik.pymc_bridge.stack import effective_size, r_hat
from marglik.sampling.pymc_model import VARIABLE, as_pymc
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
# Speed: of more coordinates than this, only the worst are diagnosed in full.
_ALL_DIAGNOSED = 30
# Correctness: the worst of many R-hats is larger by chance, by about this for each tenfold more.
_R_HAT_PER_DECADE = 0.015
# Correctness: at one effective size R-hat - 1 grows with the number of chains (Vats and Knudson
# 2021). So does its limit for a user's walkers, up to this many times.
_USUAL_CHAINS, _MOST_FOR_WALKERS = 4, 5
# Correctness: past this the bridge's estimate of its own error is not to be trusted.
_LARGEST_ERROR = 0.2
#: Correctness: the share of divergent trajectories past which NUTS alone may miss a region.
DIVERGENT_SHARE = 0.01
# Speed: the shortest finite-difference step, in standard deviations.
_SHORTEST_STEP = 1e-4


class CannotMix(Exception):
    """Why NUTS alone is not worth running on."""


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
    #: None is the identity.
    covariance: Array | None = None
    adapts: bool = False
    #: The first step, in standard deviations, times the fourth root of the dimension.
    step_scale: float = 1.0
    #: Whether a run that falls short may be made longer.
    may_grow: bool = False
    #: What a progress bar calls it.
    stage: str = "sampling"


@dataclass(frozen=True)
class Chains:
    """Draws as (chain, draw, coordinate), and NUTS's statistics as (chain, draw)."""

    points: Array
    statistics: dict[str, Array]
    is_given: bool = False

    def then(self, more: "Chains") -> "Chains":
        statistics = {k: np.hstack([v, more.statistics[k]]) for k, v in self.statistics.items()}
        return Chains(np.hstack([self.points, more.points]), statistics)

    def diagnostics(self, diverging: Array | None = None) -> dict[str, Any]:
        series = np.moveaxis(self.points[:, :, self._worst()], 2, 0)
        if diverging is None:
            diverging = self.statistics.get("diverging", np.zeros(1))
        return {
            "r_hat": float(np.max([r_hat(each) for each in series])),
            "effective_size": float(np.min([effective_size(each, "bulk") for each in series])),
            "divergences": int(np.sum(diverging)),
            "draws": series[0].size,
            "dimension": self.points.shape[2],
        } | ({"chains": len(self.points)} if self.is_given else {})

    def _worst(self) -> Array:
        """The coordinates that are worth ArviZ's time, by quick forms of its diagnostics."""
        if self.points.shape[2] <= _ALL_DIAGNOSED:
            return np.arange(self.points.shape[2])
        offsets = self.points - self.points.mean(axis=(0, 1))
        with np.errstate(all="ignore"):
            lagged = (offsets[:, 1:] * offsets[:, :-1]).mean(axis=(0, 1)) / offsets.var(axis=(0, 1))
        signs = (_split_r_hats(offsets), _split_r_hats(np.abs(offsets)), lagged)
        return np.unique([np.argsort(each)[-_ALL_DIAGNOSED // 3 :] for each in signs])

    def typical_r_hat(self, columns: Array) -> float:
        """For short chains: the worst of some coordinates, or nearly the worst of all."""
        r_hats = _split_r_hats(self.points)
        return float(np.max([*r_hats[columns], np.percentile(r_hats, 90)]))


def _split_r_hats(points: Array) -> Array:
    length = points.shape[1] // 2
    halves = np.concatenate([points[:, :length], points[:, -length:]])
    with np.errstate(all="ignore"):
        return np.sqrt(halves.var(axis=(0, 1)) / halves.var(axis=1).mean(axis=0))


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
    with interpreted():  # a potential takes its precision from PyTensor's settings
        potential, steps = _potential_and_steps(space, starts, plan)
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
            discard_tuned_samples=False,  # PyMC 5.26 would count them by the first step method
            callback=_Counter(plan, len(starts)),
        )
    points = np.array(trace.get_values(VARIABLE, combine=False, squeeze=False))
    if points.shape[:2] != (len(starts), plan.tune + plan.draws):
        raise KeyboardInterrupt  # PyMC swallows it, and returns what it has
    points = points[:, plan.tune :]
    statistics = {
        name: np.array(trace.get_sampler_stats(own, combine=False, squeeze=False))[:, plan.tune :]
        for name, own in _STATISTICS.items()
    }
    # NUTS alone may swap lines, which changes nothing.
    return Chains(space.ordering.arranged(np.concatenate(points)).reshape(points.shape), statistics)


def _potential_and_steps(space: Space, starts: Array, plan: Plan) -> tuple[Any, Array]:
    """PyMC's mass matrix, and the steps for a gradient by differences."""
    if plan.covariance is None:
        return QuadPotentialDiag(np.ones(space.dimension)), np.full(space.dimension, _SHORTEST_STEP)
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
    return potential, max(_SHORTEST_STEP, 30 * np.sqrt(rounding)) * spread


class _Counter:
    """Reports progress after each of PyMC's iterations."""

    def __init__(self, plan: Plan, chains: int) -> None:
        self._stage, self._done, self._total = plan.stage, 0, chains * (plan.tune + plan.draws)

    def __call__(self, **_: Any) -> None:
        self._done += 1
        progress.report(self._stage, self._done, self._total)


def _r_hat_is_fine(details: dict[str, Any]) -> bool:
    decades = max(0.0, np.log10(details["dimension"] / _ALL_DIAGNOSED))
    walkers = np.clip(details.get("chains", 0) / _USUAL_CHAINS, 1, _MOST_FOR_WALKERS)
    limit = 1 + (_LARGEST_R_HAT - 1) * walkers + _R_HAT_PER_DECADE * decades
    return bool(details["r_hat"] <= limit)


def longer_may_help(details: dict[str, Any]) -> bool:
    too_few = details["effective_size"] < _LEAST_EFFECTIVE_SIZE
    return bool(too_few or not _r_hat_is_fine(details))


def chain_reasons(
    details: dict[str, Any], error: float, tolerated: float = DIVERGENT_SHARE
) -> list[Reason]:
    reasons = []
    if not _r_hat_is_fine(details):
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
