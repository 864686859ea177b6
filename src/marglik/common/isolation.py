"""Changing what belongs to the whole process, in a way that threads cannot leave behind."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

#: Held during a run of one of marglik's own methods, and while PyTensor's settings or storage are
#: in use. Never hold it around a user's own method, which may wait for a thread that needs it.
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
