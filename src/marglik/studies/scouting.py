"""Adding lines until the evidence has fallen, so that samplers get only what matters."""

from collections.abc import Callable

import numpy as np

from marglik.running.single import evidence
from marglik.studies.scaling import at_the_limit
from marglik.studies.sources import Spec
from marglik.studies.study import Study

# Correctness: two lines may pay together where one does not, so this many more are tried.
_PATIENCE = 2


def _lines_needed(spec: Spec, models: Callable[[int], dict[str, str]], most: int) -> int:
    """One more than the number whose models reach the highest `laplace`, up to the most."""
    values: list[float] = []
    for count in range(most + 1):
        built = Study("", spec | {"models": models(count)}).models().values()
        found = [evidence(each, "laplace", progress=False).log_z for each in built]
        values.append(np.nan_to_num(found, nan=-np.inf).max())
        if count - np.argmax(values) >= _PATIENCE or np.argmax(values) >= most - 1:
            break
    return min(int(np.argmax(values)) + 1, most)


def up_to_the_fall(
    spec: Spec, models: Callable[[int], dict[str, str]], most: int, what: str
) -> tuple[dict[str, str], dict[str, str]]:
    """The models, and a warning for each of the largest."""
    needed = _lines_needed(spec, models, most)
    every = {name: text for count in range(needed + 1) for name, text in models(count).items()}
    return every, at_the_limit(list(models(needed)), what)
