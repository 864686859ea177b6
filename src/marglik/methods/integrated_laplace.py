"""The integral over latent effects first, as in lme4, TMB and INLA (Rue et al. 2009)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from marglik.common import steps
from marglik.common.arrays import Array
from marglik.common.remarks import Reason, sentences
from marglik.fitting.diagnosis import USE_SAMPLING, mode_reasons
from marglik.fitting.latent.grouped import Grouped, group_reasons, rule_reasons
from marglik.fitting.latent.marginal import Marginal, Reduced
from marglik.fitting.latent.over_pairs import PairLattices
from marglik.fitting.latent.over_scales import ScaleLattice
from marglik.fitting.latent.quadrature import Quadrature
from marglik.fitting.modes import log_total_mass
from marglik.fitting.search.result import Search
from marglik.methods import routes, shared
from marglik.methods.evidence import Evidence
from marglik.methods.method import Job, Method
from marglik.methods.shared import modes_of, quadrature_of, reduced, traits_of
from marglik.model.targets.target import Target
from marglik.sampling.checks.audit import audit_imported
from marglik.sampling.checks.laplace_error import LARGEST_ERROR, laplace_error_reasons
from marglik.sampling.checks.missed_modes import check_search
from marglik.sampling.latent import CHECKED, CorrectedSpace, reduction_note
from marglik.sampling.weights import log_mean, resample, truncated, weighted_draws
from marglik.spaces.choice import space_for

# Speed: values of the hyperparameters at which the effects are drawn, in each round of the check.
_ROUNDS = (12, 50, 200)
# Speed: about how many solves a run takes for each hyperparameter.
_SOLVES = 150
# Correctness: the share of Z beside nodes without a value, past which more may lie beyond them.
_MOST_AT_EDGE = 0.01


@dataclass(frozen=True, kw_only=True)
class IntegratedLaplace(Method):
    """For a PyMC model with latent effects, which are found and integrated out.

    Independent groups of one or two effects are integrated by adaptive Gauss-Hermite quadrature,
    and other Gaussian effects by Laplace's approximation. Up to four remaining parameters are
    integrated by quadrature. Of more, at most the scales are, and the rest by Laplace.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as declared:
    ...     effects = pm.Normal("effects", 0, pm.HalfNormal("spread", 2), shape=6)
    ...     _ = pm.Normal("y", effects, 1, observed=[2.1, -0.4, 3.0, -1.8, 0.2, 1.1])
    >>> model = ml.from_pymc(declared)
    >>> ml.evidence(model, ml.methods.IntegratedLaplace(), seed=1).status
    'ok'
    """

    name = "integrated-laplace"
    kind = "approximate"

    def obstacle(self, target: Target) -> str | None:
        model = reduced(target)
        return model if isinstance(model, str) else None

    def too_large(self, target: Target) -> str | None:
        return routes.too_long(self.usual_work(target))

    def usual_work(self, target: Target) -> float:
        model = reduced(target)
        return 0.0 if isinstance(model, str) else _SOLVES * len(model.parameters) * model.work

    def run(self, job: Job) -> Evidence:
        model = reduced(job.model)
        assert not isinstance(model, str)
        shared.record_reduction(model)
        found, rng = modes_of(model), np.random.default_rng(0)  # a closed form depends on no seed
        if routes.by_quadrature(len(model.parameters)):
            outer = _by_quadrature(model, found, rng)
        elif isinstance(model, Grouped) and (lattices := shared.lattices_of(model)):
            outer = _by_lattices(model, lattices, found, rng)
        else:
            outer = _by_laplace(model, found, rng)
        details: dict[str, Any] = {"effects": len(model.effects.columns)}
        details |= {"hyperparameters": len(model.parameters), **outer.details}
        details["inner_error"], inner_reasons = _inner_error(model, outer.typical, rng)
        reasons = check_search(found) + shared.grouped_tail_reasons(model, found) + outer.reasons
        if isinstance(model, Grouped):
            groups, typical = model.effects, outer.typical[:CHECKED]
            details |= {"groups": len(groups.partition.columns), "order": groups.rule.order}
            details["rule_error"], coarse = rule_reasons(model, typical)
            reasons += group_reasons(model, typical) + coarse
        notes = sentences([reduction_note(model), *found.notes])
        reasons += inner_reasons
        return Evidence(outer.log_z, reasons=sentences(reasons), notes=notes, details=details)


@dataclass(frozen=True)
class _Outer:
    """The integral over the hyperparameters, with rows of them from about their posterior."""

    log_z: float
    reasons: list[Reason]
    typical: Array
    details: dict[str, Any]


def _by_quadrature(model: Marginal, found: Search, rng: np.random.Generator) -> _Outer:
    nodes = quadrature_of(model)
    typical = nodes.points[resample(nodes.log_weights, rng, sum(_ROUNDS))]
    details = {"outer": "quadrature", "nodes": len(nodes.points), "roughness": nodes.roughness}
    return _Outer(nodes.log_z, _quadrature_reasons(nodes, found), typical, details)


def _by_lattices(
    model: Grouped, lattices: PairLattices | ScaleLattice, found: Search, rng: np.random.Generator
) -> _Outer:
    """It is judged as Laplace's approximation is, but by draws that follow the lattices."""
    if isinstance(lattices, ScaleLattice):
        nodes, log_z = lattices.quadrature, lattices.quadrature.log_z
        details = {"outer": "scales", "nodes": len(nodes.points), "roughness": nodes.roughness}
        reasons = _quadrature_reasons(nodes, found)
    else:
        count = sum(len(each.points) for each in lattices.quadratures)
        log_z, details, reasons = lattices.log_z, {"outer": "pairs", "nodes": count}, []
    proposal = shared.proposal_of(model, space := space_for(model), rng)
    route = replace(routes.laplace(traits_of(model)), is_brief=False)
    reasons = (
        reasons
        or mode_reasons(found, found.modes[0].gaussian)
        or laplace_error_reasons(found, log_z, route, proposal)
    )
    points, log_weights = weighted_draws(space, proposal, rng, _ROUNDS[1])
    typical = space.values(points[resample(truncated(log_weights, CHECKED), rng, sum(_ROUNDS))])
    return _Outer(log_z, reasons, typical, details)


