"""An existing PyMC model as a target for every method.

Its parameters are PyMC's unconstrained values. They get independent pseudo-priors, fitted to
draws from the real one, and the ratio of the two joins the likelihood. So the product, and with it
the evidence and Laplace's approximation, is PyMC's own density with its Jacobians.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm

from marglik.common import steps, tally
from marglik.common.arrays import Array, thinned
from marglik.common.errors import MarglikError, suggestion
from marglik.common.remarks import Note, Reason
from marglik.model.parameters import Parameters
from marglik.model.priors.distributions import StudentT
from marglik.model.priors.pseudo_prior import PseudoPrior
from marglik.model.shortcuts import FAILURES, Shortcut
from marglik.model.targets.abilities import Form, LogDensity, Origin
from marglik.model.targets.prior_changes import PriorChanges
from marglik.model.targets.target import Target
from marglik.model.targets.terms import Terms
from marglik.pymc_bridge.bambi_models import BambiTerms, is_bambi, read_bambi
from marglik.pymc_bridge.copies import transformed
from marglik.pymc_bridge.cuts import in_order
from marglik.pymc_bridge.density import Density
from marglik.pymc_bridge.evaluation import MOST_OBSERVATIONS
from marglik.pymc_bridge.fallbacks import explained
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.graphs import Graphs, flatten
from marglik.pymc_bridge.interpreter import UNDEFINED
from marglik.pymc_bridge.noncentring import standardised_effects
from marglik.pymc_bridge.normalisation import Findings, examine
from marglik.pymc_bridge.prior_transform import (
    in_probits,
    prior_and_rest,
    values_of,
)
from marglik.pymc_bridge.refusals import refuse_unbounded, refuse_unusable
from marglik.pymc_bridge.terms import terms_of
from marglik.pymc_bridge.transforms import transform_names

# Correctness: minus ln of a width, in each unconstrained value, that no posterior is narrower than.
_NARROWEST = 100.0
# Correctness: prior draws at which the model must be defined. They show a share of 3%.
_TRIED_DRAWS = 100


@dataclass(frozen=True)
class Source:
    """What is known of a model beside its density."""

    findings: Findings
    #: As the user gave it to `from_pymc`.
    potentials: str | None
    bambi: BambiTerms


class PymcTarget(Target):
    counts_parameters = False
    pseudo_prior: PseudoPrior

    def __init__(self, density: Density, source: Source) -> None:
        findings = source.findings
        graphs, pseudo_prior = density.graphs, density.pseudo_prior
        columns = pseudo_prior.degrees_of_freedom, pseudo_prior.centre, pseudo_prior.scale
        parameters = Parameters(
            {
                name: StudentT(*(column[rows].reshape(shape) for column in columns))
                for (name, shape), rows in zip(graphs.shapes.items(), graphs.slices, strict=True)
            }
        )
        super().__init__(parameters, PymcPriors(parameters, density, source))
        self.density, self.pseudo_prior = density, pseudo_prior
        self.reasons, self.notes = tuple(findings.reasons), tuple(findings.notes)
        self.prior_error, self.layout = findings.error, graphs.layout
        self.source, self.automatic_priors = source, source.bambi.automatic
        self.has_potentials = bool(graphs.snapshot.potentials)
        if graphs.observed:
            self.observed = np.concatenate(graphs.observed, axis=None).astype(float)

    @property
    def points(self) -> int | None:
        return None if self.has_potentials else super().points

    @property
    def notes(self) -> tuple[Note, ...]:
        """Those of the import, then one on each thing that has had to be given up since."""
        graphs = self.density.graphs
        return (*self._notes, *_evaluation_notes(graphs), *graphs.fallbacks.notes)

    @notes.setter
    def notes(self, notes: tuple[Note, ...]) -> None:
        self._notes = notes

    @property
    def pymc_model(self) -> Any:
        with interpreted():
            return self.density.graphs.snapshot.as_it_was()

    @property
    def gradient(self) -> LogDensity | None:
        return self.density.gradient

    @property
    def terms(self) -> Terms | None:
        return self.memo.recall("terms", lambda: terms_of(self.density))

    @property
    def origin(self) -> Origin | None:
        return self.density.origin

    @property
    def noncentred(self) -> Form | None:
        return self.density.noncentred

    def raw_log_likelihood(self, values: Array) -> Array:
        priors, likelihood = self.density.densities(values)
        total = priors.sum(axis=1) + likelihood + self.density.log_factor
        # Far out in the unconstrained space a transform overflows. PyMC rejects such points too.
        total = np.where(total < np.inf, total, -np.inf)
        return total - self.density.pseudo_prior.log_densities(values).sum(axis=1)

    def flat_log_prior(self, values: Array) -> Array:
        with tally.uncounted():  # its one graph has ln L too, which was not asked for
            return prior_and_rest(self.density, values)[0]

    def flat_log_likelihood(self, values: Array) -> Array:
        return prior_and_rest(self.density, values)[1]

    def flat_values(self, probits: Array) -> Array:
        return values_of(self.density, probits)

    def data_log_likelihood(self, values: Array) -> Array:
        return self.density.densities(values)[1]

    @property
    def has_stand_in_prior(self) -> bool:
        return not all(self.density.quantiles)

    def pointwise(self, values: Array) -> Array | None:
        terms = self.pointwise_by_variable(values)
        return flatten(list(terms.values())) if terms else None

    def pointwise_by_variable(self, values: Array) -> dict[str, Array]:
        terms = self.density.graphs.terms
        return dict(zip(self.layout.observed, terms(values), strict=True)) if terms else {}

    @property
    def from_prior(self) -> Target:
        return self.memo.recall("probits", lambda: in_probits(self, self.density))

    @property
    def forms(self) -> list[Target]:
        return [self.from_prior, self] if any(self.density.graphs.has_parents) else [self]

    @property
    def work(self) -> int:
        return self.density.work

    def name_draws(self, values: Array) -> dict[str, Array]:
        return self.source.bambi.as_reported(self.density.name_draws(values))

    @property
    def free_variables(self) -> list[str]:
        return self.density.graphs.free_names

    def with_own_names(self, draws: Mapping[Any, Any]) -> Mapping[Any, Any]:
        return self.source.bambi.completed(draws)

    def rows_of_draws(self, draws: Mapping[str, Array]) -> Array:
        free = {name: np.concatenate(draws[name]) for name in self.free_variables}
        sampled = self.source.bambi.as_sampled(free)
        return flatten(self.density.graphs.unconstrain(list(sampled.values())))

    def reporting_shift(self, values: Array) -> Array | None:
        if not self.source.bambi.centres:
            return None
        named, shift = self.density.name_draws(values), np.zeros(values.shape)
        # An intercept with a transform has another name in the fit, and stays as it is.
        for name, reported in self.source.bambi.as_reported(named).items():
            if name in self.source.bambi.centres and name in self.parameters.priors:
                shift[:, self.parameters.indices([name])] = flatten([reported - named[name]])
        return shift

    @property
    def bounded(self) -> Array:
        graphs, mask = self.density.graphs, np.zeros(len(self.parameters), dtype=bool)
        for variable, rows in zip(graphs.free, graphs.slices, strict=True):
            names = " ".join(transform_names(graphs.model.rvs_to_transforms[variable]))
            mask[rows] = "Interval" in names or "LogOdds" in names
        return mask

    def differs_from_pymc(self, values: Array) -> bool:
        with np.errstate(all="ignore"):
            return self.density.differs_from_pymc(
                thinned(values, self.density.graphs.by_pymc.points)
            )

    def without(self, shortcut: Shortcut, has_failed: bool = True) -> Target | None:
        if shortcut != "interpreter" or self.density.graphs.evaluator.by_pytensor:
            return None
        return self.memo.recall("by PyMC", self._by_pymc)

    def _by_pymc(self) -> Target:
        steps.record("without-interpreter", FAILURES["interpreter"][0])
        return PymcTarget(self.density.without_interpreter(), self.source).with_hints(self.hints)

    def is_absurd(self, log_z: float) -> bool:
        with tally.uncounted():
            known = self.log_joint(np.vstack([self.density.graphs.start, self.pseudo_prior.centre]))
        return log_z < known.max() - _NARROWEST * len(self.parameters)

    def reasons_at(self, values: Array) -> list[Reason]:
        return self.density.rounding_reasons(values)

    def shape_of(self, name: str) -> tuple[int, ...]:
        return self._initial()[name].shape[2:]

    def hint(self, values: Mapping[str, Array]) -> dict[str, float]:
        given = self._initial() | {name: value[None, None] for name, value in values.items()}
        (row,) = self.rows_of_draws(dict(zip(self.free_variables, given.values(), strict=True)))
        found = {name: row[self.parameters.indices([name])] for name in values}
        for name, variable in zip(self.parameters.priors, self.free_variables, strict=True):
            if not np.isfinite(found.get(name, 0.0)).all():
                raise MarglikError(f"That value of {variable} is not inside its prior.")
        return super().hint(found)

    def _initial(self) -> dict[str, Array]:
        """PyMC's initial point as one draw, by the names of `parameters`."""
        named = self.name_draws(self.density.graphs.start[None])
        pairs = zip(self.parameters.priors, self.free_variables, strict=True)
        return {name: named[variable][None] for name, variable in pairs}

    def sources(self) -> Any:
        density, graphs = self.density, self.density.graphs
        programs = graphs.evaluator.signature, graphs.variables_signature
        centres = self.source.bambi.centres.values()
        return *programs, self.layout.storable(), density.stretch, density.shift, *centres


