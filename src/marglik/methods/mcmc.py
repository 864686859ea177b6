"""PyMC's NUTS (Hoffman and Gelman 2014), then bridge sampling."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from marglik.common.errors import MarglikError, require_count
from marglik.common.remarks import Note
from marglik.fitting.search import search_if_possible
from marglik.methods.evidence import Evidence, sampled_evidence
from marglik.methods.method import Job, Method
from marglik.model.targets.target import Target
from marglik.sampling.peaks import fitted_space, survey

if TYPE_CHECKING:  # it imports PyMC
    from marglik.sampling.chains import Bridged

_SAMPLERS = ("auto", "nuts", "guided")
_JUMPS = 12


@dataclass(frozen=True, kw_only=True)
class Mcmc(Method):
    """NUTS on PyMC's own graph of the model, then bridge sampling.

    Where NUTS cannot mix, a guided sampler takes over, which shares parts with the other methods.
    ``details["sampler"]`` is ``"nuts"``, ``"guided"`` or ``"given"``.

    Parameters
    ----------
    chains : int
        How many chains.
    draws, tune : int, optional
        For each chain. By default they suit the model, and a run that falls short is made
        three times as long.
    target_accept : float
        NUTS's target acceptance rate.
    sampler : {"auto", "nuts", "guided"}
        By default NUTS alone, and the guided sampler if that does not mix.
    jumps : int
        The guided sampler's independent Metropolis proposals after each trajectory, which let a
        chain change mode. Up to eight times as many are made where few are accepted. 0 gives NUTS
        alone, and any number but the default asks for the guided sampler.
    conditional : bool
        The guided sampler draws linear parameters from their conditional distribution.
    traced : bool
        Either sampler runs on the graph of ``model.to_pymc()``, in which lines are an ordered
        vector, with its symbolic gradient.
    posterior : ArviZ data, optional
        Draws that you already have of a `from_pymc` model. They go straight to bridge sampling.
    """

    chains: int = 4
    draws: int | None = None
    tune: int | None = None
    target_accept: float = 0.9
    sampler: str = "auto"
    jumps: int = _JUMPS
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
        if self.sampler not in _SAMPLERS:
            raise MarglikError(f"sampler must be one of {_SAMPLERS}, not {self.sampler!r}.")

    def run(self, job: Job) -> Evidence:
        from marglik.sampling.chains import Settings
        from marglik.sampling.guided import sample_guided
        from marglik.sampling.nuts import CannotMix, sample_nuts

        target = _traced(job.model) if self.traced else job.model
        if self.posterior is not None:
            return self._given(target, job.rng)
        settings = Settings(self.chains, self.tune, self.draws, self.target_accept)
        found, notes = search_if_possible(target), []
        if self.sampler == "nuts" or (self.sampler == "auto" and self.jumps in (0, _JUMPS)):
            try:
                if not found:
                    raise CannotMix("The search found no mode to start from.")
                result = sample_nuts(found, settings, job.rng, insist=self.sampler == "nuts")
                if result.reasons and self.sampler == "auto":
                    raise CannotMix(result.reasons[0].cause)
                return _evidence(result, "nuts", [*found.notes])
            except CannotMix as failure:
                if self.sampler == "nuts":
                    return Evidence(np.nan, reasons=(f"NUTS cannot start. {failure}",))
                text = f"NUTS alone could not mix, so the guided sampler took over. {failure}"
                notes.append(Note("sampler", text))
        result = sample_guided(target, settings, self.jumps, self.conditional, job.rng)
        return _evidence(result, "guided", notes)

    def _given(self, target: Target, rng: np.random.Generator) -> Evidence:
        from marglik.sampling.chains import Chains
        from marglik.sampling.guided import bridged

        space = fitted_space(target)
        chains = Chains(*space.read_chains(self.posterior))
        note = Note("sampler", "Bridge sampling used the draws given.")
        return _evidence(bridged(space, chains, survey(space, rng), rng), "given", [note])


def _traced(target: Target) -> Target:
    from marglik.pymc_bridge.export import traced

    found = search_if_possible(target) if target.groups else None
    return traced(target, (found.modes[0].point, found.modes[0].errors) if found else None)


def _evidence(result: "Bridged", sampler: str, notes: list[Note]) -> Evidence:
    space, chains = result.space, result.chains
    if sampler != "given":
        notes = [*notes, Note("sampler", space.gradient_note)]
    return sampled_evidence(
        space,
        result.log_z,
        result.error,
        chains.points,
        result.reasons,
        {"sampler": sampler, **result.details},
        notes,
        by_pymc=space.is_shared,
        sample_stats=chains.statistics,
    )
