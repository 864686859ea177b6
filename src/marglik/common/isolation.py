"""Changing what belongs to the whole process, in a way that threads cannot leave behind."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

#: Held during a run, and while PyTensor's settings are ours.
EXCLUSIVE = threading.RLock()

_SERIAL = count()


@contextmanager
def without_warnings() -> Iterator[None]:
    """Unlike `catch_warnings`, it restores no older filters, which may be another thread's."""
    filters: Any = warnings.filters
    ours = "ignore", re.compile(f"(?#{next(_SERIAL)})"), Warning, None, 0
    filters.insert(0, ours)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(ours)
