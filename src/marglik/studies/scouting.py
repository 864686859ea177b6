"""Adding lines until the evidence has fallen, so that samplers get only what matters."""

from collections.abc import Callable, Sequence

import numpy as np

from marglik.running.single import evidence
from marglik.studies.scaling import at_the_limit
from marglik.studies.sources import Spec
from marglik.studies.study import Study

# Correctness: two lines may pay together where one does not, so this many more are tried.
_PATIENCE = 2
# Correctness: in ln Z, how much better than the first spec another must fit.
_PREFERRED = 2.0


Models = Callable[[int], dict[str, str]]


class _Scout:
    """The highest `laplace` for each number of lines so far."""

    def __init__(self, spec: Spec, models: Models, most: int) -> None:
        self.spec, self._models, self._most = spec, models, most
        self.values: list[float] = []

    def add_one(self) -> None:
        built = Study("", self.spec | {"models": self._models(len(self.values))}).models().values()
        found = [evidence(each, "laplace", progress=False).log_z for each in built]
        self.values.append(np.nan_to_num(found, nan=-np.inf).max())

    @property
    def best(self) -> int:
        return int(np.argmax(self.values))

    @property
    def is_done(self) -> bool:
        tried = len(self.values) - 1
        return tried - self.best >= _PATIENCE or tried == self._most


def up_to_the_fall(
    specs: Sequence[Spec], models: Models, most: int, what: str
) -> tuple[Spec, dict[str, str]]:
    """The spec that fits best, with its models; and a warning for each of the largest.

    The specs gain their lines in step, so a poor one costs no more lines than a good one needs.
    """
    scouts = going = [_Scout(spec, models, most) for spec in specs]
    while True:
        for each in going:
            each.add_one()
        leader = max(scouts, key=lambda each: max(each.values) + _PREFERRED * (each is scouts[0]))
        going = [each for each in scouts if not each.is_done]
        if leader.is_done:
            break
    needed = min(leader.best + 1, most)
    every = {name: text for count in range(needed + 1) for name, text in models(count).items()}
    return leader.spec | {"models": every}, at_the_limit(list(models(needed)), what)
