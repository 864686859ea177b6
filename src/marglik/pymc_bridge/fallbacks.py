"""A record of the quicker or better ways that an imported model had to give up, and why."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from marglik.common.remarks import Note

logger = logging.getLogger("marglik")

# PyTensor's messages can hold a whole graph. This many characters are enough to know one by.
_LONGEST_CAUSE = 100


class CheckFailed(Exception):
    """Something was built without error, but gives wrong values."""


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
            kind = "" if isinstance(error, CheckFailed) else f"{type(error).__name__}: "
            message = str(error).strip().partition("\n")[0][:_LONGEST_CAUSE]
            self._causes.setdefault(given_up, f"{kind}{message}".rstrip(":. "))

    @property
    def notes(self) -> tuple[Note, ...]:
        """One for each thing given up, in an order that does not depend on when it was found."""
        pairs = sorted(self._causes.items())
        return tuple(Note("evaluation", f"{given_up} ({cause}).") for given_up, cause in pairs)
