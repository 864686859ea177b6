"""Laplace's approximation over latent effects alone, as in TMB and INLA (Rue et al. 2009)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from marglik.common.arrays import Array
from marglik.common.remarks import Reason, sentences
from marglik.fitting.diagnosis import USE_SAMPLING, mode_reasons
from marglik.fitting.latent.checks import reduction_reasons
from marglik.fitting.latent.marginal import Reduced, reduced
from marglik.fitting.latent.quadrature import Quadrature
from marglik.fitting.modes import log_total
from marglik.fitting.search.scan import Search, search
from marglik.methods.evidence import Evidence
from marglik.methods.method import Job, Method, too_long
from marglik.model.targets.target import Target
from marglik.sampling.checks.laplace_error import LARGEST_SHAPE_ERROR, shape_reasons
from marglik.sampling.latent import Completer
from marglik.sampling.proposals.from_quadrature import quadrature_of, reduction_note
from marglik.sampling.weights import log_mean, resample

# Speed: values of the hyperparameters at which the effects are probed, in each round.
_PROBES = (12, 50, 200)
# Speed: about how many solves a run takes for each hyperparameter.
_SOLVES = 150
# Correctness: the share of Z beside nodes without a value, past which more may lie beyond them.
_MOST_AT_EDGE = 0.01
# Correctness: in ln Z, how far below Laplace's value for its modes a lattice may come out.
_MOST_SHORTFALL = 1.0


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
        return too_long(_SOLVES * len(model.parameters), model.work)

    def run(self, job: Job) -> Evidence:
        model = reduced(job.model)
        assert not isinstance(model, str)
        found, lattice = search(model), quadrature_of(model)
        rng = np.random.default_rng(0)  # fixed probes: a closed form does not depend on a seed
        mode, count = found.modes[0], sum(_PROBES)
        details: dict[str, Any] = {
            "effects": len(model.effects.columns),
            "hyperparameters": len(mode.point),
            "outer": "quadrature" if lattice else "laplace",
        }
        if lattice:
            log_z, reasons = lattice.log_z, _lattice_reasons(lattice, found)
            typical = lattice.points[resample(lattice.log_weights, rng, count)]
            details |= {"nodes": len(lattice.points), "roughness": lattice.roughness}
        else:
            log_z = mode.log_mass
            reasons = mode_reasons(found, mode.gaussian) or shape_reasons(found, log_z)
            typical = rng.multivariate_normal(mode.point, mode.gaussian.covariance, count)
        details["inner_error"], inner_reasons = _probe_effects(model, typical, rng)
        reasons = reduction_reasons(model) + reasons + inner_reasons
        notes = [reduction_note(model), *found.notes]
        return Evidence(log_z, reasons=sentences(reasons), notes=sentences(notes), details=details)


def _lattice_reasons(lattice: Quadrature, found: Search) -> list[Reason]:
    causes = []
    if lattice.is_rough:
        causes.append(f"The quadrature is rough: its halves differ by {lattice.roughness:.2f}.")
    if not lattice.edge_share <= _MOST_AT_EDGE:
        causes.append(
            f"{lattice.edge_share:.0%} of the posterior borders on values for which the effects "
            "have no peak, or the quadrature did not go on."
        )
    if lattice.log_z < log_total(found.modes) - _MOST_SHORTFALL:
        causes.append("A mode of the hyperparameters is narrower than the quadrature's spacing.")
    return [*(Reason("shape", cause, USE_SAMPLING) for cause in causes), *found.reasons]


def _probe_effects(
    model: Reduced, typical: Array, rng: np.random.Generator
) -> tuple[float, list[Reason]]:
    """The error of the approximation over the effects, from draws under the whole density."""
    complete, rows, corrections = Completer(model, rng), [], []
    for points in np.split(typical, np.cumsum(_PROBES[:-1])):
        for found in map(complete, points):
            corrections.append(found.log_correction if found else -np.inf)
            rows += [*found.rows] if found else []
        value, error = log_mean(np.array(corrections))
        if abs(value) + 4 * error < LARGEST_SHAPE_ERROR:
            break
    reasons = model.whole.reasons_at(np.array(rows)) if rows else []
    if not abs(value) + 2 * error < LARGEST_SHAPE_ERROR:
        cause = (
            f"The effects are not Gaussian enough: probes put the error at {-value:+.2f} ± "
            f"{error:.2f}. Each has too few data, such as a handful of binary outcomes."
        )
        reasons.append(Reason("shape", cause, USE_SAMPLING))
    return -value, reasons
