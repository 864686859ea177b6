"""Showing a model's priors, and making the same model with others."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from marglik.common.errors import MarglikError, suggestion
from marglik.model.parameters import Parameters

Changed = TypeVar("Changed")


class PriorChanges(Generic[Changed]):
    """Each kind of model says how it is rebuilt, in `replaced`."""

    #: Whether the parameters' own priors are the real ones, so that draws can be reweighted.
    reweightable = True

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters

    def describe(self) -> dict[str, str]:
        return {name: repr(prior) for name, prior in self.parameters.priors.items()}

    def swept(self) -> list[str]:
        """The parameters whose priors a sweep of their widths changes, if none are named."""
        return list(self.parameters.priors)

    def select(self, name: str) -> list[str]:
        """The parameters that a name given by the user stands for."""
        if name not in self.parameters.priors:
            raise MarglikError(
                f"The model has no free parameter {name!r}. "
                + suggestion(name, self.parameters.priors)
            )
        return [name]

    def replaced(self, changes: Mapping[str, Any]) -> Changed:
        """The same model with other priors, or fixed values, for the parameters named."""
        raise NotImplementedError

    def widened(self, factor: float, names: list[str]) -> Changed:
        priors = self.parameters.priors
        return self.replaced({name: priors[name].widened(factor) for name in names})
