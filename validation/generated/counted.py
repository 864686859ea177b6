"""Models with the wrong number of lines.

The peaks lie in cells so far apart that the evidence is a sum of products of one-cell integrals.
"""

from itertools import combinations
from math import lgamma

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, owens_t

import marglik as ml
from marglik.known_answers.entry import Entry
from validation.generated import parts
from validation.generated.parts import Range, log_uniform, midpoints


def _peak(x, height, centre, width):
    return height * parts.gaussian((x - centre) / width)


def _spectrum(rng, count, cell, width, strengths):
    x = np.arange(float(count * cell))
    centres = cell * (np.arange(count) + rng.uniform(0.4, 0.6, count))
    shapes = _peak(x, 1.0, centres[:, None], width)
    heights = strengths / np.linalg.norm(shapes, axis=1)
    return x, heights @ shapes + rng.normal(size=len(x)), centres


def too_few(rng):
    """Every choice of peaks is a mode, and with peaks alike several of them carry weight."""
    lines, width = int(rng.integers(1, 8)), rng.uniform(1, 3)
    count, cell = lines + int(rng.integers(1, 3)), int(width * log_uniform(rng, 40, 200))
    strengths = np.full(count, 12.0) if rng.random() < 0.7 else rng.uniform(11, 16, count)
    x, y, centres = _spectrum(rng, count, cell, width, strengths)
    widths, top = Range(width / 2, 2 * width, rng.random() < 0.5), 15 * log_uniform(rng, 1, 30)
    masses = []
    for centre in centres:
        near, found = midpoints(centre - 2 * width, centre + 2 * width, 80), []
        for each, log_mass in zip(*parts.width_cells(widths, 0.04), strict=True):
            shapes, under = parts.windows(y, near, each)
            inner = parts.over_amplitude(np.vecdot(shapes, shapes), np.vecdot(shapes, under), top)
            found.append(parts.log_mean(inner) + log_mass)
        masses.append(logsumexp(found) + np.log(4 * width / x[-1]))
    truth = logsumexp([sum(chosen) for chosen in combinations(masses, lines)]) + lgamma(lines + 1)
    line = parts.shuffled_curve(
        rng, _peak, height=ml.Uniform(0, top), centre=ml.Uniform(0, x[-1]), width=widths.prior
    )
    return Entry(
        f"{lines} lines for {count} peaks, {len(x)} points",
        lambda: line.repeat(lines).given(ml.Data(x, y, 1.0)),
        truth + parts.log_gaussian(y, 1.0),
        0.02,
    )


def too_many(rng):
    """The spare line is in one of the cells: on its peak, on a bump of noise, or nowhere."""
    count, width = int(rng.integers(1, 7)), rng.uniform(1, 3)
    cell = int(width * log_uniform(rng, 30, 80))
    x, y, _ = _spectrum(rng, count, cell, width, rng.uniform(10, 14, count))
    scale = 8 * log_uniform(rng, 1, 10)
    singles, pairs = [], []
    for start in cell * np.arange(count):
        end = min(start + cell, x[-1])
        near = (x > start - 8 * width) & (x < end + 8 * width)
        centres = midpoints(start, end, 10 * cell / width)
        shapes = scale * _peak(x[near], 1.0, centres[:, None], width)
        log_share = np.log((end - start) / x[-1])
        singles.append(parts.log_mean(_one_half_normal(shapes, y[near])) + log_share)
        pairs.append(parts.log_mean(_two_half_normals(shapes, y[near])) + 2 * log_share)
    truth = lgamma(count + 2) + sum(singles) + logsumexp(np.subtract(pairs, singles)) - np.log(2)
    line = parts.shuffled_curve(
        rng, _peak, height=ml.HalfNormal(scale), centre=ml.Uniform(0, x[-1]), width=width
    )
    return Entry(
        f"{count + 1} lines for {count} peaks, {len(x)} points",
        lambda: line.repeat(count + 1).given(ml.Data(x, y, 1.0)),
        truth + parts.log_gaussian(y, 1.0),
        0.02,
    )


def two_decays(rng):
    """The data hold one decay or two."""
    points, count = int(log_uniform(rng, 50, 3000)), int(rng.integers(1, 3))
    x = np.linspace(0, 10, points)
    shapes = np.exp(-log_uniform(rng, 0.2, 5, count)[:, None] * x)
    heights = log_uniform(rng, 8, 60, count) / np.linalg.norm(shapes, axis=1)
    y = heights @ shapes + rng.normal(size=points)
    scale, rates = heights.max() * log_uniform(rng, 1, 10), Range(0.05, 20, rng.random() < 0.5)
    nodes, log_masses = parts.width_cells(rates, 0.01)
    inner = _two_half_normals(scale * np.exp(-nodes[:, None] * x), y)
    line = parts.shuffled_curve(
        rng,
        lambda x, height, rate: height * np.exp(-rate * x),
        height=ml.HalfNormal(scale),
        rate=rates.prior,
    )
    return Entry(
        f"{count} in the data, {points} points",
        lambda: line.repeat(2).given(ml.Data(x, y, 1.0)),
        logsumexp(inner + log_masses + log_masses[:, None]) + parts.log_gaussian(y, 1.0),
        0.02,
    )


def _one_half_normal(shapes, y):
    """ln of the likelihood ratio, averaged over a standard half-normal amplitude."""
    precision = 1 + np.vecdot(shapes, shapes)
    score = shapes @ y / np.sqrt(precision)
    return (score**2 - np.log(precision)) / 2 + np.log(2) + log_ndtr(score)


def _two_half_normals(shapes, y):
    """The same for every pair of shapes: a Gaussian integral times the chance of its quadrant."""
    overlap, pull = shapes @ shapes.T, shapes @ y
    own = 1 + np.diag(overlap)
    determinant = np.outer(own, own) - overlap**2
    mean = (np.outer(pull, own) - overlap * pull) / determinant
    gain = mean * pull[:, None] + mean.T * pull
    score = mean / np.sqrt(own / determinant)
    correlation = -overlap / np.sqrt(np.outer(own, own))
    # Owen (1956) gives the bivariate normal distribution by his function T.
    slope = (score.T / score - correlation) / np.sqrt(1 - correlation**2)
    half = ndtr(score) / 2 - owens_t(score, slope)
    chance = half + half.T - 0.5 * (score * score.T < 0)
    return (gain - np.log(determinant)) / 2 + np.log(4 * np.maximum(chance, 1e-300))
