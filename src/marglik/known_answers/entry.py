"""A problem as it is written down, before its answer is looked up or worked out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from marglik.model.declarations.model import Model
from marglik.pymc_bridge import from_pymc

#: A model, of marglik or of PyMC, and a function that works out its ln Z with NumPy and SciPy.
Case = tuple[Any, Callable[[], float]]

CLOSED_FORM = "Simulated; in closed form"
QUADRATURE = "Simulated; by quadrature"
ONE_MODE = "Simulated; by importance sampling about its mode"


@dataclass(frozen=True)
class Entry:
    name: str
    build: Callable[[], Model]
    #: ln Z, or a function that works it out.
    answer: float | Callable[[], float]
    error: float = 0.0
    #: Separated by commas.
    tags: str = ""
    source: str = ""
    family: str | None = None
    files: tuple[str, ...] = ()
    #: A value from elsewhere, which then counts as the truth, and `answer` as a check on it.
    published: float | None = None

    @staticmethod
    def of_case(
        name: str, case: Callable[[], Case], error: float, tags: str, source: str
    ) -> "Entry":
        return Entry(name, lambda: as_model(case()[0]), lambda: case()[1](), error, tags, source)

    def recompute(self) -> float:
        return float(self.answer() if callable(self.answer) else self.answer)


def as_model(model: Any) -> Model:
    return model if isinstance(model, Model) else from_pymc(model, potentials="likelihood")
