"""Nested sampling (Skilling 2006) by dynesty (Speagle 2020)."""

from dataclasses import dataclass, replace

import numpy as np

from marglik.common.errors import MarglikError, require_count, require_positive
from marglik.common.remarks import Reason
from marglik.fitting.latent.grouped import Grouped
from marglik.fitting.latent.marginal import Reduced
from marglik.methods import routes, shared
from marglik.methods.evidence import Evidence, failed, sampled_evidence
from marglik.methods.method import Job, Method
from marglik.model.targets.target import Target
from marglik.sampling.checks.missed_modes import check_modes
from marglik.sampling.estimate import POSTERIOR_DRAWS, Estimate
from marglik.sampling.latent import CorrectedSpace
from marglik.sampling.nested.driver import nested_sampling
from marglik.sampling.proposals.from_modes import pilot_sample
from marglik.sampling.weights import log_mean, resample

_SAMPLERS = ("batched", "rwalk", "rslice", "slice", "unif")


@dataclass(frozen=True)
class _Tuning:
    #: Speed: about how many calls a run takes for each dimension, by ellipsoids; and by walks, for
    #: each squared.
    by_ellipsoids: int = 8000
    by_walks: int = 5000
    #: Speed: for each parameter, the calls of one live point, and the least budget.
    calls_each: int = 15
    least_budget: int = 600
    #: Speed: posterior points at which effects are drawn, to correct Laplace's approximation.
    corrected: int = 600
    #: Correctness: past this error of that correction, a few of the draws dominate it.
    largest_error: float = 0.08


_TUNING = _Tuning()


@dataclass(frozen=True, kw_only=True)
class Nested(Method):
    """Nested sampling with lines in order and linear parameters drawn from their conditional.

    Parameters
    ----------
    nlive : int
        Live points. The error falls as the square root of their number.
    conditional : bool
        False gives the plain way, in which every parameter is sampled from its prior. By default
        a PyMC model's latent effects are integrated out too, and the result corrected by draws.
    sample : {"batched", "rwalk", "rslice", "slice", "unif"}
        How new points are found: by marglik's batched moves, or by one of dynesty's own samplers,
        which call the likelihood one point at a time and do not checkpoint.
    effort : float
        A factor on the length of the batched walks.
    dlogz : float
        Stop when the live points could add no more than this to ln Z.
    max_evaluations : int
        Stop, as suspect, after this many evaluations of the likelihood.

    Examples
    --------
    >>> model = ml.Model(lambda a: -0.5 * a**2, a=ml.Normal(0, 1))  # ln Z = -0.35
    >>> ml.evidence(model, ml.methods.Nested(nlive=200), seed=1).status
    'ok'
    """

    nlive: int = 500
    conditional: bool = True
    sample: str = "batched"
    effort: float = 1.0
    dlogz: float = 0.2
    max_evaluations: int = 20_000_000

    name = "nested"
    kind = "sampled"

    def __post_init__(self) -> None:
        require_count("nlive", self.nlive, least=25)
        require_count("max_evaluations", self.max_evaluations)
        require_positive("dlogz", self.dlogz)
        require_positive("effort", self.effort)
        if self.sample not in _SAMPLERS:
            raise MarglikError(f"sample must be one of {_SAMPLERS}, not {self.sample!r}.")

    def too_large(self, target: Target) -> str | None:
        if (target.curves or target.regression) and not target.parts:
            return None
        model = shared.worth_reducing(target, from_prior=True)
        size = len((model or target).parameters)
        if size > routes.THRESHOLDS.nested_parameters:
            return f"it cannot finish in {size} dimensions"
        return routes.too_long(self.usual_work(target))

    def usual_work(self, target: Target) -> float:
        model = shared.worth_reducing(target, from_prior=True)
        size = len((model or target).parameters)
        is_few = model and routes.by_quadrature(size)
        calls = _TUNING.by_ellipsoids * size if is_few else _TUNING.by_walks * size**2
        return calls * (model or target.from_prior).work

    def usual_calls(self, target: Target) -> float:
        return super().usual_calls(target) + _TUNING.calls_each * self.nlive * len(
            target.parameters
        )

    def fewest_calls(self, target: Target) -> float:
        return _TUNING.least_budget * len(target.parameters)

    def run(self, job: Job) -> Evidence:
        if model := self.conditional and shared.worth_reducing(job.model, from_prior=True):
            shared.record_reduction(model)
        target = model or job.model.from_prior
        found, traits = shared.modes_if_any(target), shared.traits_of(target)
        space, shape = shared.sampling_space(target, found, self.conditional)
        if cause := shape and routes.nested_obstacle(shape):
            return failed(Reason("tail", cause, "Widen that prior, or run `importance`."))
        settings = {name: each for name, each in self.settings.items() if name != "conditional"}
        pilot = pilot_sample(space, found, job.rng, routes.pilot_draws(traits))
        route = routes.nested(traits, shape, **settings)
        estimate = nested_sampling(space, pilot, route, job.rng, job.checkpoint)
        estimate = check_modes(estimate, found, pilot)
        if model:
            estimate = estimate.adding(shared.grouped_tail_reasons(model, found))
            estimate = _corrected(estimate, model, job.rng)
        return sampled_evidence(estimate, found)


def _corrected(estimate: Estimate, model: Reduced | Grouped, rng: np.random.Generator) -> Estimate:
    """An estimate on the reduced model, corrected by draws of the effects at its posterior."""
    space, points = CorrectedSpace(model, rng), estimate.points[: _TUNING.corrected]
    correction, error = log_mean(corrections := space.corrections(points))
    if not error <= _TUNING.largest_error:
        cause = "The effects are too far from Gaussian for their draws to correct for it."
        estimate = estimate.adding([Reason("shape", cause, "Run `mcmc`.")])
    corrected = replace(
        estimate,
        chains=points[resample(corrections, rng, POSTERIOR_DRAWS)][None],
        log_z=estimate.log_z + correction,
        error=float(np.hypot(estimate.error, error)),
        details=estimate.details | {"correction": correction},
    )
    return space.whole_estimate(corrected)
