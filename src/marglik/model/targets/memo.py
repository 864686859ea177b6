"""Results that depend on a model alone, such as its fit. They travel with it to workers."""

from collections.abc import Callable
from typing import Any, TypeVar

from marglik.common import tally
from marglik.common.arrays import Array

Result = TypeVar("Result")


class Memo:
    def __init__(self) -> None:
        self._results: dict[tuple[str, int | None], tuple[Any, tally.Tally]] = {}
        #: What the results rest on: a digest of the model's code, and ln L at some values.
        self.stamp = ""
        self.witness: tuple[Array, Array] | None = None

    def clear(self) -> None:
        self._results, self.stamp, self.witness = {}, "", None

    def recall(self, name: str, work_out: Callable[[], Result]) -> Result:
        """The result of this name, worked out on first use. Every user is charged its calls."""
        key = name, tally.budget()  # work done within a budget is done otherwise
        if key not in self._results:
            with tally.counting() as calls:
                self._results[key] = work_out(), calls
        result, calls = self._results[key]
        tally.include(calls)
        return result
