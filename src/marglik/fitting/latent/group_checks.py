"""What may be wrong with the quadrature over groups at one θ, each as an error in ln p(y, θ)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from marglik.common.arrays import Array
from marglik.fitting.latent.groups import Groups, Integrals
from marglik.fitting.latent.hermite import Gaussians, Rule, hermite_rule, laplace_log_integrals
from marglik.model.targets.target import Target


@dataclass(frozen=True)
class _Tuning:
    #: Correctness: the order of a finer rule, over that of the rule that it checks.
    refinement: float = 2.0
    #: Correctness: other modes are sought from so many reaches out, on either side,
    radii: tuple[float, ...] = (1.0, 3.0)
    #: and count as missed from this many standard deviations away (correctness).
    apart: float = 3.0
    #: Correctness: within so many standard deviations, most groups must have a value at each node.
    bulk: float = 4.0


_TUNING = _Tuning()


def finer(rule: Rule) -> Rule:
    """Return the rule that checks this one."""
    return hermite_rule(int(_TUNING.refinement * rule.order) + 1, rule.nodes.shape[1])


def rule_error(integrals: Integrals) -> float:
    """Return how far the value is above that of a finer rule."""
    return integrals.log_z - replace(integrals, rule=finer(integrals.rule)).log_z


def error_of_laplace(groups: Groups, values: Array) -> float:
    """Return how far Laplace's approximation is above the quadrature, or NaN if there is none.

    `values` holds all the parameters, with the effects at their mode.
    """
    if not (found := groups.given(groups.correlations.from_model(values[groups.others]))):
        return np.nan
    modes = Gaussians(values[groups.partition.columns], found.gaussians.factors)
    approximate = laplace_log_integrals(partial(groups.log_integrands, values), modes)
    return float((approximate - found.log_integrals).sum())


def missed_by_modes(integrals: Integrals, whole: Target) -> float:
    """Return what is gained if each group adds the heaviest other mode that other starts reach."""
    assert whole.origin
    groups, own = integrals.groups, integrals.gaussians
    columns, rng = groups.partition.columns, np.random.default_rng(0)
    offsets = [
        radius * whole.origin.reach[columns] * rng.uniform(-1, 1, columns.shape)
        for radius in _TUNING.radii
    ]
    gains = np.zeros(len(columns))
    for offset in (*offsets, *np.negative(offsets)):
        start = Gaussians(whole.origin.start[columns] + offset, own.factors)
        if other := groups.given(integrals.hyperparameters, start):
            odds = other.log_integrals - integrals.log_integrals
            is_apart = own.distances(other.gaussians.centres) > _TUNING.apart
            gains = np.fmax(gains, np.where(is_apart, np.logaddexp(0.0, odds), 0.0))
    return float(gains.sum())


def dependence(integrals: Integrals, whole: Target) -> float:
    """Return how far the whole density is from the groups' sum, with each at a node of its own.

    It is infinite if one group's constraint makes the terms of others vanish, as PyMC's checks do.
    """
    groups, sums, standard = integrals.groups, integrals.sums, integrals.rule.nodes
    if np.isinf(sums[np.linalg.norm(standard, axis=1) < _TUNING.bulk]).mean(axis=1).max() > 0.5:
        return np.inf
    each, rng = np.arange(len(groups.partition.columns)), np.random.default_rng(0)
    # The Gumbel trick picks nodes in proportion to the root of the density, so the tails are met.
    picked = (sums[:, :-1] / 2 + rng.gumbel(size=(4, len(sums), len(each)))).argmax(axis=1)
    rows: Array = np.tile(integrals.values, (len(picked), 1))
    rows[:, groups.partition.columns] = integrals.nodes[picked, each]
    added = sums[picked, each].sum(axis=1) + sums[:, -1].max()
    return float(np.abs(whole.log_joint(rows) - added).max())
