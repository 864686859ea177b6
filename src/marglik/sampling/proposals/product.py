"""Proposals fitted to a population, with a factor for each line where lines are separate.

One mixture over ten lines needs thousands of points to fit, and even then cannot follow each line's
skew at once. Separate lines are nearly independent, so a small mixture for each does far better.
Every number here bears on speed alone.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from marglik.common.arrays import Array, log_sum_exp
from marglik.sampling.proposals.student_t_mixture import (
    Mixture,
    defended,
    fit_mixture,
    fit_nonlinear,
)
from marglik.sampling.weights import Proposal
from marglik.spaces.space import Space


@dataclass(frozen=True)
class _Tuning:
    #: The product's share beside the mixture in all coordinates, which follows lines that interact.
    product_share: float = 0.75
    #: Losses multiply over the factors, so each has light tails. The chance that some factor is
    #: drawn from its defensive tails makes up for that.
    light_tails: float = 30.0
    any_defensive: float = 0.25
    #: A factor is regressed on an earlier coordinate if their correlation is so many errors from 0.
    significant: float = 4.0
    #: The share and the degrees of freedom of the search's modes among a population's proposals.
    modes_share: float = 0.12
    modes_tails: float = 8.0


_TUNING = _Tuning()


@dataclass(frozen=True)
class _Product:
    """Independent factors over sets of columns after a shear, blended with a joint mixture."""

    columns: list[Array]
    factors: list[Mixture]
    #: A point is its factors' draws plus (those draws − centre) @ shear, which keeps volumes.
    centre: Array
    shear: Array
    joint: Mixture

    def draw(self, rng: Generator, count: int) -> Array:
        own, others = rng.multinomial(count, [_TUNING.product_share, 1 - _TUNING.product_share])
        points = np.empty((own, len(self.centre)))
        for columns, factor in zip(self.columns, self.factors, strict=True):
            points[:, columns] = factor.draw(rng, own)
        points += (points - self.centre) @ self.shear
        return rng.permutation(np.vstack([points, self.joint.draw(rng, others)]))

    def log_density(self, points: Array) -> Array:
        own, total = points.copy(), np.zeros(len(points))
        for columns, factor in zip(self.columns, self.factors, strict=True):
            own[:, columns] -= (own - self.centre) @ self.shear[:, columns]
            total += factor.log_density(own[:, columns])
        log_shares = np.log([[_TUNING.product_share], [1 - _TUNING.product_share]])
        return log_sum_exp(np.array([total, self.joint.log_density(points)]) + log_shares, axis=0)


def with_product(joint: Mixture, points: Array, factors: list[Array], rng: Generator) -> Proposal:
    """Return the mixture, blended with a product fitted to the points if there are `factors`.

    Each of those is a set of columns, and together they hold every column once.
    """
    if not factors:
        return joint
    centre, own = points.mean(axis=0), points.copy()
    shear, earlier = np.zeros((len(centre),) * 2), np.empty(0, dtype=int)
    # Points that a move left unchanged in some coordinate add nothing to what is known of it.
    least = _TUNING.significant / np.sqrt(min(len(np.unique(column)) for column in points.T))
    for columns in factors:
        for column in columns:
            regressors, response = (
                own[:, earlier] - centre[earlier],
                own[:, column] - centre[column],
            )
            sizes = np.linalg.norm(regressors, axis=0)
            used = np.abs(response @ regressors) > least * sizes * np.linalg.norm(response)
            if used.any():
                slopes = (
                    np.linalg.lstsq(regressors[:, used] / sizes[used], response)[0] / sizes[used]
                )
                shear[earlier[used], column] = slopes
                own[:, column] -= regressors[:, used] @ slopes
        earlier = np.append(earlier, columns)
    cores = (fit_mixture(own[:, each], rng).widened(1.0, _TUNING.light_tails) for each in factors)
    fitted = [defended(core, _TUNING.any_defensive / len(factors)) for core in cores]
    return _Product(factors, fitted, centre, shear, joint)


def from_population(
    space: Space, points: Array, modes: Mixture, widths: Iterable[float], rng: Generator
) -> Proposal:
    """Return an independence proposal fitted to the points, beside the modes at these widths.

    A Metropolis step is valid whatever is proposed, so a wrong or missing mode misleads nothing.
    """
    widened = Mixture.blend(*((1.0, modes.widened(each, _TUNING.modes_tails)) for each in widths))
    fitted = fit_nonlinear(points, space.linear, rng)
    joint = Mixture.blend((1 - _TUNING.modes_share, fitted), (_TUNING.modes_share, widened))
    return with_product(joint, points, space.factors, rng)