def _by_laplace(model: Marginal, found: Search, rng: np.random.Generator) -> _Outer:
    steps.record("laplace", "there are too many hyperparameters for a quadrature")
    mode, route = found.modes[0], routes.laplace(traits_of(model))
    reasons = mode_reasons(found, mode.gaussian) or laplace_error_reasons(
        found, mode.log_mass, route
    )
    typical = rng.multivariate_normal(mode.point, mode.gaussian.covariance, sum(_ROUNDS))
    return _Outer(mode.log_mass, reasons, typical, {"outer": "laplace"})


def _quadrature_reasons(nodes: Quadrature, found: Search) -> list[Reason]:
    causes = []
    if nodes.is_rough:
        causes.append(f"The quadrature is rough: its halves differ by {nodes.roughness:.2f}.")
    if not nodes.edge_share <= _MOST_AT_EDGE:
        causes.append(
            f"{nodes.edge_share:.0%} of the posterior borders on values for which the effects "
            "have no mode, or the quadrature did not go on."
        )
    if nodes.log_z < log_total_mass(found.modes) - 1:
        causes.append("A mode of the hyperparameters is narrower than the quadrature's spacing.")
    return [Reason("quadrature", cause, USE_SAMPLING) for cause in causes]


def _inner_error(
    model: Reduced | Grouped, typical: Array, rng: np.random.Generator
) -> tuple[float, list[Reason]]:
    """The error of the approximation over the effects, from draws under the whole density."""
    steps.record("laplace-error")
    space, completed = CorrectedSpace(model, rng), list[tuple[float, Array]]()
    for points in np.split(typical, np.cumsum(_ROUNDS[:-1])):
        completed += map(space.complete, points)
        value, error = log_mean(np.array([correction for correction, _ in completed]))
        if abs(value) + 4 * error < LARGEST_ERROR:
            break
    rows = np.vstack([each for _, each in completed])
    reasons = audit_imported(model.whole, rows) + model.whole.reasons_at(rows) if len(rows) else []
    if not abs(value) + 2 * error < LARGEST_ERROR:
        cause = (
            f"The effects are not Gaussian enough: their draws put the error at {-value:+.2f} ± "
            f"{error:.2f}. Each has too few data, such as a handful of binary outcomes."
        )
        reasons.append(Reason("shape", cause, USE_SAMPLING))
    return -value, reasons
