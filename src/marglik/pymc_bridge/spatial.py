"""The normalised densities of conditional autoregressions (Besag 1974), and draws from them.

W is the symmetric matrix of weights between areas, and D the diagonal matrix of its row sums. Each
function has the arguments of the PyMC function that it replaces.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.utils import MissingInputError
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from marglik.common.arrays import LOG_2PI, Array
from marglik.common.errors import MarglikError
from marglik.pymc_bridge.internals import check_parameters


def log_car(_: Any, values: Sequence[Any], *inputs: Any, **options: Any) -> Any:
    """Return a graph of ln of the Gaussian density whose precision is tau (D - alpha W)."""
    *_, mean, weights, alpha, tau, _ = inputs
    areas, offsets = _areas(_fixed(weights)), values[0] - mean
    alpha, tau = (pt.cast(each, "float64").squeeze() for each in (alpha, tau))
    first, second = np.nonzero(areas.weights)
    products = areas.weights[first, second] * offsets[..., first] * offsets[..., second]
    form = (areas.sums * offsets**2).sum(-1) - alpha * products.sum(-1)
    log_determinant = pt.log(tau * areas.sums * (1 - alpha * areas.scaled[0])).sum()
    total = 0.5 * (log_determinant - len(areas.sums) * LOG_2PI - tau * form)
    return check_parameters(total, alpha > -1, alpha < 1, tau > 0)


def draw_car(rng: np.random.Generator, mean: Array, *inputs: Any) -> Array:
    """Return fields as (..., area). PyMC's own have the square of the right covariance."""
    weights, alpha, tau, _, size = inputs
    areas, alpha, tau = _areas(weights), np.asarray(alpha).item(), np.asarray(tau).item()
    if not (abs(alpha) < 1 and tau > 0):
        raise ValueError("A CAR field needs -1 < alpha < 1 and tau > 0.")
    eigenvalues, vectors = areas.scaled
    normal = rng.normal(size=np.shape(mean) if size is None else (*size, len(eigenvalues)))
    return mean + (normal / np.sqrt(tau * (1 - alpha * eigenvalues))) @ vectors.T / areas.sums**0.5


def log_icar(_: Any, values: Sequence[Any], *inputs: Any, **options: Any) -> Any:
    """Return a graph of ln of the Gaussian density whose precision is (D - W) / sigma².

    That leaves the field's mean free, and PyMC gives it the prior Normal(0, `mean_scale`).
    """
    *_, weights, sigma, mean_scale = inputs
    areas, (field,) = _areas(_fixed(weights)), values
    sigma, mean_scale = (pt.cast(each, "float64").squeeze() for each in (sigma, mean_scale))
    first, second = np.nonzero(np.tril(areas.weights))
    size, eigenvalues = len(areas.sums), areas.laplacian[0]
    form = ((field[..., first] - field[..., second]) ** 2).sum(-1) / sigma**2
    form += (field.sum(-1) / (size * mean_scale)) ** 2
    log_determinant = pt.log(eigenvalues / sigma**2).sum() - pt.log(size * mean_scale**2)
    return check_parameters(0.5 * (log_determinant - size * LOG_2PI - form), sigma > 0)


def draw_icar(rng: np.random.Generator, weights: Array, *inputs: Any) -> Array:
    """Return fields as (..., area). PyMC has no draws of its own."""
    sigma, mean_scale, size = inputs
    (eigenvalues, vectors), shape = _areas(weights).laplacian, () if size is None else tuple(size)
    contrasts = rng.normal(0, np.asarray(sigma).item(), (*shape, len(eigenvalues)))
    mean = rng.normal(0, np.asarray(mean_scale).item(), (*shape, 1))
    return mean + (contrasts / np.sqrt(eigenvalues)) @ vectors.T


class _Areas:
    """One matrix W, with what is worked out from it."""

    def __init__(self, weights: Array) -> None:
        self.weights, self.sums = weights, weights.sum(axis=0)
        if not np.allclose(weights, weights.T):
            raise MarglikError("The matrix W of a CAR field must be symmetric.")
        if not (self.sums > 0).all():
            raise MarglikError(
                "An area of a CAR or ICAR field has no neighbour in W, so its prior is improper. "
                "Give such areas a Normal prior of their own."
            )

    @cached_property
    def scaled(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of D^(-1/2) W D^(-1/2)."""
        return np.linalg.eigh(self.weights / np.sqrt(np.outer(self.sums, self.sums)))

    @cached_property
    def laplacian(self) -> tuple[Array, Array]:
        """Those of D - W, but for the constant vector, whose eigenvalue is 0."""
        if (count := connected_components(self.weights)[0]) > 1:
            raise MarglikError(
                f"The areas of an ICAR field fall into {count} unconnected parts, so its prior is "
                "improper. Give each part a field of its own."
            )
        eigenvalues, vectors = np.linalg.eigh(np.diag(self.sums) - self.weights)
        return eigenvalues[1:], vectors[:, 1:]


def _fixed(weights: Any) -> Any:
    try:
        return weights.eval()
    except MissingInputError:
        raise MarglikError(
            "The W of a CAR or ICAR must not depend on a parameter. Write the field as an MvNormal."
        ) from None


def _areas(weights: Any) -> _Areas:
    weights = np.asarray(weights.toarray() if sparse.issparse(weights) else weights)
    return _remembered(weights.tobytes(), weights.dtype, weights.shape[-1])


@lru_cache(maxsize=2)  # each of many draws asks again
def _remembered(weights: bytes, dtype: Any, size: int) -> _Areas:
    return _Areas(np.frombuffer(weights, dtype).reshape(size, size).astype(float))
