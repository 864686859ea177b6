"""What every method provides."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from marglik.methods.evidence import Evidence
from marglik.model.targets.target import Target
from marglik.spaces.choice import space_for
from marglik.spaces.space import Space


@dataclass(frozen=True)
class Job:
    """One run of a method: the model, the source of all its randomness, and a place to resume."""

    model: Target
    rng: np.random.Generator
    checkpoint: Path | None = None

    @property
    def target(self) -> "TargetWithSpace":
        return TargetWithSpace(self.model)


class TargetWithSpace:
    """The model as users' own methods are promised it: ``job.target.space()`` works."""

    def __init__(self, model: Target) -> None:
        self._model = model

    def space(self, conditional: bool = True) -> Space:
        return space_for(self._model, conditional)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)


@dataclass(frozen=True, kw_only=True)
class Method:
    """A way to the evidence. Subclasses hold their settings as fields."""

    name: ClassVar[str]
    kind: ClassVar[str]

    def obstacle(self, target: Target) -> str | None:
        """Why the method does not apply to this model, if it does not."""
        return None

    def is_default(self, target: Target) -> bool:
        """Whether a comparison runs it on this model without being asked."""
        return self.obstacle(target) is None

    def run(self, job: Job) -> Evidence:
        raise NotImplementedError
