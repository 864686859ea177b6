"""Adaptive importance sampling from the fit, diagnosed as in Vehtari et al. (2024)."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.common.errors import require_count, require_positive
from marglik.common.remarks import Note, Reason
from marglik.fitting.diagnosis import mode_reasons
from marglik.fitting.latent.checks import reduction_reasons
from marglik.fitting.latent.marginal import Reduced
from marglik.fitting.search.multistart import is_large, too_many_to_fit
from marglik.fitting.search.scan import Search, search
from marglik.methods.evidence import Evidence, sampled_evidence
from marglik.methods.method import Job, Method
from marglik.model.targets.target import Target
from marglik.sampling.checks.audit import audit_mixture
from marglik.sampling.importance import (
    AFTER_QUADRATURE,
    BUDGETED,
    IN_BATCHES,
    LIGHT,
    SPARING,
    Pace,
    Sample,
    first_sample,
    sample_until,
)
from marglik.sampling.latent import CompletedSpace
from marglik.sampling.posterior import POSTERIOR_DRAWS, spare_calls
from marglik.sampling.proposals.adaptation import WORKABLE, Adapted, adapt, is_light
from marglik.sampling.proposals.efficient import refined
from marglik.sampling.proposals.from_modes import fitted_space, from_the_fit
from marglik.sampling.proposals.from_quadrature import (
    from_the_lattice,
    quadrature_of,
    reduction_note,
    worth_reducing,
)
from marglik.sampling.proposals.product import Proposal
from marglik.sampling.proposals.student_t_mixture import Mixture
from marglik.spaces.choice import is_dear
from marglik.spaces.imported import NoncentredSpace
from marglik.spaces.space import Space

# Speed: with this efficiency, adapting would cost more draws than it saves.
_GOOD_START = 0.4
_USUAL_CALLS = 6000
# Speed: where each draw is a computation of its own, this share of `max_draws` is the limit.
_SHARE_IF_DEAR = 0.05
# Speed: past this many dimensions, no mixture can be learnt from draws.
_MOST_ADAPTED = 40
# Correctness: with fewer lines than this, the proposals cover a spare one as it is.
_MANY_LINES = 3


@dataclass(frozen=True, kw_only=True)
class Importance(Method):
    """A quick sampled evidence, from two independently adapted proposals.

    Parameters
    ----------
    target_error : float
        Sampling goes on until the error of ln Z is this small.
    max_draws : int
        Or until this many draws.
    conditional : bool
        Draw linear parameters from their conditional distribution, which integrates them out.
        So too a PyMC model's latent effects, from the Gaussian of `integrated-laplace`.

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
        return _USUAL_CALLS * len(target.parameters)

    def too_large(self, target: Target) -> str | None:
        return None if worth_reducing(target) else too_many_to_fit(target)

    def run(self, job: Job) -> Evidence:
        if self.conditional and (model := worth_reducing(job.model)):
            return self._on_reduced(model, job.rng)
        if is_large(job.model) and (result := self._from_the_fit(job.model, job.rng)):
            return result
        return self._adapted(job.model, job.rng)

    def _adapted(self, target: Target, rng: Generator) -> Evidence:
        enough = float(np.clip(0.01 / self.target_error, 0.1, 0.35))  # coarse targets ask less
        for form in (forms := target.forms):
            found, space = search(form), fitted_space(form, self.conditional)
            start, pace = from_the_fit(space), LIGHT if is_light(space) else IN_BATCHES
            pace = BUDGETED if tally.budget() else pace
            trial = self._trial(space, found, start, rng, pace)
            if trial and trial.efficiency > _GOOD_START:
                first = second = Adapted(start, start, trial.efficiency)
                break
            is_clear = bool(found.lines) and not found.has_faint_line
            learn = partial(adapt, space, start, rng, None, enough, is_clear)
            (tried, others), trial = trial.halves() if trial else (None, None), None
            if (first := learn(tried)).efficiency > WORKABLE or form is forms[-1]:
                second = learn(others)
                break
        proposals = [first.proposal, second.proposal]
        for left, most in reversed(list(enumerate(self._limits(space)))):
            sample = sample_until(space, proposals, rng, self.target_error, most, pace, trial)
            if not left or (sample.error <= self.target_error and not sample.reasons()):
                break
            populations, trial = [sample.posterior(rng, 400) for _ in proposals], None
            proposals = [adapt(space, start, rng, each).proposal for each in populations]
        points = sample.posterior(rng, POSTERIOR_DRAWS)
        reasons = [*found.reasons, *audit_mixture(first.core), *_spare_line_reasons(space, found)]
        return self._evidence(space, sample, points, reasons, found.notes)

    def _limits(self, space: Space) -> list[int]:
        """The draws of each attempt, the last first. A better proposal beats more draws."""
        if tally.left() < self.max_draws / 4:  # there are no calls to start again with
            return [self.max_draws]
        if not is_light(space):
            return [max(self.max_draws // 2**n, min(4000, self.max_draws)) for n in range(3)]
        due = max(LIGHT.least_size, self.target_error**-2) / WORKABLE
        return [self.max_draws, *(min(int(n * due), self.max_draws) for n in (8, 2, 0.8))]

    def _trial(
        self, space: Space, found: Search, start: Mixture, rng: Generator, pace: Pace
    ) -> Sample | None:
        """Draws about the fit, where a walk has nothing to find or would cost too much."""
        is_plain = not (found.has_faint_line or mode_reasons(found, found.modes[0].gaussian))
        if not (is_plain and (is_dear(space.target) or (is_light(space) and found.is_exhaustive))):
            return None
        return first_sample(space, [start] * 2, rng, pace, self.max_draws)

    def _sparingly(
        self, space: Space, proposal: Proposal, rng: Generator, pace: Pace = SPARING
    ) -> Sample:
        budget = max(int(_SHARE_IF_DEAR * self.max_draws), min(1000, self.max_draws))
        return sample_until(space, [proposal] * 2, rng, self.target_error, budget, pace)

    def _on_reduced(self, model: Reduced, rng: Generator) -> Evidence:
        found, space, completed = search(model), fitted_space(model), CompletedSpace(model, rng)
        if lattice := quadrature_of(model):
            core = from_the_lattice(space, lattice, rng)
            proposal: Proposal = core
        else:
            adapted = adapt(space, from_the_fit(space), rng, trust_start=True)
            core, proposal = adapted.core, adapted.proposal
        sample = self._sparingly(completed, proposal, rng, AFTER_QUADRATURE if lattice else SPARING)
        values = completed.whole_values(sample.posterior(rng, POSTERIOR_DRAWS))
        whole = NoncentredSpace(model.whole, noncentred=False)
        reasons = [*found.reasons, *reduction_reasons(model), *audit_mixture(core)]
        notes = [reduction_note(model, is_corrected=True), *found.notes]
        return self._evidence(whole, sample, values, reasons, notes)

    def _from_the_fit(self, target: Target, rng: Generator) -> Evidence | None:
        """None if the posterior is far from Gaussian, and small enough to learn a mixture for."""
        found, space = search(target), fitted_space(target)
        adapted = refined(space, rng)
        reasons = [*found.reasons, *audit_mixture(adapted.core)]
        if adapted.efficiency < WORKABLE:
            if space.dimension <= _MOST_ADAPTED:
                return None
            cause = f"In {space.dimension} dimensions, the posterior is too far from a Gaussian."
            reasons.append(Reason("precision", cause, "Run `mcmc`."))
        sample = self._sparingly(space, adapted.proposal, rng)
        points = sample.posterior(rng, POSTERIOR_DRAWS)
        return self._evidence(space, sample, points, reasons, found.notes)

    def _evidence(
        self,
        space: Space,
        sample: Sample,
        points: Array,
        reasons: list[Reason],
        notes: Iterable[Note],
    ) -> Evidence:
        reasons = [*sample.reasons(), *reasons]
        if spare_calls(space) < 2 and sample.error > self.target_error:
            reasons = [
                replace(r, advice="Raise the budget.") if r.kind == "precision" else r
                for r in reasons
            ]
            notes = [
                *notes,
                Note("budget", "The budget was spent before target_error was reached."),
            ]
        elif sample.error > max(0.1, 2 * self.target_error):
            advice = "Raise max_draws, or run `nested`."
            reasons.append(Reason("precision", "The target error was not reached.", advice))
        log_z, error, details = sample.log_z, sample.error, sample.details
        return sampled_evidence(
            space, log_z, error, points[None], reasons, details, notes, by_pymc=False
        )


def _spare_line_reasons(space: Space, found: Search) -> list[Reason]:
    """Spare lines share their amplitudes in ways that only the conditional follows."""
    if space.linear.any() or all(len(lines) < _MANY_LINES for lines in space.target.groups):
        return []
    kinds = {each.kind for each in mode_reasons(found, found.modes[0].gaussian)}
    if not (found.has_faint_line or kinds & {"singular", "overlap"}):
        return []
    cause = "Lines are superfluous and their amplitudes not integrated out, so mass may be missed."
    return [Reason("modes", cause, "Run `nested`.")]
