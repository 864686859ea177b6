"""A model whose likelihood is raised to a power, so that its posterior is a power posterior."""

from typing import Any

from marglik.common.arrays import Array
from marglik.model.targets.prior_changes import PriorChanges
from marglik.model.targets.target import Target


class Tempered(Target):
    """`whole` must have independent priors, as `Target.from_prior` has."""

    def __init__(self, whole: Target, power: float) -> None:
        super().__init__(whole.parameters, PriorChanges(whole.parameters))
        self._whole, self._power = whole, power
        self.groups, self.hints = whole.groups, whole.hints

    @property
    def work(self) -> int:
        return self._whole.work

    @property
    def is_one_by_one(self) -> bool:
        return self._whole.is_one_by_one

    @property
    def blocks(self) -> list[Array]:
        return self._whole.blocks

    def raw_log_likelihood(self, values: Array) -> Array:
        return self._whole.tempered_log_likelihood(values, self._power)

    def plain_log_likelihood(self, values: Array) -> Array:
        if self._whole.has_stand_in_prior:
            return self.log_likelihood(values)
        return self._power * self._whole.plain_log_likelihood(values)

    def sources(self) -> Any:
        return self._whole.sources(), self._power
