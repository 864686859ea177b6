"""A model as plain functions of one vector, for outside code."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from marglik.common import tally
from marglik.common.arrays import EPSILON, Array
from marglik.common.errors import MarglikError
from marglik.model.declarations.unconstrained import Unconstrained
from marglik.model.targets.given_draws import in_every_order, named_arrays, rows_of
from marglik.model.targets.target import Target

# The ends of the unit interval would be infinite under most priors.
_LOWEST, _HIGHEST = 1e-300, 1 - EPSILON


class Flat:
    """A model as functions of one vector, or of an array with a vector in each row.

    The likelihood integrates to Z over the prior, and equally over the unit cube by way of
    `prior_transform`. Indistinguishable lines come in every order.

    Attributes
    ----------
    names : list of str
        The entries of the vector. For a PyMC model they are its unconstrained values.
    lower, upper : ndarray
        The ends of each entry's prior, which may be infinite.
    points : int or None
        The number of observations, where it is known.
    """

    def __init__(self, target: Target) -> None:
        self._target, self.names = target, list(target.parameters.labels)
        supports = [prior.support for prior in target.parameters.scalars]
        self.lower, self.upper = np.reshape(supports, (-1, 2)).T
        self.points, self._tallies = target.points, tally.open_tallies()

    def __getstate__(self) -> dict[str, Any]:
        tally.lose_count(self._tallies)  # a copy is called where no run can count it
        return vars(self) | {"_tallies": ()}

    def log_likelihood(self, values: ArrayLike) -> Any:
        """ln L with every constant; -inf outside the prior, where the function is not called."""
        return self._inside(self._target.flat_log_likelihood, values)

    def data_log_likelihood(self, values: ArrayLike) -> Any:
        """ln L of the data alone, without the ratio of priors that a PyMC model may add to it."""
        return self._inside(self._target.data_log_likelihood, values)

    def log_prior(self, values: ArrayLike) -> Any:
        """ln of the normalised prior density."""
        return self._inside(self._target.flat_log_prior, values)

    def prior_transform(self, cube: ArrayLike) -> Array:
        """The values at these quantiles of the prior, as nested samplers need."""
        rows = self._rows(cube)
        if not ((rows >= 0) & (rows <= 1)).all():
            raise MarglikError("prior_transform takes numbers from 0 to 1.")
        with np.errstate(all="ignore"):
            values = self._target.flat_values(ndtri(rows.clip(_LOWEST, _HIGHEST)))
        return values.reshape(np.shape(cube))

    def rows(self, draws: Any) -> Array:
        """A sampler's draws as rows of this vector, with their lines in every order.

        Parameters
        ----------
        draws : Evidence, ArviZ data or dict
            A dict holds (chain, draw, ...) arrays by name. The draws of `importance` and `nested`
            repeat, and those of `mcmc` are correlated; those of `Model.sample` are neither.

        Returns
        -------
        ndarray
            (draw, entry), one chain after another.
        """
        rows = rows_of(self._target, named_arrays(self._target, draws))
        return in_every_order(self._target, rows, np.random.default_rng(0))

    def unconstrained(self) -> Unconstrained:
        """The model over all real vectors, as optimisers and Gaussian approximations need it.

        Returns
        -------
        Unconstrained
            ``.log_density``, which integrates to Z, its ``.gradient`` and ``.hessian``, and
            ``.to_values``, ``.from_values`` and ``.log_jacobian``.
        """
        return Unconstrained(self._target, self, self._rows)

    def _rows(self, values: ArrayLike) -> Array:
        try:
            array = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise MarglikError(f"Expected an array of numbers, not {values!r:.60}.") from None
        if array.shape[-1:] != (len(self.names),):
            shown = ", ".join(self.names[:5]) + ", ..." * (len(self.names) > 5)
            raise MarglikError(
                f"Expected {len(self.names)} values ({shown}) on the last axis, not the shape "
                f"{array.shape}."
            )
        return array.reshape(int(np.prod(array.shape[:-1])), len(self.names))

    def _inside(self, function: Callable[[Array], Array], values: ArrayLike) -> Any:
        if not tally.is_counting():  # as in another thread than the run's
            tally.lose_count(self._tallies)
        rows = self._rows(values)
        inside = (np.isfinite(rows) & (rows >= self.lower) & (rows <= self.upper)).all(axis=1)
        found = np.full(len(rows), -np.inf)
        if inside.any():
            with np.errstate(all="ignore"):
                found[inside] = function(rows[inside])
        found[~(found < np.inf)] = -np.inf
        return float(found[0]) if np.ndim(values) == 1 else found.reshape(np.shape(values)[:-1])

    def __repr__(self) -> str:
        return f"Flat({', '.join(self.names)})"
