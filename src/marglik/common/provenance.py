"""What makes a result repeatable: its seed, and the versions that made it."""

import platform
import secrets
from collections.abc import Mapping
from functools import cache
from numbers import Integral
from typing import Any

from marglik._version import __version__
from marglik.common.errors import MarglikError


def as_seed(seed: Any) -> int:
    if seed is None:
        return secrets.randbits(31)
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise MarglikError(f"seed must be a whole number of at least 0, not {seed!r}.")
    return int(seed)


@cache
def versions() -> dict[str, str]:
    from importlib.metadata import version

    found = {name: version(name) for name in ("numpy", "scipy", "dynesty", "pymc", "arviz")}
    return {"marglik": __version__, "python": platform.python_version(), **found}


def versions_text(found: Mapping[str, str]) -> str:
    """The line of a report that names them."""
    return f"Versions: {', '.join(f'{name} {version}' for name, version in found.items())}"
