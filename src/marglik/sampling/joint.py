"""Importance sampling of a joint model, in two levels.

Given the shared parameters θ the likelihood is a product over the parts, and each factor is an
integral over that part's own parameters. A few importance draws for each part estimate its factor,
and the product of those estimates is unbiased for p(y | θ). A sampler of θ that uses it is exact,
as in importance sampling squared (Tran et al. 2013). The variances of the parts then add, where
those of one proposal over all the parameters would multiply. All coordinates are probits.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from marglik.common import progress, steps
from marglik.common.arrays import LOG_2PI, Array, distinct_rows, log_sum_exp, thinned
from marglik.model.parameters import Parameters
from marglik.model.priors.distributions import Normal
from marglik.model.targets.parts import groups_within
from marglik.model.targets.prior_changes import PriorChanges
from marglik.model.targets.target import Target
from marglik.sampling.estimate import Estimate
from marglik.sampling.weights import Proposal, relative_variance
from marglik.spaces.joint import JointSpace
from marglik.spaces.ordering import Ordering
from marglik.spaces.space import Space


@dataclass(frozen=True)
class _Tuning:
    """All bear on speed alone: the weights of θ show whatever noise the parts leave."""

    #: The variance of ln of the estimate of p(y | θ) that is aimed at. At 1 the draws would be the
    #: fewest for an error (Tran et al. 2013), but the weights' tails would be heavier.
    variance: float = 0.5
    #: The most draws of a part at one θ.
    most_draws: int = 128
    #: The values of θ, and the draws at each, from which the parts' variances are measured.
    trial_points: int = 64
    trial_draws: int = 48
    #: The share of a part's draws that is from its prior, where its proposal fits θ badly.
    prior_share: float = 0.3
    #: With a faint line, θ is far from a centre beyond this many standard errors. That share is
    #: taken there, and this much is added to each part's variance.
    far: float = 4.0
    far_variance: float = 1.0
    #: The rows of one part that are worked out at once, and the numbers kept for the posterior.
    batch: int = 50_000
    most_kept: int = 20_000_000


_TUNING = _Tuning()


@dataclass(frozen=True)
class Own:
    """A proposal for one part's own coordinates, near one value of θ."""

    proposal: Proposal
    #: The order of its own lines.
    ordering: Ordering
    #: As (shared, own): how far its draws move with θ.
    slopes: Array
    #: The variance of its importance weights, over their squared mean.
    variance: float
    #: The share of the draws that is from the prior instead.
    prior_share: float = 0.0


@dataclass(frozen=True)
class Neighbourhood:
    """The parts' proposals, for the values of θ that are nearer to this centre than to others."""

    centre: Array
    #: The matrix that takes θ less the centre to standard errors.
    whitener: Array
    own: tuple[Own, ...]


