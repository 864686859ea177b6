"""One to ten clear lines. The truth is N! times the mass of the mode at the simulated values."""

from dataclasses import dataclass
from math import lgamma

import numpy as np
from scipy import optimize, stats

import marglik as ml
from marglik.known_answers.entry import Entry
from validation.generated import parts
from validation.generated.parts import Range, log_uniform

# With every amplitude this many errors from 0, a fit without that line is under e^-24 as likely.
CLEAR = 7
LARGEST_ERROR = 0.015


@dataclass(frozen=True)
class Spectrum:
    """Rows hold the amplitudes, centres and widths, then the level and perhaps the noise."""

    x: np.ndarray
    y: np.ndarray
    line: object
    count: int
    noise: str
    ranges: list

    def mean(self, rows):
        amplitudes, centres, widths = np.split(rows[:, : 3 * self.count, None], 3, axis=1)
        return self.line(self.x, amplitudes, centres, widths).sum(1) + rows[:, [3 * self.count]]

    def log_posterior(self, rows):
        log_prior = sum(each.log_density(v) for each, v in zip(self.ranges, rows.T, strict=True))
        with np.errstate(all="ignore"):
            if self.noise == "Poisson":
                found = parts.log_poisson(self.y, self.mean(rows))
            else:
                sigma = rows[:, -1:] if self.noise == "unknown" else 1.0
                found = parts.log_gaussian(self.y - self.mean(rows), sigma)
        return np.where(np.isfinite(log_prior), found + log_prior, -np.inf)


def draw(rng):
    count = int(rng.integers(1, 11))
    points = int(log_uniform(rng, max(50, 25 * count), 10_000))
    noise = str(rng.choice(["Gaussian", "Poisson", "unknown"]))
    shape, by_area = rng.choice([parts.gaussian, parts.lorentzian]), rng.random() < 0.5
    unit = 10.0 ** rng.integers(-3, 4)
    x = np.arange(points) * unit

    def line(x, amplitude, centre, width):
        return (amplitude / width if by_area else amplitude) * shape((x - centre) / width)

    centres, widths, strengths, layout = _layout(rng, count, points)
    centres, widths = centres * unit, widths * unit
    level = log_uniform(rng, 1, 200) if noise == "Poisson" else rng.normal(0, 5)
    shapes = line(x, 1.0, centres[:, None], widths[:, None])
    amplitudes = strengths / np.linalg.norm(shapes, axis=1)
    if noise == "Poisson":  # a line's own counts add to the noise
        amplitudes *= np.sqrt(level + amplitudes**2 * (shapes**2).max(axis=1) / 2)
    mean = amplitudes @ shapes + level
    y = rng.poisson(mean).astype(float) if noise == "Poisson" else mean + rng.normal(size=points)
    wide = rng.random() < 0.5
    room = log_uniform(rng, 10, 300) if wide else 2
    logarithmic = rng.random(2) < (0.25, 0.5)
    amplitude = Range(
        amplitudes.min() / room if logarithmic[0] else 0, amplitudes.max() * room, logarithmic[0]
    )
    least = max(widths.min() / room, 0.5 * unit)
    width = Range(least, min(widths.max() * room, x[-1]), logarithmic[1])
    centre = Range(0, x[-1])
    base = Range(0, 3 * level * room) if noise == "Poisson" else Range(-20 * room, 20 * room)
    scale = [Range(1 / room, room, True)] if noise == "unknown" else []
    ranges = [amplitude] * count + [centre] * count + [width] * count + [base, *scale]
    spectrum = Spectrum(x, y, line, count, noise, ranges)
    log_mass = _one_mode(spectrum, np.r_[amplitudes, centres, widths, level], rng)
    if log_mass is None:
        return None
    curve = parts.shuffled_curve(
        rng, line, amplitude=amplitude.prior, centre=centre.prior, width=width.prior
    )
    curve = curve.repeat(count) + ml.curves.constant(base.prior)
    data = ml.Data(x, y, 1.0 if noise == "Gaussian" else None)
    given = scale[0].prior if scale else noise
    name = (
        f"{count} {shape.__name__} lines, {layout}, {points} points, {noise} noise, "
        f"{'wide' if wide else 'narrow'} priors"
    )
    return Entry(name, lambda: curve.given(data, given), log_mass + lgamma(count + 1), 0.03)


def _layout(rng, count, points):
    """Centres and widths in channels, and signal-to-noise ratios."""
    layout = str(rng.choice(["alike", "unlike", "narrow beside broad", "narrow on broad"]))
    cell = points / count
    centres = cell * (np.arange(count) + rng.uniform(0.3, 0.7, count))
    if layout == "alike":
        width, strength = log_uniform(rng, 1, cell / 10), log_uniform(rng, 14, 100)
        return centres, np.full(count, width), np.full(count, strength), layout
    widths = log_uniform(rng, 1, cell / 10, count)
    if layout != "unlike":
        broad = np.arange(count) % 2 == 1
        widths = np.where(broad, cell / 8, 1) * rng.uniform(1, 1.5, count)
        if layout == "narrow on broad":  # pairs alike in centre, as all the narrow are in width
            centres[broad] = centres[np.roll(broad, -1)]
            widths[broad] = np.maximum(widths[broad], 5)
    return centres, widths, log_uniform(rng, 14, 100, count), layout


def _one_mode(spectrum, simulated, rng):
    """Student-t importance sampling about the mode; None unless it is clear and precise."""
    y, counts = spectrum.y, spectrum.noise == "Poisson"
    sigma = np.sqrt(spectrum.mean(simulated[None])[0]) if counts else 1.0
    widths = simulated[2 * spectrum.count : -1]
    units = np.r_[simulated[: spectrum.count], widths, widths, 1.0]
    fit = optimize.least_squares(
        lambda shift: (y - spectrum.mean((simulated + units * shift)[None])[0]) / sigma, 0 * units
    )
    best, covariance = fit.x, np.linalg.pinv(fit.jac.T @ fit.jac)
    if not (np.sqrt(np.diag(covariance)) * CLEAR < 1 + best)[: spectrum.count].all():
        return None
    if spectrum.noise == "unknown":
        simulated, units = np.r_[simulated, 0.0], np.r_[units, 1.0]
        variance = 2 * fit.cost / (len(y) - len(best))
        best, covariance = np.r_[best, np.sqrt(variance)], np.pad(covariance * variance, (0, 1))
        covariance[-1, -1] = variance / (2 * len(y))
    log_weights = np.empty(0)
    for _ in range(20):
        proposal = stats.multivariate_t(best, 1.05 * covariance, df=8 + len(best), seed=rng)
        shifts = proposal.rvs(2000)
        batches = np.array_split(simulated + units * shifts, 1 + spectrum.count * len(y) // 50)
        found = np.concatenate([spectrum.log_posterior(each) for each in batches if len(each)])
        log_weights = np.append(log_weights, found - proposal.logpdf(shifts))
        weights = np.exp(log_weights - log_weights.max())
        spread = weights.std() / weights.mean()
        if spread < LARGEST_ERROR * np.sqrt(len(weights)):
            return parts.log_mean(log_weights) + np.log(units).sum()
        if not spread < LARGEST_ERROR * np.sqrt(20 * 2000):
            break
    return None
