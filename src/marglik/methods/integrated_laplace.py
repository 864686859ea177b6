"""Laplace's approximation over latent effects alone, as in TMB and INLA (Rue et al. 2009)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from marglik.common import steps
from marglik.common.arrays import Array
from marglik.common.remarks import Reason, sentences
from marglik.fitting.diagnosis import USE_SAMPLING, mode_reasons
from marglik.fitting.latent.marginal import Reduced
from marglik.fitting.latent.quadrature import Quadrature
from marglik.fitting.modes import log_total_mass
from marglik.fitting.search.result import Search
from marglik.methods import routes
from marglik.methods.evidence import Evidence
from marglik.methods.method import Job, Method
from marglik.methods.shared import modes_of, quadrature_of, reduced, traits_of
from marglik.model.targets.target import Target
from marglik.sampling.checks.laplace_error import LARGEST_ERROR, laplace_error_reasons
from marglik.sampling.checks.missed_modes import check_search
from marglik.sampling.latent import CorrectedSpace, reduction_note
from marglik.sampling.weights import log_mean, resample

# Speed: values of the hyperparameters at which the effects are drawn, in each round of the check.
_ROUNDS = (12, 50, 200)
# Speed: about how many solves a run takes for each hyperparameter.
_SOLVES = 150
# Correctness: the share of Z beside nodes without a value, past which more may lie beyond them.
_MOST_AT_EDGE = 0.01


@dataclass(frozen=True, kw_only=True)
class IntegratedLaplace(Method):
    """For a PyMC model with latent Gaussian effects, which are found and integrated out.

    Up to four remaining parameters are integrated by quadrature, and more by Laplace again.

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
        model = reduced(target)
        assert not isinstance(model, str)
        return routes.too_long(_SOLVES * len(model.parameters), model.work)

    def run(self, job: Job) -> Evidence:
        model = reduced(job.model)
        assert not isinstance(model, str)
        steps.record("effects-integrated")
        found, rng = modes_of(model), np.random.default_rng(0)  # a closed form depends on no seed
        mode, count = found.modes[0], sum(_ROUNDS)
        details: dict[str, Any] = {"effects": len(model.effects.columns)}
        details["hyperparameters"] = len(mode.point)
        if routes.by_quadrature(len(mode.point)):
            nodes = quadrature_of(model)
            log_z, reasons = nodes.log_z, _quadrature_reasons(nodes, found)
            typical = nodes.points[resample(nodes.log_weights, rng, count)]
            details |= {
                "outer": "quadrature",
                "nodes": len(nodes.points),
                "roughness": nodes.roughness,
            }
        else:
            steps.record("laplace", "there are too many hyperparameters for a quadrature")
            log_z, route, details["outer"] = (
                mode.log_mass,
                routes.laplace(traits_of(model)),
                "laplace",
            )
            reasons = mode_reasons(found, mode.gaussian) or laplace_error_reasons(
                found, log_z, route
            )
            typical = rng.multivariate_normal(mode.point, mode.gaussian.covariance, count)
        details["inner_error"], inner_reasons = _inner_error(model, typical, rng)
        reasons, notes = (
            check_search(found) + reasons + inner_reasons,
            [reduction_note(model), *found.notes],
        )
        return Evidence(log_z, reasons=sentences(reasons), notes=sentences(notes), details=details)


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
    model: Reduced, typical: Array, rng: np.random.Generator
) -> tuple[float, list[Reason]]:
    """The error of the approximation over the effects, from draws under the whole density."""
    steps.record("laplace-error")
    space, completed = CorrectedSpace(model, rng), list[tuple[float, float, Array]]()
    for points in np.split(typical, np.cumsum(_ROUNDS[:-1])):
        completed += map(space.complete, points)
        value, error = log_mean(np.array([correction for _, correction, _ in completed]))
        if abs(value) + 4 * error < LARGEST_ERROR:
            break
    rows = np.vstack([each for _, _, each in completed])
    reasons = model.whole.reasons_at(rows) if len(rows) else []
    if not abs(value) + 2 * error < LARGEST_ERROR:
        cause = (
            f"The effects are not Gaussian enough: their draws put the error at {-value:+.2f} ± "
            f"{error:.2f}. Each has too few data, such as a handful of binary outcomes."
        )
        reasons.append(Reason("shape", cause, USE_SAMPLING))
    return -value, reasons
