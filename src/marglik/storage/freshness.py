"""Noticing that a model's function, or something that it reads, has changed since a result."""

from collections.abc import Mapping

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array, thinned
from marglik.fitting.fit import Fit
from marglik.fitting.witness import Witness, holds, witness_at
from marglik.model.targets.target import Target
from marglik.storage.fingerprint import digest

# Speed: the draws at which a result is checked. Its fit is checked too.
_DRAWS = 12


def refresh(target: Target, is_kept: bool = True) -> None:
    """Forget the model's fit if it is no longer that model's. During a run nothing changes.

    A model that is not kept, as in a batch, simply starts afresh, which saves its digest.
    """
    if tally.is_counting():
        return
    if not is_kept:
        target.memo.clear()
        return
    memo, stamp = target.memo, "" if target.pseudo_prior else digest(target.sources())
    if stamp != memo.stamp or (memo.witness and not holds(target.raw_log_likelihood, memo.witness)):
        memo.clear()
    memo.stamp = stamp


def witness_of(target: Target, fit: Fit | None, draws: Mapping[str, Array]) -> Witness:
    """At the fit and at some draws, where a change matters however little of the prior they are."""
    rows = [np.empty((0, len(target.parameters)))]
    if fit and list(fit.parameters) == target.parameters.labels:
        rows.append(np.array([[*fit.parameters.values()]]))
    elif target.memo.witness:
        rows.append(target.memo.witness[0])
    return witness_at(target.raw_log_likelihood, np.vstack([*rows, few_rows(target, draws)]))


def few_rows(target: Target, draws: Mapping[str, Array]) -> Array:
    """Some of the draws as values of the parameters; none if they lack a free variable."""
    if not (draws and set(target.free_variables) <= set(draws)):
        return np.empty((0, len(target.parameters)))
    few = {name: thinned(np.concatenate(each), _DRAWS)[None] for name, each in draws.items()}
    return target.rows_of_draws(few)
