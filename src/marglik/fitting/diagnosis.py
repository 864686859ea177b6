"""Reasons to doubt Laplace's approximation that the modes show, without any sampling.

The checks are made in working coordinates, and call the likelihood no further.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import ndtr

from marglik.common.arrays import Array
from marglik.common.remarks import Reason
from marglik.fitting.hessian import LaplaceGaussian
from marglik.fitting.modes import log_total_mass
from marglik.fitting.search.result import Search
from marglik.model.targets.target import Target

USE_SAMPLING = "Use a sampled value."
# Correctness: standard deviations within which a bound, or the swap of two lines, cuts into the
# Gaussian. A cut at 1.5 takes 7% of its mass.
_NEAR = 1.5
# Correctness: other modes with this share of the best one's mass put ln Z off by 0.18.
_OTHER_MODES = 0.2


def mode_reasons(found: Search, gaussian: LaplaceGaussian) -> list[Reason]:
    """The reasons why `gaussian`, about the highest mode found, may not describe the posterior.

    They are a prior bound near the mode, a singular Hessian, overlapping lines, other heavy modes,
    and a highest mode that only one start reached.
    """
    labels, mode, reasons = np.array(found.target.parameters.labels), found.modes[0], []
    if near := ", ".join(labels[shares_outside(found, gaussian) > ndtr(-_NEAR)]):
        cause = (
            f"The mode is on or near a prior bound of {near}: a term may be "
            "superfluous, or the prior too narrow."
        )
        reasons.append(Reason("bound", cause))
    if free := ", ".join(labels[gaussian.undetermined]):
        cause = f"The Hessian is near singular: the data do not determine {free}."
        reasons.append(Reason("singular", cause))
    if pair := _overlapping_pair(found.target, mode.point, gaussian.covariance):
        cause = f"The lines of {' and '.join(labels[pair])} overlap, so N! counts them twice."
        reasons.append(Reason("overlap", cause))
    others = log_total_mass(found.modes[1:])
    if others - mode.log_mass > np.log(_OTHER_MODES):
        share = 1 / (1 + np.exp(mode.log_mass - others))
        cause = (
            f"Another mode or a ridge carries weight: about {share:.0%} lies away from the "
            "highest point."
        )
        reasons.append(Reason("modes", cause))
    if not found.confirmed:
        cause = "Only one start of the search reached this mode, so a higher one may exist."
        reasons.append(Reason("modes", cause))
    # The advice is the same for all, so it is given once.
    return [*reasons[:-1], replace(reasons[-1], advice=USE_SAMPLING)] if reasons else []


def shares_outside(found: Search, gaussian: LaplaceGaussian) -> Array:
    """Return, for each parameter that the data determine, the Gaussian's mass past its bounds."""
    coordinates, point = found.objective.coordinates, found.modes[0].point
    spread = np.sqrt(np.diag(gaussian.covariance))
    below, above = (coordinates.lower - point) / spread, (point - coordinates.upper) / spread
    shares = ndtr(below) + ndtr(above)
    shares[gaussian.undetermined] = 0.0
    return shares


def _overlapping_pair(target: Target, point: Array, covariance: Array) -> list[int]:
    """A column of each of the first two lines that cannot be told apart, or an empty list.

    That is, the Mahalanobis distance between their non-linear parameters is under `_NEAR`.
    """
    eye = np.eye(len(point))
    for lines in target.groups:
        shape = ~target.linear_mask[lines[0]]
        lines = lines[:, shape] if shape.any() else lines
        for first, second in combinations(lines, 2):
            contrast = eye[first] - eye[second]
            gap, variance = contrast @ point, contrast @ covariance @ contrast.T
            scale = np.sqrt(np.diag(variance)) + 1e-300
            inverse = np.linalg.pinv(variance / np.outer(scale, scale), hermitian=True)
            if (gap / scale) @ inverse @ (gap / scale) < _NEAR**2:
                return [first[-1], second[-1]]
    return []
