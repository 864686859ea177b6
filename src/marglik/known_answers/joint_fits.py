"""Joint fits of many simulated data sets.

Each answer is a quadrature over the shared parameters, of a product of quadratures over each data
set's own, with its amplitudes in closed form. A `strength` is a line's signal to noise in one data
set, and varies among them by a factor of 2.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from marglik.common.arrays import Array
from marglik.curves import constant, exponential
from marglik.known_answers.entry import QUADRATURE, Case, Entry
from marglik.known_answers.integrals import log_gain, log_mean_exp, log_normal, midpoints
from marglik.known_answers.pairs_of_lines import pair_gains
from marglik.known_answers.refined_grids import log_integral, refined
from marglik.model.curve.noise import Poisson
from marglik.model.data import Data
from marglik.model.declarations.curve import Curve
from marglik.model.declarations.joint import joint
from marglik.model.priors.distributions import LogUniform, Normal, Uniform

_X = np.linspace(0, 10, 60)
_COARSE = np.linspace(0, 1, 30)
#: In units of the errors, which are 1: the top of an amplitude's prior, and the width of a level's.
_TOP, _LEVEL = 40.0, 2.0
_HEIGHT, _PLACE, _WIDTH, _RATE = (
    Uniform(0, _TOP),
    Uniform(2, 8),
    LogUniform(0.2, 2),
    LogUniform(0.1, 5),
)


def _peak(x: Array, height: Any, centre: Any, width: Any) -> Any:
    return height / (1 + ((x - centre) / width) ** 2)


def _wave(x: Array, height: Any, frequency: Any, phase: Any) -> Any:
    return height * np.cos(frequency * x + phase)


def _on_level(line: Curve) -> Curve:
    return line + constant(Normal(0, _LEVEL))


def _simulated(rng: np.random.Generator, shapes: list[Array], strength: float) -> Array:
    """The y of each data set, as a row: its shape at about this strength, on a level, in noise."""
    units = np.array(shapes) / np.linalg.norm(shapes, axis=1, keepdims=True)
    sizes = strength * 2 ** rng.uniform(-0.5, 0.5, (len(units), 1))
    return sizes * units + rng.normal(size=(len(units), 1)) + rng.normal(size=units.shape)


def _log_line(shapes: Array, y: Array) -> Array:
    """ln p(y) for each shape, with its height and the level integrated out."""
    spread = np.sqrt(1 + len(y) * _LEVEL**2)

    def whitened(rows: Array) -> Array:
        return rows - (1 - 1 / spread) * rows.mean(axis=-1, keepdims=True)

    alone = log_normal(whitened(y)).sum() - np.log(spread)
    return alone + log_gain(whitened(shapes), whitened(y), 0, _TOP)


def _quantiles(prior: Uniform | LogUniform, shares: Array) -> Array:
    low, high = prior.support
    return (
        low * (high / low) ** shares
        if isinstance(prior, LogUniform)
        else low + (high - low) * shares
    )


def _over_shared(
    log_part: Callable[[Any, Array], Array],
    ys: Array,
    prior: Uniform | LogUniform,
    first: Array = _COARSE,
) -> float:
    """ln Z, given ln p(y | shared value, own values) at even quantiles of those own."""
    known: dict[float, float] = {}

    def log_product(shares: Array) -> Array:
        for share in set(shares.tolist()) - known.keys():
            known[share] = sum(log_mean_exp(log_part(_quantiles(prior, share), y)) for y in ys)
        return np.array([known[share] for share in shares.tolist()])

    return log_integral(log_product, refined(log_product, first))


def _nodes(prior: Uniform | LogUniform, count: int) -> Array:
    return _quantiles(prior, midpoints(0, 1, count))[:, None]


def _joined(curves: Curve | list[Curve], ys: Array, shared: Any, noise: Any = None) -> Any:
    each = curves if isinstance(curves, list) else [curves] * len(ys)
    sigma = None if isinstance(noise, Poisson) else 1.0
    models = [c.given(Data(_X, y, sigma), noise) for c, y in zip(each, ys, strict=True)]
    return joint(models, shared)


def one_width(rng: np.random.Generator, count: int, strength: float) -> Case:
    """Peaks that share their width, each at its own place."""
    width = rng.uniform(0.4, 1)
    ys = _simulated(rng, [_peak(_X, 1, c, width) for c in rng.uniform(3, 7, count)], strength)
    curve = _on_level(Curve(_peak, height=_HEIGHT, centre=_PLACE, width=_WIDTH))
    centres = _nodes(_PLACE, 200 + int(15 * strength))
    return _joined(curve, ys, "width"), lambda: _over_shared(
        lambda width, y: _log_line(_peak(_X, 1, centres, width), y), ys, _WIDTH
    )


def one_place(rng: np.random.Generator, count: int, strength: float) -> Case:
    """Peaks that share their place, each with its own width."""
    centre = rng.uniform(3, 7)
    ys = _simulated(rng, [_peak(_X, 1, centre, w) for w in rng.uniform(0.25, 0.6, count)], strength)
    curve = _on_level(Curve(_peak, height=_HEIGHT, centre=_PLACE, width=_WIDTH))
    widths = _nodes(_WIDTH, 100)
    return _joined(curve, ys, "centre"), lambda: _over_shared(
        lambda centre, y: _log_line(_peak(_X, 1, centre, widths), y),
        ys,
        _PLACE,
        np.linspace(0, 1, 100),
    )


def one_frequency(rng: np.random.Generator, count: int, strength: float, top: float = 15) -> Case:
    """Waves that share their frequency, each with its own phase. Past 18.5 there are aliases."""
    frequency, prior, turn = rng.uniform(2, 14), Uniform(1, top), Uniform(0, 2 * np.pi)
    ys = _simulated(
        rng, [_wave(_X, 1, frequency, p) for p in rng.uniform(0, 6.28, count)], strength
    )
    curve = _on_level(Curve(_wave, height=_HEIGHT, frequency=prior, phase=turn))
    # At an alias of 0 the wave hides in the level, which makes a narrow spike.
    aliases = np.arange(1, top * _X[1] / (2 * np.pi))[:, None] * 2 * np.pi / _X[1]
    spikes = (aliases + np.sinh(np.linspace(-6, 6, 41)) / 1000 - 1).ravel() / (top - 1)
    first = np.union1d(np.linspace(0, 1, int(14 * top)), spikes.clip(0, 1))
    phases = _nodes(turn, 30 + int(10 * strength) + 60 * bool(len(aliases)))
    return _joined(curve, ys, "frequency"), lambda: _over_shared(
        lambda frequency, y: _log_line(_wave(_X, 1, frequency, phases), y), ys, prior, first
    )


def one_noise(rng: np.random.Generator, count: int, strength: float) -> Case:
    """Decays with rates of their own, whose errors share an unknown scale."""
    ys = _simulated(rng, [np.exp(-k * _X) for k in rng.uniform(0.3, 2, count)], strength)
    shapes, prior = np.exp(-_nodes(_RATE, 200) * _X), LogUniform(0.3, 3)

    def log_part(scale: float, y: Array) -> Array:
        gain = log_gain(shapes / scale, y / scale, 0, _TOP)
        return log_normal(y, 0, scale).sum() + gain

    model = _joined(exponential(_HEIGHT, _RATE), ys, "noise_scale", prior)
    return model, lambda: _over_shared(log_part, ys, prior)


def one_amplitude(rng: np.random.Generator, count: int, strength: float) -> Case:
    """Decays that share their amplitude, each with its own rate."""
    ys = strength / 2 * np.exp(-rng.uniform(0.3, 2, (count, 1)) * _X) + rng.normal(size=(count, 60))
    shapes = np.exp(-_nodes(_RATE, 300) * _X)
    return _joined(exponential(_HEIGHT, _RATE), ys, "amplitude"), lambda: _over_shared(
        lambda amplitude, y: log_normal(y, amplitude * shapes).sum(axis=1),
        ys,
        _HEIGHT,
        np.linspace(0, 1, 80) ** 2,
    )


def counted(rng: np.random.Generator, count: int, strength: float) -> Case:
    """Decays of Poisson counts that share their rate. An amplitude gives a gamma function."""
    heights, top = strength**2 / 8 * 2 ** rng.uniform(-1, 1, (count, 1)), strength**2
    ys = rng.poisson(heights * np.exp(-rng.uniform(0.3, 1) * _X)).astype(float)

    def log_part(rate: float, y: Array) -> Array:
        total, exposure = y.sum() + 1, np.exp(-rate * _X).sum()
        within = np.log(special.gammainc(total, top * exposure) + 1e-300) + special.gammaln(total)
        return (
            within
            - total * np.log(exposure)
            - np.log(top)
            - rate * _X @ y
            - special.gammaln(y + 1).sum()
        )

    model = _joined(exponential(Uniform(0, top), _RATE), ys, "rate", Poisson())
    return model, lambda: _over_shared(log_part, ys, _RATE)


def two_rates(rng: np.random.Generator, count: int, strength: float, second: float = 1.0) -> Case:
    """Two decays that share both their rates. The faster has `second` times the amplitude."""
    slow = rng.uniform(0.2, 0.5)
    shapes = np.exp(-np.outer([slow, slow * rng.uniform(3, 8)], _X))
    heights = strength / 4 * 2 ** rng.uniform(-1, 1, (count, 2)) * [1, second]
    ys = heights @ shapes + rng.normal(size=(count, 60))

    def log_product(shares: Array) -> Array:
        tried = np.exp(-np.outer(_quantiles(_RATE, shares), _X))
        gains = [np.maximum(pair_gains(tried, y, _TOP), -1e3) for y in ys]
        return np.sum(gains, axis=0) + log_normal(ys).sum()

    def answer() -> float:
        return log_integral(log_product, np.linspace(0, 1, 120))

    return _joined(exponential(_HEIGHT, _RATE).repeat(2), ys, "rate"), answer


def spare_place(rng: np.random.Generator, count: int, strength: float) -> Case:
    """One narrow peak, fitted by two that share their places. The spare one can hide under it."""
    width, spread = 0.2, 30.0
    heights = strength / 2 * 2 ** rng.uniform(-0.5, 0.5, (count, 1))
    ys = _peak(_X, heights, rng.uniform(3, 7), width) + rng.normal(size=(count, len(_X)))

    def log_product(shares: Array) -> Array:
        shapes = _peak(_X, 1, _quantiles(_PLACE, shares)[:, None], width)
        return np.sum([_log_pairs(shapes, shapes, y, spread) for y in ys], axis=0)

    def answer() -> float:
        return log_integral(log_product, refined(log_product, np.linspace(0, 1, 400)))

    line = Curve(_peak, height=Normal(0, spread), centre=_PLACE, width=width)
    return _joined(line.repeat(2), ys, "centre"), answer


def _log_pairs(one: Array, other: Array, y: Array, spread: float) -> Array:
    """ln p(y) for each pair of shapes, whose two heights have normal priors of this spread."""
    first, second = (np.vecdot(each, each) + spread**-2 for each in (one, other))
    overlap, a, b = one @ other.T, one @ y, other @ y
    determinant = np.outer(first, second) - overlap**2
    gain = np.outer(a**2, second) + np.outer(first, b**2) - 2 * overlap * np.outer(a, b)
    return log_normal(y).sum() + (gain / determinant - np.log(determinant * spread**4)) / 2


def two_widths(rng: np.random.Generator, count: int, strength: float) -> Case:
    """Pairs of peaks that share two like widths. In each data set either peak may have either."""
    places, prior, spread = rng.uniform([2.5, 6], [4, 7.5], (count, 2)), LogUniform(0.3, 1), 5.0
    clean = sum(_peak(_X, strength / 2, places[:, [at]], w) for at, w in enumerate([0.5, 0.6]))
    ys, centres = clean + rng.normal(size=(count, len(_X))), _nodes(_PLACE, 40 + int(8 * strength))

    def log_product(one: Array, other: Array) -> float:
        return sum(log_mean_exp(_log_pairs(one, other, y, spread)) for y in ys)

    def answer() -> float:
        shapes = [_peak(_X, 1, centres, width) for width in _nodes(prior, 30)]
        return log_mean_exp([log_product(one, other) for one in shapes for other in shapes])

    line = Curve(_peak, height=Normal(0, spread), centre=_PLACE, width=prior)
    return _joined(line.repeat(2), ys, "width"), answer


def with_law(rng: np.random.Generator, count: int, strength: float, of: str = "width") -> Case:
    """Peaks whose width follows the law of jump diffusion, or whose centre a straight line."""
    settings, is_width = np.linspace(0.3, 2, count), of == "width"
    first, second = (
        (LogUniform(0.1, 10), LogUniform(0.01, 10)) if is_width else (_PLACE, Uniform(-2, 2))
    )

    def law(a: Any, b: Any, q: float) -> Any:
        return a * q**2 / (1 + a * b * q**2) if is_width else a + b * q

    def shape(value: Any) -> Array:
        return _peak(_X, 1, 5, value) if is_width else _peak(_X, 1, value, 0.2)

    truth = rng.uniform([0.5, -0.5], [2, 1]).clip(0) if is_width else rng.uniform([4, -1], [6, 1])
    ys = _simulated(rng, [shape(law(truth[0], truth[1], q)) for q in settings], strength)
    text, fixed = ("a * q^2 / (1 + a * b * q^2)", 5.0) if is_width else ("a + b * q", 0.2)
    line = Curve(_peak, height=_HEIGHT, **{"centre": fixed, "width": fixed, of: _WIDTH})
    curves = [_on_level(line.where(**{of: text}, a=first, b=second, q=q)) for q in settings]

    def answer() -> float:
        values = np.geomspace(1e-3, 50, 8000) if is_width else np.linspace(-2.1, 12.1, 30_000)
        a, b = _nodes(first, 1500), _nodes(second, 1500).T
        tables = (_log_line(shape(values[:, None]), y) for y in ys)
        parts = (np.interp(law(a, b, q), values, t) for q, t in zip(settings, tables, strict=True))
        return log_mean_exp(sum(parts))

    return _joined(curves, ys, ["a", "b"]), answer


def nothing_shared(rng: np.random.Generator, count: int, strength: float) -> Case:
    """Peaks, each with its own place and width."""
    places = rng.uniform([3, 0.3], [7, 1], (count, 2))
    ys = _simulated(rng, [_peak(_X, 1, *each) for each in places], strength)
    curve = _on_level(Curve(_peak, height=_HEIGHT, centre=_PLACE, width=_WIDTH))

    def answer() -> float:
        centres, widths = _nodes(_PLACE, 200 + int(15 * strength)), _nodes(_WIDTH, 80)
        shapes = _peak(_X, 1, centres[:, None], widths)
        return sum(log_mean_exp(_log_line(shapes, y)) for y in ys)

    return _joined(curve, ys, []), answer


def _entry(name: str, tags: str, case: Callable[..., Case], *settings: Any) -> Entry:
    def seeded() -> Case:
        return case(np.random.default_rng(27), *settings)

    return Entry.of_case(name, seeded, 0.01, f"joint, {tags}", QUADRATURE)


ENTRIES = [
    _entry("5 spectra, one width", "smooth", one_width, 5, 15),
    _entry("24 spectra, one width", "large", one_width, 24, 15),
    _entry("6 spectra, nothing shared", "smooth", nothing_shared, 6, 15),
    _entry("10 spectra, jump diffusion", "ridges", with_law, 10, 15),
    _entry("12 spectra, a faint line", "modes", one_place, 12, 2.5),
    _entry("2 spectra, two widths", "modes", two_widths, 2, 12),
    _entry("5 spectra, two widths", "modes", two_widths, 5, 12),
    _entry("5 waves, with aliases", "modes", one_frequency, 5, 3, 130),
    _entry("12 spectra, a line too many", "superfluous lines", spare_place, 12, 15),
    _entry("8 decays, two rates", "smooth", two_rates, 8, 20),
    _entry("8 decays, a rate too many", "superfluous lines", partial(two_rates, second=0.0), 8, 20),
]