class PymcPriors(PriorChanges[Target]):
    reweightable = False

    def __init__(self, parameters: Parameters, density: Density, source: Source) -> None:
        super().__init__(parameters)
        self._density, self._source = density, source

    def describe(self) -> dict[str, str]:
        snapshot = self._density.graphs.snapshot
        free = [*snapshot.free, *snapshot.discrete]
        return {
            each.name: pm.printing.str_for_dist(each).split("~", 1)[-1].strip() for each in free
        }

    def swept(self) -> list[str]:
        graphs = self._density.graphs
        with interpreted():
            standard = standardised_effects(graphs.model)
        pairs = zip(self.parameters.priors, graphs.free_names, strict=True)
        names = [name for name, variable in pairs if variable not in standard]
        return names or super().swept()

    def select(self, name: str) -> list[str]:
        free = self._density.graphs.free_names
        if name not in free:
            raise MarglikError(f"The model has no free variable {name!r}. {suggestion(name, free)}")
        return [list(self.parameters.priors)[free.index(name)]]

    def replaced(self, changes: Mapping[str, Any]) -> Target:
        if not all(isinstance(value, Real | np.ndarray) for value in changes.values()):
            raise MarglikError("A PyMC model's variables can be fixed here; change priors in PyMC.")
        graphs = self._density.graphs
        names = dict(zip(self.parameters.priors, graphs.free_names, strict=True))
        fixed = {names[key]: np.asarray(value, dtype=float) for key, value in changes.items()}
        model, bambi = graphs.snapshot.as_it_was(), self._source.bambi.fixing(fixed)
        for name in fixed.keys() & bambi.centres.keys():
            fixed[name] = fixed[name] + bambi.shift(name, model.named_vars)
        with interpreted(), explained("PyMC could not fix those variables"):
            model = transformed(pm.do, model, fixed)
        return _imported(model, self._source.potentials, bambi)

    def widened(self, factor: float, names: list[str]) -> Target:
        pairs = zip(self.parameters.priors, self._density.graphs.free_names, strict=True)
        changed = [variable for name, variable in pairs if name in names and factor != 1]
        source = replace(self._source, findings=self._source.findings.after_widening(changed))
        return PymcTarget(self._density.widened(factor, names), source)


