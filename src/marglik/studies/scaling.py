"""Priors scaled to the data, written as round numbers."""

import math

import numpy as np

from marglik.common.errors import MarglikError
from marglik.model.data import Data


def prior(kind: str, lower: float, upper: float) -> str:
    """The prior as text, with its ends rounded outwards to two digits."""
    sizes = (lower, upper) if kind == "LogUniform" else (upper - lower,) * 2
    steps = [10.0 ** (math.floor(math.log10(size)) - 1) for size in sizes]
    low, high = math.floor(lower / steps[0] + 1e-9), math.ceil(upper / steps[1] - 1e-9)
    return f"{kind}({low * steps[0]:.15g}, {high * steps[1]:.15g})"


def extent(data: Data) -> tuple[float, float]:
    """The lowest and highest y that the data attest, which noisy points do not stretch."""
    sigma = np.zeros(len(data)) if data.sigma is None else data.sigma
    low, high = sorted([(data.y + 2 * sigma).min(), (data.y - 2 * sigma).max()])
    margin = float(np.median(sigma)) or ((abs(high) or 1.0) if low == high else 0.0)
    return float(low - margin), float(high + margin)


def require_points(data: Data, least: int) -> None:
    count = len(np.unique(data.x))
    if count < least:
        raise MarglikError(f"This study needs {least} or more points at different x, not {count}.")


def at_the_limit(names: list[str], what: str) -> dict[str, str]:
    """A warning for each of the largest candidates."""
    return dict.fromkeys(names, limit_warning(what))


def limit_warning(what: str) -> str:
    return f"The data may support more {what} than were tried. Raise --max."


def level_prior(data: Data, is_positive: bool, reach: float) -> str:
    """`reach` heights beyond the data either way, but not below 0 where that is impossible."""
    low, high = extent(data)
    lowest = low - reach * (high - low)
    return prior("Uniform", max(lowest, 0) if is_positive else lowest, high + reach * (high - low))


def spacing(data: Data) -> tuple[float, float]:
    """The usual step of x, and its span."""
    x = np.unique(data.x)
    return float(np.median(np.diff(x))), float(x[-1] - x[0])
