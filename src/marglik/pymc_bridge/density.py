"""The density of an imported PyMC model over its unconstrained values."""

import re
from dataclasses import dataclass, replace

import numpy as np

from marglik.common.arrays import Array, in_batches
from marglik.common.errors import MarglikError
from marglik.common.remarks import Reason
from marglik.model.priors.stand_in import StandIn
from marglik.pymc_bridge.graphs import Graphs
from marglik.pymc_bridge.interpreter import BatchProgram
from marglik.pymc_bridge.normalisation import transform_names


@dataclass(frozen=True)
class Density:
    graphs: Graphs
    stand_in: StandIn
    #: For each free variable, its inverse CDF if it has one that was checked.
    quantiles: list[BatchProgram | None]
    #: ln of the factor that makes up for what transforms cut from the prior.
    log_factor: float
    #: A widened prior is that of shift + stretch × the model's own unconstrained value.
    stretch: Array
    shift: Array

    @property
    def _width(self) -> int:
        """About how many array elements one evaluation holds."""
        return 20 * max(len(self.graphs.start), sum(map(len, self.graphs.observed)))

    @property
    def work(self) -> int:
        return self._width // 2 if self.graphs.densities.batched else 20_000

    def _own_densities(self, values: Array) -> tuple[Array, ...]:
        return in_batches(lambda rows: tuple(self.graphs.densities(rows)), values, self._width)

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

    def name_draws(self, values: Array) -> dict[str, Array]:
        pairs = zip(self.graphs.names, self.graphs.variables(values), strict=True)
        return {name: np.array(draws) for name, draws in pairs}

    def batches_hold(self, values: Array) -> bool:
        quick, plain = self.graphs.densities(values), self.graphs.densities.loop(values)
        return all(np.allclose(a, b, 1e-7, 1e-7) for a, b in zip(quick, plain, strict=True))

    def rounding_reasons(self, values: Array) -> list[Reason]:
        """PyMC's density is lost where a transform rounds to the end of its range."""
        reasons = []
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
                reasons.append(
                    Reason(
                        "normalisation",
                        f"The posterior of {variable.name} reaches values that round to the end "
                        "of its range, and the mass beyond is lost.",
                        "Give it a less extreme prior.",
                    )
                )
        return reasons

    def widened(self, factor: float, names: list[str]) -> "Density":
        graphs, changed = (
            self.graphs,
            replace(self, stretch=self.stretch.copy(), shift=self.shift.copy()),
        )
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
