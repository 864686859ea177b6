"""The share of a variable's prior that its transform keeps. PyMC does not make up for the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from marglik.pymc_bridge.flags import UNCOMPILED, interpreted
from marglik.pymc_bridge.internals import change_dist_size

# Speed: draws of a variable, and of all its entries together. A share of a half is good to 0.001.
_DRAWS, _MOST_VALUES = 1_000_000, 10_000_000
# Correctness: with fewer draws kept than this, the error of their count is not to be trusted.
_FEWEST_KEPT = 100


@dataclass(frozen=True)
class Share:
    """Its logarithm, and the error of that."""

    log: float
    error: float


def kept_share(variable: Any, transform: Any, size: int, sort: bool, apart: bool) -> Share | None:
    """By counting draws of a variable that has no parents; None if too few are kept.

    With `sort` the draws are put in order first. With `apart` each entry is cut by itself.
    """
    count = min(_DRAWS, _MOST_VALUES // size)
    with interpreted(), np.errstate(all="ignore"):
        draws = change_dist_size(variable, count, expand=True)
        image = transform.forward(draws.sort(-1) if sort else draws, *variable.owner.inputs)
        inside = ~np.isnan(pm.draw(image, random_seed=0, mode=UNCOMPILED)).reshape(count, -1)
    kept = inside.sum(axis=0) if apart else inside.all(axis=1).sum(keepdims=True)
    if kept.min() < _FEWEST_KEPT:
        return None
    return Share(float(np.log(kept / count).sum()), float(np.sqrt((1 / kept - 1 / count).sum())))
