"""The inside of a model, which is all that the methods see of it."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from marglik.model.arrays import Array
from marglik.model.batched import probe_values
from marglik.model.errors import MarglikError, describe_values, suggestion
from marglik.model.parameters import Parameters
from marglik.model.space import Space

if TYPE_CHECKING:
    from marglik.model.linearity import Linearity


class Target:
    """What the methods see of a model: batched densities over a flat parameter vector.

    Users hold the `Model` that wraps it, so nothing here is public.
    """

    parameters: Parameters
    #: Sets of indistinguishable lines. Each is an array of columns, one row for each line.
    groups: tuple[Array, ...] = ()
    #: The observed values, where they are known.
    observed: Array | None = None
    #: Reasons that make every result for this model suspect.
    caveats: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    #: What the readers of its data noted, and what they warned of.
    data_notes: tuple[str, ...] = ()
    data_cautions: tuple[str, ...] = ()
    #: False where parameters are not simply free, so that information criteria cannot count them.
    counts_parameters = True
    _overflows = False

    @property
    def points(self) -> int | None:
        """How many observations there are, where that is known."""
        return None if self.observed is None else len(self.observed)

    @property
    def work(self) -> int:
        """About how many array elements one evaluation costs."""
        return self.points or 100

    def raw_log_likelihood(self, values: Array) -> Array:
        """ln L for each row. NaN is left as it is."""
        raise NotImplementedError

    def log_likelihood(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.without_nan(self.raw_log_likelihood(values), values)

    def data_log_likelihood(self, values: Array) -> Array:
        """ln L of the data alone, where `log_likelihood` also holds a ratio of priors."""
        return self.log_likelihood(values)

    def pointwise(self, values: Array) -> Array | None:
        """The terms of ln L for each row, if it is a sum over independent points."""
        return None

    @property
    def linearity(self) -> "Linearity | None":
        """The parameters that are Gaussian given the others, if there are any."""
        return None

    @property
    def linear_mask(self) -> Array:
        columns = self.linearity.columns if self.linearity else np.empty(0)
        return np.isin(np.arange(len(self.parameters)), columns)

    @property
    def blocks(self) -> list[Array]:
        """Sets of columns that describe one feature, and so are worth redrawing together."""
        return []

    def space(self, conditional: bool = True) -> Space:
        """The coordinates in which samplers work."""
        return Space(self, conditional)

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

    def rows_of_draws(self, draws: Mapping[str, Array]) -> Array:
        """The inverse of `name_draws`, for (chain, draw, ...) arrays."""
        arrays = [draws[name] for name in self.parameters.priors]
        return np.hstack([each.reshape(each.shape[0] * each.shape[1], -1) for each in arrays])

    def prior_ratios(self, changed: "Target", draws: Mapping[str, Array]) -> Array | None:
        """ln of another model's prior over this one's at each draw, if only the priors differ."""
        values = self.rows_of_draws(draws)
        pairs = zip(self.parameters.scalars, changed.parameters.scalars, strict=True)
        inside = all(
            a.support[0] <= b.support[0] and b.support[1] <= a.support[1] for a, b in pairs
        )
        # Draws have their lines in order, so they serve only while the lines stay alike.
        if not inside or len(changed.groups) != len(self.groups):
            return None
        new, old = (each.parameters.log_densities(values).sum(axis=1) for each in (changed, self))
        return new - old

    def describe_priors(self) -> dict[str, str]:
        return {name: repr(prior) for name, prior in self.parameters.priors.items()}

    def shortcuts_hold(self, values: Array) -> bool:
        """Whether batched evaluation gives, at these rows, what plain calls of the function do."""
        return True

    def doubts_at(self, values: Array) -> list[str]:
        """Why a result whose posterior has these draws may be wrong, through no sampler's fault."""
        if self.shortcuts_hold(values[:: max(1, len(values) // 12)]):
            return []
        return [
            "At the posterior, the function is not linear in the parameters that seemed so, or "
            "does not broadcast as it seemed to. Rerun with the method's conditional=False."
        ]

    def replace(self, changes: Mapping[str, Any]) -> "Target":
        """The same model with other priors, or fixed values, for the parameters named."""
        raise NotImplementedError

    def select(self, name: str) -> list[str]:
        """The parameters that a name given by the user stands for."""
        if name not in self.parameters.priors:
            raise MarglikError(
                f"The model has no free parameter {name!r}. "
                + suggestion(name, self.parameters.priors)
            )
        return [name]

    def widened(self, factor: float, names: list[str]) -> "Target":
        priors = self.parameters.priors
        return self.replace({name: priors[name].widened(factor) for name in names})

    def sources(self) -> Any:
        """Everything that defines the likelihood, for the fingerprint of a stored result."""
        raise NotImplementedError

    def add_to_pymc(self, values: Mapping[str, Any]) -> None:
        """Add the likelihood to the open PyMC model, given traced parameter values."""
        raise NotImplementedError

    def traced(self) -> "Target":
        """The same model by way of its PyMC graph."""
        from marglik.model.pymc.export import traced

        return traced(self)

    def to_pymc(self) -> Any:
        from marglik.model.pymc.export import to_pymc

        return to_pymc(self)

    @cached_property
    def cache(self) -> dict[str, Any]:
        """Results that depend on the model alone, such as its fit."""
        return {}

    def without_nan(self, log_likelihood: Array, values: Array) -> Array:
        bad = ~(log_likelihood < np.inf)
        if not bad.any():
            return log_likelihood
        faults = values[bad][~self.parameters.remote(values[bad])]
        if len(faults) and not self._overflows:
            raise MarglikError(
                f"{self._explain_nan(faults[0])}. Mend the function (scipy.special has xlogy and "
                "log_expit), or narrow the priors to where it is defined; ln L may be -inf."
            )
        return np.where(bad, -np.inf, log_likelihood)

    def _explain_nan(self, row: Array) -> str:
        where = describe_values(self.parameters.name_values(row))
        return f"The log likelihood is NaN or +inf at {where}"

    def _try_out(self) -> None:
        """Fail at declaration, not in the middle of a run, if the function gives NaN."""
        probes = probe_values(self.parameters, 32)
        with np.errstate(all="ignore"):
            found = self.raw_log_likelihood(probes)
        bad = probes[~(found < np.inf)]
        if 0 < len(bad) < len(probes) and all(self._overflows_at(row) for row in bad):
            self._overflows = True
            self.caveats += (
                f"{self._explain_nan(bad[0])}, through overflow. Such values were given zero "
                "likelihood; narrow the priors to be sure that this is right.",
            )
        self.without_nan(found, probes)

    def _overflows_at(self, row: Array) -> bool:
        events: list[str] = []
        with np.errstate(all="call", under="ignore", call=lambda kind, _: events.append(kind)):
            self.raw_log_likelihood(row[None])
        return events[:1] == ["overflow"]
