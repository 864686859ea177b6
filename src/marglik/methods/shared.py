"""The work that methods share, each part by its route: the search, the fit and the reduced model.

This is where a model is read into the `Traits` and `Shape` on which `routes.py` decides.
"""

from dataclasses import replace

import numpy as np

from marglik.common import steps, tally
from marglik.common.errors import MarglikError
from marglik.common.remarks import Reason
from marglik.fitting.best_fit import Optimum, at_mode, regression_fit, without_prior
from marglik.fitting.diagnosis import mode_reasons
from marglik.fitting.fit import Fit
from marglik.fitting.latent.grouped import SEVERAL_MODES, Grouped
from marglik.fitting.latent.marginal import Marginal, Reduced
from marglik.fitting.latent.over_pairs import PairLattices, over_pairs
from marglik.fitting.latent.over_scales import ScaleLattice, over_scales
from marglik.fitting.latent.quadrature import Quadrature, integrate
from marglik.fitting.latent.reduction import reduce
from marglik.fitting.latent.tails import lost_tail_reasons
from marglik.fitting.search.global_search import search
from marglik.fitting.search.result import Search
from marglik.methods import routes
from marglik.model.targets.target import Target
from marglik.sampling.proposals.from_modes import by_mass, fit_space, gaussians_in
from marglik.sampling.proposals.from_pairs import from_pairs
from marglik.sampling.proposals.from_scales import from_scales
from marglik.sampling.weights import Proposal
from marglik.spaces.choice import space_for
from marglik.spaces.space import Space

# Speed: about how many gradients the descents of a search take in all.
_DESCENT_GRADIENTS = 2000


def traits_of(target: Target) -> routes.Traits:
    """Return the model's traits, with the budget of the run that is under way."""
    return routes.Traits(
        parameters=len(target.parameters),
        is_curve=bool(target.curves or target.regression),
        is_imported=bool(target.pseudo_prior),
        is_reduced=isinstance(target, Marginal),
        is_grouped=isinstance(target, Grouped),
        work=target.work,
        is_one_by_one=target.is_one_by_one,
        budget=tally.budget(),
    )


def shape_of(found: Search, linear: int = 0) -> routes.Shape:
    """Return what the search shows, for a sampler that draws so many parameters as linear."""
    return routes.Shape(
        linear=linear,
        nonlinear=found.objective.dimension - linear,
        separate_lines=len(found.lines),
        has_repeated_lines=bool(found.target.groups),
        has_faint_line=found.has_faint_line,
        is_exhaustive=found.is_exhaustive,
        is_incomplete=bool(found.reasons),
        doubts=frozenset(each.kind for each in mode_reasons(found, found.modes[0].gaussian)),
        shares=tuple(by_mass(found)[1]),
    )


def gradient_work(target: Target) -> float:
    """Return about how many array elements a gradient costs, if need be by differences."""
    return target.gradient.work if target.gradient else target.work * len(target.parameters)


def fit_work(target: Target) -> float:
    """Return the same for the search of a large model: its descents, and then a Hessian."""
    return (_DESCENT_GRADIENTS + 2 * len(target.parameters)) * gradient_work(target)


def modes_of(target: Target) -> Search:
    """Return the search's modes, or raise `MarglikError` with the reason that there are none."""
    traits = traits_of(target)
    if traits.is_large and (cause := routes.too_many_to_fit(traits.parameters)):
        raise MarglikError(f"{cause.capitalize()}. Use `integrated-laplace` or `mcmc`.")
    return search(target, routes.search(traits))


def modes_if_any(target: Target) -> Search | None:
    """Return the search's modes, or None if it fails: for samplers that can do without."""
    try:
        return modes_of(target)
    except MarglikError as error:
        steps.record("search-failed", str(error))
        return None


