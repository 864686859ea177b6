"""The choice of how a model's effects are integrated out.

Effects that are exactly Gaussian need no quadrature. Others are integrated group by group if that
passes its checks, and else by Laplace's approximation, which also suits crossed effects.
"""

from dataclasses import dataclass

import numpy as np

from marglik.common import steps
from marglik.fitting.latent.detection import find_effects
from marglik.fitting.latent.group_checks import error_of_laplace
from marglik.fitting.latent.grouped import Grouped, by_groups, groups_of
from marglik.fitting.latent.groups import Groups
from marglik.fitting.latent.inner import Effects
from marglik.fitting.latent.marginal import Reduced, by_laplace
from marglik.fitting.latent.partition import find_partition
from marglik.model.targets.target import Target


@dataclass(frozen=True)
class _Tuning:
    #: Speed: hyperparameters beside groups at most. Each costs a gradient in every Hessian.
    most_hyperparameters: int = 64
    #: Speed: crossed effects keep Laplace's approximation if its error over the groups is below
    #: this. With more, its own check would make it suspect.
    laplace_error: float = 0.3
    #: Correctness: a scale whose logarithm moves by more than this, when the effects under it join
    #: the hyperparameters, has gone down a funnel.
    funnel: float = 1.0


_TUNING = _Tuning()


def reduce(target: Target, quadrature_dimensions: int) -> Reduced | Grouped | str:
    """Return the reduced model, or why there is none. See `find_effects` for the dimensions."""
    effects = find_effects(target, quadrature_dimensions)
    with np.errstate(all="ignore"):
        groups = _groups(target, None if isinstance(effects, str) else effects)
        if groups and isinstance(effects, Effects) and _is_crossed(target, effects, groups):
            return _of_crossed(target, by_laplace(target, effects), groups)
        found = by_groups(target, groups) if groups else ""
    if not isinstance(found, str):
        return found
    if found:
        steps.logger.debug("The groups are not integrated one by one. %s", found)
    model = effects if isinstance(effects, str) else by_laplace(target, effects)
    return f"{model} {found}".strip() if isinstance(model, str) else model


def _groups(target: Target, effects: Effects | None) -> Groups | None:
    """The groups, unless there are none or Laplace's `effects` are exact and no fewer."""
    sizes = [np.size(columns) for columns in target.parameters.columns.values()]
    if not target.pseudo_prior or len(sizes) == 1 or max(sizes) == 1:
        return None
    if effects and effects.is_gaussian and len(effects.columns) >= max(sizes):
        return None
    if not (target.gradient and (origin := target.origin) and (terms := target.terms)):
        return None
    found = find_partition(target, terms, origin)
    is_few = found and len(target.parameters) - found.columns.size <= _TUNING.most_hyperparameters
    return groups_of(target, found) if found and is_few else None


def _is_crossed(target: Target, effects: Effects, groups: Groups) -> bool:
    """Whether Laplace's effects include a hierarchical vector beside those of the groups."""
    assert target.terms
    beside, columns = set(effects.names) - set(groups.names), target.parameters.columns.values()
    return any(
        name in beside and is_hierarchical and np.size(own) > 1
        for name, is_hierarchical, own in zip(
            target.free_variables, target.terms.is_hierarchical, columns, strict=True
        )
    )


def _of_crossed(target: Target, laplace: Reduced | str, groups: Groups) -> Reduced | Grouped | str:
    """Laplace's model, unless that is poor and the data determine the other factor's effects."""
    if isinstance(laplace, str) or not (mode := laplace.effects.given(laplace.origin.start)):
        return laplace
    if not abs(error_of_laplace(groups, mode.values)) > _TUNING.laplace_error:
        return laplace
    if isinstance(found := by_groups(target, groups), str):
        return laplace
    scales = laplace.effects.others[laplace.origin.is_transformed]
    moves = np.abs(groups.values(found.origin.start) - mode.values)[scales]
    return found if (moves < _TUNING.funnel).all() else laplace
