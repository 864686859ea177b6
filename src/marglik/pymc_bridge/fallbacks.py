"""A record of the quicker or better ways that an imported model had to give up, and why."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from marglik.common.errors import MarglikError
from marglik.common.remarks import Note

logger = logging.getLogger("marglik")

# PyTensor's messages can hold a whole graph. This many characters are enough to know one by.
_LONGEST_CAUSE = 100


class CheckFailed(Exception):
    """Something was built without error, but gives wrong values."""


def _cause(error: Exception) -> str:
    kind = "" if isinstance(error, CheckFailed | MarglikError) else f"{type(error).__name__}: "
    message = str(error).strip().partition("\n")[0][:_LONGEST_CAUSE]
    return f"{kind}{message}".rstrip(":. ")


@contextmanager
def explained(failure: str) -> Iterator[None]:
    """A context in which another library's error becomes marglik's, with this sentence first."""
    try:
        yield
    except (MarglikError, MemoryError):
        raise
    except Exception as error:
        logger.debug("%s.", failure, exc_info=True)
        advice = "The PyMC model's debug() may say more."
        raise MarglikError(f"{failure} ({_cause(error)}). {advice}") from None


class Fallbacks:
    """What one model has given up so far. Most of its parts are built on first use."""

    def __init__(self) -> None:
        self._causes: dict[str, str] = {}

    @contextmanager
    def noting(self, given_up: str) -> Iterator[None]:
        """A context that an exception merely ends. It then leaves a note, and a log at DEBUG.

        `given_up` is the note's sentence, without the cause and the full stop.
        """
        try:
            yield
        except Exception as error:
            logger.debug("%s.", given_up, exc_info=True)
            self._causes.setdefault(given_up, _cause(error))

    def cause_of(self, given_up: str) -> str | None:
        """Return why that was given up, if it was."""
        return self._causes.get(given_up)

    @property
    def notes(self) -> tuple[Note, ...]:
        """One for each thing given up, in an order that does not depend on when it was found."""
        pairs = sorted(self._causes.items())
        return tuple(Note("evaluation", f"{given_up} ({cause}).") for given_up, cause in pairs)
