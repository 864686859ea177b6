"""A check with a budget for a mode that draws leave out: a few climbs, and mirror images."""

import numpy as np

from marglik.common.arrays import Array
from marglik.common.remarks import Reason
from marglik.fitting.hessian import Pattern
from marglik.fitting.optimise import CostAndGradient, LocalOptimum, lbfgs, mirrored
from marglik.sampling.mcmc.learning import slopes_at, spreads_of
from marglik.spaces.space import Space

# Speed: pairs of climbs from the prior: about this many over the root of the dimension, or one.
_PAIRS = 10
# Correctness: in ln density, the dip on a line between two tops that sets them apart.
_DIP, _ALONG = 1.0, np.linspace(0, 1, 9)[1:-1, None]
# Speed: a top this much lower than the draws' is not weighed, however broad it might be.
_NEGLIGIBLE = 15.0
# Correctness: a mode with less of Z than this is within the slack of every verdict.
_LEAST_SHARE = 0.03
# Speed: steps for a gradient and for a Hessian, in standard deviations.
_SLOPE_STEP, _STEP = 1e-6, 1e-3


def cost_in(space: Space, widths: Array) -> CostAndGradient:
    def cost(point: Array) -> tuple[float, Array]:
        value, slope = space.gradient(point, _SLOPE_STEP * widths)
        return -value, -slope

    return cost


def missed_mode_reasons(space: Space, points: Array, rng: np.random.Generator) -> list[Reason]:
    spreads = spreads_of(points)
    pulls = np.sqrt(np.mean(slopes_at(space, rng.choice(points, 20), spreads) ** 2, axis=0))
    widths, cost = np.minimum(1 / (pulls + 1e-300), spreads), cost_in(space, spreads)
    homes = [lbfgs(cost, points[-1], widths)]
    for top in _tops(space, cost, homes[0], widths, rng):
        if not top.arrived or top.cost > homes[0].cost + _NEGLIGIBLE:
            continue
        if all(_are_apart(space, top, home) for home in homes):
            nearest = points[np.argmin((((points - top.point) / spreads) ** 2).sum(axis=1))]
            homes.append(lbfgs(cost, nearest, widths))
            if not (homes[-1].arrived and _are_apart(space, top, homes[-1])):
                continue
            odds = _log_mass(cost, top, widths) - _log_mass(cost, homes[-1], widths)
            if (share := 1 / (1 + np.exp(-odds))) > _LEAST_SHARE:
                cause = f"The draws missed a mode, which holds about {share:.0%} of the posterior."
                return [Reason("modes", cause, "Run `importance` or `nested`.")]
            homes.append(top)
    return []


def _tops(
    space: Space, cost: CostAndGradient, home: LocalOptimum, widths: Array, rng: np.random.Generator
) -> list[LocalOptimum]:
    images = mirrored(home.point, space.target.parameters)
    tops = [
        LocalOptimum(image, home.cost, True)
        for image, height in zip(images, space.log_density(images), strict=True)
        if abs(height + home.cost) < _DIP / 100
    ]
    normal = rng.standard_normal((max(1, int(_PAIRS / space.dimension**0.5)), space.dimension))
    starts = space.from_normal(np.vstack([normal, -normal]))
    scale = widths * np.min(spreads_of(space.draw(rng, 20)) / widths)
    tops += [lbfgs(cost, start, scale) for start in starts]
    values = space.values(home.point[None])
    for row in space.target.hint_rows:
        tops.append(lbfgs(cost, space.locate(np.where(np.isnan(row), values, row))[0], widths))
    return tops


def _are_apart(space: Space, first: LocalOptimum, second: LocalOptimum) -> bool:
    between = space.log_density(first.point + _ALONG * (second.point - first.point))
    return bool(-between.min() > max(first.cost, second.cost) + _DIP)


def _log_mass(cost: CostAndGradient, top: LocalOptimum, widths: Array) -> float:
    pattern = Pattern.dense(len(widths))
    entries = pattern.entries(lambda p: cost(p)[1], top.point, _STEP * widths, cost(top.point)[1])
    return float(-top.cost - np.linalg.slogdet(pattern.matrix(entries))[1] / 2)
