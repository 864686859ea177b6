"""PyMC's NUTS (Hoffman and Gelman 2014), then bridge sampling."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from marglik.common import steps
from marglik.common.errors import MarglikError, require_count
from marglik.common.remarks import Note, Reason
from marglik.fitting.search.result import Search
from marglik.methods import routes, shared
from marglik.methods.evidence import Evidence, failed, sampled_evidence
from marglik.methods.method import Job, Method
from marglik.methods.smc import PARTICLES_EACH
from marglik.model.targets.target import Target
from marglik.sampling.checks.missed_modes import check_modes
from marglik.sampling.estimate import Estimate
from marglik.sampling.mcmc.bridge import bridged
from marglik.sampling.mcmc.given_draws import read_draws
from marglik.sampling.mcmc.learning import Learner
from marglik.sampling.prior_draws import prior_draws
from marglik.sampling.proposals.adaptation import adapt
from marglik.sampling.proposals.from_modes import fit_space, from_modes, pilot_sample
from marglik.sampling.proposals.student_t_mixture import Mixture, fit_mixture
from marglik.spaces.choice import space_for
from marglik.spaces.imported import NoncentredSpace
from marglik.spaces.space import Space

_SAMPLERS = ("auto", "nuts", "guided")
_JUMPS = 12
# Speed: about how many gradients a run takes. With a fifth of them it can give a value.
_GRADIENTS = 20_000
# Speed: in array elements, the overhead of each term of a curve, which rules in a joint model.
_TERM_WORK = 40_000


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
        alone, with no fallback, and any other number but the default asks for the guided sampler.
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
        is_large = shared.traits_of(target).is_large or target.parts
        return routes.too_long(self.usual_work(target)) if is_large else None

    def usual_work(self, target: Target) -> float:
        terms = len(target.curves.terms) if target.curves else 0
        each = shared.gradient_work(target) + _TERM_WORK * terms
        return 0.0 if self.posterior is not None else _GRADIENTS * each

    def usual_calls(self, target: Target) -> float:
        each = len(target.parameters) + 2 if target.is_one_by_one else 1  # which is differenced
        return 0.0 if self.posterior is not None else _GRADIENTS * each / 2

    def fewest_calls(self, target: Target) -> float:
        return 0.4 * self.usual_calls(target)

    def run(self, job: Job) -> Evidence:
        from marglik.sampling.mcmc.nuts import CannotMix  # here, since it imports PyMC

        target, notes = _traced(job.model) if self.traced else job.model, []
        if self.posterior is not None:
            return _from_given(target, self.posterior, job.rng)
        sizes = [np.size(columns) for columns in target.parameters.columns.values()]
        is_hierarchy = bool(
            target.noncentred or (routes.may_hold_effects(sizes) and target.gradient)
        )
        jumps = None if self.jumps == _JUMPS else self.jumps
        route = routes.mcmc(shared.traits_of(target), is_hierarchy, self.sampler, jumps)
        steps.logger.debug("mcmc takes %s", route)
        why = route.why
        if route.lacks_calls:
            steps.record("small-budget", "it leaves too few calls for the guided sampler")
        if route.starts:
            try:
                estimate, found = self._by_nuts(target, route, job.rng)
                if not (estimate.reasons and route.falls_back):
                    return _evidence(estimate, found, "nuts")
                why = estimate.reasons[0].cause
            except CannotMix as failure:
                if not route.falls_back:
                    return failed(Reason("mixing", f"NUTS cannot start. {failure}"))
                why = str(failure)
            text = f"NUTS alone could not mix, so the guided sampler took over. {why}"
            notes.append(Note("sampler", text))
        steps.record("guided", why)
        with steps.attempt():
            estimate, found = self._guided(target.forms, job.rng)
        return _evidence(estimate.adding(notes=notes), found, "guided")

    def _by_nuts(
        self, target: Target, route: routes.McmcRoute, rng: Generator
    ) -> tuple[Estimate, Search | None]:
        """NUTS alone, on a density and with a bridge that the other samplers have no part in."""
        from marglik.sampling.mcmc import starts
        from marglik.sampling.mcmc.nuts import CannotMix, Sampling, sample

        found = shared.modes_if_any(target) if route.starts == "modes" else None
        obstacle = found and routes.nuts_obstacle(shared.shape_of(found), self.chains)
        if obstacle and route.falls_back:
            raise CannotMix(obstacle)
        space = _own_space(found.target if found else target, route.starts == "prior")
        if found:
            fit_space(space, found, conditional=False)
        start = (
            starts.at_modes(space, found, self.chains, rng)
            if found
            else starts.from_prior(space, self.chains, rng)
        )
        how = Sampling(
            self.tune,
            self.draws,
            self.target_accept,
            route.depth,
            route.patience,
            route.promising_share,
        )
        estimate = check_modes(sample(space, start, how, rng), found, rng=rng)
        return estimate.adding(
            [Reason("mixing", obstacle, "Run `nested`.")] if obstacle else []
        ), found

    def _guided(self, forms: list[Target], rng: Generator) -> tuple[Estimate, Search | None]:
        """Tempering finds the modes, and independence steps do most of the mixing."""
        from marglik.sampling.mcmc import starts
        from marglik.sampling.mcmc.independence import IndependenceSteps
        from marglik.sampling.mcmc.nuts import Sampling, sample
        from marglik.sampling.smc import Tempering

        found, traits = shared.modes_if_any(forms[0]), shared.traits_of(forms[0])
        space, shape = shared.sampling_space(forms[0], found, self.conditional)
        if forms[1:] and shape and routes.is_beyond_quantiles(shape):
            return self._guided(forms[1:], rng)
        pilot = pilot_sample(space, found, rng, routes.pilot_draws(traits))
        drawn = prior_draws(space, rng, max(400, PARTICLES_EACH * space.dimension))
        points = (
            drawn.points
            if drawn.is_constant
            else Tempering(space, pilot, 0.5).temper(drawn, rng)[1]
        )
        first = Mixture.blend((0.6, fit_mixture(points, rng)), (0.4, from_modes(space, found)))
        how = routes.adaptation(traits, shape or routes.Shape(nonlinear=space.dimension))
        adapted = adapt(space, first, rng, how, points)
        if adapted.efficiency <= how.workable and forms[1:]:
            return self._guided(forms[1:], rng)
        count, suffice = routes.independence_steps(self.jumps, adapted.efficiency)
        if count:
            steps.record("independence-metropolis", f"{count} after each trajectory")
        independence = IndependenceSteps(space, adapted.proposal, count, suffice)
        start = starts.guided(
            rng.choice(points, self.chains, replace=False), adapted.core, independence
        )
        sampling = Sampling(self.tune, self.draws, self.target_accept, may_fit_mixture=True)
        estimate = check_modes(sample(space, start, sampling, rng), found, pilot)
        return estimate.adding(found.reasons if found else ()), found


def _own_space(target: Target, is_long: bool) -> Space:
    """PyMC's own coordinates and density. A long run on a hierarchy is worth non-centring."""
    from marglik.spaces.graph_space import GraphSpace

    if is_long and target.gradient:
        return NoncentredSpace(target, many_calls=True)
    return space_for(target) if target.pseudo_prior else GraphSpace(target)


