"""What every method provides."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from marglik.common.arrays import Array
from marglik.methods.evidence import Evidence
from marglik.model.targets.target import Target
from marglik.spaces.choice import space_for
from marglik.spaces.space import Space

# Speed: about how many calls the search takes for each parameter.
_SEARCH_CALLS = 2500


@dataclass(frozen=True)
class Job:
    """One run of a method: the model, the source of all its randomness, and a place to resume."""

    model: Target
    rng: np.random.Generator
    checkpoint: Path | None = None
    #: Rows of `Model.sample`, for a method that takes them.
    draws: Array | None = None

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
    #: Whether it is a user's function, whose cost and quality are unknown.
    is_outside: ClassVar[bool] = False
    #: Whether a comparison runs it only when it is named.
    is_on_request: ClassVar[bool] = False

    #: Whether no model's value may be taken from it.
    is_rival: ClassVar[bool] = False

    @property
    def takes_draws(self) -> bool:
        """Whether it starts from posterior draws, which it shares with other methods."""
        return False

    @property
    def settings(self) -> dict[str, Any]:
        """As a result records them."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.repr}

    def obstacle(self, target: Target) -> str | None:
        """Return why the method does not apply to this model, if it does not."""
        return None

    def is_default(self, target: Target) -> bool:
        """Return whether a comparison runs it on this model without being asked."""
        return not self.is_on_request and self.obstacle(target) is None

    def too_large(self, target: Target) -> str | None:
        """Return why it cannot be expected to finish on a model of this size, if it cannot."""
        return None

    def usual_calls(self, target: Target) -> float:
        """Return about how many calls a run takes. It serves only to foretell a long one."""
        return _SEARCH_CALLS * target.parameters_at_once

    def usual_work(self, target: Target) -> float:
        """Return about how many array elements a run gets through."""
        return self.usual_calls(target) * target.work

    def fewest_calls(self, target: Target) -> float:
        """Return the budget below which a run would be spent for nothing."""
        return 0.0

    def too_dear(self, target: Target, budget: int | None) -> str | None:
        """Return why this budget is too small for the method, if it is."""
        if budget and budget < (fewest := self.fewest_calls(target)):
            return f"it needs a budget of about {float(f'{fewest:.2g}'):,.0f} calls"
        return None

    def run(self, job: Job) -> Evidence:
        """Return the evidence. The runner adds its labels, route and cost."""
        raise NotImplementedError
