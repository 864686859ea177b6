"""An existing PyMC model as a target for every method.

Its parameters are PyMC's unconstrained values. They get independent stand-in priors, fitted to
draws from the real one, and the ratio of the two joins the likelihood. So the product, and with it
the evidence and Laplace's approximation, is PyMC's own density with its Jacobians.
"""

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import stdtrit

from marglik.model.arrays import Array, in_batches
from marglik.model.errors import MarglikError, suggestion
from marglik.model.parameters import Parameters
from marglik.model.priors import StudentT
from marglik.model.pymc.graphs import Graphs, flatten
from marglik.model.pymc.interpreter import interpreted
from marglik.model.pymc.normalisation import examine, refuse_unusable, transform_names
from marglik.model.pymc.prior_transform import ScoreTarget, quantile_program
from marglik.model.pymc.unconstrained import Unconstrained
from marglik.model.space import Space
from marglik.model.target import Target


@dataclass(frozen=True)
class StandIn:
    """Independent Student-t distributions, with tails heavy enough to cover the prior's."""

    freedom: Array
    centre: Array
    scale: Array

    @staticmethod
    def fitted(draws: Array, fallback: Array) -> "StandIn":
        columns = []
        for column, start in zip(draws.T, fallback, strict=True):
            column = column[np.isfinite(column)]
            if len(column) < 50 or not np.ptp(np.percentile(column, [25, 75])):
                columns.append((1.0, start, 2.0))
                continue
            far_low, low, centre, high, far_high = np.percentile(column, [2, 25, 50, 75, 98])
            freedom = 1.0 if far_high - far_low > 6 * (high - low) else 5.0
            columns.append((freedom, centre, 0.55 * (high - low) / stdtrit(freedom, 0.75)))
        return StandIn(*np.array(columns).T)

    @cached_property
    def _prior(self) -> StudentT:
        return StudentT(self.freedom, self.centre, self.scale)

    def log_densities(self, values: Array) -> Array:
        return self._prior.log_density(values)


