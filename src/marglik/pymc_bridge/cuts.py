"""Making up for the share of a prior that transforms cut off, which PyMC does not.

The prior is cut as a whole and multiplied by one constant, so the posterior stays PyMC's.
"""

from dataclasses import dataclass, replace
from math import lgamma, prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

from marglik.common.arrays import Array
from marglik.pymc_bridge.exact_densities import exact_densities
from marglik.pymc_bridge.families import has_parents, is_tested
from marglik.pymc_bridge.flags import UNCOMPILED
from marglik.pymc_bridge.graphs import Graphs
from marglik.pymc_bridge.internals import change_dist_size
from marglik.pymc_bridge.snapshot import has_named_axes, plain
from marglik.pymc_bridge.transforms import added_transforms, forward, order_of, transform_names


@dataclass(frozen=True)
class _Tuning:
    #: Speed: draws of a variable without parents, and of all its entries together. A share of a
    #: half is then good to 0.001.
    draws: int = 1_000_000
    most_values: int = 10_000_000
    #: Speed: draws of variables with parents, made one at a time. It is then good to 0.01.
    joint_draws: int = 10_000
    #: Correctness: with fewer draws kept than this, the error of their count is not to be trusted.
    fewest_kept: int = 100
    #: Correctness: a cut that bars no more than this share of the draws moves ln Z by under 0.01.
    negligible: float = 0.005
    #: Correctness: the draws at which a density must not change with the order of the entries.
    symmetry_draws: int = 200


_TUNING = _Tuning()
# These map onto an interval or an order, so prior draws show how much they cut off.
_RESTRICTIONS = (
    *("LogTransform", "LogOddsTransform", "LogExpM1"),
    *("Interval", "IntervalTransform", "Ordered"),
)


@dataclass(frozen=True)
class Cut:
    """What the transforms of some variables keep of their prior."""

    names: tuple[str, ...]
    #: The entries of an exchangeable variable that is ordered: n of them keep 1/n! of the prior.
    ordered: tuple[int, ...] = ()
    #: ln of the share of the rest that is kept, and its error. It is None if it is not known.
    log_share: float | None = 0.0
    error: float = 0.0
    #: The other variables on whose priors the share depends.
    parents: tuple[str, ...] = ()

    @property
    def log_factor(self) -> float:
        """ln of the constant that makes up for the cut."""
        rows, count = prod(self.ordered[:-1]), self.ordered[-1] if self.ordered else 1
        return rows * lgamma(count + 1) - (self.log_share or 0.0)


def in_order(graphs: Graphs, draws: list[Array]) -> list[Array]:
    """Return prior draws with the entries of each ordered variable sorted."""
    orders = map(order_of, graphs.snapshot.transforms.values())
    pairs = zip(draws, orders, strict=True)
    return [np.sort(each)[..., ::order] if order else each for each, order in pairs]


def cuts_of(graphs: Graphs, draws: list[Array] | None) -> list[Cut]:
    """Return the cuts of a model, given draws of each free variable as if it had no transform."""
    model = graphs.model
    if draws is None:
        return [
            Cut((each.name,), (), None) for each in graphs.free if added_transforms(model, each)
        ]
    if not any(graphs.snapshot.transforms.values()):
        return []
    with exact_densities(), np.errstate(all="ignore"):
        alike = [_is_ordered_and_alike(model, each) for each in graphs.free]
        both = zip(draws, in_order(graphs, draws), alike, strict=True)
        images = graphs.unconstrain([rising if same else own for own, rising, same in both])
        found, dependent = {}, []
        for variable, image, own, same in zip(graphs.free, images, draws, alike, strict=True):
            is_barred = np.isnan(image).reshape(len(image), -1).any(1).mean() > _TUNING.negligible
            if not (added := _cutting_transforms(model, variable, is_barred)):
                continue
            cut = Cut((variable.name,), own.shape[1:] if same else ())
            if not set(added) <= set(_RESTRICTIONS):
                cut = replace(cut, log_share=None)
            elif is_barred and (has_parents(model, variable) or has_named_axes(variable)):
                dependent.append(variable)
            elif is_barred:
                cut = _counted_alone(cut, model, variable, own[0].size)
            found[variable] = cut
        if not dependent:
            return list(found.values())
        # The share of a variable that is kept depends on its parents, as their own cuts leave them.
        linked = [each for each in found if each in set(ancestors(dependent))]
        is_known = all(found[each].log_share is not None for each in linked)
        above = set(ancestors([own for each in dependent for own in each.owner.inputs]))
        parents = tuple(each.name for each in graphs.free if each in above)
        cut = Cut(tuple(each.name for each in linked), (), None, parents=parents)
        others = [each for variable, each in found.items() if variable not in linked]
        return [*others, _counted_together(cut, model, linked) if is_known else cut]


def _cutting_transforms(model: Any, variable: Any, is_barred: bool) -> list[str]:
    """An interval in the place of the family's own may have other ends, which only draws show."""
    names = transform_names(model.rvs_to_transforms[variable])
    return added_transforms(model, variable) or [n for n in names if "Interval" in n and is_barred]


def _is_ordered_and_alike(model: Any, variable: Any) -> bool:
    """Whether it is ordered, and its density given its parents is the same in every order."""
    transform = model.rvs_to_transforms[variable]
    # After a simplex or a zero sum, the order is that of fewer values than the variable's own.
    is_by_entry = set(transform_names(transform)) <= set(_RESTRICTIONS)
    if not (variable.ndim and order_of(transform) and is_by_entry) or has_named_axes(variable):
        return False
    # One exchange and one rotation generate all the orders.
    exchanged = pt.concatenate([variable[..., 1::-1], variable[..., 2:]], axis=-1)
    orders = variable, exchanged, pt.concatenate([variable[..., 1:], variable[..., :1]], axis=-1)
    logs = pt.stack([pm.logp(variable, each, warn_rvs=False).sum() for each in orders])
    found = pm.draw(logs, _TUNING.symmetry_draws, random_seed=0, mode=UNCOMPILED)
    found = found[np.isfinite(found[:, 0])]
    return bool(len(found)) and np.allclose(found, found[:, :1])


def _counted_alone(cut: Cut, model: Any, variable: Any, size: int) -> Cut:
    count, transform = min(_TUNING.draws, _TUNING.most_values // size), model.rvs_to_transforms
    draws, order = change_dist_size(variable, count, expand=True), order_of(transform[variable])
    image = forward(model, variable, draws.sort(-1)[..., ::order] if cut.ordered else draws)
    inside = ~np.isnan(pm.draw(image, random_seed=0, mode=UNCOMPILED)).reshape(count, -1)
    is_cut_by_entry = not order and variable.owner.op.ndim_supp == 0 and is_tested(model, variable)
    return _with_share(cut, inside if is_cut_by_entry else inside.all(axis=1, keepdims=True))


def _counted_together(cut: Cut, model: Any, variables: list[Any]) -> Cut:
    barred = pt.stack([pt.isnan(plain(forward(model, each, each))).any() for each in variables])
    found = pm.draw(barred, _TUNING.joint_draws, random_seed=0, mode=UNCOMPILED)
    return _with_share(cut, ~found.any(axis=1, keepdims=True))


def _with_share(cut: Cut, inside: Array) -> Cut:
    """`inside` says, for each draw and each independent part, whether it is kept."""
    count, kept = len(inside), inside.sum(axis=0)
    if kept.min() < _TUNING.fewest_kept:
        return replace(cut, log_share=None)
    error = float(np.sqrt((1 / kept - 1 / count).sum()))
    return replace(cut, log_share=float(np.log(kept / count).sum()), error=error)