def _from_given(target: Target, given: Any, rng: Generator) -> Evidence:
    """A user's draws. A small declared model has a quick search, against which they are checked."""
    draws, traits = read_draws(target, given), shared.traits_of(target)
    steps.record("given-draws")
    found = None if traits.is_imported or traits.is_large else shared.modes_if_any(target)
    space = (
        NoncentredSpace(target)
        if target.gradient
        else shared.sampling_space(target, found, False)[0]
    )
    may_fit_mixture = traits.parameters <= routes.THRESHOLDS.scanned_parameters
    estimate = bridged(space, draws.chains_in(space), Learner(space), rng, may_fit_mixture)
    pilot = pilot_sample(space, found, rng, routes.pilot_draws(traits)) if found else None
    estimate = check_modes(estimate, found, pilot, rng)
    count, length = draws.values.shape[:2]
    if estimate.reasons and count > length:
        cause = f"The draws were read as {count} chains of {length}."
        advice = "emcee's axes are the other way round: use get_chain().swapaxes(0, 1)."
        estimate = replace(estimate, reasons=[Reason("mixing", cause, advice), *estimate.reasons])
    return _evidence(estimate, found, "given")


def _traced(target: Target) -> Target:
    from marglik.pymc_bridge.export import traced

    found = shared.modes_if_any(target) if target.groups else None
    steps.record("traced-graph")
    return traced(target, (found.modes[0].point, found.modes[0].errors) if found else None)


def _evidence(estimate: Estimate, found: Search | None, sampler: str) -> Evidence:
    text = (
        "Bridge sampling used the draws given."
        if sampler == "given"
        else estimate.space.gradient_note
    )
    estimate = replace(estimate, details={"sampler": sampler, **estimate.details})
    return sampled_evidence(estimate.adding(notes=[Note("sampler", text)]), found)
