"""One feature that may be anywhere, among rivals or in noise alone. The truths are grids."""

import numpy as np
from scipy.special import logsumexp, xlogy

import marglik as ml
from marglik.known_answers.entry import Entry
from validation.generated import parts
from validation.generated.parts import Range, log_uniform, midpoints

# No signal-to-noise ratio is above 14, so a centre is good to a tenth of a width at best, and a
# width to a tenth of itself. The midpoint rule needs a step of about one such error.
STRONGEST, STEPS_PER_WIDTH = 14, 10


def contested_line(rng):
    noise = str(rng.choice(["Gaussian", "Poisson", "unknown"], p=[0.6, 0.2, 0.2]))
    points = int(log_uniform(rng, 50, 10_000 if noise == "Gaussian" else 1500))
    x, narrow = np.arange(float(points)), rng.uniform(1, 3)
    free_width = noise != "Poisson" and rng.random() < 0.7
    features = [narrow, points * rng.uniform(0.02, 0.08), narrow][: rng.integers(4)]
    signal = np.zeros(points)
    for width in features:
        shape = parts.gaussian((x - points * rng.uniform(0.05, 0.95)) / width)
        signal += rng.uniform(2, STRONGEST) * shape / np.linalg.norm(shape)
    widths = Range(rng.uniform(0.5, 1), 0.2 * points, rng.random() < 0.5) if free_width else narrow
    top = 15 * log_uniform(rng, 1, 30)
    if noise == "Poisson":
        level = log_uniform(rng, 1, 100)
        y, top = rng.poisson(level + np.sqrt(level) * signal).astype(float), top * np.sqrt(level)
        truth, given = _counts_truth(y, level, narrow, top), noise
    else:
        level, y = 0.0, signal + rng.normal(size=points)
        scale = Range(0.1, 10, True) if noise == "unknown" else None
        truth, given = _gaussian_truth(y, widths, top, scale), scale and scale.prior
    curve = parts.shuffled_curve(
        rng,
        lambda x, height, centre, width: height * parts.gaussian((x - centre) / width),
        height=ml.Uniform(0, top),
        centre=ml.Uniform(0, points - 1),
        width=widths.prior if free_width else narrow,
    )
    data = ml.Data(x, y, 1.0 if noise == "Gaussian" else None)
    name = (
        f"{len(features)} features, {'free' if free_width else 'fixed'} width, {points} points, "
        f"{noise} noise"
    )
    return Entry(name, lambda: (curve + float(level)).given(data, given), truth, 0.02)


def _centres(y, width):
    return midpoints(0, len(y) - 1, max(300, STEPS_PER_WIDTH * len(y) / width))


def _gaussian_truth(y, widths, top, scale):
    sigmas, log_shares = np.ones(1), np.zeros(1)
    if scale:
        step, highest = 1 / np.sqrt(2 * len(y)), 0.5 * np.log(np.mean(y**2))
        lowest = 0.5 * np.log(np.median(y**2) / 0.455 / 2) - 6 * step
        sigmas = np.exp(np.arange(max(lowest, -12 * step), highest + 7 * step, 1.2 * step))
        log_shares = scale.log_density(sigmas) + np.log(sigmas * 1.2 * step)
    cells = parts.width_cells(widths, 0.07) if isinstance(widths, Range) else ([widths], [0.0])
    found = []
    for width, log_mass in zip(*cells, strict=True):
        shapes, under = parts.windows(y, _centres(y, width), width)
        norm, pull = np.vecdot(shapes, shapes), np.vecdot(shapes, under)
        found += [
            parts.log_mean(parts.over_amplitude(norm / sigma**2, pull / sigma**2, top))
            + (parts.log_gaussian(y, sigma) + log_share + log_mass)
            for sigma, log_share in zip(sigmas, log_shares, strict=True)
        ]
    return float(logsumexp(found))


def _counts_truth(y, level, width, top):
    shapes, under = parts.windows(y, _centres(y, width), width)
    # In the root of the height a grid is fine near 0 and keeps pace with the counting error.
    reach = np.sqrt(min(top, 2 * (y.max() - level) + 10 * np.sqrt(level)))
    roots = midpoints(0, reach, 120)
    found = [
        parts.log_mean((xlogy(under, 1 + root**2 * shapes / level) - root**2 * shapes).sum(axis=1))
        for root in roots
    ]
    null = parts.log_poisson(y, np.full(len(y), level))
    return null + parts.log_mean(found + np.log(2 * roots * reach / top))


def oscillation(rng):
    points = int(log_uniform(rng, 50, 600))
    x = np.sort(rng.uniform(0, 1, points)) if rng.random() < 0.5 else np.linspace(0, 1, points)
    fastest = np.pi * points * rng.uniform(0.1, 0.9)
    shape = np.sin(rng.uniform(3, fastest) * x + rng.uniform(0, 2 * np.pi))
    y = rng.uniform(2, STRONGEST) * shape / np.linalg.norm(shape) + rng.normal(size=points)
    top = 4 * log_uniform(rng, 1, 30)
    # At a given phase, the frequency is good to √3 over the signal-to-noise ratio.
    angles = midpoints(3, fastest, 8 * fastest)[:, None] * x
    sines, cosines = np.sin(angles), np.cos(angles)
    squares, products = np.vecdot(sines, sines), np.vecdot(sines, cosines)
    phases = midpoints(0, 2 * np.pi, 64)[:, None]
    first, second = np.cos(phases), np.sin(phases)
    norm = first**2 * squares + 2 * first * second * products + second**2 * (points - squares)
    inner = parts.over_amplitude(norm, first * (sines @ y) + second * (cosines @ y), top)
    curve = parts.shuffled_curve(
        rng,
        lambda x, amplitude, frequency, phase: amplitude * np.sin(frequency * x + phase),
        amplitude=ml.Uniform(0, top),
        frequency=ml.Uniform(3, fastest),
        phase=ml.Uniform(0, 2 * np.pi),
    )
    truth = parts.log_gaussian(y, 1.0) + parts.log_mean(inner)
    return Entry(f"{points} points", lambda: curve.given(ml.Data(x, y, 1.0)), truth, 0.02)
