"""Noticing that a model's function, or something that it reads, has changed since a result."""

import numpy as np

from marglik.common import tally
from marglik.common.arrays import Array, thinned
from marglik.common.errors import MarglikError
from marglik.methods.evidence import Evidence
from marglik.model.targets.target import Target
from marglik.storage.fingerprint import digest

# Speed: the draws at which a stored result is checked. Its fit is checked too.
_DRAWS = 12
# Correctness: the last digits depend on the processor and on the size of a batch.
_ROUNDING = 1e-9

#: Values of the parameters, and ln L at each row.
Witness = tuple[Array, Array]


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
    if stamp != memo.stamp or (memo.witness and not holds(target, memo.witness)):
        memo.clear()
    memo.stamp = stamp


def witness_of(target: Target, result: Evidence) -> Witness:
    """At the fit and at some draws, where a change matters however little of the prior they are."""
    rows = [np.empty((0, len(target.parameters)))]
    if result.fit and list(result.fit.parameters) == target.parameters.labels:
        rows.append(np.array([[*result.fit.parameters.values()]]))
    elif target.memo.witness:
        rows.append(target.memo.witness[0])
    if result.draws and set(target.free_variables) <= set(result.draws):
        few = {
            name: thinned(np.concatenate(each), _DRAWS)[None] for name, each in result.draws.items()
        }
        rows.append(target.rows_of_draws(few))
    values = np.vstack(rows)
    return values, _log_likelihood(target, values)


def holds(target: Target, witness: Witness) -> bool:
    values, expected = witness
    try:
        found = _log_likelihood(target, values)
    except MarglikError:
        return False
    return bool(np.allclose(found, expected, _ROUNDING, _ROUNDING, equal_nan=True))


def _log_likelihood(target: Target, values: Array) -> Array:
    with np.errstate(all="ignore"):
        return target.raw_log_likelihood(values) if len(values) else np.empty(0)
