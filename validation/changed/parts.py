"""The known answers from which changed problems are made. No value here comes from marglik.

Each is worked out once, in its own plain units. A `Change` then alters only how it is declared,
and adds its known effect to ln Z. Functions take `xp`, which is NumPy or PyTensor's `tensor`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import stats
from scipy.special import gammaln, log_ndtr, logsumexp

LOG_2PI = np.log(2 * np.pi)


@dataclass(frozen=True)
class Change:
    """How one part is declared. Offsets are in the new units."""

    y_unit: float = 1.0
    y_offset: float = 0.0
    x_unit: float = 1.0
    x_offset: float = 0.0
    #: The Nyquist zones that a frequency's prior spans. Each holds a copy of the posterior.
    zones: int = 1
    #: Whether an angle is measured from its own posterior, which then lies at both ends.
    is_turned: bool = False
    #: About how many standard deviations the prior is moved from the data.
    distance: float = 0.0
    is_centred: bool = False


@dataclass(frozen=True)
class Part:
    """Data with a model. A prior is (family, *arguments), followed for a vector by [its size].

    A curve has `terms`, each a function of (xp, x, *values) with the names of those values, and
    Gaussian errors `sigma` or else counts. Anything else has a `density` of (xp, *values).
    """

    log_z: float
    priors: dict[str, tuple]
    terms: list[tuple[Callable, list[str]]] = field(default_factory=list)
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    sigma: float | None = None
    density: Callable | None = None
    #: For PyMC: it declares the part itself, given the module and a prefix for names.
    declare: Callable | None = None


@dataclass(frozen=True)
class Line:
    """A shape of (xp, x, argument) in plain units, with its true height and argument."""

    shape: Callable
    height: float
    truth: float = 0.0
    #: What the argument is to x: "place", "rate", "frequency" or "angle". None if there is none.
    role: str | None = None
    prior: tuple = ()
    #: The standard deviation of the height's prior. None fixes the height.
    width: float | None = 10.0


def gauss(width):
    return lambda xp, x, centre: xp.exp(-0.5 * ((x - centre) / width) ** 2)


def lorentz(width):
    return lambda xp, x, centre: 1 / (1 + ((x - centre) / width) ** 2)


def _peak(rng, shape, **more):
    more = {"prior": ("Uniform", 0, 10)} | more
    return Line(shape, rng.uniform(3, 10), rng.uniform(1, 9), "place", **more)


def lines_of(kind, rng, x):
    """The lines of a curve of this kind, beside its level."""
    width, top = rng.uniform(0.25, 0.5), 0.5 / x[1]
    match kind:
        case "slope":
            return [Line(lambda xp, x, _: x / 10, rng.normal(0, 5))]
        case "decay":
            height, rate = rng.uniform(8, 20), rng.uniform(0.3, 1.5)
            return [
                Line(lambda xp, x, k: xp.exp(-k * x), height, rate, "rate", ("Uniform", 0.1, 4))
            ]
        case "peak":
            return [_peak(rng, gauss(width))]
        case "peak of known height":
            return [_peak(rng, lorentz(width), prior=("Normal", 5, 2), width=None)]
        case "twin peaks":
            return [_peak(rng, gauss(width)), _peak(rng, gauss(width))]
        case "unlike peaks":
            return [_peak(rng, gauss(width)), _peak(rng, lorentz(width))]
        case "tone":
            height, truth = rng.uniform(1.5, 3), rng.uniform(0.05, 0.95) * top
            shape = lambda xp, x, f: xp.cos(2 * np.pi * f * x)  # noqa: E731
            return [Line(shape, height, truth, "frequency", ("Uniform", 0, top), 3.0)]
    height, truth = rng.uniform(1.5, 6), rng.uniform(0, 2 * np.pi)
    shape = lambda xp, x, p: xp.cos(x - p)  # noqa: E731
    return [Line(shape, height, truth, "angle", ("Uniform", 0, 2 * np.pi), None)]


def _nodes(line, count):
    """Midpoints over a line's argument, with ln of each one's share of the prior."""
    if not line.role:
        return np.zeros(1), np.zeros(1)
    family, first, second = line.prior
    steps = (np.arange(count) + 0.5) / count
    if family == "Uniform":
        return first + (second - first) * steps, np.full(count, -np.log(count))
    return first + second * (z := 10 * steps - 5), stats.norm.logpdf(z) + np.log(10 / count)


def _curve_evidence(lines, x, y, level):
    """Heights are integrated in closed form, and up to two arguments by the midpoint rule."""
    factor = np.linalg.cholesky(np.eye(len(x)) + level**2)
    whitener, constant = np.linalg.inv(factor).T, -np.log(np.diag(factor)).sum()
    constant, y = constant - len(x) * LOG_2PI / 2, y @ whitener
    nodes = [_nodes(line, 5000 if len(lines) == 1 else 800) for line in lines]
    shapes = [
        np.atleast_2d(line.shape(np, x, at[:, None])) @ whitener * (line.width or line.height)
        for line, (at, _) in zip(lines, nodes, strict=True)
    ]
    if lines[0].width is None:
        return constant + logsumexp(nodes[0][1] - 0.5 * ((y - shapes[0]) ** 2).sum(axis=1))
    first, second = (*shapes, np.zeros((1, len(x))))[:2]
    a, b, c = 1 + (first**2).sum(1)[:, None], first @ second.T, 1 + (second**2).sum(1)
    u, v, determinant = (first @ y)[:, None], second @ y, a * c - b**2
    logs = 0.5 * ((c * u**2 - 2 * b * u * v + a * v**2) / determinant - y @ y - np.log(determinant))
    return constant + logsumexp(logs + nodes[0][1][:, None] + (nodes[1][1] if nodes[1:] else 0))


def _declared(line, name, change):
    """A line's term and priors in the changed units."""
    unit, offset, priors = change.x_unit, change.x_offset, {}
    scale = {"place": unit, "rate": 1 / unit, "frequency": 1 / unit}.get(line.role, 1.0)
    shift = offset if line.role == "place" else 0.0
    turn = line.truth if line.role == "angle" and change.is_turned else 0.0
    if line.width:
        priors[f"{name}_height"] = "Normal", 0.0, line.width * change.y_unit
    if line.role:
        family, first, second = line.prior
        second *= change.zones if line.role == "frequency" else 1
        priors[name] = family, shift + scale * first, shift * (family == "Uniform") + scale * second

    def term(xp, x, *values):
        height = values[0] if line.width else line.height * change.y_unit
        argument = (values[-1] - shift) / scale + turn if line.role else None
        return height * line.shape(xp, (x - offset) / unit, argument)

    return (term, list(priors)), priors


