"""Small curve fits to simulated data, whose evidence is known in closed form or by quadrature."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from marglik.common.arrays import Array
from marglik.known_answers import declaring as ml
from marglik.known_answers.entry import CLOSED_FORM, QUADRATURE, Entry
from marglik.known_answers.integrals import (
    errors_of,
    log_normal,
    log_over_amplitude,
    log_trapezoid,
    simulated,
)

U = ml.Uniform
Range = tuple[float, float]

X = np.linspace(0, 10, 60)
LINE = simulated(X, 1 + 0.5 * X, 0.3)


def gaussian_line(data: ml.Data = LINE) -> ml.Model:
    curve = ml.Curve(lambda x, a, b: a + b * x, a=ml.Normal(0, 3), b=ml.Normal(1, 2))
    return curve.given(data)


def gaussian_line_answer(data: ml.Data = LINE) -> float:
    noise = np.diag(errors_of(data) ** 2) if data.cov is None else data.cov
    return stats.multivariate_normal(X, noise + 9 + 4 * np.outer(X, X)).logpdf(data.y)


_COV = 0.09 * np.exp(-np.abs(X[:, None] - X) / 0.8)
_NOISE = np.linalg.cholesky(_COV) @ np.random.default_rng(1).standard_normal(len(X))
CORRELATED = ml.Data(X, 1 + 0.5 * X + _NOISE, cov=_COV)


def decay_curve(amplitude: Range = (0, 2), rate: Range = (0.01, 5)) -> ml.Curve:
    return ml.curves.exponential(U(*amplitude), U(*rate))


def decay_answer(data: ml.Data, amplitude: Range = (0, 2), rate: Range = (0.01, 5)) -> float:
    rates = np.linspace(*rate, 20001)
    inner = log_over_amplitude(np.exp(-rates[:, None] * data.x), data, *amplitude)
    return log_trapezoid(inner, rates) - np.log(np.ptp(rate))


DECAY = simulated(X, np.exp(-0.7 * X), 0.05)
FAINT = simulated(X, 0.1 * np.exp(-0.7 * X), 0.05)
NOTHING = simulated(X, 0 * X, 0.05)
PRECISE = simulated(X, np.exp(-0.7 * X), 1e-9)


def precise_answer() -> float:
    """Here Laplace's approximation is exact, and is made by hand."""
    point = np.array([1.0, 0.7])
    for _ in range(3):
        shape = np.exp(-point[1] * X)
        jacobian = np.column_stack([shape, -point[0] * X * shape]) / 1e-9
        point += np.linalg.lstsq(jacobian, (PRECISE.y - point[0] * shape) / 1e-9)[0]
    peak = log_normal(PRECISE.y, point[0] * np.exp(-point[1] * X), 1e-9).sum()
    return peak + np.log(2 * np.pi / (2 * 4.99)) - np.linalg.slogdet(jacobian.T @ jacobian)[1] / 2


_TIMES = np.sort(np.random.default_rng(2).uniform(0, 100, 80))
SINE = simulated(_TIMES, np.sin(23.7 * _TIMES), 0.5)
FAINT_SINE = simulated(_TIMES, 0.3 * np.sin(23.7 * _TIMES), 0.5)


def sinusoid(data: ml.Data) -> ml.Model:
    curve = ml.Curve(lambda x, a, omega: a * np.sin(omega * x), a=U(0, 3), omega=U(0.1, 50))
    return curve.given(data)


def sinusoid_answer(data: ml.Data) -> float:
    omegas = np.linspace(0.1, 50, 200_001)
    inner = log_over_amplitude(np.sin(omegas[:, None] * data.x), data, 0, 3)
    return log_trapezoid(inner, omegas) - np.log(49.9)


def _bump(x: Array, centre: Any) -> Array:
    return np.exp(-0.5 * ((x - centre) / 0.3) ** 2)


PEAKS = simulated(X, _bump(X, 3) + _bump(X, 7), 0.1)
ONE_PEAK = simulated(X, _bump(X, 3), 0.1)


def peaks(data: ml.Data) -> ml.Model:
    peak = ml.Curve(lambda x, a, centre: a * _bump(x, centre), a=ml.Normal(0, 1), centre=U(0, 10))
    return peak.repeat(2).given(data)


def peaks_answer(data: ml.Data) -> float:
    """Both amplitudes in closed form, and both centres on a grid, with no ordering."""
    centres = np.linspace(0, 10, 1501)
    shapes = _bump(data.x, centres[:, None]) / data.sigma
    overlap, pull = shapes @ shapes.T, shapes @ (data.y / errors_of(data))
    own = 1 + np.diag(overlap)
    determinant = np.outer(own, own) - overlap**2
    gain = np.outer(pull**2, own) + np.outer(own, pull**2) - 2 * overlap * np.outer(pull, pull)
    inner = log_normal(data.y, 0, data.sigma).sum() + (gain / determinant - np.log(determinant)) / 2
    return log_trapezoid(inner, centres, centres) - np.log(100)


# No sum of decays can follow this, so the fit presses the amplitudes hard against zero.
MISFIT = simulated(X, np.exp(-((X / 2.5) ** 2)), 0.02)


def misfit() -> ml.Model:
    return ml.curves.exponential(U(0, 2), ml.LogUniform(0.03, 20)).repeat(2).given(MISFIT)


