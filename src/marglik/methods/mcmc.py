"""PyMC's NUTS (Hoffman and Gelman 2014), then bridge sampling."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, require_count
from marglik.common.remarks import Reason, sentences
from marglik.fitting.search import search
from marglik.methods.evidence import Evidence, sampled_evidence
from marglik.methods.method import Job, Method
from marglik.pymc_bridge.stack import effective_size, r_hat
from marglik.sampling.adaptation import WORKABLE, Adapted, adapt, defended
from marglik.sampling.bridge import bridge
from marglik.sampling.mixture import Mixture, fit_mixture
from marglik.sampling.peaks import from_the_fit, survey
from marglik.sampling.start import first_population
from marglik.spaces.choice import space_for
from marglik.spaces.space import Space

# With this importance efficiency, jumps alone would mix the chains.
_GUIDED_EFFICIENCY = 0.025
_LARGEST_R_HAT = 1.02
_LEAST_EFFECTIVE_SIZE = 300
_LARGEST_ERROR = 0.2


@dataclass(frozen=True, kw_only=True)
class Mcmc(Method):
    """NUTS in PyMC, started by tempering from the prior, then bridge sampling.

    Parameters
    ----------
    chains : int
        How many chains.
    draws, tune : int, optional
        For each chain. By default they suit the model, and a run that falls short is made again
        three times as long.
    target_accept : float
        NUTS's target acceptance rate.
    jumps : int
        Independent Metropolis proposals after each trajectory, which let a chain change mode.
        Up to eight times as many are made where few are accepted; 0 gives NUTS alone.
    conditional : bool
        Draw linear parameters from their conditional distribution.
    traced : bool
        Sample the graph of ``model.to_pymc()`` with its symbolic gradient, in place of the
        function as written with finite differences. It suits models of many parameters.
    posterior : ArviZ data, optional
        Draws that you already have of a `from_pymc` model. They go straight to bridge sampling.
    """

    chains: int = 4
    draws: int | None = None
    tune: int | None = None
    target_accept: float = 0.9
    jumps: int = 12
    conditional: bool = True
    traced: bool = False
    posterior: Any = field(default=None, repr=False)

    name = "mcmc"
    kind = "sampled"

    def __post_init__(self) -> None:
        require_count("chains", self.chains, least=2)
        require_count("jumps", self.jumps, least=0)
        for name, count in (("draws", self.draws), ("tune", self.tune)):
            if count is not None:
                require_count(name, count, least=10)
        if not 0 < self.target_accept < 1:
            raise MarglikError(f"target_accept must lie between 0 and 1: {self.target_accept!r}.")

    def run(self, job: Job) -> Evidence:
        from marglik.pymc_bridge.export import traced
        from marglik.sampling.chains import Plan

        target = traced(job.model) if self.traced else job.model
        if self.posterior is not None:
            space = space_for(target)
            chains, statistics = space.read_chains(self.posterior)
            note = "Bridge sampling used the draws given."
            return _estimate(space, chains, statistics, None, job.rng, note)
        for form in target.forms:
            space = space_for(form, self.conditional)
            population = _tempered_population(space, job.rng)
            fitted = fit_mixture(population, job.rng)
            start = Mixture.blend((0.6, fitted), (0.4, from_the_fit(space)))
            adapted = adapt(space, start, job.rng, population)
            if adapted.efficiency > WORKABLE:
                break
        guided = self.jumps > 0 and adapted.efficiency > _GUIDED_EFFICIENCY
        tune, draws = (50, 250) if guided else (250, 600)
        plan = Plan(
            self.chains,
            self.tune or tune,
            self.draws or draws,
            guided,
            round(self.jumps * np.clip(0.4 / adapted.efficiency, 1, 8)) if guided else self.jumps,
            self.target_accept,
        )
        result = _sample(space, adapted, population, plan, job.rng)
        if self.draws is None and _longer_may_help(result.details):
            longer = replace(plan, draws=3 * draws, tune=2 * plan.tune)
            result = _sample(space, adapted, population, longer, job.rng)
        return replace(result, notes=result.notes + sentences(target.notes if self.traced else ()))


def _tempered_population(space: Space, rng: np.random.Generator) -> Array:
    """Points spread over the modes by their weight, whichever of them the fit has found."""
    from marglik.sampling.tempering import Tempering

    start = first_population(space, rng, max(400, 20 * space.dimension))
    if start.constant:
        return start.points
    return Tempering(space, survey(space, rng), effort=0.5).temper(start, rng)[1]


def _sample(
    space: Space, adapted: Adapted, population: Array, plan: Any, rng: np.random.Generator
) -> Evidence:
    from marglik.sampling.chains import run_chains

    starts = population[rng.choice(len(population), plan.chains, replace=False)]
    chains, statistics = run_chains(space, adapted, starts, plan, rng)
    proposal = adapted.proposal if plan.guided else None
    return _estimate(space, chains, statistics, proposal, rng, space.gradient_note)


def _estimate(
    space: Space,
    chains: Array,
    statistics: dict[str, Array],
    proposal: Mixture | None,
    rng: np.random.Generator,
    note: str,
) -> Evidence:
    used, guided = chains, proposal is not None
    # A divergence marks a place that NUTS cannot enter. Jumps that are known to work can.
    tolerated = 0.1 if guided else 0.01
    if proposal is None:
        first, used = np.array_split(chains, 2, axis=1)
        proposal = defended(fit_mixture(first.reshape(-1, space.dimension), rng, most=6))
    log_z, error = bridge(space, used, proposal, rng)
    diverging = statistics.get("diverging", False)
    if guided:  # a trajectory that met a wall of zero likelihood shows no fault in the geometry
        diverging = diverging & np.isfinite(statistics["max_energy_error"])
    series = np.moveaxis(chains, 2, 0)
    details = {
        "r_hat": float(np.max([r_hat(each) for each in series])),
        "effective_size": float(np.min([effective_size(each, "bulk") for each in series])),
        "divergences": int(np.sum(diverging)),
        "draws": series[0].size,
    }
    reasons = _reasons(details, error, tolerated) + survey(space, rng).missed_by(log_z, error)
    reasons += search(space.target).reasons
    more = {"sample_stats": statistics, "notes": (note,)}
    return sampled_evidence(space, log_z, error, chains, reasons, details, **more)


def _longer_may_help(details: Any) -> bool:
    too_few = details["effective_size"] < _LEAST_EFFECTIVE_SIZE
    return bool(too_few or details["r_hat"] > _LARGEST_R_HAT)


def _reasons(details: dict[str, Any], error: float, tolerated: float) -> list[Reason]:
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
