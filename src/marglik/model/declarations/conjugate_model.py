"""Linear regression with a conjugate prior: normal, or normal and gamma."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marglik.common.arrays import as_numbers
from marglik.common.errors import MarglikError
from marglik.model.data import Data, require_data
from marglik.model.declarations.model import Model, adopt
from marglik.model.linear.bases import as_design
from marglik.model.linear.conjugate import Conjugate
from marglik.model.priors.distributions import Gamma
from marglik.model.targets.conjugate import ConjugateTarget


class ConjugateModel(Model):
    """A regression whose evidence the method ``"exact"`` gives: a truth to teach and test by.

    Parameters
    ----------
    design : array_like or `bases.Design`, shape (points, columns)
    data : Data
    mean : array_like
        The prior mean of the coefficients.
    cov : array_like
        Their prior covariance, or its diagonal. With `precision` it is divided by τ.
    precision : Gamma, optional
        The prior of τ, the reciprocal of the noise variance (or of a factor on the data's own).

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [0.1, 1.0, 2.1, 2.9, 4.0], sigma=0.1)
    >>> design = ml.bases.polynomial(data.x, 1)
    >>> model = ml.ConjugateModel(design, data, mean=[0, 0], cov=np.eye(2))
    >>> ml.evidence(model, "exact").status
    'ok'
    """

    def __init__(
        self,
        design: Any,
        data: Data,
        *,
        mean: ArrayLike,
        cov: ArrayLike,
        precision: Gamma | None = None,
    ) -> None:
        matrix = as_design(design).matrix
        rows, count = matrix.shape
        if rows != len(require_data(data)):
            raise MarglikError(f"The design has {rows} rows but the data have {len(data)} points.")
        if precision is None and data.sigma is None:
            raise MarglikError("Data without errors need precision=ml.Gamma(shape, rate).")
        if precision is not None and (not isinstance(precision, Gamma) or precision.dimensions):
            raise MarglikError(f"precision must be one ml.Gamma prior, not {precision!r}.")
        centre, spread = as_numbers("mean", mean), as_numbers("cov", cov)
        try:
            centre = np.broadcast_to(centre, count)
            spread = spread if spread.ndim == 2 else np.diag(np.broadcast_to(spread, count))
        except ValueError:
            raise MarglikError(f"mean and cov must suit the design's {count} columns.") from None
        Data(centre, centre, cov=spread)  # the checks of a covariance, with their messages
        root = np.linalg.cholesky(spread)
        adopt(self, ConjugateTarget(Conjugate(matrix, data, centre, root, precision)))