def misfit_answer() -> float:
    """One amplitude in closed form; the other, and both rates, on grids graded to the peak."""

    def graded(low: float, high: float, peak: float, count: int) -> Array:
        first, last = np.arcsinh((np.array([low, high]) - peak) / 0.01)
        return peak + 0.01 * np.sinh(np.linspace(first, last, count))

    logs = graded(np.log(0.03), np.log(20), np.log(0.43), 161)
    shapes, y = np.exp(-np.exp(logs)[:, None] * X) / 0.02, MISFIT.y / 0.02
    overlap, pull = (shapes @ shapes.T)[:, :, None], shapes @ y
    own, amounts = (shapes**2).sum(axis=1), 2 * np.linspace(0, 1, 601) ** 3
    best = (pull[:, None, None] - overlap * amounts) / np.sqrt(own)[:, None, None]
    inner = (
        best**2 / 2 + special.log_ndtr(best) + np.log(np.sqrt(2 * np.pi / own) / 4)[:, None, None]
    )
    inner += (
        pull[:, None] * amounts
        - own[:, None] * amounts**2 / 2
        + log_normal(MISFIT.y, 0, 0.02).sum()
    )
    # The gridded line is taken as the weaker, which the grid resolves; the mirror image doubles it.
    weaker = special.log_ndtr(best - amounts * np.sqrt(own)[:, None, None]) - special.log_ndtr(best)
    return log_trapezoid(inner + weaker, logs, logs, amounts) + np.log(2 / np.log(20 / 0.03) ** 2)


def unknown_noise_answer() -> float:
    scales = np.linspace(np.log(0.01), np.log(10), 801)
    inner = [gaussian_line_answer(ml.Data(X, LINE.y, np.exp(scale))) for scale in scales]
    return log_trapezoid(np.array(inner), scales) - np.log(np.log(1000))


def unknown_noise() -> ml.Model:
    curve = ml.Curve(lambda x, a, b: a + b * x, a=ml.Normal(0, 3), b=ml.Normal(1, 2))
    return curve.given(ml.Data(X, LINE.y), noise=ml.LogUniform(0.01, 10))


COUNTS = ml.Data(X, np.random.default_rng(3).poisson(20 * np.exp(-0.4 * X)))


def counts_answer() -> float:
    """The Gamma prior on the amplitude is conjugate."""
    rates, total = np.linspace(0.01, 2, 8001), COUNTS.y.sum()
    exposure = np.exp(-rates[:, None] * X).sum(axis=1)
    inner = -rates * (X @ COUNTS.y) - (2 + total) * np.log(0.1 + exposure)
    constant = special.gammaln(2 + total) + 2 * np.log(0.1) - special.gammaln(COUNTS.y + 1).sum()
    return log_trapezoid(inner, rates) + constant - np.log(1.99)


OUTLIERS = ml.Data(X, DECAY.y + 0.6 * (np.arange(60) % 17 == 5), 0.05)


def outliers_answer() -> float:
    amplitudes, rates = np.linspace(0.6, 1.4, 241), np.linspace(0.4, 1.1, 241)
    curves = amplitudes[:, None, None] * np.exp(-rates[:, None] * X)
    inner = stats.t.logpdf(OUTLIERS.y, 3, curves, 0.05).sum(axis=-1)
    return log_trapezoid(inner, amplitudes, rates) - np.log(2 * 4.99)


def _rescaled(factor: float) -> ml.Model:
    data = ml.Data(X * factor, DECAY.y / factor, errors_of(DECAY) / factor)
    return decay_curve((0, 2 / factor), (0.01 / factor, 5 / factor)).given(data)


def _decay(data: ml.Data, noise: Any = None) -> ml.Model:
    return decay_curve().given(data, noise)


def _counts() -> ml.Model:
    return ml.curves.exponential(ml.Gamma(2, 0.1), U(0.01, 2)).given(COUNTS, ml.noise.Poisson())


def _on(name: str, tags: str, build: Any, answer: Any, data: ml.Data) -> Entry:
    source = CLOSED_FORM if answer is gaussian_line_answer else QUADRATURE
    return Entry(name, partial(build, data), partial(answer, data), 0.0, tags, source)


def _scaled(name: str, factor: float) -> Entry:
    def answer() -> float:
        return decay_answer(DECAY) + len(X) * np.log(factor)

    return Entry(name, partial(_rescaled, factor), answer, 0.0, "scale", QUADRATURE)


_SPARE = "superfluous lines"
ENTRIES = [
    _on("line", "smooth", gaussian_line, gaussian_line_answer, LINE),
    _on("line, correlated", "smooth", gaussian_line, gaussian_line_answer, CORRELATED),
    Entry("line, unknown noise", unknown_noise, unknown_noise_answer, 0.0, "smooth", QUADRATURE),
    _on("decay", "smooth", _decay, decay_answer, DECAY),
    _on("decay, faint", "tails", _decay, decay_answer, FAINT),
    _on("decay, absent", f"{_SPARE}, bounds", _decay, decay_answer, NOTHING),
    Entry(
        "decay, nearly noiseless", partial(_decay, PRECISE), precise_answer, 0, "scale", CLOSED_FORM
    ),
    _scaled("decay, scaled by 1e9", 1e9),
    _scaled("decay, scaled by 1e-9", 1e-9),
    Entry("decay, counts", _counts, counts_answer, 0.0, "smooth", QUADRATURE),
    Entry(
        "decay, outliers",
        partial(_decay, OUTLIERS, ml.noise.StudentT(3)),
        outliers_answer,
        tags="smooth",
        source=QUADRATURE,
    ),
    Entry(
        "decays that misfit", misfit, misfit_answer, 0.005, f"{_SPARE}, bounds, ridges", QUADRATURE
    ),
    _on("sinusoid", "narrow", sinusoid, sinusoid_answer, SINE),
    _on("sinusoid, faint", "modes, narrow", sinusoid, sinusoid_answer, FAINT_SINE),
    _on("two peaks", "swappable lines", peaks, peaks_answer, PEAKS),
    _on("two peaks, one there", f"{_SPARE}, modes", peaks, peaks_answer, ONE_PEAK),
]
