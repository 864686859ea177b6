"""Spectra whose lines are many, or narrow enough to be missed."""

from functools import partial
from itertools import pairwise
from math import lgamma
from typing import Any

import numpy as np
from scipy import special, stats

from marglik.common.arrays import Array
from marglik.known_answers import declaring as ml
from marglik.known_answers.entry import ONE_MODE, QUADRATURE, Case, Entry
from marglik.known_answers.integrals import (
    about_the_mode,
    log_gain,
    log_mean_exp,
    log_normal,
    midpoints,
)

U = ml.Uniform
_FWHM = np.sqrt(8 * np.log(2))


def _by_height(x: Any, a: Any, c: Any, w: Any) -> Any:
    return a * np.exp(-0.5 * ((x - c) / w) ** 2)


def _by_area(x: Any, area: Any, centre: Any, fwhm: Any) -> Any:
    return area * np.exp(log_normal(x, centre, fwhm / _FWHM))


def _declared(how: str, count: int) -> ml.Curve:
    centre, width = U(0, 10.0 * count), U(0.2, 3)
    if how == "counts":
        return ml.curves.gaussian(U(0, 1000), centre, width).repeat(count) + 5.0  # type: ignore[operator]
    if how == "log area":
        return ml.curves.gaussian(ml.LogUniform(0.1, 20), centre, width).repeat(count)
    function = (lambda x, a, w, c: _by_height(x, a, c, w)) if how == "width first" else _by_height
    line = ml.Curve(function, a=U(0, 20), c=centre, w=width)
    return sum([line] * (count - 1), line) if how == "sum" else line.repeat(count)


def peaks(count: int = 3, how: str = "repeat", seed: int = 0, equal: bool = True) -> Case:
    """Clear, separate Gaussian peaks, so that Z is N! times the mass of one mode.

    `how` is "repeat", "width first" (another order of the arguments), "sum" (line + line + ...),
    "counts" (Poisson noise) or "log area" (a LogUniform prior on the area).
    """
    rng, x = np.random.default_rng(seed), np.linspace(0, 10 * count, 30 * count)
    centres = 10 * np.arange(count) + rng.uniform(3.5, 6.5, count)
    amounts = np.full(count, 5.0) if equal else rng.uniform(2, 8, count)
    is_counted = how == "counts"
    shape, width = (_by_area, 1.8) if how in ("counts", "log area") else (_by_height, 0.8)
    start = np.r_[amounts * (60 if is_counted else 1), centres, np.full(count, width)]

    def curve(point: Array) -> Array:
        return shape(x, *point.reshape(3, count, 1)).sum(axis=0)

    y = rng.poisson(curve(start) + 5) if is_counted else curve(start) + rng.normal(0, 0.2, len(x))

    def log_density(point: Array) -> float:
        mean, spans = curve(point), np.full(count, 1000.0 if is_counted else 20.0)
        terms = stats.poisson.logpmf(y, mean + 5) if is_counted else log_normal(y, mean, 0.2)
        spans = point[:count] * np.log(200) if how == "log area" else spans
        return terms.sum() - np.log(spans * 10 * count * 2.8).sum()

    def answer() -> float:
        return about_the_mode(log_density, start, step=1e-4, freedom=30) + lgamma(count + 1)

    data, noise = (ml.Data(x, y), "poisson") if is_counted else (ml.Data(x, y, 0.2), None)
    return _declared(how, count).given(data, noise), answer


def _gain_anywhere(y: Array, width: float, count: int) -> float:
    """Of a line of this width, averaged over its height and over `count` places."""
    centres, reach = midpoints(0, len(y) - 1, count)[:, None], int(7 * width) + 1
    channels = np.rint(centres).astype(int) + np.arange(-reach, reach + 1)
    shapes = _by_height(channels, 1.0, centres, width) * ((channels >= 0) & (channels < len(y)))
    return log_mean_exp(log_gain(shapes, y[channels.clip(0, len(y) - 1)], 0, 20))


def _unit(x: Array, centre: float, width: float) -> Array:
    shape = _by_height(x, 1.0, centre, width)
    return shape / np.linalg.norm(shape)


def line_beside_bump(points: int = 1000, strength: float = 12.0, bump: float = 9.0) -> Case:
    """One Gaussian of free centre and width, for a narrow line and a weaker broad bump."""
    rng, x, widest = np.random.default_rng(0), np.arange(float(points)), 0.2 * points
    y = strength * _unit(x, rng.uniform(0.7, 0.95) * points, 1.2)
    y += bump * _unit(x, 0.35 * points, 0.08 * points) + rng.normal(size=points)

    def answer() -> float:
        gains = [
            _gain_anywhere(y, (low + high) / 2, int(max(300, 24 * points / (low + high))))
            + np.log((high - low) / (widest - 0.5))
            for low, high in pairwise(np.geomspace(0.5, widest, 121))
        ]
        return log_normal(y).sum() + special.logsumexp(gains)

    line = ml.Curve(_by_height, a=U(0, 20), c=U(0, points - 1), w=U(0.5, widest))
    return line.given(ml.Data(x, y, 1.0)), answer


def narrow_line(points: int = 10000, strength: float = 8.0) -> Case:
    """One unresolved line, anywhere in many channels of noise."""
    rng, x = np.random.default_rng(0), np.arange(float(points))
    y = strength * _unit(x, rng.uniform(0.05, 0.95) * points, 1.5) + rng.normal(size=points)
    model = ml.Curve(_by_height, a=U(0, 20), c=U(0, points - 1), w=1.5).given(ml.Data(x, y, 1.0))
    return model, lambda: log_normal(y).sum() + _gain_anywhere(y, 1.5, 20 * points)


def _peaks(name: str, count: int, how: str) -> Entry:
    tags = "swappable lines" + ", dimension" * (count > 3)
    return Entry.of_case(name, partial(peaks, count, how), 0.02, tags, ONE_MODE)


ENTRIES = [
    _peaks("1 peak", 1, "repeat"),
    _peaks("3 peaks", 3, "repeat"),
    _peaks("3 peaks, as a sum", 3, "sum"),
    _peaks("3 peaks, counts", 3, "counts"),
    _peaks("4 peaks, width first", 4, "width first"),
    _peaks("5 peaks, log area", 5, "log area"),
    Entry.of_case("line beside a bump", line_beside_bump, 0.01, "narrow, modes", QUADRATURE),
    Entry.of_case("narrow line", partial(narrow_line, 3000, 9), 0.01, "narrow", QUADRATURE),
    Entry.of_case(
        "narrow line, faint", partial(narrow_line, 500, 3), 0.01, "narrow, modes", QUADRATURE
    ),
]
