"""The transforms of a PyMC model's variables: its families' own, and those that a user adds."""

from collections import Counter
from typing import Any

from marglik.pymc_bridge.fallbacks import logger
from marglik.pymc_bridge.families import is_on_simplex, parts_of
from marglik.pymc_bridge.internals import default_transform
from marglik.pymc_bridge.snapshot import has_named_axes


def forward(model: Any, variable: Any, value: Any) -> Any:
    """Return a graph of the unconstrained value; it is NaN where the transform bars the value."""
    transform = model.rvs_to_transforms[variable]
    return value if transform is None else transform.forward(value, *variable.owner.inputs)


def _links(transform: Any) -> list[Any]:
    if hasattr(transform, "transform_list"):
        return [link for each in transform.transform_list for link in _links(each)]
    return [] if transform is None else [transform]


def transform_names(transform: Any) -> list[str]:
    """Return the name of its class, or of each class in a chain."""
    return [type(each).__name__ for each in _links(transform)]


def order_of(transform: Any) -> int:
    """Return 1 if it keeps entries in rising order, -1 if in falling order, and otherwise 0."""
    orders = (each for each in _links(transform) if type(each).__name__ == "Ordered")
    return next((1 if getattr(each, "ascending", True) else -1 for each in orders), 0)


def _usual_transforms(model: Any, variable: Any) -> list[str]:
    """The names of those that PyMC gives its family, which cut nothing."""
    operation, own = variable.owner.op, model.rvs_to_transforms[variable]
    if is_on_simplex(model, variable):  # a CustomDist has none by default
        return ["SimplexTransform"]
    if not has_named_axes(variable):
        return transform_names(default_transform(operation, variable))
    # pymc.dims has its own classes for the same transforms.
    kinds = {"zerosum"} if "ZeroSum" in str(operation) + str(parts_of(model, variable)) else set()
    try:
        kinds.add(default_transform(operation.core_op, variable).name)
    except Exception:
        # Most families have none. A transform not known as usual is examined as the user's own,
        # which has its own notes and reasons.
        logger.debug("No default transform is known for %s.", variable.name, exc_info=True)
    return transform_names(own) if getattr(own, "name", None) in kinds else []


def has_own_transform(model: Any, variable: Any) -> bool:
    usual = _usual_transforms(model, variable)
    return transform_names(model.rvs_to_transforms[variable]) not in (usual, [])


def added_transforms(model: Any, variable: Any) -> list[str]:
    """Return those beyond its family's own. One may be of the same class, as a second log is."""
    names = transform_names(model.rvs_to_transforms[variable])
    return list((Counter(names) - Counter(_usual_transforms(model, variable))).elements())
