"""Results that depend on a model alone, such as its fit. They go with it to workers."""

from collections.abc import Callable
from typing import Any, TypeVar

from marglik.common import steps, tally
from marglik.common.arrays import Array

Result = TypeVar("Result")


class Memo:
    def __init__(self) -> None:
        self._results: dict[tuple[str, int | None], tuple[Any, tally.Tally, list[str]]] = {}
        #: What the results rest on: a digest of the model's code, and ln L at some values.
        self.stamp = ""
        self.witness: tuple[Array, Array] | None = None
        #: The seed of the latest draws that methods shared, and those or why there were none.
        self.draws: tuple[int | None, Array | str] = None, ""

    def clear(self) -> None:
        self._results, self.stamp, self.witness, self.draws = {}, "", None, (None, "")

    def recall(self, name: str, work_out: Callable[[], Result]) -> Result:
        """Return the result of this name, worked out on first use. An exception is not kept.

        Every user is charged its calls and has its steps in its route, as if it had done the work.
        """
        key = name, tally.budget()  # a budget may have cut the work short
        if key in self._results:
            result, calls, taken = self._results[key]
            tally.include(calls)
            steps.replay(taken)
            return result
        try:
            with tally.counting() as calls, steps.recording() as taken:
                self._results[key] = work_out(), calls, taken
        finally:
            steps.replay(taken)
        return self._results[key][0]
