"""Whether a PyMC model's prior integrates to 1, without which it has no evidence."""

from collections import Counter
from dataclasses import dataclass, field
from math import lgamma, prod
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Constant, ancestors

from marglik.common.arrays import Array
from marglik.common.errors import MarglikError
from marglik.common.remarks import Note, Reason
from marglik.pymc_bridge.cuts import Share, kept_share
from marglik.pymc_bridge.fallbacks import logger
from marglik.pymc_bridge.internals import IMPROPER, default_transform
from marglik.pymc_bridge.snapshot import has_named_axes

_OLD_PYMC = int(pm.__version__.split(".")[0]) < 6
_STANDARD_MODULES = ("pytensor.tensor.random.basic", "pymc.distributions.continuous")
# These map onto an interval, so prior draws show how much they cut off.
_RESTRICTIONS = ("LogTransform", "LogOddsTransform", "LogExpM1", "Interval", "IntervalTransform")
# Correctness: a cut that bars no more than this share of the draws moves ln Z by under 0.01.
_NEGLIGIBLE_CUT = 0.005


@dataclass(frozen=True)
class PriorDraws:
    """Each free variable's unconstrained prior draws, NaN where a transform bars them."""

    as_drawn: list[Array]
    #: With the entries of ordered variables sorted first.
    rising: list[Array]


@dataclass
class Findings:
    #: ln of what makes up for the part of the prior that transforms cut off, and its error.
    log_factor: float = 0.0
    error: float = 0.0
    reasons: list[Reason] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    def distrust(self, cause: str, advice: str) -> None:
        self.reasons.append(Reason("normalisation", cause, advice))

    def note(self, text: str) -> None:
        self.notes.append(Note("prior", text))


def improper(name: str) -> MarglikError:
    return MarglikError(
        f"{name} has a flat or improper prior, under which the evidence is undefined. Give it a "
        "proper one, such as a Normal as wide as is plausible."
    )


def refuse_unusable(model: Any) -> None:
    for variable in model.free_RVs:
        operations = (each.owner.op for each in ancestors([variable]) if each.owner)
        if any(isinstance(getattr(each, "core_op", each), IMPROPER) for each in operations):
            raise improper(variable.name)
        kind = type(variable.owner.op).__name__
        if "Censored" in kind or "Hurdle" in kind:
            raise MarglikError(
                f"{variable.name} has a prior with a point mass. Give the plain distribution as "
                "the prior and clip it in the model, or declare one model for each case."
            )
        if "CircularTransform" in transform_names(model.rvs_to_transforms[variable]):
            raise MarglikError(
                f"{variable.name} has a circular transform, which repeats its prior without end. "
                "Declare it with default_transform=None."
            )
        if _OLD_PYMC and "Wishart" in kind:
            raise MarglikError(f"{variable.name} is a Wishart variable, which needs PyMC 6.")
    observed = _operations(model.observed_RVs)
    if any("Simulator" in name for name in observed):
        raise MarglikError(
            "The model has a Simulator, whose pseudo-likelihood is random and not normalised, so "
            "it has no evidence. Write the likelihood itself."
        )
    if any("Minibatch" in name for name in observed):
        raise MarglikError("The model uses minibatches. Give it all the data.")


def _operations(variables: list[Any]) -> set[str]:
    operations = (each.owner.op for each in ancestors(variables) if each.owner)
    return {type(getattr(each, "core_op", each)).__name__ for each in operations}


def is_standard(model: Any, variable: Any) -> bool:
    """Whether it is from a family whose density is known to integrate to 1, as it is declared."""
    operation = variable.owner.op
    kind = type(getattr(operation, "core_op", operation))
    if kind.__name__ == "RandomWalkRV":
        return all(_is_standard_kind(type(each.owner.op)) for each in variable.owner.inputs[:2])
    return _is_standard_kind(kind) and not has_own_transform(model, variable)


def _is_standard_kind(kind: type) -> bool:
    return kind.__module__ in _STANDARD_MODULES or kind.__name__ == "ZeroSumNormalRV"


def transform_names(transform: Any) -> list[str]:
    if hasattr(transform, "transform_list"):
        return [name for each in transform.transform_list for name in transform_names(each)]
    return [] if transform is None else [type(transform).__name__]


def has_parents(model: Any, variable: Any) -> bool:
    """Whether its prior depends on another free variable."""
    return not set(model.free_RVs).isdisjoint(ancestors(variable.owner.inputs))


def _usual_transforms(model: Any, variable: Any) -> list[str]:
    """The names of those that PyMC gives its family, which cut nothing."""
    operation, own = variable.owner.op, model.rvs_to_transforms[variable]
    if not has_named_axes(variable):
        return transform_names(default_transform(operation, variable))
    # pymc.dims has its own classes for the same transforms.
    kinds = {"zerosum"} if "ZeroSum" in str(operation) + str(_operations([variable])) else set()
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


