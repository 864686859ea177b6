"""The widely applicable Bayesian information criterion."""

from typing import Any

import numpy as np
from numpy.random import Generator

from marglik.estimators.tools import rival

# The draws, and the calls that a budget should allow for each.
_DRAWS, _CALLS_EACH = 2000, 30


def estimate(model: Any, rng: Generator, budget: int | None) -> float:
    """WBIC as ln Z: the mean ln L under prior × likelihood^(1/ln n) (Watanabe 2013).

    It has the right term in ln n even where a model is singular, as with a line too many. The rest
    is off by about 1 or more, and by far more if one point says much more than the prior does.

    Examples
    --------
    >>> found = ml.evidence(ml.problems["line"].model(), ml.estimators.wbic, seed=1)
    """
    flat = model.flat()
    if (flat.points or 0) < 3:
        raise ValueError("it needs n of 3 or more, as a curve or Model.pointwise gives it")
    count = min(_DRAWS, max(budget // _CALLS_EACH, 10)) if budget else _DRAWS
    rows = model.sample(count, seed=rng.integers(2**31), power=1 / np.log(flat.points))
    return flat.data_log_likelihood(rows).mean()


wbic = rival(estimate, "wbic", kind="approximate")
