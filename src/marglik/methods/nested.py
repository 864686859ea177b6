"""Nested sampling (Skilling 2006) by dynesty (Speagle 2020)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import kolmogorov, ndtri

from marglik.common import progress, tally
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, require_count, require_positive
from marglik.common.isolation import without_warnings
from marglik.common.remarks import Reason
from marglik.fitting.diagnosis import mode_reasons
from marglik.fitting.latent.checks import reduction_reasons
from marglik.fitting.latent.marginal import Reduced
from marglik.fitting.latent.quadrature import MOST_DIMENSIONS
from marglik.fitting.search.scan import search_if_possible
from marglik.methods.evidence import Evidence, sampled_evidence
from marglik.methods.method import Job, Method, too_long
from marglik.model.targets.target import Target
from marglik.sampling.latent import CompletedSpace
from marglik.sampling.moves import HINT_FREEDOM
from marglik.sampling.posterior import POSTERIOR_DRAWS, spare_calls
from marglik.sampling.prior_draws import Start, first_population
from marglik.sampling.proposals.from_modes import Peaks, fitted_space, survey
from marglik.sampling.proposals.from_quadrature import reduction_note, worth_reducing
from marglik.sampling.proposals.student_t_mixture import Mixture
from marglik.sampling.weights import log_mean, relative, resample
from marglik.spaces.choice import is_dear
from marglik.spaces.imported import NoncentredSpace
from marglik.spaces.space import Space

_SAMPLERS = ("batched", "rwalk", "rslice", "slice", "unif")
# Speed: about how many evaluations a run takes, for each dimension and for each one squared.
_BY_ELLIPSOIDS, _BY_WALKS, _MOST_DIMENSIONS = 8000, 5000, 50
# Speed: calls of a live point for each parameter, and the least budget for each parameter.
_CALLS_EACH, _LEAST_BUDGET_EACH = 15, 600
# Speed: calls for a new point by rejection and by a walk, and ln of the prior's volume over the
# posterior's where that is not known.
_PER_DRAW, _PER_WALK, _USUAL_DEPTH = 3.0, 16.0, 20.0
# Correctness: live points at least, and for each dimension. Past a few, ellipsoids fit too badly.
_FEWEST_LIVE, _LIVE_EACH, _FEW_DIMENSIONS = 25, 12, 6
# Speed: posterior points at which the effects are drawn, to correct Laplace's approximation.
_CORRECTED = 600
# Correctness: past this, a few of those draws dominate and their error is not to be trusted.
_LARGEST_CORRECTION_ERROR = 0.08
# Speed: when each evaluation is dear, ellipsoids take over from the whole prior at once.
_EARLY_BOUNDS = {"first_update": {"min_eff": 60.0, "min_ncall": 0}, "bootstrap": 0, "enlarge": 1.5}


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
        if target.curves or target.regression:
            return None
        model = worth_reducing(target, from_prior=True)
        size = len((model or target).parameters)
        if size > _MOST_DIMENSIONS:
            return f"it cannot finish in {size} dimensions"
        is_few = model and size <= MOST_DIMENSIONS
        evaluations = _BY_ELLIPSOIDS * size if is_few else _BY_WALKS * size**2
        return too_long(evaluations, (model or target.from_prior).work)

    def usual_calls(self, target: Target) -> float:
        return super().usual_calls(target) + _CALLS_EACH * self.nlive * len(target.parameters)

    def fewest_calls(self, target: Target) -> float:
        return _LEAST_BUDGET_EACH * len(target.parameters)

    def run(self, job: Job) -> Evidence:
        if self.conditional and (model := worth_reducing(job.model, from_prior=True)):
            return self._on_reduced(job, model)
        space = fitted_space(job.model.from_prior, self.conditional)
        found = self._integrate(job, space)
        return sampled_evidence(
            space, found.log_z, found.error, found.points[None], found.reasons, found.details
        )

    def _on_reduced(self, job: Job, model: Reduced) -> Evidence:
        """Over the hyperparameters, then corrected by draws of the effects."""
        space = fitted_space(model)
        # In few dimensions dynesty's ellipsoids take a tenth of the evaluations that walks do.
        is_few = self.sample == "batched" and space.dimension <= MOST_DIMENSIONS
        found = (replace(self, sample="unif") if is_few else self)._integrate(job, space)
        completed = CompletedSpace(model, job.rng)
        points = found.points[:_CORRECTED]
        corrections = completed.corrected(points)[1]
        correction, error = log_mean(corrections)
        reasons = [*found.reasons, *reduction_reasons(model)]
        if not error <= _LARGEST_CORRECTION_ERROR:
            cause = "The effects are too far from Gaussian for their draws to correct for it."
            reasons.append(Reason("precision", cause, "Run `mcmc`."))
        values = completed.whole_values(points[resample(corrections, job.rng, POSTERIOR_DRAWS)])
        whole = NoncentredSpace(job.model, noncentred=False)
        return sampled_evidence(
            whole,
            found.log_z + correction,
            float(np.hypot(found.error, error)),
            values[None],
            reasons,
            found.details | {"correction": correction},
            [reduction_note(model, is_corrected=True)],
        )

    def _integrate(self, job: Job, space: Space) -> "_Integral":
        peaks = survey(space, job.rng)
        start = first_population(space, job.rng, self._live_points(space, peaks))
        if start.constant:
            reasons = peaks.reasons(start.log_rest, start.rest_error)
            return _Integral(start.log_rest, start.rest_error, start.points, reasons, {})
        # dynesty sees weights near 0, so that it keeps its precision if ln L is near -1e12.
        offset = max(float(start.log_likelihood.max()), peaks.highest_log_likelihood)
        from marglik.sampling.nested.dynesty_adapter import quick_sums

        with without_warnings(), quick_sums():  # plateaus and limits become reasons instead
            sampler, replacements = self._sampler(job, space, start, offset, peaks)
            try:
                with tally.counting(spare_calls(space)):
                    ranks, reasons = self._iterate(sampler, space, peaks.lower_bound - offset)
            except tally.OutOfCalls:
                cause = "The budget was spent before the run converged."
                ranks, reasons = np.empty(0), [Reason("budget", cause, "Raise the budget.")]
            sampler.add_final_live(print_progress=False)
            run = sampler.results
        error = _volume_error(run.logl, run.logwt, run.logvol, run.nlive)
        log_z, error = start.complete(float(run.logz[-1]) + offset, error)
        details = {
            "nlive": len(start.points),
            "iterations": int(run.niter),
            "information": float(run.information[-1]),
            "insertion_p": _insertion_p(ranks),
            "stuck_share": replacements.stuck_share if replacements else 0.0,
        }
        reasons += _reasons(details, error) + peaks.reasons(log_z, error)
        points = run.samples[resample(run.logwt, job.rng, POSTERIOR_DRAWS)]
        points = start.with_plateau(space, points, log_z, job.rng)
        return _Integral(log_z, error, points, reasons, details)

    def _live_points(self, space: Space, peaks: Peaks) -> int:
        """Fewer than asked, if the budget would not see them to the end."""
        least = max(_FEWEST_LIVE, _LIVE_EACH * space.dimension)
        depth = np.nan_to_num(
            peaks.highest_log_likelihood - peaks.lower_bound, nan=_USUAL_DEPTH, posinf=_USUAL_DEPTH
        )
        calls = _PER_DRAW if _suits_ellipsoids(space) else _PER_WALK
        each = (depth - np.log(np.expm1(self.dlogz))) * calls
        return max(least, int(min(self.nlive, spare_calls(space) / (1 + max(each, 0)))))

    def _sampler(
        self, job: Job, space: Space, start: Start, offset: float, peaks: Peaks
    ) -> tuple[Any, Any]:
        import dynesty

        from marglik.sampling.nested import dynesty_adapter
        from marglik.sampling.nested.live_points import Replacements

        replacements, settings = None, dict[str, Any](sample=self.sample)
        points, nlive = start.points, len(start.points)
        if self.sample == "batched":
            seed = int(job.rng.integers(2**63))
            hints, by_rejection = _ladder(peaks.modes), _suits_ellipsoids(space)
            replacements = Replacements(
                space, hints, offset, self.effort, seed, job.checkpoint, by_rejection
            )
            settings = {
                "sample": dynesty_adapter.BatchedWalk(replacements=replacements),
                "bound": "none",
                "pool": dynesty_adapter.InPlace(),
                "queue_size": max(2, nlive // (8 if by_rejection else 3)),
            }
        elif space.target.is_costly:
            settings |= _EARLY_BOUNDS
        sampler = dynesty.NestedSampler(
            lambda point: float(space.log_likelihood(point[None])[0]) - offset,
            lambda cube: space.from_normal(ndtri(cube)[None])[0],
            space.dimension,
            nlive=nlive,
            live_points=[
                dynesty_adapter.to_cube(points),
                points.copy(),
                start.log_likelihood - offset,
            ],
            rstate=job.rng,
            **settings,
        )
        if replacements:
            dynesty_adapter.take_over(sampler)
        return sampler, replacements

    def _iterate(self, sampler: Any, space: Space, expected: float) -> tuple[Array, list[Reason]]:
        """Run to the end. Returns each new point's rank among the live ones, and any reasons.

        `expected` is about what ln Z will be, and serves only to tell how far the run has got.
        """
        ranks, limit = [], np.log(np.expm1(self.dlogz))
        for step in sampler.sample(dlogz=None, save_bounds=False):
            live = sampler.live_logl
            newest = live[step.worst]
            if np.count_nonzero(live == newest) == 1 and live.min() > step.loglstar:  # no plateau
                ranks.append(np.count_nonzero(live <= newest) - 0.5)
            # The offset puts a peak that the fit knows at 0: do not stop before it could matter.
            highest = max(live.max(), 0.0)
            unreachable = live.max() + step.logvol - step.logz < limit - 25
            if highest + step.logvol - step.logz < limit or unreachable:
                break
            # The volume must shrink until that peak could add little to what its mode holds.
            end = min(max(step.logz, expected) + limit - highest, step.logvol)
            progress.report("sampling", -step.logvol, -end)
            if space.evaluations > self.max_evaluations:
                cause = "The run stopped at max_evaluations, before it converged."
                return np.array(ranks) / len(live), [Reason("precision", cause, "Raise the limit.")]
        return np.array(ranks) / sampler.nlive, []


@dataclass(frozen=True)
class _Integral:
    log_z: float
    error: float
    points: Array
    reasons: list[Reason]
    details: dict[str, Any]


def _suits_ellipsoids(space: Space) -> bool:
    """Where calls are the cost and there is one plain mode, rejection needs fewer than walks do."""
    found = search_if_possible(space.target)
    if not (
        found
        and is_dear(space.target)
        and space.is_in_probits
        and space.dimension <= _FEW_DIMENSIONS
    ):
        return False
    kinds = {each.kind for each in mode_reasons(found, found.modes[0].gaussian)}
    return not (space.linear.any() or space.ordering.rules or kinds - {"bound"})


def _ladder(modes: Mixture) -> Mixture:
    """The known modes at several widths, to meet the live points as they close in."""
    return Mixture.blend(*((1.0, modes.widened(width, HINT_FREEDOM)) for width in (1.0, 3.0, 10.0)))


def _volume_error(log_likelihood: Array, log_mass: Array, log_volume: Array, nlive: int) -> float:
    """The error of ln Z from the random shrinkage, with fewer live points across plateaus."""
    mass = relative(log_mass)
    beyond = 1 - np.cumsum(mass) / mass.sum()
    at_this_level = np.exp(log_likelihood + log_volume - log_mass.max()) / mass.sum()
    shrinkage = -np.diff(log_volume, prepend=0.0)
    error = np.linalg.norm(np.maximum(beyond - at_this_level, 0.0) * shrinkage)
    return float(np.hypot(error, 1 / nlive))  # the quadrature itself is good to about 1/nlive


def _insertion_p(ranks: Array) -> float:
    """New points should take every rank equally often (Fowlie, Handley and Su 2020)."""
    if len(ranks) < 100:
        return 1.0
    distance = np.abs(np.sort(ranks) - (np.arange(len(ranks)) + 0.5) / len(ranks)).max()
    return float(kolmogorov(max(distance - 0.01, 0.0) * np.sqrt(len(ranks))))


def _reasons(details: dict[str, Any], error: float) -> list[Reason]:
    causes = []
    if details["stuck_share"] > 0.05:
        causes.append(f"{details['stuck_share']:.0%} of the walks never left their start.")
    # Ties and rounding upset the ranks when the weights are all but flat, and do no harm there.
    if details["insertion_p"] < 1e-4 and error > 0.02:
        causes.append("New live points were not spread evenly among the old ones.")
    advice = "Rerun with Nested(effort=4), or more live points."
    return [Reason("mixing", cause, advice) for cause in causes]