def import_model(model: Any, potentials: str | None) -> PymcTarget:
    """Return the target of a PyMC or Bambi model, or raise an error that says why it has none."""
    with explained("PyMC could not build the model"):
        model, bambi = read_bambi(model) if is_bambi(model) else (model, BambiTerms())
    if not isinstance(model, pm.Model):
        raise MarglikError(f"from_pymc needs a pymc.Model, not {type(model).__name__}.")
    return _imported(model, potentials, bambi)


@explained("PyMC could not work out the model's density")
def _imported(model: Any, potentials: str | None, bambi: BambiTerms) -> PymcTarget:
    if not model.free_RVs:
        raise MarglikError("The PyMC model has no free variable. Use ml.Model for it.")
    refuse_unusable(model)
    with interpreted():
        graphs = Graphs(model)
    draws, size = graphs.prior_draws(), len(graphs.start)
    rows = flatten(graphs.unconstrain(in_order(graphs, draws))) if draws else graphs.trial
    density = Density(
        graphs, PseudoPrior.fitted(rows, graphs.start), 0, np.ones(size), np.zeros(size)
    )
    density = _checked(density, rows := rows[np.isfinite(rows).all(axis=1)])
    graphs = density.graphs
    undefined = _undefined_reasons(graphs, rows)
    refuse_unbounded(graphs)
    found = examine(graphs, draws, density.pseudo_prior, is_vouched=bool(potentials))
    found.reasons += undefined
    density = replace(density, log_factor=found.log_factor)
    is_compiled = graphs.evaluator.compiled_because
    if graphs.size > MOST_OBSERVATIONS and not (is_compiled or density.gradient):
        text = "The model has no gradient, or a wrong one, so at this size it will be slow."
        found.notes.append(Note("evaluation", text))
    return PymcTarget(density, Source(found, potentials, bambi))


