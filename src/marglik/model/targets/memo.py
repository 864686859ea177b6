"""Results that depend on a model alone, such as its fit. They travel with it to workers."""

from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


class Memo:
    def __init__(self) -> None:
        self._results: dict[str, Any] = {}

    def recall(self, name: str, work_out: Callable[[], Result]) -> Result:
        """The result of this name, worked out on first use."""
        if name not in self._results:
            self._results[name] = work_out()
        return self._results[name]
