"""Which distributions a variable of a PyMC model is made of, and whose densities they have."""

from collections.abc import Iterable, Iterator
from typing import Any

from pytensor.graph import ancestors

from marglik.pymc_bridge.internals import RANDOM_OPERATIONS

# tests/pymc_bridge/test_distributions.py integrates every distribution of these packages.
_TESTED_PACKAGES = ("pymc", "pytensor")


def parts_of(model: Any, variable: Any) -> list[Any]:
    """Return its own operation and those of its components, but not those of its parents."""
    others = [each for each in model.basic_RVs if each.owner is not variable.owner]
    return list(_random_operations([variable], others))


def _random_operations(outputs: Iterable[Any], blockers: list[Any]) -> Iterator[Any]:
    ends = set(blockers)
    for each in ancestors(outputs, blockers):
        if each.owner and each not in ends:
            operation = getattr(each.owner.op, "core_op", each.owner.op)
            if isinstance(operation, RANDOM_OPERATIONS):
                yield operation
            yield from _random_operations(getattr(operation, "inner_outputs", ()), [])


def is_custom(operation: Any) -> bool:
    """Return whether it is a `CustomDist`, or from a package other than PyMC."""
    kinds = type(operation).__mro__
    is_tested = kinds[0].__module__.partition(".")[0] in _TESTED_PACKAGES
    return not is_tested or any(kind.__name__.startswith("Custom") for kind in kinds)


def is_tested(model: Any, variable: Any) -> bool:
    """Return whether it is made of PyMC's own families, which are known to integrate to 1."""
    return not any(map(is_custom, parts_of(model, variable)))


def is_derived(model: Any, variable: Any) -> bool:
    """Return whether PyMC works out its density from those of its own families.

    So it does for a `CustomDist` that has a `dist` and no `logp`, for a marginalised variable, and
    for a Markov chain of categorical steps.
    """
    return all(
        getattr(each, "inline_logprob", False)
        or type(each).__name__.startswith(("Marginal", "DiscreteMarkovChain"))
        for each in filter(is_custom, parts_of(model, variable))
    )


def is_on_simplex(model: Any, variable: Any) -> bool:
    """Return whether it is made of a family whose entries sum to 1."""
    kinds = (type(each).__name__ for each in parts_of(model, variable))
    is_continuous = variable.dtype.startswith("float")
    return is_continuous and any(each.startswith(("DirichletRV", "StickBreak")) for each in kinds)


def has_parents(model: Any, variable: Any) -> bool:
    """Whether its prior depends on another free variable."""
    return not set(model.free_RVs).isdisjoint(ancestors(variable.owner.inputs))