class SharedSpace(Space):
    """The shared parameters, with a random likelihood whose mean at each point is p(y | θ).

    With `is_diffuse`, θ may have mass far from every centre, where the parts may be anywhere too.
    """

    def __init__(
        self, whole: JointSpace, near: list[Neighbourhood], is_diffuse: bool, rng: Generator
    ) -> None:
        super().__init__(_shared_model(whole), conditional=False)
        self._whole, self._rng, self._centres = whole, rng, len(near)
        self._near = near + [_beyond(each) for each in near if is_diffuse]
        #: Each θ that was met, with a draw of the whole model there: its point and its values.
        self._kept: list[tuple[Array, Array, Array]] = []
        self._allocate()

    def _allocate(self) -> None:
        """Set the draws for each (neighbourhood, part): the fewest that reach the variance."""
        roots = np.sqrt([[own.variance for own in each.own] for each in self._near])
        wanted = roots * roots.sum(axis=1, keepdims=True) / _TUNING.variance
        self._draws = np.ceil(wanted).clip(1, _TUNING.most_draws).astype(int)
        self.calls_per_point = int(self._draws.max())

    @property
    def mean_draws(self) -> float:
        """The draws of a part at one θ, near the highest mode."""
        return float(self._draws[0].mean())

    def tune(self, points: Array) -> None:
        points = thinned(points, _TUNING.trial_points)
        nearest = self._nearest(points)
        for at in np.unique(nearest):
            near, parts = self._near[at], range(len(self._whole.spaces))
            own = tuple(self._measured(near, index, points[nearest == at]) for index in parts)
            self._near[at] = replace(near, own=own)
        self._allocate()

    def _measured(self, near: Neighbourhood, index: int, points: Array) -> Own:
        """A part's proposal with or without draws from the prior, and its variance at these θ."""
        own = near.own[index]
        trial = replace(own, prior_share=_TUNING.prior_share)
        log_weights, log_ratios, _, _ = self._weighed(
            index, trial, near.centre, points, _TUNING.trial_draws
        )
        without, with_prior = (
            np.mean([relative_variance(*row) for row in zip(log_weights, each, strict=True)])
            for each in (log_ratios, np.zeros(log_ratios.shape))
        )
        # Few draws understate a large variance, so none is lowered.
        if own.prior_share or with_prior < without:
            return replace(trial, variance=max(own.variance, float(with_prior)))
        return replace(own, variance=max(own.variance, float(without)))

    def _nearest(self, points: Array) -> Array:
        """The neighbourhood of each point. Those beyond the centres come after their own."""
        white = [(points - each.centre) @ each.whitener for each in self._near[: self._centres]]
        squares = np.array([np.vecdot(each, each) for each in white])
        is_far = squares.min(axis=0) > _TUNING.far**2 + self.dimension
        return squares.argmin(axis=0) + is_far * (len(self._near) - self._centres)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        self.evaluations += len(points)
        log_likelihood, whole, values = self.complete(points)
        self._kept.append((points, whole, values))
        while 2 * sum(each[1].size for each in self._kept[1:]) > _TUNING.most_kept:
            del self._kept[0]
        return log_likelihood, self.values(points)

    def complete(self, points: Array) -> tuple[Array, Array, Array]:
        """Return ln of the estimate at each θ, and a point of the whole model with its values.

        A part's own coordinates there are one of its draws, chosen by weight.
        """
        steps.record("parts-drawn", "each has draws of its own at each value of the shared ones")
        total = np.zeros(len(points))
        whole, values = np.zeros((2, len(points), self._whole.dimension))
        shared, nearest = self._whole.parts.shared, self._nearest(points)
        whole[:, shared] = points[:, : len(shared)]
        for index, part in enumerate(self._whole.parts.each):
            progress.report("sampling the data sets", index, len(self._whole.spaces))
            for at in np.unique(nearest):
                near, count = self._near[at], self._draws[at, index]
                places = np.flatnonzero(nearest == at)
                for rows in np.array_split(places, 1 + len(places) * count // _TUNING.batch):
                    log_weights, _, own, found = self._weighed(
                        index, near.own[index], near.centre, points[rows], count
                    )
                    total[rows] += log_sum_exp(log_weights) - np.log(count)
                    # The largest of ln weight + a Gumbel draw is a draw by weight.
                    lots = log_weights + self._rng.gumbel(size=log_weights.shape)
                    chosen = np.arange(len(rows)), lots.argmax(axis=1)
                    whole[np.ix_(rows, part.own)] = own[chosen]
                    values[np.ix_(rows, part.columns)] = found[chosen]
        return total, whole, values

    def _weighed(
        self, index: int, own: Own, centre: Array, points: Array, count: int
    ) -> tuple[Array, ...]:
        """One part's draws at each θ, as (θ, draw, ...).

        They are its log weights; ln of its proposal's density over that with the prior's share;
        its own coordinates; and all its values.
        """
        parts = self._whole.parts
        drawn = own.proposal.draw(self._rng, len(points) * count)
        shifts = np.repeat((points - centre) @ own.slopes, count, axis=0)
        if share := own.prior_share:
            is_fresh = self._rng.random((len(drawn), 1)) < share
            drawn = np.where(is_fresh, self._rng.standard_normal(drawn.shape) - shifts, drawn)
        log_proposal = log_core = own.proposal.log_density(drawn)
        drawn += shifts
        log_normal = -0.5 * (drawn.shape[1] * LOG_2PI + np.vecdot(drawn, drawn))
        if share:
            log_proposal = np.logaddexp(log_core + np.log1p(-share), log_normal + np.log(share))
        part = parts.each[index]
        rows = np.empty((len(drawn), len(part.columns)))
        read = np.searchsorted(parts.shared, part.columns[~part.is_own])
        rows[:, part.is_own], rows[:, ~part.is_own] = drawn, np.repeat(points[:, read], count, 0)
        log_likelihood, values = self._whole.spaces[index].evaluate(rows)
        log_weights = log_likelihood + log_normal + own.ordering.log_copies - log_proposal
        log_weights[~own.ordering.holds(drawn)] = -np.inf
        found = log_weights, log_core - log_proposal, drawn, values
        return tuple(each.reshape(len(points), count, *each.shape[1:]) for each in found)

    def whole_points(self, points: Array) -> Array:
        """Return the whole model's points that went with these of θ, with lines in any order."""
        met, known, values = (np.vstack(each) for each in zip(*self._kept, strict=True))
        distinct, places = distinct_rows(np.vstack([met, points]))
        found = np.full(len(distinct), -1)
        found[places[: len(known)]] = np.arange(len(known))
        rows = found[places[len(known) :]]
        known, values = known[rows], values[rows]
        if (lost := rows < 0).any():
            _, known[lost], values[lost] = self.complete(points[lost])
        self._whole.remember(known, values)
        return known

    def whole_estimate(self, estimate: Estimate) -> Estimate:
        """Return the estimate as one of the whole model."""
        return replace(estimate, space=self._whole, chains=self.whole_points(estimate.points)[None])


def _beyond(near: Neighbourhood) -> Neighbourhood:
    """The proposals far from a centre, where what held there is only a guess."""
    own = (
        Own(
            each.proposal,
            each.ordering,
            0 * each.slopes,
            each.variance + _TUNING.far_variance,
            _TUNING.prior_share,
        )
        for each in near.own
    )
    return replace(near, own=tuple(own))


def _shared_model(whole: JointSpace) -> Target:
    """The shared parameters with their priors and lines. It has no likelihood of its own."""
    every, shared = whole.target.parameters, whole.parts.shared
    priors = {every.labels[at]: every.scalars[at] for at in shared}
    # If nothing is shared, a parameter that nothing reads tells the draws apart.
    parameters = Parameters(priors or {"idle": Normal(0, 1)})
    model = _Shared(parameters, PriorChanges(parameters))
    model.groups = groups_within(whole.target.groups, shared)
    return model


class _Shared(Target):
    @property
    def blocks(self) -> list[Array]:
        return [line for lines in self.groups for line in lines]
