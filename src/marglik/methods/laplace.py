"""Laplace's approximation (Krieger 2015, equations 30 to 34), and the checks on when it fails."""

from dataclasses import dataclass

import numpy as np

from marglik.common import steps
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.remarks import Reason, sentences
from marglik.fitting.diagnosis import USE_SAMPLING, mode_reasons
from marglik.fitting.hessian import LaplaceGaussian, laplace_gaussian
from marglik.fitting.modes import greatest_widths
from marglik.fitting.search.joint import JointSearch
from marglik.fitting.search.result import Search
from marglik.methods import routes
from marglik.methods.evidence import Evidence
from marglik.methods.joint import two_levels
from marglik.methods.method import Job, Method
from marglik.methods.shared import best_fit, fit_work, modes_of, traits_of
from marglik.model.targets.target import Target
from marglik.sampling.checks.audit import audit_imported, audit_noise
from marglik.sampling.checks.laplace_error import by_draws, laplace_error_reasons
from marglik.sampling.checks.missed_modes import check_search

# Speed: the points at which an imported density is compared with PyMC's.
_CHECKED_POINTS = 12


@dataclass(frozen=True, kw_only=True)
class Laplace(Method):
    """A Gaussian about the highest mode, times N! for indistinguishable lines.

    Parameters
    ----------
    hessian : {"exact", "jtj"}
        The Hessian of the log posterior, or for curves with Gaussian noise JᵀJ in its place.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [1.02, 0.58, 0.38, 0.21, 0.14], sigma=0.02)
    >>> model = ml.curves.exponential(ml.Uniform(0, 2), ml.Uniform(0, 5)).given(data)
    >>> ml.evidence(model, ml.methods.Laplace(hessian="jtj"), seed=1).status
    'ok'
    """

    hessian: str = "exact"

    name = "laplace"
    kind = "approximate"

    def __post_init__(self) -> None:
        if self.hessian not in ("exact", "jtj"):
            raise MarglikError(f'hessian must be "exact" or "jtj", not {self.hessian!r}.')

    def obstacle(self, target: Target) -> str | None:
        if self.hessian == "jtj" and not (target.curves and target.curves.gaussian):
            return 'JᵀJ needs a curve with Gaussian noise. Use hessian="exact".'
        return None

    def is_default(self, target: Target) -> bool:
        return not target.regression

    def usual_work(self, target: Target) -> float:
        return fit_work(target) if traits_of(target).is_large else super().usual_work(target)

    def too_large(self, target: Target) -> str | None:
        return routes.too_many_to_fit(len(target.parameters))

    def run(self, job: Job) -> Evidence:
        found = modes_of(job.model)
        mode, fit = found.modes[0], best_fit(job.model)
        steps.record("laplace")
        gaussian, reasons = (mode.gaussian, []) if self.hessian == "jtj" else exact_gaussian(found)
        log_z = gaussian.log_volume - mode.cost + found.log_copies
        reasons = mode_reasons(found, gaussian) + check_search(found) or reasons
        reasons = reasons or _error_reasons(found, log_z)
        values = found.values[:1]
        reasons += audit_noise(found.target, values)
        if job.model.pseudo_prior:
            reasons += audit_imported(job.model, _about(found, gaussian))
        log_likelihood = float(found.target.data_log_likelihood(values)[0])
        terms = {
            "log_likelihood": log_likelihood,
            "log_prior": -mode.cost - log_likelihood,
            "log_volume": gaussian.log_volume,
            "log_copies": found.log_copies,
        }
        return Evidence(
            log_z,
            reasons=sentences(reasons),
            notes=sentences([*found.notes, *found.target.notes]),
            details=terms,
            fit=fit,
        )


def _error_reasons(found: Search, log_z: float) -> list[Reason]:
    route = routes.laplace(traits_of(found.target))
    if not isinstance(found, JointSearch):
        return laplace_error_reasons(found, log_z, route)
    steps.record("laplace-error")
    with steps.recording():  # the value takes none of the sampler's steps
        levels = two_levels(found, np.random.default_rng(0))
        reasons = by_draws(levels.whole, levels.whole_draws, levels.start, log_z, route)
    return levels.reasons + reasons


def exact_gaussian(found: Search) -> tuple[LaplaceGaussian, list[Reason]]:
    """Return the Gaussian of the exact Hessian at the highest mode; or another, with the reason."""
    objective, mode = found.objective, found.modes[0]
    if not objective.dimension:
        return mode.gaussian, []
    hessian = found.hessian
    if _is_positive_definite(hessian, greatest_widths(objective)):
        return laplace_gaussian(hessian, greatest_widths(objective)), []
    substitute = "JᵀJ" if objective.has_jacobian else "its absolute value"
    cause = f"The Hessian at the mode is not positive definite, so {substitute} stands in."
    return mode.gaussian, [Reason("singular", cause, USE_SAMPLING)]


def _about(found: Search, gaussian: LaplaceGaussian) -> Array:
    """Rows of values: the highest mode, and fixed draws from its Gaussian."""
    point, rng = found.modes[0].point, np.random.default_rng(0)
    draws = rng.multivariate_normal(point, gaussian.covariance, _CHECKED_POINTS, "ignore")
    return found.objective.coordinates.to_values(np.vstack([point, draws]))


def _is_positive_definite(hessian: Array, width: Array) -> bool:
    if not np.isfinite(hessian).all():
        return False
    padded = hessian + np.diag(1e-2 / width**2)
    scale = np.sqrt(np.abs(np.diag(padded)))
    return bool(np.linalg.eigvalsh(padded / np.outer(scale, scale))[0] > 0)
