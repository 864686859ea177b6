"""Setting up the two levels of a joint model's importance sampler, from its search."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.random import Generator

from marglik.common import progress
from marglik.common.arrays import Array, jittered_cholesky
from marglik.common.remarks import Reason
from marglik.fitting.search.joint import Given, JointSearch
from marglik.fitting.search.result import Search
from marglik.methods import routes, shared
from marglik.sampling.checks.audit import audit_mixture, dropping
from marglik.sampling.joint import Neighbourhood, Own, SharedSpace
from marglik.sampling.proposals.for_parts import least_variable
from marglik.sampling.proposals.from_modes import gaussian_in, with_tails
from marglik.sampling.proposals.student_t_mixture import Mixture
from marglik.sampling.weights import relative, weighted_draws
from marglik.spaces.joint import JointSpace
from marglik.spaces.ordering import Ordering

# Correctness: the widths of the components at a place where a line vanishes, in its spacing.
_CLOSING_IN = (1.0, 0.25, 0.06, 0.015)
# Speed: a component that is lighter than this, beside the heaviest, is left out.
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class TwoLevels:
    """The space of the shared parameters, a proposal to start from there, and any doubts."""

    whole: JointSpace
    space: SharedSpace
    start: Mixture
    shape: routes.Shape
    reasons: list[Reason]

    def whole_draws(self, rng: Generator, count: int) -> tuple[Array, Array]:
        """Return points of the whole model by way of `start`, and their log importance weights."""
        points, log_weights = weighted_draws(self.space, self.start, rng, count)
        return self.space.whole_points(points), log_weights


def two_levels(found: JointSearch, rng: Generator, conditional: bool = True) -> TwoLevels:
    """Return the sampler's parts. Each data set's proposal is checked by draws of its own."""
    assert found.target.parts
    whole, reasons = JointSpace(found.target, found.target.parts, conditional), list[Reason]()
    if conditional:
        whole.draw_amplitudes_about(found.values[0])
    near = [_neighbourhood(whole, found, each, rng, conditional, reasons) for each in found.given]
    columns, mode = whole.parts.shared, found.modes[0]
    may_move = not np.delete(whole.linear, columns).all()
    space = SharedSpace(whole, near, may_move and found.has_faint_shared_line, rng)
    shape = routes.Shape(
        linear=int(whole.linear.sum()),
        nonlinear=len(columns),
        has_faint_line=found.has_faint_shared_line,
        doubts=frozenset(["singular"] * bool(np.isin(mode.gaussian.undetermined, columns).any())),
    )
    return TwoLevels(whole, space, _start(whole, space, found), shape, reasons)


def _start(whole: JointSpace, space: SharedSpace, found: JointSearch) -> Mixture:
    """A mixture in the shared parameters, at the modes and wherever a faint line vanishes.

    It also sets the order of the space's lines.
    """
    if not len(columns := whole.parts.shared):
        return Mixture.of(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1))).widened(1.0, 1e6)
    gaussians = [gaussian_in(whole, found, mode) for mode in found.modes]
    means = np.array([mean[columns] for mean, _ in gaussians])
    blocks = np.array([covariance[np.ix_(columns, columns)] for _, covariance in gaussians])
    errors = np.sqrt(np.diag(blocks[0]))
    space.ordering = Ordering.around(space.target.groups, space.linear, means[0], errors)
    log_masses, probes = np.array([mode.log_mass for mode in found.modes]), means
    for place, share in product(found.vanishing, _CLOSING_IN):
        at, mean, block = np.searchsorted(columns, place.columns), means[0].copy(), 4 * blocks[0]
        block[at], block[:, at] = 0.0, 0.0
        mean[at], block[at, at] = place.probits, (share * place.spacing) ** 2
        means, blocks = np.vstack([means, mean]), np.concatenate([blocks, [block]])
        mean[at] += share * place.spacing  # the density at the place itself would overstate it
        log_masses, probes = np.append(log_masses, -np.inf), np.vstack([probes, mean])
    for row, order in enumerate(space.ordering.columns(means)):
        means[row], blocks[row] = means[row, order], blocks[row][np.ix_(order, order)]
    # Laplace's errors add up over the parts, and the sampler's density is noisy: either may count.
    drawn = space.log_density(space.ordering.arranged(probes)) + np.linalg.slogdet(blocks)[1] / 2
    weights = np.sqrt(np.maximum(relative(drawn), relative(log_masses)))
    kept = np.argsort(-weights)[: (weights > _LEAST_WEIGHT).sum()]
    return with_tails(Mixture.of(weights[kept], means[kept], blocks[kept]), space.nonlinear_blocks)


def _neighbourhood(
    whole: JointSpace,
    found: JointSearch,
    given: Given,
    rng: Generator,
    conditional: bool,
    reasons: list[Reason],
) -> Neighbourhood:
    """The parts' proposals about one mode. Any doubts of them are added to `reasons`."""
    columns, (mean, covariance) = whole.parts.shared, gaussian_in(whole, found, given.mode)
    centre, whitener, slopes = np.zeros(1), np.ones((1, 1)), np.zeros((1, whole.dimension))
    if len(columns):
        factor = jittered_cholesky(covariance[np.ix_(columns, columns)])
        centre, whitener = mean[columns], np.linalg.inv(factor).T
        slopes = whitener @ whitener.T @ covariance[columns]
    own: list[Own] = []
    for part, search in zip(whole.parts.each, given.searches, strict=True):
        progress.report("fitting the proposals", len(own), len(given.searches))
        made, linear, doubts = _own(search, len(given.searches), rng, conditional)
        # The search of the part has dropped a shortcut that the whole still takes.
        if not np.array_equal(linear, whole.linear[part.own]):
            doubts += dropping(found.target, "parts")
        own.append(replace(made, slopes=slopes[:, part.own]))
        reasons += [each for each in doubts if each not in reasons]
    return Neighbourhood(centre, whitener, tuple(own))


def _own(
    found: Search, parts: int, rng: Generator, conditional: bool
) -> tuple[Own, Array, list[Reason]]:
    """One part's proposal with the shared parameters fixed, its linear coordinates, and doubts."""
    if not found.objective.dimension:
        nothing = Mixture.of(np.ones(1), np.zeros((1, 0)), np.zeros((1, 0, 0)))
        return Own(nothing, Ordering(), np.empty(0), 0.0), np.zeros(0, dtype=bool), []
    space, shape = shared.sampling_space(found.target, found, conditional)
    assert shape
    how = routes.adaptation(shared.traits_of(found.target), shape)
    proposal, variance = least_variable(space, found, parts, rng, how, routes.explores_part(shape))
    reasons = audit_mixture(proposal) if isinstance(proposal, Mixture) else []
    reasons += shared.spare_line_reasons(found, shape)
    return Own(proposal, space.ordering, np.empty(0), variance), space.linear, reasons
