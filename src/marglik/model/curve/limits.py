"""The range outside which an argument of a curve means nothing, as a fraction over 1 does."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from marglik.model.curve.expression import Call, Expression
from marglik.model.priors.derived import Truncated
from marglik.model.priors.distributions import Uniform
from marglik.model.priors.prior import Prior

Limits = tuple[float, float]
Function = TypeVar("Function", bound=Callable[..., Any])

_ATTRIBUTE = "marglik_limits"


def limited(**limits: Limits) -> Callable[[Function], Function]:
    """Return a decorator that gives arguments of a function their limits, as ``fraction=(0, 1)``.

    A study of sensitivity widens no prior past them. They do not restrict a user's own priors.
    """

    def mark(function: Function) -> Function:
        setattr(function, _ATTRIBUTE, limits)
        return function

    return mark


def limits_in(expression: Expression) -> Iterator[tuple[str, Limits]]:
    """Yield each free parameter that has limits, once for each argument that it is given to."""
    if isinstance(expression, Call):
        own = getattr(expression.function, _ATTRIBUTE, {})
        yield from ((name, own[each]) for each, name in expression.free.items() if each in own)
    else:
        for part in expression.parts:
            yield from limits_in(part)


def held_within(widened: Prior, original: Prior, limits: Limits) -> Prior:
    """Return a widened prior cut at the limits, or at the original's ends if they lie past them."""
    before, after = (np.array([s.support for s in p.scalars()]) for p in (original, widened))
    lower, upper = min(limits[0], before.min()), max(limits[1], before.max())
    if lower <= after.min() and after.max() <= upper:
        return widened
    if isinstance(widened, Uniform):  # or LogUniform: either stays of its kind when it is cut
        ends = np.maximum(widened.lower, lower), np.minimum(widened.upper, upper)
        return replace(widened, lower=ends[0], upper=ends[1])
    return Truncated(widened, *(end if np.isfinite(end) else None for end in (lower, upper)))
