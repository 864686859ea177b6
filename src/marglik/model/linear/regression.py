"""Weighted least squares by Cholesky and QR, in the form that Mana et al. (2019) need."""

from dataclasses import dataclass

import numpy as np

from marglik.common.arrays import LOG_2PI, Array
from marglik.common.errors import MarglikError
from marglik.model.data import Data, log_normalisation, require_data, whiten
from marglik.model.linear.bases import Design

# A column is dependent if less than this share of it is new. NIST's Filip leaves 5e-8.
_DEPENDENT = 1e-12
# The prior on α spans this many times the data's own scatter, so that its ends cut off nothing.
_ALPHA_SPAN = 1e9


@dataclass(frozen=True)
class Centred:
    """Whitened data about their weighted mean. Everything here is common to all designs."""

    mean: float
    #: The whitened constant vector's direction and length.
    direction: Array
    length: float
    deviations: Array
    #: ln of the constant of the Gaussian likelihood.
    log_constant: float

    @property
    def alpha_width(self) -> float:
        return _ALPHA_SPAN * max(1.0, float(np.linalg.norm(self.deviations)))


def centre(data: Data) -> Centred:
    if require_data(data).sigma is None:
        raise MarglikError(
            "A hierarchical regression needs known errors: give the data sigma or cov. For an "
            "unknown noise scale use ConjugateModel, or a Curve."
        )
    ones = whiten(data, np.ones(len(data)))
    length, mean = float(np.linalg.norm(ones)), float(np.median(data.y))
    shifted = whiten(data, data.y - mean)  # subtract first, so that an offset costs no digits
    correction = float(ones @ shifted) / length**2
    constant = log_normalisation(data) - len(data) * LOG_2PI / 2
    return Centred(mean + correction, ones / length, length, shifted - correction * ones, constant)


@dataclass(frozen=True)
class Regression:
    """An orthonormal basis of the whitened design whose first vector is the constant."""

    design: Design
    data: Data
    centred: Centred
    basis: Array
    #: Takes coordinates in that basis to the design's coefficients.
    to_coefficients: Array
    #: The least-squares coordinates of the deviations; the first is 0.
    coordinates: Array
    residuals: Array

    @property
    def chi_squared(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def signal(self) -> float:
        """S, the weighted squared norm of the fit about the weighted mean."""
        return float(self.coordinates @ self.coordinates)

    def coefficients(self, coordinates: Array) -> Array:
        """The design's coefficients, with the weighted mean put back."""
        mean = self.to_coefficients[:, 0] * self.centred.mean * self.centred.length
        return coordinates @ self.to_coefficients.T + mean


def regress(design: Design, data: Data) -> Regression:
    from scipy.linalg import solve_triangular

    centred = centre(data)
    basis, triangle = orthonormalise(design, data)
    constant = basis.T @ centred.direction
    if np.linalg.norm(centred.direction - basis @ constant) > 1e-6:
        raise MarglikError(
            "The design must be able to make a constant, since the hierarchical prior is centred "
            "on one. Add a column of ones."
        )
    rotation = np.linalg.qr(constant[:, None], mode="complete")[0]
    rotation *= np.sign(rotation[:, 0] @ constant)
    basis = basis @ rotation
    coordinates = basis.T @ centred.deviations
    residuals = centred.deviations - basis @ coordinates
    to_coefficients = solve_triangular(triangle, rotation)
    return Regression(design, data, centred, basis, to_coefficients, coordinates, residuals)


def orthonormalise(design: Design, data: Data) -> tuple[Array, Array]:
    """QR factors of the whitened design, or a refusal that names the dependent columns."""
    rows, count = design.matrix.shape
    if rows != len(data):
        raise MarglikError(f"The design has {rows} rows but the data have {len(data)} points.")
    if count > rows:
        raise MarglikError(
            f"The design is rank deficient: {count} columns for {rows} points. Drop at least "
            f"{count - rows}, such as {design.names[-1]}."
        )
    whitened = whiten(data, design.matrix.T).T
    lengths = np.linalg.norm(whitened, axis=0)
    basis, triangle = np.linalg.qr(whitened / np.where(lengths > 0, lengths, 1.0))
    for column in np.flatnonzero(np.abs(np.diag(triangle)) < _DEPENDENT)[:1].tolist():
        mix = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
        others = ", ".join(repr(design.names[at]) for at in range(column) if abs(mix[at]) > 1e-8)
        fault = f"is a combination of {others}" if others else "is zero"
        raise MarglikError(
            f"The design is rank deficient: {design.names[column]!r} {fault}. Drop it; or, for "
            "powers of an x far from 0, use centred=True."
        )
    return basis, triangle * lengths
