"""The choice of how a model's effects are integrated out.

Effects that are exactly Gaussian need no quadrature, and crossed or linked ones allow none. Others
are integrated group by group, if that passes its checks, and else by Laplace's approximation.
"""

import numpy as np

from marglik.common import steps
from marglik.fitting.latent.detection import find_effects
from marglik.fitting.latent.grouped import Grouped, by_groups, groups_of
from marglik.fitting.latent.inner import Effects
from marglik.fitting.latent.marginal import Reduced, by_laplace
from marglik.fitting.latent.partition import Partition, find_partition
from marglik.model.targets.target import Target

# Speed: hyperparameters beside groups at most, each of which costs a gradient in every Hessian.
_MOST_HYPERPARAMETERS = 64


def reduce(target: Target, quadrature_dimensions: int) -> Reduced | Grouped | str:
    """Return the reduced model, or why there is none. See `find_effects` for the dimensions."""
    effects, refusal = find_effects(target, quadrature_dimensions), ""
    with np.errstate(all="ignore"):
        partition = _partition(target, None if isinstance(effects, str) else effects)
        if partition and (groups := groups_of(target, partition)):
            if not isinstance(found := by_groups(target, groups), str):
                return found
            steps.logger.debug("The groups are not integrated one by one. %s", found)
            refusal = f" {found}"
    model = effects if isinstance(effects, str) else by_laplace(target, effects)
    return model + refusal if isinstance(model, str) else model


def _partition(target: Target, effects: Effects | None) -> Partition | None:
    """The groups, unless there are none or Laplace's `effects` are the better choice."""
    sizes = [np.size(columns) for columns in target.parameters.columns.values()]
    if not target.pseudo_prior or len(sizes) == 1 or max(sizes) == 1:
        return None
    if effects and effects.is_gaussian and len(effects.columns) >= max(sizes):
        return None
    if not (target.gradient and (origin := target.origin) and (terms := target.terms)):
        return None
    found = find_partition(target, terms, origin)
    if not found or len(target.parameters) - found.columns.size > _MOST_HYPERPARAMETERS:
        return None
    is_crossed = effects and any(
        terms.is_hierarchical[at] and sizes[at] > 1 and at not in found.variables
        for at in map(target.free_variables.index, effects.names)
    )
    return None if is_crossed else found
