"""The marginal density of the hyperparameters θ of a model whose groups are independent given θ.

Each group's effects are integrated out by adaptive Gauss-Hermite quadrature, whose order is chosen
by refinement about the posterior's mode. Fixed effects are among the hyperparameters.
"""

from dataclasses import dataclass, replace

import numpy as np

from marglik.common.arrays import Array, jittered_cholesky
from marglik.common.remarks import Reason
from marglik.fitting.gradient_objective import GradientObjective
from marglik.fitting.hessian import laplace_gaussian
from marglik.fitting.latent.correlations import Correlations
from marglik.fitting.latent.group_checks import dependence, missed_by_modes, rule_error
from marglik.fitting.latent.groups import Groups, Integrals
from marglik.fitting.latent.hermite import Gaussians, hermite_rule
from marglik.fitting.latent.marginal import Marginal
from marglik.fitting.latent.partition import Partition
from marglik.fitting.modes import greatest_widths
from marglik.fitting.optimise import lbfgs
from marglik.model.targets.abilities import LogDensity
from marglik.model.targets.target import Target


@dataclass(frozen=True)
class _Tuning:
    #: Speed: the orders that are tried, for one effect a group and for two,
    orders: tuple[tuple[int, ...], ...] = (
        (5, 7, 10, 14, 20, 30, 45, 70, 110, 170),
        (4, 5, 7, 9, 12, 16, 22),
    )
    #: and the place among them of that with which the mode is first sought (speed).
    first: int = 2
    #: Correctness: in ln Z, the error for which an order is chosen, and the largest that is ok.
    wanted_error: float = 0.02
    largest_error: float = 0.1
    #: Correctness: the whole density differs from the groups' sum only by rounding, far less.
    most_dependence: float = 0.01
    #: Correctness: pairs of test points, so many standard deviations from the mode.
    pairs: int = 3
    radius: float = 2.0
    #: Speed: the points, of those given, at which the costly look for other modes is made.
    looks: int = 3
    #: Correctness: in standard deviations, the longest reach of the search's starts. Across a
    #: vague prior the integrands are steps, on which no rule is smooth enough to optimise.
    farthest: float = 30.0
    #: Speed: a gradient costs about this many integrals.
    gradient_work: int = 3


_TUNING = _Tuning()
_BY_SAMPLING = "Run `mcmc`, or a sampler with conditional=False."
SEVERAL_MODES = Reason(
    "modes", "Given the other parameters, the effects have more than one mode.", "Run `nested`."
)


class Grouped(Marginal):
    """The reduced model of independent groups. It has a gradient."""

    effects: Groups

    @property
    def gradient(self) -> LogDensity:
        return _Gradient(self.effects, _TUNING.gradient_work * self.work)


@dataclass
class _Gradient:
    """ln p(y, θ) with its gradient, as a `LogDensity` that is never tempered."""

    groups: Groups
    work: int

    def __call__(self, values: Array, inverse_temperature: float = 1.0) -> tuple[float, Array]:
        assert inverse_temperature == 1
        found = self.groups.given(values)
        if not (found and np.isfinite(found.log_z)):
            return -np.inf, np.zeros(len(values))
        return found.log_z, found.gradient()

    def of_rows(self, rows: Array, inverse_temperature: float = 1.0) -> Array:
        return np.array([self(row, inverse_temperature)[1] for row in rows])

    def for_many_calls(self) -> "_Gradient":
        return self


def groups_of(target: Target, partition: Partition) -> Groups | None:
    """Return the groups with a first rule, anchored at the prior's centre; None without batches."""
    assert target.terms and target.origin
    if not (terms := target.terms.at_nodes(partition.variables)):
        return None
    columns, origin = partition.columns, target.origin
    dimension = columns.shape[1]
    anchor = Gaussians(origin.start[columns], origin.reach[columns][:, None] * np.eye(dimension))
    others = np.setdiff1d(np.arange(len(origin.start)), columns)
    names = tuple(target.free_variables[at] for at in partition.variables)
    rule = hermite_rule(_TUNING.orders[dimension - 1][_TUNING.first], dimension)
    correlations = Correlations(np.searchsorted(others, target.terms.cholesky_pairs[:, 1]))
    groups = Groups(terms, partition, names, others, correlations, rule, anchor)
    return groups.anchored(origin.start[others])


