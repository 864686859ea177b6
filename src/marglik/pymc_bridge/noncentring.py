"""A centred hierarchy in its non-centred form: effect = location + scale × a standard variable.

The density stays PyMC's own. Only the coordinates change, so that there is no funnel's neck.
"""

from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.graph.replace import clone_replace

from marglik.common.arrays import Array
from marglik.model.targets.abilities import Form
from marglik.pymc_bridge.fallbacks import CheckFailed
from marglik.pymc_bridge.families import has_parents
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.gradient import gradient_of, origin_of
from marglik.pymc_bridge.graphs import Graphs, flatten
from marglik.pymc_bridge.interpreter import Program, replaced
from marglik.pymc_bridge.snapshot import Snapshot, has_named_axes
from marglik.pymc_bridge.transforms import has_own_transform, transform_names

#: Families whose last two arguments are the location and scale of their unconstrained value.
_LOCATION_AND_SCALE = (
    *("NormalRV", "StudentTRV", "CauchyRV", "LaplaceRV", "LogisticRV"),
    *("LogNormalRV", "LogitNormalRV"),
)
#: Families whose last argument is a scale, and whose unconstrained value is a logarithm.
_SCALE = ("HalfNormalRV", "ExponentialRV", "HalfCauchyRV", "GammaRV")


@dataclass(frozen=True)
class _Change:
    """Graphs of one variable's part: read as standard and made PyMC's value, and the reverse."""

    declared: Any
    standard: Any
    log_jacobian: Any


def _affine(part: Any, location: Any, scale: Any) -> _Change:
    log_jacobian = pt.broadcast_to(pt.log(scale), part.type.shape).sum()
    return _Change(location + scale * part, (part - location) / scale, log_jacobian)


def _arguments(variable: Any) -> list[Any]:
    if has_named_axes(variable):  # its last inputs, each with the variable's own axes
        named = (each for each in variable.owner.inputs if has_named_axes(each))
        return [each.broadcast_like(variable).transpose(*variable.dims).values for each in named]
    return list(variable.owner.op.dist_params(variable.owner))


def _change(variable: Any, part: Any, transforms: list[str]) -> _Change | None:
    kind = type(getattr(variable.owner.op, "core_op", variable.owner.op)).__name__
    if has_named_axes(variable) and kind not in _LOCATION_AND_SCALE:
        return None
    if kind in _LOCATION_AND_SCALE and bool(transforms) == kind.startswith(("LogN", "Logit")):
        return _affine(part, *_arguments(variable)[-2:])
    if kind in _SCALE and transforms == ["LogTransform"]:
        return _affine(part, pt.log(_arguments(variable)[-1]), pt.constant(1.0))
    if kind == "ZeroSumNormalRV":
        return _affine(part, 0.0, _arguments(variable)[0])
    if kind == "RandomWalkRV":
        return _walk(variable.owner.inputs[1], part)
    if kind == "MvNormalRV":
        mean, covariance = _arguments(variable)
        factor = pt.linalg.cholesky(covariance)
        diagonal = pt.diagonal(factor, axis1=-2, axis2=-1)
        return _Change(
            mean + (factor * part[..., None, :]).sum(-1),
            pt.linalg.solve_triangular(factor, part - mean, lower=True, b_ndim=1),
            _affine(part, 0.0, diagonal).log_jacobian,
        )
    return None


def _walk(innovation: Any, part: Any) -> _Change | None:
    """The first entry stays, and the others become the standardised steps."""
    if type(innovation.owner.op).__name__ not in _LOCATION_AND_SCALE:
        return None
    drift, scale = _arguments(innovation)[-2:]
    first, steps = part[..., :1], drift + scale * part[..., 1:]
    return _Change(
        pt.concatenate([first, steps], axis=-1).cumsum(-1),
        pt.concatenate([first, (pt.diff(part) - drift) / scale], axis=-1),
        pt.broadcast_to(pt.log(scale), part[..., 1:].shape).sum(),
    )


@dataclass(frozen=True)
class _Map:
    """Rows of one flat vector from rows of another."""

    graphs: Graphs
    program: Program

    def __call__(self, rows: Array) -> Array:
        pieces = list(zip(self.graphs.slices, self.graphs.shapes.values(), strict=True))
        found = [self.program(*(row[at].reshape(shape) for at, shape in pieces)) for row in rows]
        return flatten([np.array(column) for column in zip(*found, strict=True)])


def noncentred(graphs: Graphs, start: Array, log_prior: Any, log_likelihood: Any) -> Form | None:
    """None if no variable has a location or scale that others set, or the change fails a check."""
    given_up = "The hierarchy could not be non-centred, so it was used as declared"
    with graphs.fallbacks.noting(given_up), interpreted(), np.errstate(all="ignore"):
        form = _form(graphs, start, log_prior, log_likelihood)
        if form and not np.allclose(form.to_values(form.of_values(graphs.trial)), graphs.trial):
            raise CheckFailed("the change of variables does not invert")
        return form
    return None


def _form(graphs: Graphs, start: Array, log_prior: Any, log_likelihood: Any) -> Form | None:
    model, declared, standard, log_jacobian = graphs.model, dict[Any, Any](), [], 0.0
    # PyMC lists parents before their children.
    for variable, part, is_child in zip(graphs.free, graphs.parts, graphs.has_parents, strict=True):
        names = transform_names(graphs.snapshot.transforms[variable])
        is_free = is_child and not has_own_transform(model, variable)
        change = _change(variable, part, names) if is_free else None
        if change is None:
            standard.append(part)
            continue
        forth, back, log_determinant = graphs.on_parts(
            model.replace_rvs_by_values([change.declared, change.standard, change.log_jacobian])
        )
        forth, log_determinant = clone_replace([forth, log_determinant], declared)
        declared[part] = pt.specify_shape(forth, part.type.shape)
        standard.append(back)
        log_jacobian += log_determinant
    if not declared:
        return None
    log_prior, log_likelihood = clone_replace([log_prior, log_likelihood], declared)
    gradient = gradient_of(graphs, log_prior + log_jacobian, log_likelihood)
    forth, back = (
        _Map(graphs, Program(graphs.parts, replaced(outputs, {}, quickly=True)))
        for outputs in ([declared.get(part, part) for part in graphs.parts], standard)
    )
    return Form(gradient, origin_of(graphs, gradient, back(start[None])[0]), forth, back)


def standardised_effects(model: Any) -> set[str]:
    """The names of each z in scale × z: a standard normal vector whose width another sets."""
    free, found = set(model.free_RVs), set()
    for each in ancestors([*model.observed_RVs, *model.potentials], blockers=free):
        operation = each.owner.op if each.owner else None
        kind = getattr(operation, "scalar_op", getattr(operation, "core_op", operation))
        if type(kind).__name__ not in ("Mul", "Dot", "XDot"):
            continue
        sides = [free.intersection(ancestors([x], blockers=free)) for x in each.owner.inputs]
        for (z, *more), others in permutations(filter(None, sides), 2):
            if not more and z not in others and z.ndim and _is_standard_normal(model, z):
                found.add(z.name)
    return found


def _is_standard_normal(model: Any, variable: Any) -> bool:
    kind = type(getattr(variable.owner.op, "core_op", variable.owner.op)).__name__
    if kind not in ("NormalRV", "ZeroSumNormalRV") or has_parents(model, variable):
        return False
    arguments = _arguments(variable)
    scale = arguments[-1] if kind == "NormalRV" else arguments[0]
    return bool((Snapshot(model).evaluated([scale])[0] == 1).all())