def curve(kind, rng, change):
    """Lines on a level, with errors of 1."""
    x, level = np.linspace(0, 10, rng.integers(40, 90)), 3.0
    lines = lines_of(kind, rng, x)
    y = sum(line.height * line.shape(np, x, line.truth) for line in lines)
    y = y + rng.normal(0, level) + rng.standard_normal(len(x))
    log_z = _curve_evidence(lines, x, y, level) - len(x) * np.log(change.y_unit)
    terms = [(lambda xp, x, level: level + 0 * x, ["level"])]
    priors = {"level": ("Normal", change.y_offset, level * change.y_unit)}
    for name, line in zip(("first", "second"), lines, strict=False):
        term, own = _declared(line, name, change)
        terms, priors = [*terms, term], priors | own
    x, y = change.x_offset + change.x_unit * x, change.y_offset + change.y_unit * y
    return Part(log_z, priors, terms, x, y, change.y_unit)


def counts(kind, rng, change):
    """A constant rate under a gamma prior, which is conjugate."""
    mean = rng.uniform(20, 200) + change.distance**2
    y, beta = rng.poisson(mean, rng.integers(10, 30)), (2 + change.distance**2 / 2) / mean
    total = y.sum() + 2
    log_z = 2 * np.log(beta) + gammaln(total) - total * np.log(beta + len(y)) - gammaln(y + 1).sum()
    terms = [(lambda xp, x, rate: rate + 0 * x, ["rate"])]
    return Part(log_z, {"rate": ("Gamma", 2, beta)}, terms, np.arange(float(len(y))), y)


