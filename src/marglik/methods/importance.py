"""Adaptive importance sampling from the fit, diagnosed as in Vehtari et al. (2024)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from numpy.random import Generator

from marglik.common import steps
from marglik.common.arrays import Array
from marglik.common.errors import require_count, require_positive
from marglik.common.remarks import Note, Reason
from marglik.fitting.latent.grouped import Grouped
from marglik.fitting.latent.marginal import Reduced
from marglik.fitting.search.joint import COMBINATIONS, JointSearch
from marglik.fitting.search.result import Search
from marglik.methods import routes, shared
from marglik.methods.evidence import Evidence, sampled_evidence
from marglik.methods.joint import two_levels
from marglik.methods.method import Job, Method
from marglik.model.targets.target import Target
from marglik.sampling.checks.audit import audit_mixture
from marglik.sampling.checks.missed_modes import check_modes
from marglik.sampling.estimate import POSTERIOR_DRAWS, Estimate, affordable
from marglik.sampling.importance import ImportanceSample, first_sample, sample_until
from marglik.sampling.latent import CorrectedSpace
from marglik.sampling.proposals.adaptation import Adaptation, Adapted, adapt
from marglik.sampling.proposals.efficient import by_regression
from marglik.sampling.proposals.from_modes import from_modes
from marglik.sampling.proposals.from_quadrature import from_quadrature
from marglik.sampling.proposals.student_t_mixture import Mixture
from marglik.spaces.space import Space

# Speed: about how many calls a run takes for each parameter, and for each of a reduced model.
_USUAL_CALLS, _REDUCED_CALLS = 6000, 400
# Speed: how much more efficient a further attempt may be. It is not made if even that would leave
# the result suspect, as it is already.
_HOPED_GAIN = 3.0


@dataclass(frozen=True, kw_only=True)
class Importance(Method):
    """A quick sampled evidence, by importance sampling from a proposal that starts at the fit.

    Parameters
    ----------
    target_error : float
        Sampling goes on until the error of ln Z is this small.
    max_draws : int
        Or until this many draws.
    conditional : bool
        Draw linear parameters from their conditional distribution, which integrates them out.
        So too a PyMC model's latent effects, about where `integrated-laplace` finds them.

    Examples
    --------
    >>> model = ml.Model(lambda a: -0.5 * a**2, a=ml.Normal(0, 1))  # ln Z = -0.35
    >>> ml.evidence(model, ml.methods.Importance(target_error=0.01), seed=1).status
    'ok'
    """

    target_error: float = 0.03
    max_draws: int = 200_000
    conditional: bool = True

    name = "importance"
    is_on_request = True
    kind = "sampled"

    def __post_init__(self) -> None:
        require_positive("target_error", self.target_error)
        require_count("max_draws", self.max_draws, least=100)

    def usual_calls(self, target: Target) -> float:
        return _USUAL_CALLS * target.parameters_at_once

    def usual_work(self, target: Target) -> float:
        if model := self.conditional and shared.worth_reducing(target):
            return _REDUCED_CALLS * len(model.parameters) * model.work
        if shared.traits_of(target).is_large:
            return shared.fit_work(target) + self.max_draws / 20 * target.work
        return super().usual_work(target)

    def too_large(self, target: Target) -> str | None:
        return (
            None
            if shared.worth_reducing(target)
            else routes.too_many_to_fit(len(target.parameters))
        )

    def run(self, job: Job) -> Evidence:
        if self.conditional and (model := shared.worth_reducing(job.model)):
            return sampled_evidence(self._on_reduced(model, job.rng), None, by_pymc=False)
        if job.model.parts and isinstance(found := shared.modes_of(job.model), JointSearch):
            return self._by_parts(found, job.rng)
        reasons = shared.group_mode_reasons(job.model)
        if shared.traits_of(job.model).is_large and (
            result := self._by_regression(job.model, job.rng, reasons)
        ):
            return result
        return self._by_mixture(job.model.forms, job.rng, reasons)

    def _plan(
        self, target: Target, may_regress: bool = True
    ) -> tuple[Search, Space, routes.Shape, routes.ImportanceRoute]:
        """The model's modes, space and shape, and the route that follows from those."""
        found, traits = shared.modes_of(target), shared.traits_of(target)
        space, shape = shared.sampling_space(target, found, self.conditional)
        assert shape
        route = routes.importance(traits, shape, self.target_error, self.max_draws, may_regress)
        steps.logger.debug("importance takes %s", route)
        return found, space, shape, route

    def _on_reduced(self, model: Reduced | Grouped, rng: Generator) -> Estimate:
        """Over the hyperparameters, with effects drawn for each."""
        shared.record_reduction(model)
        found, space, shape, route = self._plan(model)
        corrected, sample = CorrectedSpace(model, rng), None
        if route.proposal == "quadrature":
            mixture = from_quadrature(space, shared.quadrature_of(model), rng)
            adapted = Adapted(mixture, mixture, 1.0)
        else:
            start, how = from_modes(space, found), routes.adaptation(shared.traits_of(model), shape)
            if isinstance(model, Grouped) and route.proposal == "lattices":
                pair = [shared.proposal_of(model, space, rng)] * 2
                sample = first_sample(corrected, pair, rng, route.schedule, self.max_draws)
            if sample and sample.efficiency > routes.THRESHOLDS.workable_efficiency:
                steps.record("lattice-proposal", f"its efficiency is {sample.efficiency:.0%}")
                adapted = Adapted(start, pair[0], sample.efficiency)
            else:
                adapted, sample = adapt(space, start, rng, how), None
        sample = self.sample(corrected, [adapted] * 2, route, route.attempts[0], rng, sample)
        estimate = self._estimate(space, found, sample, adapted, rng)
        return corrected.whole_estimate(estimate.adding(shared.grouped_tail_reasons(model, found)))

    def _by_regression(
        self, target: Target, rng: Generator, known: list[Reason]
    ) -> Evidence | None:
        """None if the posterior is far from Gaussian, and small enough to learn a mixture for."""
        found, space, _, route = self._plan(target)
        adapted, reasons = by_regression(space, found, rng), list(known)
        if adapted.efficiency < routes.THRESHOLDS.workable_efficiency:
            if route.may_adapt:
                return None
            cause = f"In {space.dimension} dimensions, the posterior is too far from a Gaussian."
            reasons.append(Reason("shape", cause, "Run `mcmc`."))
        sample = self.sample(space, [adapted] * 2, route, route.attempts[0], rng)
        if (
            route.may_adapt
            and sample.reasons()
            and affordable(space, most := len(sample.points)) == most
        ):
            return None
        estimate = self._estimate(space, found, sample, adapted, rng)
        return sampled_evidence(estimate.adding(reasons), found, by_pymc=False)

    def _by_mixture(self, forms: list[Target], rng: Generator, known: list[Reason]) -> Evidence:
        """On the first form of the model that has a workable proposal, or else on the last."""
        found, space, shape, route = self._plan(forms[0], may_regress=False)
        if forms[1:] and routes.is_beyond_quantiles(shape):
            return self._by_mixture(forms[1:], rng, known)
        traits = shared.traits_of(forms[0])
        how = routes.adaptation(traits, shape, self.target_error, self.max_draws)
        start, sample = from_modes(space, found), None
        if route.proposal == "modes":
            steps.record("modes-proposal", route.why)
            sample = first_sample(space, [start] * 2, rng, route.schedule, self.max_draws)
        if sample and sample.efficiency > routes.THRESHOLDS.good_efficiency:
            pair = [Adapted(start, start, sample.efficiency)] * 2
        else:
            (tried, others), sample = sample.halves() if sample else (None, None), None
            pair = [adapt(space, start, rng, how, tried=tried)]
            if pair[0].efficiency <= how.workable and forms[1:]:
                return self._by_mixture(forms[1:], rng, known)
            pair.append(adapt(space, start, rng, how, tried=others))
        again = routes.adaptation(traits, shape, max_draws=self.max_draws)
        sample = self._attempts(space, start, pair, sample, route, again, rng)
        estimate = self._estimate(space, found, sample, pair[0], rng)
        estimate = estimate.adding([*known, *shared.spare_line_reasons(found, shape)])
        return sampled_evidence(estimate, found, by_pymc=False)

    def _by_parts(self, found: JointSearch, rng: Generator) -> Evidence:
        """Over the shared parameters, with each part's own drawn for each of their values."""
        levels, traits = two_levels(found, rng, self.conditional), shared.traits_of(found.target)
        space, start, shape = levels.space, levels.start, levels.shape
        route = routes.joint_importance(
            traits, shape, self.target_error, self.max_draws, space.mean_draws
        )
        how = routes.adaptation(traits, shape, self.target_error, self.max_draws)
        first = first_sample(space, [start] * 2, rng, route.schedule, most := route.attempts[-1])
        # The parts' noise alone takes up to half the efficiency.
        is_good = first.efficiency > routes.THRESHOLDS.good_efficiency / 2
        pair = [Adapted(start, start, first.efficiency)] * 2
        sample: ImportanceSample | None = first
        if route.proposal == "adaptive" or not is_good:
            space.tune(first.posterior(rng, 400))
        if route.proposal == "adaptive" or (route.proposal == "modes" and not is_good):
            pair = [adapt(space, start, rng, how, tried=each) for each in first.halves()]
            sample = None
        else:
            steps.record("modes-proposal", route.why)
        sample = self._attempts(space, start, pair, sample, route, how, rng)
        # Every combination of the parts' modes has been weighed.
        weighed = replace(found, reasons=tuple(r for r in found.reasons if r != COMBINATIONS))
        estimate = self._estimate(space, weighed, sample, pair[0], rng, space.whole_estimate)
        plain = estimate.reasons and route.may_adapt and found.target.without("parts", False)
        if plain and affordable(space, most) == most:
            other = self._by_mixture([plain], rng, [])
            if not other.reasons and other.log_z > estimate.log_z - 3 * estimate.error:
                return other
        return sampled_evidence(estimate.adding(levels.reasons), found, by_pymc=False)

    def _attempts(
        self,
        space: Space,
        start: Mixture,
        pair: list[Adapted],
        so_far: ImportanceSample | None,
        route: routes.ImportanceRoute,
        how: Adaptation,
        rng: Generator,
    ) -> ImportanceSample:
        """The sample of the first attempt that meets the target error, or of the last."""
        sample = self.sample(space, pair, route, route.attempts[0], rng, so_far)
        for most in route.attempts[1:]:  # a better proposal beats more draws
            if sample.meets(self.target_error) or affordable(space, most) < len(sample.points):
                break
            efficiency = max(sample.efficiency, *(each.efficiency for each in pair))
            if _HOPED_GAIN * efficiency * self.max_draws < sample.least_size:
                break
            populations = [sample.posterior(rng, 400) for _ in pair]
            space.tune(populations[0])
            pair = [adapt(space, start, rng, how, each) for each in populations]
            sample = self.sample(space, pair, route, most, rng)
        return sample

    def sample(
        self,
        space: Space,
        pair: list[Adapted],
        route: routes.ImportanceRoute,
        most: int,
        rng: Generator,
        so_far: ImportanceSample | None = None,
    ) -> ImportanceSample:
        """Return a sample from the two proposals that meets the target error, or has `most`."""
        steps.record("importance-sampling")
        proposals = [each.proposal for each in pair]
        return sample_until(space, proposals, rng, route.schedule, most, self.target_error, so_far)

    def posterior(self, sample: ImportanceSample, rng: Generator) -> Array:
        """Return the draws that the result keeps, as (draw, coordinate)."""
        return sample.posterior(rng, POSTERIOR_DRAWS)

    def _estimate(
        self,
        space: Space,
        found: Search,
        sample: ImportanceSample,
        adapted: Adapted,
        rng: Generator,
        completed: Callable[[Estimate], Estimate] = lambda estimate: estimate,
    ) -> Estimate:
        reasons, notes = sample.reasons(), []
        if sample.error > self.target_error and affordable(space, 2) < 2:
            reasons = [replace(each, advice="Raise the budget.") for each in reasons]
            notes.append(Note("budget", "The budget was spent before target_error was reached."))
        elif sample.error > max(0.1, 2 * self.target_error):
            advice = "Raise max_draws, or run `nested`."
            reasons.append(Reason("precision", "The target error was not reached.", advice))
        draws = self.posterior(sample, rng)[None]
        estimate = Estimate(
            space, draws, sample.log_z, sample.error, sample.details, reasons, notes
        )
        return check_modes(completed(estimate).adding(audit_mixture(adapted.core)), found)
