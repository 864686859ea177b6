"""Proposals built of mixtures: blends of any kinds, and products with a factor for each line.

One mixture over ten lines needs thousands of points to fit, and even then cannot follow each line's
skew at once. Separate lines are nearly independent, so a small mixture for each does far better.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from marglik.common.arrays import Array, log_sum_exp
from marglik.sampling.proposals.student_t_mixture import Mixture, broad, fit_mixture

# Every number here bears on speed alone, since any proposal gives the right answer in the end.
# The product's share beside the mixture over all coordinates, which follows lines that interact.
_PRODUCT_SHARE = 0.75
# Losses multiply over the factors, so each has light tails. The chance that some factor is drawn
# wide, or from its whole prior, makes up for that.
_LIGHT_TAILS, _ANY_WIDE, _ANY_ANYWHERE, _WIDER = 30.0, 0.2, 0.05, 2.5
# A factor leans on an earlier coordinate if their correlation is this many of its own errors.
_SIGNIFICANT = 4.0


class Proposal(Protocol):
    def draw(self, rng: np.random.Generator, count: int) -> Array: ...

    def log_density(self, points: Array) -> Array: ...


class Blend:
    """Several proposals, each with its share."""

    def __init__(self, *parts: tuple[float, Proposal]) -> None:
        self.shares = np.array([share for share, _ in parts]) / sum(share for share, _ in parts)
        self.parts = [part for _, part in parts]

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        pairs = zip(self.parts, rng.multinomial(count, self.shares), strict=True)
        return rng.permutation(np.vstack([part.draw(rng, each) for part, each in pairs]))

    def log_density(self, points: Array) -> Array:
        each = np.array([part.log_density(points) for part in self.parts])
        return log_sum_exp(each + np.log(self.shares)[:, None], axis=0)


@dataclass(frozen=True)
class Product:
    """Independent factors over sets of columns, after a shear that leaves volumes unchanged."""

    columns: list[Array]
    factors: list[Mixture]
    centre: Array
    #: A point is its factors' draws plus (those draws − centre) @ lean.
    lean: Array

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        points = np.empty((count, len(self.centre)))
        for columns, factor in zip(self.columns, self.factors, strict=True):
            points[:, columns] = factor.draw(rng, count)
        return points + (points - self.centre) @ self.lean

    def log_density(self, points: Array) -> Array:
        own, total = points.copy(), np.zeros(len(points))
        for columns, factor in zip(self.columns, self.factors, strict=True):
            own[:, columns] -= (own - self.centre) @ self.lean[:, columns]
            total += factor.log_density(own[:, columns])
        return total


def fit_product(points: Array, factors: list[Array], rng: np.random.Generator) -> Product:
    centre, own = points.mean(axis=0), points.copy()
    lean, earlier = np.zeros((len(centre),) * 2), np.empty(0, dtype=int)
    # Points that a move left unchanged in some coordinate add nothing to what is known of it.
    least = _SIGNIFICANT / np.sqrt(min(len(np.unique(column)) for column in points.T))
    for columns in factors:
        for column in columns:
            causes, effect = own[:, earlier] - centre[earlier], own[:, column] - centre[column]
            sizes = np.linalg.norm(causes, axis=0)
            felt = np.abs(effect @ causes) > least * sizes * np.linalg.norm(effect)
            if felt.any():
                slopes = np.linalg.lstsq(causes[:, felt] / sizes[felt], effect)[0] / sizes[felt]
                lean[earlier[felt], column] = slopes
                own[:, column] -= causes[:, felt] @ slopes
        earlier = np.append(earlier, columns)
    fitted = [_with_tails(fit_mixture(own[:, each], rng), len(factors)) for each in factors]
    return Product(factors, fitted, centre, lean)


def _with_tails(core: Mixture, count: int) -> Mixture:
    return Mixture.blend(
        (1.0, core.widened(1.0, _LIGHT_TAILS)),
        (_ANY_WIDE / count, core.widened(_WIDER)),
        (_ANY_ANYWHERE / count, broad(core.means.shape[1])),
    )


def with_product(
    mixture: Mixture, points: Array, factors: list[Array], rng: np.random.Generator
) -> Proposal:
    """The mixture, beside a product fitted to the points if the model has separate lines."""
    if not factors:
        return mixture
    return Blend((_PRODUCT_SHARE, fit_product(points, factors, rng)), (1 - _PRODUCT_SHARE, mixture))
