"""Linear regression under the hierarchical prior of Mana, Massa and Sasso (2019)."""

from typing import Any

from marglik.model.data import Data
from marglik.model.declarations.model import Model, adopt
from marglik.model.linear.bases import as_design
from marglik.model.targets.linear import LinearTarget


class LinearModel(Model):
    """A regression whose evidence is exact and does not depend on the basis or the units.

    The prior is the hierarchical one of Mana, Massa and Sasso (Metrologia 56, 2019). Its width is
    set by the data, so compare a `LinearModel` only with others.

    Parameters
    ----------
    design : array_like or `bases.Design`, shape (points, columns)
        Independent columns that can make a constant.
    data : Data
        With standard errors or a covariance.

    Examples
    --------
    >>> data = ml.Data([0, 1, 2, 3, 4], [0.1, 1.0, 2.1, 2.9, 4.0], sigma=0.1)
    >>> models = {n: ml.LinearModel(ml.bases.polynomial(data.x, n), data) for n in (0, 1, 2)}
    >>> ml.compare({f"degree {n}": each for n, each in models.items()}, methods="linear").best
    'degree 1'
    """

    def __init__(self, design: Any, data: Data) -> None:
        adopt(self, LinearTarget(as_design(design), data))
