"""Derivatives by forward differences, for functions that have no symbolic gradient."""

from collections.abc import Callable

import numpy as np

from marglik.common.arrays import Array


def forward_differences(
    function: Callable[[Array], Array],
    point: Array,
    steps: Array,
    columns: Array | slice = np.s_[:],
) -> tuple[Array, Array]:
    """Return a function's value at one point and its derivatives, from one batched call.

    `function` maps rows of points to one result each, of any shape. The derivatives have a row for
    each of the `columns`. A negative step differences backwards, away from a bound. They are
    infinite or NaN where a step leaves the function's support.
    """
    found = function(np.vstack([point, point + np.diag(steps)[columns]]))
    with np.errstate(invalid="ignore"):
        return found[0], ((found[1:] - found[0]).T / steps[columns]).T
