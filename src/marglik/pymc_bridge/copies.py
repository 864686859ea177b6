"""Changed copies of a PyMC model. PyMC's own refuse a model that has an `initval`."""

from collections.abc import Callable
from typing import Any


def view_of(model: Any) -> Any:
    """Return a second model with the same variables, whose attributes can be set apart."""
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    return view


def transformed(transformation: Callable[..., Any], model: Any, *arguments: Any) -> Any:
    """Return what a function such as `pm.do` makes of the model, with its initial values kept."""
    view = view_of(model)
    view.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    changed = transformation(view, *arguments)
    starts = {each.name: start for each, start in model.rvs_to_initial_values.items()}
    for variable in changed.free_RVs:
        start: Any = starts.get(variable.name)
        if hasattr(start, "owner"):  # a graph of the old model's variables
            start = start.eval() if start.owner is None else None
        changed.set_initval(variable, start)
    return changed