class PymcTarget(Target):
    counts_parameters = False

    def __init__(self, model: Any, potentials: str | None) -> None:
        if not isinstance(model, pm.Model):
            raise MarglikError(f"from_pymc needs a pymc.Model, not {type(model).__name__}.")
        if not model.free_RVs:
            raise MarglikError("The PyMC model has no free variable. Use ml.Model for it.")
        refuse_unusable(model)
        self._potentials = potentials
        with interpreted():
            self.graphs = graphs = Graphs(model)
            draws = graphs.prior_draws()
            self.quantiles = [quantile_program(graphs, at) for at in range(len(graphs.slices))]
        found = examine(model, draws and draws[0], potentials)
        self.log_factor = found.log_factor
        self.caveats, self.notes = tuple(found.caveats), tuple(found.notes)
        self.stand_in = StandIn.fitted(draws[1] if draws else graphs.trial, graphs.start)
        #: A widened prior is that of shift + stretch × the model's own unconstrained value.
        self.stretch, self.shift = np.ones(len(graphs.start)), np.zeros(len(graphs.start))
        columns = self.stand_in.freedom, self.stand_in.centre, self.stand_in.scale
        self.parameters = Parameters(
            {
                name: StudentT(*(column[rows].reshape(shape) for column in columns))
                for (name, shape), rows in zip(graphs.shapes.items(), graphs.slices, strict=True)
            }
        )
        if graphs.observed and not model.potentials:
            self.observed = np.concatenate(graphs.observed).astype(float)
        self._width = 20 * max(len(graphs.start), sum(map(len, graphs.observed)))
        priors, likelihood = graphs.densities(graphs.start[None])
        if np.isnan(priors).any() or np.isnan(likelihood).any():
            raise MarglikError(
                "The PyMC model's density is NaN at its initial point; see its debug()."
            )
        # Mass lost to rounding would spoil this check. It is judged at the posterior instead.
        if draws and np.isfinite(draws[1]).all() and not (self.caveats or all(self.quantiles)):
            self.caveats = self._normalisation_doubts()

    def _normalisation_doubts(self) -> tuple[str, ...]:
        """Integrate the prior alone, where no checked inverse CDF vouches for it."""
        scores = np.random.default_rng(0).standard_normal((3000, len(self.parameters)))
        log_ratios = ScoreTarget(self).log_prior_ratios(scores)
        with np.errstate(all="ignore"):
            ratios = np.exp(log_ratios[~np.isnan(log_ratios)])
            total, error = ratios.mean(), ratios.std() / np.sqrt(len(ratios))
        # A few large ratios would make the estimate, and its error, worthless.
        if error < 0.06 * total and abs(total - 1) > 5 * error + 0.05:
            return (
                f"PyMC's prior density integrates to {total:.2f}, not 1, so this value is off by "
                f"about {np.log(total):+.2f}. Use other distributions for the prior.",
            )
        return ()

    def _own_densities(self, values: Array) -> tuple[Array, Array]:
        both = in_batches(
            lambda rows: np.column_stack(self.graphs.densities(rows)), values, self._width
        )
        return both[:, :-1], both[:, -1]

    @property
    def is_widened(self) -> bool:
        return bool(self.shift.any() or (self.stretch != 1).any())

    def densities(self, values: Array) -> tuple[Array, Array]:
        """The log prior of each variable, and the log likelihood."""
        priors, likelihood = self._own_densities(values)
        if self.is_widened:
            # Only variables without parents are widened; their children see the new values.
            before = self._own_densities((values - self.shift) / self.stretch)[0]
            volumes = [np.log(self.stretch[rows]).sum() for rows in self.graphs.slices]
            priors = np.where(self.graphs.has_parents, priors, before - volumes)
        return priors, likelihood

    def raw_log_likelihood(self, values: Array) -> Array:
        priors, likelihood = self.densities(values)
        total = priors.sum(axis=1) + likelihood + self.log_factor
        # Far out in the unconstrained space a transform overflows. PyMC rejects such points too.
        total = np.where(total < np.inf, total, -np.inf)
        return total - self.stand_in.log_densities(values).sum(axis=1)

    def data_log_likelihood(self, values: Array) -> Array:
        return self.densities(values)[1]

    def pointwise(self, values: Array) -> Array | None:
        return self.graphs.terms(values)[0] if self.graphs.terms else None

    def space(self, conditional: bool = True) -> Space:
        return Unconstrained(self)

    @cached_property
    def from_prior(self) -> Target:
        return ScoreTarget(self)

    @property
    def forms(self) -> list[Target]:
        return [self.from_prior, self] if any(self.graphs.has_parents) else [self]

    @property
    def work(self) -> int:
        return self._width // 2 if self.graphs.densities.batched else 20_000

    def name_draws(self, values: Array) -> dict[str, Array]:
        pairs = zip(self.graphs.names, self.graphs.variables(values), strict=True)
        return {name: np.array(draws) for name, draws in pairs}

    def rows_of_draws(self, draws: Mapping[str, Array]) -> Array:
        free = [draws[name] for name in self.graphs.names[: len(self.graphs.slices)]]
        return flatten(self.graphs.unconstrain([d.reshape(-1, *d.shape[2:]) for d in free]))

    def prior_ratios(self, changed: Target, draws: Mapping[str, Array]) -> Array | None:
        return None

    def describe_priors(self) -> dict[str, str]:
        free = self.graphs.model.free_RVs
        return {
            each.name: pm.printing.str_for_dist(each).split("~", 1)[-1].strip() for each in free
        }

    def shortcuts_hold(self, values: Array) -> bool:
        quick, plain = self.graphs.densities(values), self.graphs.densities.loop(values)
        return all(np.allclose(a, b, 1e-7, 1e-7) for a, b in zip(quick, plain, strict=True))

    def doubts_at(self, values: Array) -> list[str]:
        """PyMC's density is lost where a transform rounds to the end of its range."""
        doubts = super().doubts_at(values)
        for variable, rows in zip(self.graphs.model.free_RVs, self.graphs.slices, strict=True):
            names = " ".join(transform_names(self.graphs.model.rvs_to_transforms[variable]))
            edge = (
                30
                if re.search("LogOdds|Interval|Simplex", names)
                else 600
                if "Log" in names
                else np.inf
            )
            if (np.abs(values[:, rows]) > edge).any(axis=1).mean() > 0.002:
                doubts.append(
                    f"The posterior of {variable.name} reaches values that round to the end of its "
                    "range, and the mass beyond is lost. Give it a less extreme prior."
                )
        return doubts

    def select(self, name: str) -> list[str]:
        free = self.graphs.names[: len(self.graphs.slices)]
        if name not in free:
            raise MarglikError(f"The model has no free variable {name!r}. {suggestion(name, free)}")
        return [list(self.parameters.priors)[free.index(name)]]

    def replace(self, changes: Mapping[str, Any]) -> Target:
        if not all(isinstance(value, Real | np.ndarray) for value in changes.values()):
            raise MarglikError("A PyMC model's variables can be fixed here; change priors in PyMC.")
        names = dict(zip(self.parameters.priors, self.graphs.names, strict=False))
        fixed = {names[key]: np.asarray(value, dtype=float) for key, value in changes.items()}
        with interpreted():
            return PymcTarget(pm.do(self.graphs.model, fixed), self._potentials)

    def widened(self, factor: float, names: list[str]) -> Target:
        changed = copy.copy(self)
        for cached in ("cache", "from_prior"):
            vars(changed).pop(cached, None)
        changed.stretch, changed.shift = self.stretch.copy(), self.shift.copy()
        graphs = self.graphs
        roots = [
            at
            for at, name in enumerate(graphs.shapes)
            if name in names and not graphs.has_parents[at]
        ]
        if not roots:
            raise MarglikError(
                "That prior's width is set by other variables. Widen theirs instead."
            )
        for at in roots:
            rows, variable = graphs.slices[at], graphs.model.free_RVs[at]
            on_log_scale = transform_names(graphs.model.rvs_to_transforms[variable]) == [
                "LogTransform"
            ]
            if on_log_scale and type(variable.owner.op).__name__.startswith(
                ("Half", "Exponential")
            ):
                changed.shift[rows] += np.log(factor)  # their one argument is a scale
            else:
                centre = self.shift[rows] + self.stretch[rows] * self.stand_in.centre[rows]
                changed.shift[rows] = centre + factor * (self.shift[rows] - centre)
                changed.stretch[rows] *= factor
        return changed

    def sources(self) -> Any:
        return (
            self.graphs.densities.one.signature,
            self.graphs.variables.one.signature,
            self.stretch,
            self.shift,
        )

    def traced(self) -> Target:
        return self

    def to_pymc(self) -> Any:
        return self.graphs.model
