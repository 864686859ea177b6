"""The PyMC models that have no evidence, known by their families or by their densities."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import ancestors

from marglik.common.errors import MarglikError
from marglik.pymc_bridge.families import is_on_simplex, is_tested, parts_of
from marglik.pymc_bridge.graphs import Graphs
from marglik.pymc_bridge.internals import IMPROPER
from marglik.pymc_bridge.transforms import has_own_transform, transform_names

# Correctness: pairs of distances in the unconstrained value. The first are far past any real
# prior's width. The second serve a logarithm, which overflows before those, and past which a proper
# density must at least be falling.
_FAR, _NEAR = (1e30, 1e60), (150.0, 300.0)
_ROUNDING = 1e-6
_POINT_MASSES = ("Censored", "Hurdle", "DiracDelta")


def _improper(name: str) -> MarglikError:
    return MarglikError(
        f"{name} has a flat or improper prior, under which the evidence is undefined. Give it a "
        "proper one, such as a Normal as wide as is plausible."
    )


def refuse_unusable(model: Any) -> None:
    """Raise an error that names the remedy, if a variable's family leaves no evidence."""
    for variable in model.free_RVs:
        _refuse_prior(model, variable)
    operations = (each.owner.op for each in ancestors(model.observed_RVs) if each.owner)
    observed = " ".join(type(getattr(each, "core_op", each)).__name__ for each in operations)
    if "Simulator" in observed:
        raise MarglikError(
            "The model has a Simulator, whose pseudo-likelihood is random and not normalised, so "
            "it has no evidence. Write the likelihood itself."
        )
    if "Minibatch" in observed:
        raise MarglikError("The model uses minibatches. Give it all the data.")


def _refuse_prior(model: Any, variable: Any) -> None:
    parts, transform = parts_of(model, variable), model.rvs_to_transforms[variable]
    kinds = " ".join(type(each).__name__ for each in parts)
    if any(isinstance(each, IMPROPER) for each in parts):
        raise _improper(variable.name)
    if variable.dtype.startswith("float") and any(each in kinds for each in _POINT_MASSES):
        raise MarglikError(
            f"{variable.name} has a prior with a point mass. Give the plain distribution as "
            "the prior and clip it in the model, or declare one model for each case."
        )
    if "CircularTransform" in transform_names(transform):
        raise MarglikError(
            f"{variable.name} has a circular transform, which repeats its prior without end. "
            "Declare it with default_transform=None."
        )
    if is_on_simplex(model, variable) and "SimplexTransform" not in transform_names(transform):
        raise MarglikError(
            f"The entries of {variable.name} must sum to 1, and without a simplex transform PyMC "
            "does not hold them to that. Give it transform=pm.distributions.transforms.simplex. "
            "If they are missing values, observe the known entries and the sum of the others."
        )
    if "Wishart" in kinds and transform is None:  # its entries would not even be kept symmetric
        raise MarglikError(
            f"{variable.name} is a Wishart variable with no transform, as in PyMC "
            f"{pm.__version__}. Use PyMC 6, or LKJCholeskyCov."
        )


def refuse_unbounded(graphs: Graphs) -> None:
    """A proper density falls faster than 1/distance, for one entry and for all together."""
    for index, (variable, rows) in enumerate(zip(graphs.free, graphs.slices, strict=True)):
        if is_tested(graphs.model, variable) and not has_own_transform(graphs.model, variable):
            continue
        ways = np.zeros((2, len(graphs.start)))
        ways[0, rows] = ways[1, rows.start] = 1.0
        is_plain = graphs.snapshot.transforms[variable] is None
        distances = np.array(_FAR if is_plain else _NEAR)
        points = graphs.start + distances[:, None, None] * np.vstack([ways, -ways])
        with np.errstate(all="ignore"):
            near, far = graphs.densities(np.concatenate(points))[0][:, index].reshape(2, -1)
            allowed = np.log(distances[1] / distances[0]) if is_plain else 0.0
            if (np.isfinite(near + far) & (far + allowed > near - _ROUNDING)).any():
                raise _improper(variable.name)
