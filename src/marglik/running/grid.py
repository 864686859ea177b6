"""The evidence over a grid of two fixed parameters, as quickBayes maps stretch and width."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marglik.common.arrays import Array, as_numbers
from marglik.common.errors import MarglikError
from marglik.common.provenance import as_seed
from marglik.model.declarations.model import Model, target_of
from marglik.running.comparing import Run, derived_seed
from marglik.running.progress_bar import ProgressBar
from marglik.running.registry import as_method

# Each point is a run of its own, so a larger grid is taken for a mistake.
MAX_GRID_POINTS = 100_000


@dataclass(frozen=True, eq=False)
class EvidenceMap:
    """ln Z with two parameters fixed at each point of a grid and the others integrated out.

    Attributes
    ----------
    axes : dict
        The values of each of the two parameters.
    log_z, error, status : ndarray
        With a row for each value of the first. NaN stands for a failure, or for no error.
    reasons : tuple of str
        The distinct reasons of the points that are not ok.
    """

    axes: Mapping[str, Array]
    log_z: Array = field(repr=False)
    error: Array = field(repr=False)
    status: Array = field(repr=False)
    reasons: tuple[str, ...] = ()

    @property
    def _peak(self) -> tuple[Any, ...]:
        return np.unravel_index(np.nanargmax(self.log_z), self.log_z.shape)

    @property
    def best(self) -> dict[str, float]:
        """The grid point of highest evidence."""
        pairs = zip(self.axes.items(), self._peak, strict=True)
        return {name: float(values[at]) for (name, values), at in pairs}

    @property
    def slices(self) -> dict[str, Array]:
        """ln Z along each axis, through the best point."""
        (first, second), (row, column) = self.axes, self._peak
        return {first: self.log_z[:, column], second: self.log_z[row]}


def evidence_map(
    model: Model,
    grid: Mapping[str, ArrayLike],
    method: Any = "laplace",
    *,
    seed: int | None = None,
    progress: bool | None = None,
) -> EvidenceMap:
    """The map of a model's evidence over two of its parameters.

    Parameters
    ----------
    model : Model
    grid : dict
        The values at which to fix each of two free parameters.
    method, seed
        As for `evidence`.
    progress : bool, optional
        As for `compare`.

    Returns
    -------
    EvidenceMap

    Examples
    --------
    >>> model = ml.Model(lambda a, b: -(a**2) - b**2, a=ml.Normal(0, 1), b=ml.Normal(0, 1))
    >>> found = ml.evidence_map(model, {"a": [-1, 0, 1], "b": [-1, 0, 1]})
    >>> found.log_z.shape
    (3, 3)
    """
    target_of(model)
    if not isinstance(grid, Mapping) or len(grid) != 2:
        raise MarglikError('grid must name two parameters, as in {"a": [1, 2], "b": [3, 4]}.')
    axes = {name: np.ravel(as_numbers(name, values)) for name, values in grid.items()}
    shape = [len(values) for values in axes.values()]
    if not 0 < shape[0] * shape[1] <= MAX_GRID_POINTS:
        raise MarglikError(f"A grid has from 1 to {MAX_GRID_POINTS:,} points, not {shape}.")
    method, seed, found = as_method(method), as_seed(seed), []
    reasons: dict[str, None] = {}
    with ProgressBar(shape[0] * shape[1], progress, "point") as bar:
        for index, point in enumerate(product(*axes.values())):
            fixed = target_of(model.replace(**dict(zip(axes, point, strict=True))))
            result = Run(fixed, method, derived_seed(seed, index))()
            error: Any = np.nan if result.error is None else result.error
            found.append((result.log_z, error, result.status))
            reasons |= dict.fromkeys(result.reasons)
            bar.advance()
    log_z, error, status = (np.reshape(column, shape) for column in zip(*found, strict=True))
    if (status == "failed").all():
        raise MarglikError(f"Every point of the map failed. {next(iter(reasons))}")
    return EvidenceMap(axes, log_z, error, status, tuple(reasons))