def positive_mean(kind, rng, change):
    """A mean under a half-normal prior of width 2, measured with errors of 1."""
    y = rng.normal(rng.uniform(1, 3) + 2 * change.distance, 1, rng.integers(10, 30))
    precision, unit = len(y) + 1 / 4, change.y_unit
    log_z = log_ndtr(y.sum() / np.sqrt(precision)) - np.log(precision) / 2
    log_z += (y.sum() ** 2 / precision - y @ y - len(y) * LOG_2PI) / 2 - len(y) * np.log(unit)
    terms, x = [(lambda xp, x, mean: mean + 0 * x, ["mean"])], np.arange(float(len(y)))
    return Part(log_z, {"mean": ("HalfNormal", 2 * unit)}, terms, x, unit * y, unit)


def two_modes(kind, rng, change):
    """A likelihood that is a broad and a narrow normal density, well inside a flat prior."""
    share, narrow, side = rng.uniform(0.1, 0.9), rng.uniform(0.05, 0.4), rng.choice([-1, 1])
    centres, unit = side * np.array([rng.uniform(-3, 0), rng.uniform(5, 8)]), change.x_unit
    heights = np.log([1 - share, share / narrow]) - LOG_2PI / 2

    def density(xp, place):
        place = (place - change.x_offset) / unit
        broad = heights[0] - 0.5 * (place - centres[0]) ** 2
        return xp.logaddexp(broad, heights[1] - 0.5 * ((place - centres[1]) / narrow) ** 2)

    prior = "Uniform", change.x_offset - 10 * unit, change.x_offset + 10 * unit
    return Part(-np.log(20), {"place": prior}, density=density)


def groups(kind, rng, change):
    """Normal effects about a mean, with a half-normal spread. It is declared in PyMC alone."""
    y = rng.normal(0, np.hypot(rng.uniform(0.3, 2), 1), rng.integers(6, 40)) + rng.normal(0, 3)
    spreads, size, unit = (np.arange(2000) + 0.5) / 200, len(y), change.y_unit
    within, between = 1 + spreads**2, 1 + spreads**2 + 9 * size
    logs = y.var() * size / within + y.mean() ** 2 * size / between + np.log(between)
    logs = -0.5 * (logs + (size - 1) * np.log(within) + size * LOG_2PI)
    log_z = logsumexp(logs + stats.halfnorm.logpdf(spreads, scale=2)) - np.log(200)

    def declare(pm, prefix):
        mean = pm.Normal(f"{prefix}mean", change.y_offset, 3 * unit)
        spread = pm.HalfNormal(f"{prefix}spread", 2 * unit)
        if change.is_centred:
            effects = pm.Normal(f"{prefix}effects", mean, spread, shape=size)
        else:
            effects = mean + spread * pm.Normal(f"{prefix}effects", shape=size)
        pm.Normal(f"{prefix}y", effects, np.float64(unit), observed=change.y_offset + unit * y)

    return Part(log_z - size * np.log(unit), {}, declare=declare)


def unrelated(rng, count):
    """Parameters that are each measured once, under normal priors or wide flat ones."""
    y, is_flat = rng.standard_normal(count), rng.random() < 0.3
    prior = ("Uniform", -10, 10, [count]) if is_flat else ("Normal", 0, 1, [count])
    log_z = -count * np.log(20) if is_flat else stats.norm.logpdf(y, 0, 2**0.5).sum()

    def term(xp, x, values):
        # In a batch a vector's entries are its first axis, and the points are the last.
        rows = x.astype(int)
        return values[rows] if values.ndim == 1 else values[rows, :, 0].T

    return Part(log_z, {"values": prior}, [(term, ["values"])], np.arange(float(count)), y, 1.0)


CURVES = ("slope", "decay", "peak", "peak of known height", "twin peaks", "unlike peaks")
KINDS = dict.fromkeys((*CURVES, "tone", "rhythm"), curve) | {
    "counts": counts,
    "positive mean": positive_mean,
    "two modes": two_modes,
    "groups": groups,
}
