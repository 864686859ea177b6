"""Laplace's approximation (Krieger 2015, equations 30 to 34), and the checks on when it fails."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from marglik.methods.evidence import Cost, Evidence
from marglik.methods.fitting.curvature import Curvature, curvature
from marglik.methods.fitting.least_squares import LeastSquares
from marglik.methods.fitting.optimum import best_fit
from marglik.methods.fitting.search import Search, confinement, search
from marglik.methods.method import Job, Method
from marglik.methods.sampling.peaks import from_the_fit
from marglik.methods.sampling.weights import log_mean, weighted_draws
from marglik.model.arrays import Array, log_sum_exp
from marglik.model.curve_target import CurveTarget
from marglik.model.errors import MarglikError
from marglik.model.linear_model import LinearTarget
from marglik.model.target import Target

_ADVICE = "Use a sampled value."
# Standard deviations within which a bound, or the swap of two lines, cuts into the Gaussian.
_NEAR = 1.5
# The share of the best mode's mass at which the other modes matter.
_OTHER_MODES = 0.2
_LARGEST_SHAPE_ERROR = 0.4


@dataclass(frozen=True, kw_only=True)
class Laplace(Method):
    """A Gaussian about the highest mode, times N! for indistinguishable lines.

    Parameters
    ----------
    hessian : {"exact", "jtj"}
        The Hessian of the log posterior, or for curves with Gaussian noise JᵀJ in its place.
    """

    hessian: str = "exact"

    name = "laplace"
    kind = "approximate"

    def __post_init__(self) -> None:
        if self.hessian not in ("exact", "jtj"):
            raise MarglikError(f'hessian must be "exact" or "jtj", not {self.hessian!r}.')

    def obstacle(self, target: Target) -> str | None:
        if self.hessian == "jtj" and not (isinstance(target, CurveTarget) and target.gaussian):
            return 'JᵀJ needs a curve with Gaussian noise. Use hessian="exact".'
        return None

    def is_default(self, target: Target) -> bool:
        return not isinstance(target, LinearTarget)

    def run(self, job: Job) -> Evidence:
        found = search(job.target)
        mode, fit = found.modes[0], best_fit(job.target)
        gaussian, reasons = self._gaussian(found)
        log_z = gaussian.log_volume - mode.cost + found.log_copies
        reasons = mode_doubts(found, gaussian) or reasons or _shape_doubts(job.target, log_z)
        values = found.objective.coordinates.to_values(mode.point[None])
        log_likelihood = float(job.target.data_log_likelihood(values)[0])
        terms = {
            "log_likelihood": log_likelihood,
            "log_prior": -mode.cost - log_likelihood,
            "log_volume": gaussian.log_volume,
            "log_copies": found.log_copies,
        }
        cost = Cost(evaluations=found.objective.evaluations)
        return Evidence(log_z, reasons=tuple(reasons), details=terms, fit=fit, cost=cost)

    def _gaussian(self, found: Search) -> tuple[Curvature, list[str]]:
        objective, mode = found.objective, found.modes[0]
        if self.hessian == "jtj" or not objective.dimension:
            return mode.gaussian, []
        with np.errstate(all="ignore"):
            hessian = objective.hessian(mode.point, mode.steps)
        if _curves_upwards(hessian, confinement(objective)):
            return curvature(hessian, confinement(objective)), []
        stand_in = "JᵀJ" if isinstance(objective, LeastSquares) else "its absolute value"
        return mode.gaussian, [
            f"The Hessian at the mode is not positive definite, so {stand_in} stands in. {_ADVICE}"
        ]


def _curves_upwards(hessian: Array, width: Array) -> bool:
    if not np.isfinite(hessian).all():
        return False
    padded = hessian + np.diag(1e-2 / width**2)
    scale = np.sqrt(np.abs(np.diag(padded)))
    return bool(np.linalg.eigvalsh(padded / np.outer(scale, scale))[0] > 0)


def mode_doubts(found: Search, gaussian: Curvature) -> list[str]:
    """Why one Gaussian may not describe the posterior, as far as the modes themselves show."""
    target, frame, mode = found.objective.target, found.objective.coordinates, found.modes[0]
    labels = np.array(target.parameters.labels)
    spread = np.sqrt(np.diag(gaussian.covariance))
    outside = ndtr((frame.lower - mode.point) / spread) + ndtr((mode.point - frame.upper) / spread)
    near = np.setdiff1d(np.flatnonzero(outside > ndtr(-_NEAR)), gaussian.undetermined)
    doubts = []
    if len(near):
        doubts.append(
            f"The mode is on or near a prior bound of {', '.join(labels[near])}: a term may be "
            "superfluous, or the prior too narrow."
        )
    if len(gaussian.undetermined):
        doubts.append(
            "The Hessian is near singular: the data do not determine "
            f"{', '.join(labels[gaussian.undetermined])}."
        )
    doubts += [
        f"The lines of {labels[first]} and {labels[second]} overlap, so N! counts them twice."
        for first, second in _overlaps(target, mode.point, gaussian.covariance)[:1]
    ]
    others = log_sum_exp(np.array([-np.inf, *(other.log_mass for other in found.modes[1:])]))
    if others - mode.log_mass > np.log(_OTHER_MODES):
        share = 1 / (1 + np.exp(mode.log_mass - others))
        doubts.append(f"Another mode carries weight: about {share:.0%} lies outside the highest.")
    if not found.confirmed:
        doubts.append("Only one start of the search reached this mode, so a higher one may exist.")
    return [*doubts[:-1], f"{doubts[-1]} {_ADVICE}"] if doubts else []


def _overlaps(target: Target, point: Array, covariance: Array) -> list[tuple[int, int]]:
    """Pairs of lines whose difference, in all their parameters together, is consistent with 0."""
    pairs = []
    eye = np.eye(len(point))
    for lines in target.groups:
        shape = ~target.linear_mask[lines[0]]
        lines = lines[:, shape] if shape.any() else lines
        for first, second in zip(*np.triu_indices(len(lines), 1), strict=True):
            contrast = eye[lines[first]] - eye[lines[second]]
            gap, variance = contrast @ point, contrast @ covariance @ contrast.T
            scale = np.sqrt(np.diag(variance)) + 1e-300
            inverse = np.linalg.pinv(variance / np.outer(scale, scale), hermitian=True)
            if (gap / scale) @ inverse @ (gap / scale) < _NEAR**2:
                pairs.append((lines[first, -1], lines[second, -1]))
    return pairs


def _shape_doubts(target: Target, log_z: float) -> list[str]:
    """Probe the posterior itself, for skew, heavy tails and plateaus that no mode shows."""
    if not len(target.parameters):
        return []
    space = target.space()
    proposal = from_the_fit(space)
    rng = np.random.default_rng(0)  # fixed probes: a closed form does not depend on a seed
    log_weights = np.empty(0)
    for count in (250, 1750, 8000):
        log_weights = np.append(log_weights, weighted_draws(space, proposal, rng, count)[1])
        value, error = log_mean(log_weights)
        if abs(value - log_z) + 3 * error < _LARGEST_SHAPE_ERROR:
            break
    values = search(target).objective.coordinates.to_values(search(target).modes[0].point[None])
    if abs(value - log_z) + 2 * error < _LARGEST_SHAPE_ERROR and target.shortcuts_hold(values):
        return []
    return [
        "The posterior is not Gaussian enough: probes around the mode put the error at "
        f"{log_z - value:+.2f} ± {error:.2f}. {_ADVICE}"
    ]
