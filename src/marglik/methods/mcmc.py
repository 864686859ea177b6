"""PyMC's NUTS (Hoffman and Gelman 2014), then bridge sampling."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from marglik.common import tally
from marglik.common.errors import MarglikError, require_count
from marglik.common.remarks import Note
from marglik.fitting.search.multistart import is_large
from marglik.fitting.search.scan import search_if_possible
from marglik.methods.evidence import Evidence, sampled_evidence
from marglik.methods.method import Job, Method, too_long
from marglik.model.targets.target import Target
from marglik.spaces.choice import calls_per_gradient

if TYPE_CHECKING:  # it imports PyMC
    from marglik.sampling.mcmc.chains import Bridged, Settings

_SAMPLERS = ("auto", "nuts", "guided")
_JUMPS = 12
# Speed: the guided sampler's mixtures cannot follow a posterior of more parameters than this.
_MOST_GUIDED = 30
# Speed: about how many gradients a run takes.
_GRADIENTS = 20_000
# Speed: the share of its usual calls with which a run can give a value, and the guided sampler's.
_LEAST_SHARE, _GUIDED_CALLS = 0.4, 150_000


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
    posterior : ArviZ data, dict or array, optional
        Draws that you already have, from any sampler. They go straight to bridge sampling. A dict
        holds (chain, draw, ...) arrays by parameter name, and one array is (chain, draw, entry)
        in the order of ``model.flat().names``.

    Examples
    --------
    >>> model = ml.Model(lambda a: -0.5 * a**2, a=ml.Normal(0, 1))  # ln Z = -0.35
    >>> ml.evidence(model, ml.methods.Mcmc(sampler="guided"), seed=1).status
    'ok'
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

    def too_large(self, target: Target) -> str | None:
        if not is_large(target):
            return None
        work = target.gradient.work if target.gradient else target.work * len(target.parameters)
        return too_long(_GRADIENTS, work)

    def usual_calls(self, target: Target) -> float:
        return 0.0 if self.posterior is not None else _GRADIENTS * calls_per_gradient(target) / 2

    def fewest_calls(self, target: Target) -> float:
        return _LEAST_SHARE * self.usual_calls(target)

    def run(self, job: Job) -> Evidence:
        from marglik.sampling.mcmc.chains import CannotMix, Settings
        from marglik.sampling.mcmc.given import bridge_given
        from marglik.sampling.mcmc.guided import sample_guided

        target = _traced(job.model) if self.traced else job.model
        if self.posterior is not None:
            note = Note("sampler", "Bridge sampling used the draws given.")
            return _evidence(bridge_given(target, self.posterior, job.rng), "given", [note])
        settings = Settings(self.chains, self.tune, self.draws, self.target_accept)
        notes: list[Note] = []
        if self.sampler == "nuts" or (self.sampler == "auto" and self.jumps in (0, _JUMPS)):
            insist = self.sampler == "nuts" or (is_large(target) and not _can_be_guided(target))
            # A suspect value beats starting again with too few calls.
            insist |= tally.left() < _GUIDED_CALLS
            try:
                result, notes = _by_nuts(target, settings, job.rng, insist)
                if result.reasons and not insist:
                    raise CannotMix(result.reasons[0].cause)
                return _evidence(result, "nuts", notes)
            except CannotMix as failure:
                if insist:
                    return Evidence(np.nan, reasons=(f"NUTS cannot start. {failure}",))
                text = f"NUTS alone could not mix, so the guided sampler took over. {failure}"
                notes = [Note("sampler", text)]
        result = sample_guided(target, settings, self.jumps, self.conditional, job.rng)
        return _evidence(result, "guided", notes)


def _can_be_guided(target: Target) -> bool:
    return len(target.parameters) <= _MOST_GUIDED


def _by_nuts(
    target: Target, settings: "Settings", rng: np.random.Generator, insist: bool
) -> tuple["Bridged", list[Note]]:
    from marglik.sampling.mcmc import warmup as unaided
    from marglik.sampling.mcmc.chains import CannotMix
    from marglik.sampling.mcmc.nuts import sample_nuts

    if unaided.suits(target):
        return unaided.sample_unaided(target, settings, rng, insist), []
    if not (found := search_if_possible(target)):
        raise CannotMix("The search found no mode to start from.")
    return sample_nuts(found, settings, rng, insist), [*found.notes]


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
