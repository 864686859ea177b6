"""An existing PyMC model as a target for every method.

Its parameters are PyMC's unconstrained values. They get independent pseudo-priors, fitted to
draws from the real one, and the ratio of the two joins the likelihood. So the product, and with it
the evidence and Laplace's approximation, is PyMC's own density with its Jacobians.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm

from marglik.common import tally
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, suggestion
from marglik.common.remarks import Note, Reason
from marglik.model.parameters import Parameters
from marglik.model.priors.distributions import StudentT
from marglik.model.priors.pseudo_prior import PseudoPrior
from marglik.model.shortcuts import Shortcut
from marglik.model.targets.abilities import Form, LogDensity, Origin
from marglik.model.targets.prior_changes import PriorChanges
from marglik.model.targets.target import Target
from marglik.model.targets.terms import Terms
from marglik.pymc_bridge.density import Density
from marglik.pymc_bridge.evaluation import MOST_OBSERVATIONS
from marglik.pymc_bridge.flags import interpreted
from marglik.pymc_bridge.graphs import Graphs, flatten
from marglik.pymc_bridge.improper import refuse_unbounded
from marglik.pymc_bridge.noncentring import standardised_effects
from marglik.pymc_bridge.normalisation import (
    Findings,
    examine,
    is_standard,
    refuse_unusable,
    transform_names,
)
from marglik.pymc_bridge.prior_transform import (
    in_probits,
    log_prior_ratios,
    prior_and_rest,
    values_of,
)
from marglik.pymc_bridge.terms import terms_of


class PymcTarget(Target):
    counts_parameters = False

    def __init__(self, density: Density, findings: Findings, potentials: str | None) -> None:
        graphs, pseudo_prior = density.graphs, density.pseudo_prior
        columns = pseudo_prior.degrees_of_freedom, pseudo_prior.centre, pseudo_prior.scale
        parameters = Parameters(
            {
                name: StudentT(*(column[rows].reshape(shape) for column in columns))
                for (name, shape), rows in zip(graphs.shapes.items(), graphs.slices, strict=True)
            }
        )
        super().__init__(parameters, PymcPriors(parameters, density, findings, potentials))
        self.density, self.pseudo_prior = density, pseudo_prior
        self.reasons, self.notes = tuple(findings.reasons), tuple(findings.notes)
        self.prior_error, self.layout = findings.error, graphs.layout
        if graphs.observed and not graphs.snapshot.potentials:
            self.observed = np.concatenate(graphs.observed, axis=None).astype(float)

    @property
    def notes(self) -> tuple[Note, ...]:
        """Those of the import, then one on each thing that has had to be given up since."""
        return (*self._notes, *self.density.graphs.fallbacks.notes)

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
        return self.density.name_draws(values)

    @property
    def free_variables(self) -> list[str]:
        return self.density.graphs.free_names

    def rows_of_draws(self, draws: Mapping[str, Array]) -> Array:
        free = [draws[name].reshape(-1, *draws[name].shape[2:]) for name in self.free_variables]
        return flatten(self.density.graphs.unconstrain(free))

    @property
    def bounded(self) -> Array:
        graphs, mask = self.density.graphs, np.zeros(len(self.parameters), dtype=bool)
        for variable, rows in zip(graphs.free, graphs.slices, strict=True):
            names = " ".join(transform_names(graphs.model.rvs_to_transforms[variable]))
            mask[rows] = "Interval" in names or "LogOdds" in names
        return mask

    def plain_log_likelihood(self, values: Array) -> Array:
        return self.log_likelihood(values) - self.density.error_of_batches(values)

    def failed_shortcut(self, values: Array) -> Shortcut | None:
        return None if self.density.batches_hold(values) else "batches"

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
        return *programs, self.layout.storable(), density.stretch, density.shift


class PymcPriors(PriorChanges[Target]):
    reweightable = False

    def __init__(
        self, parameters: Parameters, density: Density, findings: Findings, potentials: str | None
    ) -> None:
        super().__init__(parameters)
        self._density, self._findings, self._potentials = density, findings, potentials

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
        with interpreted():
            return import_model(pm.do(graphs.snapshot.as_it_was(), fixed), self._potentials)

    def widened(self, factor: float, names: list[str]) -> Target:
        return PymcTarget(self._density.widened(factor, names), self._findings, self._potentials)


def import_model(model: Any, potentials: str | None) -> PymcTarget:
    if type(model).__module__.startswith("bambi.") and hasattr(model, "build"):
        if not model.built:
            model.build()
        model = model.backend.model
    if not isinstance(model, pm.Model):
        raise MarglikError(f"from_pymc needs a pymc.Model, not {type(model).__name__}.")
    if not model.free_RVs:
        raise MarglikError("The PyMC model has no free variable. Use ml.Model for it.")
    refuse_unusable(model)
    with interpreted():
        graphs = Graphs(model)
        draws = graphs.prior_draws()
    refuse_unbounded(graphs)
    found = examine(model, draws, potentials)
    found.notes += _evaluation_notes(graphs)
    pseudo_prior = PseudoPrior.fitted(
        flatten(draws.rising) if draws else graphs.trial, graphs.start
    )
    size = len(graphs.start)
    density = Density(graphs, pseudo_prior, found.log_factor, np.ones(size), np.zeros(size))
    if any(np.isnan(each).any() for each in graphs.densities(graphs.start[None])):
        raise MarglikError("The PyMC model's density is NaN at its initial point; see its debug().")
    is_known = found.reasons or all(is_standard(model, each) for each in graphs.free)
    # Mass lost to rounding would spoil this check. It is judged at the posterior instead.
    if (
        draws
        and np.isfinite(flatten(draws.rising)).all()
        and not (is_known or all(density.quantiles))
    ):
        found.reasons += _normalisation_reasons(density)
    if graphs.size > MOST_OBSERVATIONS and not (
        graphs.evaluator.compiled_because or density.gradient
    ):
        text = "The model has no gradient, or a wrong one, so at this size it will be slow."
        found.notes.append(Note("evaluation", text))
    return PymcTarget(density, found, potentials)


def _evaluation_notes(graphs: Graphs) -> list[Note]:
    notes = []
    if graphs.evaluator.compiled_because:
        notes.append(f"PyTensor compiled the model, as {graphs.evaluator.compiled_because}.")
    if graphs.summed_values is not None:
        name, count = graphs.snapshot.discrete[0].name, len(graphs.summed_values)
        notes.append(f"{name} was summed out, over its {count} values.")
    return [Note("evaluation", text) for text in notes]


def _normalisation_reasons(density: Density) -> list[Reason]:
    """Integrate the prior alone, where no checked inverse CDF vouches for it."""
    probits = np.random.default_rng(0).standard_normal((3000, len(density.graphs.start)))
    log_ratios = log_prior_ratios(density, probits)
    log_ratios = log_ratios[~np.isnan(log_ratios)]
    if not np.isfinite(log_ratios).any():
        return []
    ratios = np.exp(log_ratios - log_ratios.max())
    log_total = np.log(ratios.mean()) + log_ratios.max()
    error = ratios.std() / ratios.mean() / np.sqrt(len(ratios))
    # A few large ratios would make the estimate, and its error, worthless.
    if error < 0.06 and abs(log_total) > 5 * error + 0.05:
        cause = (
            f"PyMC's prior density integrates to {np.exp(min(log_total, 700)):.3g}, not 1, so "
            f"this value is off by about {log_total:+.2f}."
        )
        return [Reason("normalisation", cause, "Use other distributions for the prior.")]
    return []
