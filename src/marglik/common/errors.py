"""The error raised for bad input, and helpers that word it."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np


class MarglikError(ValueError):
    """Base of every error about the user's input. Its message names the cause.

    Examples
    --------
    >>> try:
    ...     ml.Uniform(1, 0)
    ... except ml.MarglikError as error:
    ...     cause = str(error)
    """


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a wrong word, or else all of them."""
    choices = list(choices)
    folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(str(word).casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from: {', '.join(choices)}." if choices else "There are none."


def describe_values(values: Mapping[str, Any]) -> str:
    """Parameter values as they appear in a message."""
    return ", ".join(
        f"{name}={value:.6g}" if isinstance(value, Real) else f"{name}={np.asarray(value)}"
        for name, value in values.items()
    )


def require_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise MarglikError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_positive(name: str, value: Any) -> None:
    """Refuse anything but a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise MarglikError(f"{name} must be a finite number above 0, not {value!r}.")