def by_groups(target: Target, groups: Groups) -> Grouped | str:
    """Return the reduced model with a rule that serves about its mode, or why there is none."""
    assert target.origin
    origin = target.origin.of_columns(groups.others)
    for _ in range(2):  # a much finer rule may move the mode
        objective = GradientObjective(Grouped(target, groups, origin))
        mode = lbfgs(objective.cost_and_gradient, origin.start, origin.reach).point
        groups, origin = groups.anchored(mode), replace(origin, start=mode)
        covariance = _covariance(model := Grouped(target, groups, origin))
        if not len(points := _test_points(model, covariance)):
            return f"The effects in {', '.join(groups.names)} could not be integrated."
        before, groups = groups.rule.order, _refined(groups, points)
        if groups.rule.order < 2 * before:
            break
    reach = np.minimum(origin.reach, _TUNING.farthest * np.sqrt(np.diag(covariance)))
    model = Grouped(target, groups, replace(origin, reach=reach))
    reasons = group_reasons(model, points) + rule_reasons(model, points)[1]
    return reasons[0].cause if reasons else model


def _covariance(model: Grouped) -> Array:
    """That of Laplace's Gaussian about the mode, at which the model starts."""
    objective, mode = GradientObjective(model), model.origin.start[None]
    hessian = objective.derivatives(mode, objective.first_steps(mode))[1][0]
    return laplace_gaussian(hessian, greatest_widths(objective)).covariance


def _test_points(model: Grouped, covariance: Array) -> Array:
    """The mode, and points of its Gaussian that are in the posterior."""
    mode, factor = model.origin.start, jittered_cholesky(covariance)
    normal = np.random.default_rng(0).standard_normal((_TUNING.pairs, len(mode)))
    radius = max(_TUNING.radius, np.sqrt(len(mode)))
    offsets = radius * normal / np.linalg.norm(normal, axis=1, keepdims=True) @ factor.T
    points = np.vstack([mode, mode + offsets, mode - offsets])
    heights = model.log_marginal(points)
    return points[heights > heights[0] - radius**2]


def _refined(groups: Groups, points: Array) -> Groups:
    """The groups with the lowest order whose mean error at the points is small, or the highest."""
    found, dimension = _integrals(groups, points), groups.rule.nodes.shape[1]
    for order in _TUNING.orders[dimension - 1]:
        rule = hermite_rule(order, dimension)
        errors = [rule_error(replace(each, rule=rule)) for each in found]
        if np.abs(errors).mean() < _TUNING.wanted_error:
            break
    return replace(groups, rule=rule)


def _integrals(groups: Groups, points: Array) -> list[Integrals]:
    return [*filter(None, map(groups.given, points))]


def rule_reasons(model: Grouped, points: Array) -> tuple[float, list[Reason]]:
    """Return the mean size of the rule's error at posterior θ, and a reason if it is large."""
    with np.errstate(all="ignore"):
        error = float(
            np.mean([abs(rule_error(each)) for each in _integrals(model.effects, points)])
        )
    cause = f"The quadrature over each group is too coarse: a finer one differs by {error:.2f}."
    is_small = error <= _TUNING.largest_error
    return error, [] if is_small else [Reason("quadrature", cause, "Use a sampled value.")]


def group_reasons(model: Grouped, points: Array) -> list[Reason]:
    """Return why the groups cannot be taken one by one, about one mode each, at these posterior θ.

    These faults bias draws of the effects as well as their quadrature.
    """
    found, whole = _integrals(model.effects, points), model.whole
    with np.errstate(all="ignore"):
        if not all(dependence(each, whole) <= _TUNING.most_dependence for each in found):
            cause = "At the posterior the groups are not independent given the other parameters."
            return [Reason("shortcut", cause, _BY_SAMPLING)]
        missed = np.mean([missed_by_modes(each, whole) for each in found[: _TUNING.looks]])
    return [] if missed <= _TUNING.largest_error else [SEVERAL_MODES]
