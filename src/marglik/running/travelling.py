"""Noticing that a user's method is not on a worker what it was where it was declared."""

from collections.abc import Iterable
from typing import Any

from marglik.methods.method import Method
from marglik.running.parcels import CannotTravel
from marglik.storage.fingerprint import differs_here, imported_digest


class Luggage:
    """Functions that a task takes along. A worker imports those of a module afresh."""

    def __init__(self, methods: Iterable[Method] | None = (), *others: Any) -> None:
        functions = [*(getattr(each, "function", None) for each in methods or ()), *others]
        self._packed = [(each, imported_digest(each)) for each in functions if each]

    def check(self) -> None:
        if any(differs_here(*each) for each in self._packed):
            raise CannotTravel
