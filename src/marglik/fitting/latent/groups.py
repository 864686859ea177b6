"""The integral over each group's effects, given the hyperparameters θ, by adaptive quadrature.

Groups that are independent given θ are evaluated together, a node at a time, as in Pinheiro and
Bates (1995). Vectors are in the model's own unconstrained coordinates, but for the `Correlations`
in θ.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from marglik.common.arrays import Array, in_batches, log_sum_exp
from marglik.fitting.latent.correlations import Correlations
from marglik.fitting.latent.hermite import Gaussians, Rule, adapted, stencil
from marglik.fitting.latent.partition import Partition
from marglik.model.targets.terms import TermsAtNodes


@dataclass(frozen=True)
class _Tuning:
    #: Speed: about how many stencils an adaptation takes,
    stencils: int = 3
    #: and in array elements, the cost of one term and the overhead of one batch (speed).
    work_of_term: int = 15
    overhead: int = 100_000
    #: Correctness: a width under this share of its centre is all rounding.
    least_width: float = 1e-12
    #: Correctness: a node with less of its group's integral may have no gradient, and needs none.
    least_share: float = 1e-13
    #: Correctness: the step of central differences, about the cube root of the rounding error.
    step: float = 1e-5


_TUNING = _Tuning()


@dataclass(frozen=True)
class Groups:
    """The effects of independent groups, and the means to integrate them out."""

    terms: TermsAtNodes
    partition: Partition
    names: tuple[str, ...]
    #: The columns of the hyperparameters.
    others: Array
    correlations: Correlations
    rule: Rule
    #: Every adaptation starts from these, so that its result does not depend on earlier ones.
    anchor: Gaussians

    @property
    def columns(self) -> Array:
        """The columns of the effects, in rising order."""
        return np.sort(self.partition.columns, axis=None)

    @property
    def calls(self) -> int:
        """About how many calls of the density one integral takes."""
        dimension = self.rule.nodes.shape[1]
        return len(self.rule.nodes) + _TUNING.stencils * len(stencil(dimension)[0])

    @property
    def work(self) -> int:
        """About how many array elements one integral costs."""
        elements = self.calls * len(self.partition.owners) * _TUNING.work_of_term
        return elements + (1 + _TUNING.stencils) * _TUNING.overhead

    def values(self, hyperparameters: Array) -> Array:
        """Return a vector of all the parameters, with these hyperparameters and no effects yet."""
        values = np.zeros(len(self.others) + self.partition.columns.size)
        values[self.others] = self.correlations.to_model(hyperparameters)
        return values

    def sums(self, values: Array, effects: Array) -> Array:
        """Return the sums of each group's terms, and last of the rest, as (node, group + 1).

        `effects` is (node, group, effect), and stands in for those in `values`.
        """
        partition = self.partition
        with np.errstate(all="ignore"):
            return in_batches(
                lambda nodes: partition.sums(self.terms(values, nodes)),
                partition.flat(effects),
                len(partition.owners),
            )

    def log_integrands(self, values: Array, effects: Array) -> Array:
        """Return `sums` without the rest."""
        return self.sums(values, effects)[:, :-1]

    def given(self, hyperparameters: Array, start: Gaussians | None = None) -> "Integrals | None":
        """Return the integrals at θ, adapted from `start` or else `anchor`.

        It is None where the density is zero, or rounding hides the effects' widths.
        """
        with np.errstate(all="ignore"):
            values = self.values(hyperparameters)
            found = adapted(partial(self.log_integrands, values), start or self.anchor)
            if found is None or not np.isfinite(found.log_volumes).all():
                return None
            rounding = _TUNING.least_width * np.abs(found.centres)[:, None]
            is_resolved = (np.abs(np.linalg.inv(found.factors)) * rounding < 1).all()
        return Integrals(self, hyperparameters, values, found, self.rule) if is_resolved else None

    def anchored(self, hyperparameters: Array) -> "Groups":
        """Return a copy whose adaptations start from the Gaussians at these hyperparameters."""
        found = self.given(hyperparameters)
        return replace(self, anchor=found.gaussians) if found else self


@dataclass(frozen=True)
class Integrals:
    """Every group's quadrature at one θ. The nodes are evaluated on first use."""

    groups: Groups
    hyperparameters: Array
    #: `Groups.values` of those.
    values: Array
    gaussians: Gaussians
    rule: Rule

    @cached_property
    def nodes(self) -> Array:
        """The effects, as (node, group, effect)."""
        return self.gaussians.place(self.rule.nodes)

    @cached_property
    def sums(self) -> Array:
        """`Groups.sums` at the nodes."""
        return self.groups.sums(self.values, self.nodes)

    @cached_property
    def _log_parts(self) -> Array:
        return self.sums[:, :-1] + self.rule.log_weights[:, None] + self.gaussians.log_volumes

    @cached_property
    def log_integrals(self) -> Array:
        """ln of each group's integral."""
        return log_sum_exp(self._log_parts, axis=0)

    @property
    def log_z(self) -> float:
        """ln p(y, θ)."""
        return float(self.log_integrals.sum()) + self.log_rest(self.sums)

    def log_rest(self, sums: Array) -> float:
        """Return ln of the factor of p(y, θ) that no effect moves, from any `Groups.sums` at θ."""
        jacobian = self.groups.correlations.log_jacobian(self.hyperparameters)
        return float(sums[:, -1].max()) + jacobian

    def gradient(self) -> Array:
        """Return that of `log_z` by θ: by Fisher's identity, the mean of the whole density's."""
        groups, partition = self.groups, self.groups.partition
        shares = np.exp(self._log_parts - self.log_integrals)
        heaviest = np.take_along_axis(self.nodes, shares.argmax(axis=0)[None, :, None], axis=0)
        effects = np.where(shares[..., None] > _TUNING.least_share, self.nodes, heaviest)
        shares = np.column_stack([shares, np.full(len(shares), 1 / len(shares))])

        def of_nodes(at: Array) -> Array:
            weights = shares[at].take(partition.owners, axis=1)
            return groups.terms.gradient(self.values, partition.flat(effects[at]), weights)[None]

        own = in_batches(of_nodes, np.arange(len(effects)), len(partition.owners)).sum(axis=0)
        # A graph's gradient is undefined where an outcome that was not seen has a chance of 0.
        for at in np.flatnonzero(~np.isfinite(own)):
            move = _TUNING.step * (np.arange(len(self.values)) == groups.others[at])
            ahead, behind = (groups.sums(self.values + each, effects) for each in (move, -move))
            own[at] = (shares * (ahead - behind)).sum() / (2 * _TUNING.step)
        return groups.correlations.gradient(self.hyperparameters, own)
