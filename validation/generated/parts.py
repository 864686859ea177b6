"""Shapes, priors and integrals that the families share. None of it calls a method of marglik."""

import inspect
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, log_ndtr, logsumexp, xlogy

import marglik as ml


def gaussian(offset):
    return np.exp(-0.5 * offset**2)


def lorentzian(offset):
    return 1 / (1 + offset**2)


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(int(count)) + 0.5) / int(count)


def log_mean(values):
    return float(logsumexp(values) - np.log(np.size(values)))


@dataclass(frozen=True)
class Range:
    """A prior that is flat in the value or in its logarithm."""

    low: float
    high: float
    logarithmic: bool = False

    @property
    def prior(self):
        return (ml.LogUniform if self.logarithmic else ml.Uniform)(self.low, self.high)

    def log_density(self, value):
        inside = (value > self.low) & (value < self.high)
        safe = np.where(inside, value, self.high)
        span = safe * np.log(self.high / self.low) if self.logarithmic else self.high - self.low
        return np.where(inside, -np.log(span), -np.inf)


def shuffled_curve(rng, function, **priors):
    """The curve, from a function whose arguments are in a random order."""

    def line(x, **values):
        return function(x, **values)

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    names = ["x", *map(str, rng.permutation(list(priors)))]
    line.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return ml.Curve(line, **priors)


def log_gaussian(residuals, sigma):
    return (-0.5 * (residuals / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))).sum(axis=-1)


def log_poisson(counts, mean):
    return (xlogy(counts, np.maximum(mean, 0)) - mean).sum(axis=-1) - gammaln(counts + 1).sum()


def over_amplitude(norm, pull, top):
    """ln of the mean of exp(pull a − norm a²/2) over a from 0 to `top`."""
    norm = np.maximum(norm, 1e-8 / top**2)
    low, high = -pull / np.sqrt(norm), (top - pull / norm) * np.sqrt(norm)
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    mass = log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))
    return pull**2 / (2 * norm) + 0.5 * np.log(2 * np.pi / norm) + mass - np.log(top)


def windows(y, centres, width):
    """A Gaussian at each centre and the data under it, for data on the channels 0, 1, 2, ..."""
    reach = int(6 * width) + 1
    channels = np.rint(centres)[:, None].astype(int) + np.arange(-reach, reach + 1)
    shapes = gaussian((channels - centres[:, None]) / width) * (channels >= 0) * (channels < len(y))
    return shapes, y[channels.clip(0, len(y) - 1)]


def width_cells(widths, step):
    """Widths evenly spaced in their logarithm, and ln of the prior mass that each stands for."""
    span = np.log(widths.high / widths.low)
    nodes = widths.low * np.exp(midpoints(0, span, span / step + 8))
    return nodes, widths.log_density(nodes) + np.log(nodes * span / len(nodes))
