"""The inside of a model, which is all that the methods see of it."""

from collections.abc import Iterable, Mapping
from copy import copy
from types import MappingProxyType
from typing import Any

import numpy as np

from marglik.common import steps
from marglik.common.arrays import Array
from marglik.common.errors import MarglikError, describe_values
from marglik.common.remarks import Note, Reason
from marglik.model.batched import Batched, probe_values
from marglik.model.curve.curves import Curves
from marglik.model.linear.conjugate import Conjugate
from marglik.model.linear.regression import Regression
from marglik.model.parameters import Parameters
from marglik.model.priors.pseudo_prior import PseudoPrior
from marglik.model.shortcuts import FAILURES, Shortcut
from marglik.model.targets.abilities import Form, Layout, LogDensity, Origin
from marglik.model.targets.memo import Memo
from marglik.model.targets.parts import Parts
from marglik.model.targets.prior_changes import PriorChanges
from marglik.model.targets.terms import Terms


class Target:
    """Batched densities over a flat parameter vector.

    Users hold the `Model` that wraps it, so nothing here is public.
    """

    # Abilities. Each is None in a model that lacks it.
    #: Its curves and their data.
    curves: Curves | None = None
    #: ln L, or its terms, as the user's own function.
    function: Batched | None = None
    #: The least squares of a regression under Mana's prior.
    regression: Regression | None = None
    #: The design and prior of a conjugate regression.
    conjugate: Conjugate | None = None
    #: The priors of `parameters`, where they are a pseudo-prior that the likelihood divides out.
    pseudo_prior: PseudoPrior | None = None

    #: Sets of indistinguishable lines. Each is an array of columns, one row for each line.
    groups: tuple[Array, ...] = ()
    #: The observed values, where they are known.
    observed: Array | None = None
    #: Whether it has terms, such as PyMC's Potentials, that may hold more data than those.
    has_potentials = False
    #: The priors that a library chose for the user, as text, by parameter.
    automatic_priors: Mapping[str, str] = MappingProxyType({})
    #: How its draws are labelled.
    layout = Layout()
    #: These make every result for this model suspect.
    reasons: tuple[Reason, ...] = ()
    notes: tuple[Note, ...] = ()
    #: The error of ln Z that comes from normalising the prior.
    prior_error = 0.0
    #: Places where the user knows of a mode: the values of some parameters, by label.
    hints: tuple[Mapping[str, float], ...] = ()
    #: False where parameters are not simply free, so that information criteria cannot count them.
    counts_parameters = True
    #: What each row costs beyond `work`, in array elements, where batches save nothing.
    overhead = 0

    def __init__(self, parameters: Parameters, priors: PriorChanges["Target"]) -> None:
        self.parameters, self.priors, self.memo = parameters, priors, Memo()
        self._overflows = False
        #: The shortcuts that it does not take.
        self.dropped: tuple[Shortcut, ...] = ()

    @property
    def points(self) -> int | None:
        """How many observations there are, where that is known."""
        return None if self.observed is None else len(self.observed)

    @property
    def work(self) -> int:
        """About how many array elements one evaluation costs."""
        return self.points or 100

    @property
    def _looped(self) -> list[Batched]:
        every = [term.evaluate for term in self.curves.terms] if self.curves else [self.function]
        return [each for each in every if each and not each.broadcasts]

    @property
    def is_one_by_one(self) -> bool:
        """Whether it has a function that takes one point at a time, so that calls are the cost."""
        return bool(self._looped)

    @property
    def seconds_each(self) -> float:
        """About how long those take for one point. It may change no result."""
        return sum(each.seconds for each in self._looped)

    @property
    def quick_curves(self) -> Curves | None:
        """`curves`, or curves on fewer points that have the same likelihood."""
        return self.curves

    @property
    def parts(self) -> "Parts[Target] | None":
        """Its data sets, if it gains by working on them one by one."""
        return None

    @property
    def parameters_at_once(self) -> int:
        """The number of its parameters, or of those of its largest part."""
        parts = self.parts
        return max(len(part.columns) for part in parts.each) if parts else len(self.parameters)

    def raw_log_likelihood(self, values: Array) -> Array:
        """ln L for each row. NaN is left as it is."""
        raise NotImplementedError

    def log_likelihood(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.without_nan(self.raw_log_likelihood(values), values)

    def quick_log_likelihood(self, values: Array) -> Array:
        if (curves := self.quick_curves) is None:
            return self.log_likelihood(values)
        with np.errstate(all="ignore"):
            return self.without_nan(curves.log_likelihood(values), values)

    def log_joint(self, values: Array) -> Array:
        """ln of prior times likelihood for each row."""
        with np.errstate(all="ignore"):
            priors = (self.pseudo_prior or self.parameters).log_densities(values)
            total = priors.sum(axis=1) + self.log_likelihood(values)
        return np.where(total < np.inf, total, -np.inf)

    def flat_log_prior(self, values: Array) -> Array:
        """This and the next two split the density as `Model.flat` hands it out."""
        return self.parameters.log_densities(values).sum(axis=1)

    def flat_log_likelihood(self, values: Array) -> Array:
        return self.log_likelihood(values)

    def flat_values(self, probits: Array) -> Array:
        """Draws from `flat_log_prior`, given standard normal ones."""
        return self.parameters.from_probits(probits)

    def data_log_likelihood(self, values: Array) -> Array:
        """ln L of the data alone, where `log_likelihood` also holds a ratio of priors."""
        return self.log_likelihood(values)

    def tempered_log_likelihood(self, values: Array, power: float) -> Array:
        """`log_likelihood` with the data's part times `power`, and any ratio of priors as it is."""
        return power * self.log_likelihood(values)

    @property
    def has_stand_in_prior(self) -> bool:
        """Whether `flat_log_prior` is not the declared one, and a ratio joins the likelihood."""
        return False

    def pointwise(self, values: Array) -> Array | None:
        """The terms of ln L for each row, if it is a sum over independent points."""
        return None

    def pointwise_by_variable(self, values: Array) -> dict[str, Array]:
        """The same terms, in the shape of each observed variable. Empty if there are none."""
        terms = self.pointwise(values)
        return {} if terms is None else {"y": terms}

    @property
    def gradient(self) -> LogDensity | None:
        """The density with its gradient, for a model whose parameters are unconstrained."""
        return None

    @property
    def terms(self) -> Terms | None:
        """The log density entry by entry, for a model whose parameters are unconstrained."""
        return None

    @property
    def pymc_model(self) -> Any:
        """The PyMC model that it was made from."""
        return None

    @property
    def origin(self) -> Origin | None:
        """Where to start, if that is better known than from `parameters`."""
        return None

    @property
    def noncentred(self) -> Form | None:
        """The same density without funnels, if it is a centred hierarchy."""
        return None

    @property
    def linear_mask(self) -> Array:
        """The parameters that are Gaussian given the others."""
        linearity = self.curves.linearity if self.curves else None
        mask = np.zeros(len(self.parameters), dtype=bool)
        mask[linearity.columns if linearity else []] = True
        return mask

    @property
    def bounded(self) -> Array:
        """The parameters whose priors have two ends."""
        return np.array([np.isfinite(prior.support).all() for prior in self.parameters.scalars])

    @property
    def blocks(self) -> list[Array]:
        """Sets of columns that describe one feature, and so are worth redrawing together."""
        return []

    @property
    def from_prior(self) -> "Target":
        """The same model in a form whose independent priors are, if possible, the real prior."""
        return self

    @property
    def forms(self) -> list["Target"]:
        """Forms of the same model for a sampler to try, the safest first."""
        return [self]

    def name_draws(self, values: Array) -> dict[str, Array]:
        """Rows of the flat vector as the user's variables, each with the rows on its first axis."""
        return {name: values[:, column] for name, column in self.parameters.columns.items()}

    @property
    def free_variables(self) -> list[str]:
        """The variables whose draws `rows_of_draws` needs."""
        return list(self.parameters.priors)

    def with_own_names(self, draws: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """A user's draws, with any free variable added that follows from those they know."""
        return draws

    def rows_of_draws(self, draws: Mapping[str, Array]) -> Array:
        """The inverse of `name_draws`, for (chain, draw, ...) arrays."""
        arrays = [draws[name] for name in self.parameters.priors]
        return np.hstack([each.reshape(each.shape[0] * each.shape[1], -1) for each in arrays])

    def reporting_shift(self, values: Array) -> Array | None:
        """What a fit adds to each of these rows to show it; None if it shows them as they are.

        The shift of a parameter depends only on those that are not shifted.
        """
        return None

    @property
    def has_shortcuts(self) -> bool:
        """Whether ln L is ever had by anything but one plain call for each row."""
        return not self.pseudo_prior and (not self.function or self.function.broadcasts)

    def plain_log_likelihood(self, values: Array) -> Array:
        """ln L by no shortcut: one call for each row, and the noise point by point."""
        return self.log_likelihood(values)

    def failed_shortcut(self, values: Array) -> Shortcut | None:
        """A shortcut that changes ln L at these posterior rows. The audit has its own test."""
        return None

    def differs_from_pymc(self, values: Array) -> bool:
        """Whether an imported model's density at these posterior rows is not PyMC's own."""
        return False

    def is_absurd(self, log_z: float) -> bool:
        """Whether that value is far lower than the density at known points allows."""
        return False

    def without(self, shortcut: Shortcut, has_failed: bool = True) -> "Target | None":
        """The same model by a slower way; None if it has no other. A failure is noted."""
        if shortcut in self.dropped or self.pseudo_prior:
            return None
        name = f"without {shortcut}" + ", which failed" * has_failed
        return self.memo.recall(name, lambda: self._without(shortcut, has_failed))

    def may_use(self, shortcut: Shortcut) -> bool:
        return shortcut not in self.dropped

    def _without(self, shortcut: Shortcut, has_failed: bool) -> "Target":
        changed = self._copy()
        changed.dropped = (*self.dropped, shortcut)
        if has_failed:
            steps.record(f"without-{shortcut}", FAILURES[shortcut][0])
            changed.notes = (*self.notes, Note("shortcut", " ".join(FAILURES[shortcut])))
        changed.drop(shortcut)
        return changed

    def drop(self, shortcut: Shortcut) -> None:
        """Stop using a shortcut. This is called only on a fresh copy."""
        if shortcut == "ordering":
            self.groups = ()

    def with_hints(self, hints: Iterable[Mapping[str, float]]) -> "Target":
        """The same model with more places, by label, where the user knows of a mode."""
        changed, labels = self._copy(), self.parameters.labels
        known = ({k: value for k, value in hint.items() if k in labels} for hint in hints)
        changed.hints = (*self.hints, *filter(None, known))
        return changed

    @property
    def hint_rows(self) -> list[Array]:
        """Each hint as a flat vector, with NaN for what it leaves open."""
        labels = self.parameters.labels
        return [np.array([hint.get(label, np.nan) for label in labels]) for hint in self.hints]

    def hint(self, values: Mapping[str, Array]) -> dict[str, float]:
        """The user's values of whole parameters, checked, by label."""
        found = {}
        for name, value in values.items():
            columns = self.parameters.indices([name])
            for at, entry in zip(columns, np.ravel(value).tolist(), strict=True):
                label, prior = self.parameters.labels[at], self.parameters.scalars[at]
                if not prior.support[0] <= entry <= prior.support[1]:
                    raise MarglikError(f"{label}={entry:g} is outside its prior, {prior!r}.")
                found[label] = entry
        return found

    def shape_of(self, name: str) -> tuple[int, ...]:
        """The shape in which the user gives a parameter's value."""
        return self.parameters.priors[name].dimensions

    def _copy(self) -> "Target":
        changed = copy(self)
        changed.memo = Memo()
        return changed

    def reasons_at(self, values: Array) -> list[Reason]:
        """Why a result whose posterior has these draws may be wrong, through no sampler's fault."""
        return []

    def sources(self) -> Any:
        """Everything that defines the likelihood, for the fingerprint of a stored result."""
        raise NotImplementedError

    def without_nan(self, log_likelihood: Array, values: Array) -> Array:
        bad = ~(log_likelihood < np.inf)
        if not bad.any():
            return log_likelihood
        faults = values[bad][~self.parameters.remote(values[bad])]
        if len(faults) and not self._overflows:
            raise MarglikError(
                f"{self.explain_nan(faults[0])}. Mend the function (scipy.special has xlogy and "
                "log_expit), or narrow the priors to where it is defined; ln L may be -inf."
            )
        return np.where(bad, -np.inf, log_likelihood)

    def explain_nan(self, row: Array) -> str:
        where = describe_values(self.parameters.name_values(row))
        return f"The log likelihood is NaN or +inf at {where}"

    def try_out(self) -> None:
        """Fail at declaration, not in the middle of a run, if the function gives NaN."""
        probes = probe_values(self.parameters, 32)
        with np.errstate(all="ignore"):
            found = self.raw_log_likelihood(probes)
        bad = probes[~(found < np.inf)]
        if 0 < len(bad) < len(probes) and all(self._overflows_at(row) for row in bad):
            self._overflows = True
            self.reasons += (
                Reason(
                    "overflow",
                    f"{self.explain_nan(bad[0])}, through overflow. Such values were given zero "
                    "likelihood; narrow the priors to be sure that this is right.",
                ),
            )
        self.without_nan(found, probes)

    def _overflows_at(self, row: Array) -> bool:
        events: list[str] = []
        with np.errstate(all="call", under="ignore", call=lambda kind, _: events.append(kind)):
            self.raw_log_likelihood(row[None])
        return events[:1] == ["overflow"]
