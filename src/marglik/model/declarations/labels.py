"""The labels that give a model its place in a family."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

import numpy as np

from marglik.common.errors import MarglikError

#: The factor that counts components. Unless prior odds are given, its levels weigh the same.
COUNT = "N"

Level = str | int | float | bool


def checked_labels(given: Mapping[str, Any]) -> dict[str, Level]:
    """Return the labels as plain values, which JSON and TOML keep as they are."""
    found = {k: v.item() if isinstance(v, np.generic) else v for k, v in given.items()}
    for factor, level in found.items():
        if not (isinstance(level, str | int) or (isinstance(level, float) and isfinite(level))):
            raise MarglikError(
                f"The label {factor} must be text, a finite number, True or False, not "
                f"{level!r:.40}."
            )
    return found
