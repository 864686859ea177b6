"""Covariance and volume from a Hessian that may be singular."""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import LOG_2PI, Array

# Correctness: eigenvalues of a matrix with a unit diagonal are good to about 1e-15. Within a
# hundred times that, rounding has set them.
_SMALLEST_EIGENVALUE, _ROUNDED_EIGENVALUE = 1e-15, 1e-13
# Bears only on which parameters a reason names: those with this share in a free direction.
_INVOLVED = 0.05


@dataclass(frozen=True)
class Curvature:
    """A Gaussian about a mode, made no wider than the prior in any direction."""

    covariance: Array
    #: ln of the integral of the Gaussian with a peak of 1.
    log_volume: float
    #: Coordinates along which the prior's width, or rounding, set the Gaussian's.
    undetermined: Array


def curvature(hessian: Array, width: Array) -> Curvature:
    """From a positive semi-definite Hessian and the width that each coordinate is confined to."""
    least = 2 * np.pi / width**2
    scale = 1 / np.sqrt(np.diag(hessian) + least)
    values, vectors = np.linalg.eigh((hessian + np.diag(least)) * np.outer(scale, scale))
    values = np.maximum(values, _SMALLEST_EIGENVALUE)
    root = scale[:, None] * vectors / np.sqrt(values)
    # In this basis the Hessian is 1 - share and the prior's limit is share.
    share, rotation = np.linalg.eigh(root.T @ (least[:, None] * root))
    kept = np.maximum(1 - share, share)
    axes = root @ rotation / np.sqrt(kept)
    log_volume = np.log(scale).sum() + 0.5 * (LOG_2PI - np.log(values * kept)).sum()
    loose = ((axes[:, share > 0.5] ** 2).sum(axis=1) * least > _INVOLVED) | (
        (vectors[:, values < _ROUNDED_EIGENVALUE] ** 2).sum(axis=1) > _INVOLVED
    )
    return Curvature(axes @ axes.T, float(log_volume), np.flatnonzero(loose))
