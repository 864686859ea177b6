"""A regression with a normal, or normal and gamma, prior, and its exact evidence."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from marglik.common.arrays import LOG_2PI, Array
from marglik.model.data import Data, log_normalisation, whiten
from marglik.model.priors.distributions import Gamma


@dataclass(frozen=True)
class Conjugate:
    """The coefficients are mean + root e / √precision, with e standard normal."""

    matrix: Array
    data: Data
    mean: Array
    root: Array
    precision: Gamma | None

    def log_evidence(self) -> float:
        data, count = self.data, len(self.data)
        columns = whiten(data, (self.matrix @ self.root).T).T
        misfit, log_determinant = marginalise(
            columns, whiten(data, data.y - self.matrix @ self.mean)
        )
        constant = log_normalisation(data) - 0.5 * (count * LOG_2PI + log_determinant)
        if self.precision is None:
            return constant - misfit / 2
        shape, rate = self.precision.alpha, self.precision.beta
        before = shape * np.log(rate) - gammaln(shape)
        after = (shape + count / 2) * np.log(rate + misfit / 2) - gammaln(shape + count / 2)
        return float(constant + before - after)


def marginalise(columns: Array, y: Array) -> tuple[float, float]:
    """yᵀ(1 + XXᵀ)⁻¹y and ln det(1 + XXᵀ), from one QR factorisation."""
    count = columns.shape[1]
    stacked = np.block([[columns, y[:, None]], [np.eye(count), np.zeros((count, 1))]])
    pivots = np.abs(np.diag(np.linalg.qr(stacked, mode="r")))
    return float(pivots[-1] ** 2), float(2 * np.log(pivots[:-1]).sum())