def sampling_space(
    target: Target, found: Search | None, conditional: bool = True
) -> tuple[Space, routes.Shape | None]:
    """Return the model's space, adapted to any search, and the posterior's shape."""
    space = space_for(found.target if found else target, conditional)
    if not found:
        return space, None
    fit_space(space, found, conditional, routes.Shape(separate_lines=len(found.lines)).has_factors)
    probit = np.abs(gaussians_in(space, found, by_mass(found)[0][:1])[0]).max(initial=0.0)
    shape = shape_of(found, int(space.linear.sum()))
    return space, replace(shape, probit=float(probit)) if space.is_in_probits else shape


def spare_line_reasons(found: Search, shape: routes.Shape) -> list[Reason]:
    """Return a reason if spare lines share amplitudes in ways that only a conditional follows."""
    if shape.has_spare_line and not shape.linear and any(len(g) > 2 for g in found.target.groups):
        cause = "Superfluous lines may hide mass, as their amplitudes are not integrated out."
        return [Reason("modes", cause, "Run `nested`.")]
    return []


def best_fit(target: Target) -> Fit:
    """Return the fit at the posterior's highest mode. For a `LinearModel`, least squares."""
    return _at_mode(target).fit


def maximum_likelihood(target: Target) -> Optimum:
    """Return the fit without the prior, though within its bounds, as the criteria need."""
    if target.regression or modes_of(target).objective.coordinates.flat.all():
        return _at_mode(target)
    return target.memo.recall("maximum likelihood", lambda: without_prior(modes_of(target)))


def _at_mode(target: Target) -> Optimum:
    found = target.regression
    return target.memo.recall(
        "fit", lambda: regression_fit(found) if found else at_mode(modes_of(target))
    )


def reduced(target: Target) -> Reduced | Grouped | str:
    """Return the model with its latent effects integrated out, or why there is none."""
    return target.memo.recall(
        "reduced", lambda: reduce(target, routes.THRESHOLDS.quadrature_dimensions)
    )


def worth_reducing(target: Target, from_prior: bool = False) -> Reduced | Grouped | None:
    """Return the reduced model, if there is one and a sampler gains by it."""
    if isinstance(model := reduced(target), str):
        return None
    sizes = len(target.parameters), len(model.effects.columns)
    return model if routes.integrates_effects(*sizes, from_prior) else None


def group_mode_reasons(target: Target) -> list[Reason]:
    """Return a reason if groups have several modes, whose combinations no mixture can list."""
    why = reduced(target)
    return [SEVERAL_MODES] if isinstance(why, str) and SEVERAL_MODES.cause in why else []


def record_reduction(model: Marginal) -> None:
    """Add to the route that a method works on this reduced model."""
    steps.record("effects-integrated")
    if isinstance(model, Grouped):
        steps.record("group-quadrature", "the groups are independent given the rest")


def grouped_tail_reasons(model: Marginal, found: Search | None) -> list[Reason]:
    """Return a reason if a `Grouped` model loses a tail. `check_search` sees to the others."""
    if not (found and isinstance(model, Grouped)):
        return []
    return model.memo.recall("tails", lambda: lost_tail_reasons(model, found.modes[0]))


def lattices_of(model: Grouped) -> PairLattices | ScaleLattice | None:
    """Return the lattices over some of many hyperparameters: their pairs, or else their scales."""
    mode = modes_of(model).modes[0]
    found = model.memo.recall(
        "lattices", lambda: over_pairs(model, mode) or over_scales(model, mode)
    )
    if found:
        steps.record("scale-quadrature" if isinstance(found, ScaleLattice) else "pair-quadrature")
    return found


def proposal_of(model: Grouped, space: Space, rng: np.random.Generator) -> Proposal:
    """Return the proposal that follows `lattices_of`, about the highest mode."""
    lattices, mode = lattices_of(model), modes_of(model).modes[0]
    if isinstance(lattices, PairLattices):
        return from_pairs(space, lattices, mode)
    return from_scales(space, lattices, mode, rng)


def quadrature_of(model: Marginal) -> Quadrature:
    """Return the quadrature over the hyperparameters, which must be few."""
    modes = modes_of(model).modes
    steps.record("quadrature", f"there are {len(model.parameters)} hyperparameters")
    return model.memo.recall("quadrature", lambda: integrate(model.log_marginal, modes))
