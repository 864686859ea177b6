"""ln L at a few points of a result, by which a later change in the function is noticed."""

from collections.abc import Callable

import numpy as np

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError

# Correctness: the last digits depend on the processor and on the size of a batch.
_ROUNDING = 1e-9

#: Values of the parameters, and ln L at each row.
Witness = tuple[Array, Array]
LogLikelihood = Callable[[Array], Array]


def witness_at(log_likelihood: LogLikelihood, values: Array) -> Witness:
    with np.errstate(all="ignore"):
        return values, log_likelihood(values) if len(values) else np.empty(0)


def holds(log_likelihood: LogLikelihood, witness: Witness) -> bool:
    values, expected = witness
    try:
        found = witness_at(log_likelihood, values)[1]
    except MarglikError:
        return False
    return bool(np.allclose(found, expected, _ROUNDING, _ROUNDING, equal_nan=True))


def require_unchanged(log_likelihood: LogLikelihood, witness: Witness, subject: str) -> None:
    """Refuse to use an old result with a function that is no longer the one that gave it."""
    if not (holds(log_likelihood, witness) or _is_random(log_likelihood, witness[0])):
        raise MarglikError(
            f"The likelihood of {subject} has changed since this result was computed: its "
            "function, or something that it reads such as a global, is not what it was. Restore "
            "that to go on with this result, or run it again."
        )


def _is_random(log_likelihood: LogLikelihood, values: Array) -> bool:
    """Such a function never holds, and there is nothing that its user could restore."""
    try:
        return not holds(log_likelihood, witness_at(log_likelihood, values))
    except MarglikError:
        return False