def examine(model: Any, draws: PriorDraws | None, potentials: str | None) -> Findings:
    found = Findings()
    if model.potentials and potentials is None:
        names = ", ".join(each.name for each in model.potentials)
        found.distrust(
            f"The Potential {names} was counted as likelihood.",
            "If it is a normalised likelihood, "
            'say so with potentials="likelihood". If it shapes the prior, this value lacks the '
            "prior's normalisation: use a truncated or other proper distribution instead.",
        )
    if _OLD_PYMC and any("LKJ" in name for name in _operations(model.free_RVs)):
        found.distrust(
            "PyMC 5's LKJ densities do not integrate to 1, so this value is off by a constant.",
            "Use PyMC 6.",
        )
    if draws is None:
        found.distrust(
            "The prior cannot be drawn from, so nothing shows that it integrates to 1.",
            "Give custom distributions a `dist` or `random` function.",
        )
    continuous = [each for each in model.free_RVs if each.dtype.startswith("float")]
    for index, variable in enumerate(continuous):
        is_ordered = "Ordered" in transform_names(model.rvs_to_transforms[variable])
        alike = is_ordered and is_exchangeable(variable)
        # Entries that are not alike stay unsorted, so that what the order cuts off shows as NaN.
        own = (draws.rising if alike else draws.as_drawn)[index] if draws else np.zeros((1, 1))
        _examine_transform(model, variable, own, alike, found)
    return found


def _extra_transforms(model: Any, variable: Any, barred: float) -> list[str]:
    """Those beyond its family's own. One may be of the same class, as a second logarithm is."""
    names = transform_names(model.rvs_to_transforms[variable])
    extra = list((Counter(names) - Counter(_usual_transforms(model, variable))).elements())
    # An interval in the place of the family's may have other ends, which only draws show.
    return extra or [name for name in names if "Interval" in name and barred > _NEGLIGIBLE_CUT]


def _examine_transform(
    model: Any, variable: Any, draws: Array, alike: bool, found: Findings
) -> None:
    barred = np.isnan(draws).reshape(len(draws), -1).any(axis=1).mean()
    extra = _extra_transforms(model, variable, barred)
    if not extra:
        return
    is_ordered = "Ordered" in extra
    alike = alike and is_ordered and draws.ndim > 1
    if alike:
        *rows, count = draws.shape[1:]
        found.log_factor += prod(rows) * lgamma(count + 1)
        found.note(
            f"{variable.name} is ordered, which leaves 1/{count}! of its prior; that was made up."
        )
    is_known = all(name in (*_RESTRICTIONS, "Ordered") for name in extra)
    if is_known and barred <= _NEGLIGIBLE_CUT:
        if not alike:
            found.note(f"The transform of {variable.name} cuts off under 1% of its prior.")
        return
    share = _kept(model, variable, draws, alike, is_ordered) if is_known else None
    if share is None:
        found.distrust(
            f"The transform of {variable.name} cuts off part of its prior, so the prior does not "
            "integrate to 1 and this value is too low.",
            "Use pm.Truncated, or give ordered entries one common prior.",
        )
        return
    found.log_factor -= share.log
    found.error = float(np.hypot(found.error, share.error))
    found.note(
        f"The transform of {variable.name} keeps {np.exp(share.log):.3g} of its prior; that was "
        f"made up from prior draws, to {share.error:.3f} in ln Z."
    )


def _kept(model: Any, variable: Any, draws: Array, alike: bool, is_ordered: bool) -> Share | None:
    # With parents the share depends on their values, so no constant makes up for it.
    if has_parents(model, variable) or has_named_axes(variable) or len(draws) == 1:
        return None
    apart = not is_ordered and getattr(variable.owner.op, "ndim_supp", None) == 0
    return kept_share(variable, model.rvs_to_transforms[variable], draws[0].size, alike, apart)


def is_exchangeable(variable: Any) -> bool:
    """Whether the entries along the last axis are independent and alike, given their parents."""
    operation = variable.owner.op
    if getattr(operation, "ndim_supp", None) != 0:
        return False
    # A symbolic variable without a signature, such as Truncated, cannot list its arguments.
    if hasattr(operation, "dist_params") and getattr(operation, "extended_signature", True):
        arguments = operation.dist_params(variable.owner)
    else:
        arguments = [
            each for each in variable.owner.inputs if getattr(each, "dtype", "").startswith("float")
        ]
    return all(
        each.type.shape[-1:] in ((), (1,))
        or (isinstance(each, Constant) and not np.ptp(each.data, axis=-1).any())
        for each in arguments
    )
