"""The known answers by name. Nothing is imported or read until one is asked for."""

import json
from collections.abc import Iterator, Mapping
from functools import cache
from importlib import import_module
from importlib.resources import files

import numpy as np

from marglik.common.errors import MarglikError, suggestion
from marglik.known_answers.entry import Entry
from marglik.model.declarations.problem import Problem

_MODULES = (
    *("likelihoods", "fits", "regressions", "lines", "awkward", "noises", "joint_fits"),
    *("hierarchies", "pymc_models", "everyday", "literature", "spectra"),
)
#: `python -m validation truths` writes it.
STORED = "answers.json"


class UnknownProblem(MarglikError, KeyError):
    __str__ = MarglikError.__str__


class Problems(Mapping[str, Problem]):
    """The known answers: a mapping from names to `Problem`.

    Examples
    --------
    >>> round(ml.problems["eggbox"].log_z, 1)
    235.9
    >>> with_ridges = [name for name, each in ml.problems.items() if "ridges" in each.tags]
    """

    def __getitem__(self, name: str) -> Problem:
        if name not in self:
            raise UnknownProblem(f"There is no problem {name!r}. {suggestion(name, self)}")
        return _problem(name)

    def __contains__(self, name: object) -> bool:
        return name in entries()

    def __iter__(self) -> Iterator[str]:
        return iter(entries())

    def __len__(self) -> int:
        return len(entries())

    def __repr__(self) -> str:
        return f"<{len(self)} known answers; list(marglik.problems) names them>"


problems = Problems()


@cache
def entries() -> dict[str, Entry]:
    modules = (import_module(f"{__package__}.{name}") for name in _MODULES)
    return {each.name: each for module in modules for each in module.ENTRIES}


@cache
def _problem(name: str) -> Problem:
    entry = entries()[name]
    log_z = _stored().get(name) if entry.published is None else entry.published
    return Problem(
        entry.build,
        entry.recompute() if log_z is None else log_z,
        entry.error,
        [*entry.tags.split(", "), *["public data"] * bool(entry.files)],
        entry.source,
        family=entry.family,
        files=entry.files,
        recompute=entry.recompute,
    )


@cache
def _stored() -> dict[str, float]:
    """Empty if this NumPy simulates other data than the answers were worked out for."""
    document = json.loads(files(__package__).joinpath(STORED).read_text("utf-8"))
    is_same = np.allclose(document["streams"], streams(), rtol=1e-9, atol=0)
    return document["log_z"] if is_same else {}


def streams() -> list[float]:
    """A sum of each kind of draw that the problems use. NumPy does not promise to keep them."""
    rng, count = np.random.default_rng(0), 1000
    draws = (
        rng.normal(size=count),
        rng.random(count),
        rng.poisson(np.geomspace(0.1, 1000, count)),
        rng.integers(count, size=count),
        rng.choice(50, count, p=rng.dirichlet(np.ones(50))),
        rng.logistic(size=count),
    )
    return [float(each.sum()) for each in draws]