def _checked(density: Density, prior_draws: Array) -> Density:
    """The density, or PyMC's own if the two differ at the start or at some draws from the prior.

    Draws from a posterior would not show a place where ours is wrongly low.
    """
    graphs = density.graphs
    rows = np.vstack([graphs.trial[1:], prior_draws[: graphs.by_pymc.points]])
    with graphs.fallbacks.noting("marglik's interpreter failed"), np.errstate(all="ignore"):
        if not density.differs_from_pymc(rows, is_remote=True):
            return density
    return density.without_interpreter()


def _undefined_reasons(graphs: Graphs, prior_draws: Array) -> list[Reason]:
    """A reason if an operation raises within the prior; an error if the start has no density."""
    is_defined = not any(np.isnan(each).any() for each in graphs.densities(graphs.start[None]))
    if is_defined and len(prior_draws):
        graphs.densities(prior_draws[:_TRIED_DRAWS])
    cause = graphs.fallbacks.cause_of(UNDEFINED)
    if not is_defined:
        raise MarglikError(
            "The PyMC model's density could not be had at its initial point "
            f"({cause or 'it is NaN'}). Its debug() may say more."
        )
    text = (
        f"The model raises at some draws from its prior ({cause}), which were taken as impossible."
    )
    return [Reason("overflow", text, "Narrow the priors to where it is defined.")] if cause else []


def _evaluation_notes(graphs: Graphs) -> list[Note]:
    notes = []
    if cause := graphs.evaluator.compiled_because:
        notes.append(f"PyTensor compiled the model, as {cause}.")
    if graphs.summed_values is not None:
        name, count = graphs.snapshot.discrete[0].name, len(graphs.summed_values)
        notes.append(f"{name} was summed out, over its {count} values.")
    for variable in graphs.snapshot.left_out:
        notes.append(f"{variable.name} was summed out and has no draws, as nothing depends on it.")
    return [Note("evaluation", text) for text in notes]
