"""What the modes themselves show against describing a posterior by one Gaussian."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from marglik.common.arrays import Array
from marglik.common.remarks import Reason
from marglik.fitting.hessian import LaplaceGaussian
from marglik.fitting.modes import log_total
from marglik.fitting.search.result import Search
from marglik.model.targets.target import Target

USE_SAMPLING = "Use a sampled value."
# Correctness: standard deviations within which a bound, or the swap of two lines, cuts into the
# Gaussian. A cut at 1.5 takes 7% of its mass.
_NEAR = 1.5
# Correctness: other modes with this share of the best one's mass put ln Z off by 0.18.
_OTHER_MODES = 0.2


def mode_reasons(found: Search, gaussian: LaplaceGaussian) -> list[Reason]:
    """Why one Gaussian may not describe the posterior, as far as the modes themselves show."""
    target, frame, mode = found.objective.target, found.objective.coordinates, found.modes[0]
    labels = np.array(target.parameters.labels)
    spread = np.sqrt(np.diag(gaussian.covariance))
    outside = ndtr((frame.lower - mode.point) / spread) + ndtr((mode.point - frame.upper) / spread)
    outside[gaussian.undetermined] = 0.0
    near = np.flatnonzero(outside > ndtr(-_NEAR))
    reasons = []
    if len(near):
        cause = (
            f"The mode is on or near a prior bound of {', '.join(labels[near])}: a term may be "
            "superfluous, or the prior too narrow."
        )
        reasons.append(Reason("bound", cause))
    if len(gaussian.undetermined):
        free = ", ".join(labels[gaussian.undetermined])
        cause = f"The Hessian is near singular: the data do not determine {free}."
        reasons.append(Reason("singular", cause))
    for first, second in _overlaps(target, mode.point, gaussian.covariance)[:1]:
        cause = (
            f"The lines of {labels[first]} and {labels[second]} overlap, so N! counts them twice."
        )
        reasons.append(Reason("overlap", cause))
    others = log_total(found.modes[1:])
    if others - mode.log_mass > np.log(_OTHER_MODES):
        share = 1 / (1 + np.exp(mode.log_mass - others))
        cause = f"Another mode carries weight: about {share:.0%} lies outside the highest."
        reasons.append(Reason("modes", cause))
    if not found.confirmed:
        cause = "Only one start of the search reached this mode, so a higher one may exist."
        reasons.append(Reason("modes", cause))
    reasons += [replace(each, advice="") for each in found.reasons]
    # The advice is the same for all, so it is given once.
    return [*reasons[:-1], replace(reasons[-1], advice=USE_SAMPLING)] if reasons else []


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
