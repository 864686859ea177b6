"""Simulated problems whose evidence is known in closed form or by quadrature."""

from functools import partial

import numpy as np
from scipy import integrate, special, stats

import marglik as ml
from validation.problems.problem import Problem

U = ml.Uniform


def log_trapezoid(log_values, *grids):
    top = np.max(log_values)
    values = np.exp(log_values - top)
    for grid in reversed(grids):
        values = np.trapezoid(values, grid)
    return top + np.log(values)


def log_normal(x, mean, sigma):
    return -0.5 * ((x - mean) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))


def simulated(x, curve, sigma, seed=0):
    return ml.Data(x, curve + sigma * np.random.default_rng(seed).standard_normal(len(x)), sigma)


def log_over_amplitude(shapes, data, lower, upper):
    """ln of the likelihood averaged over one uniform amplitude, for each row of `shapes`."""
    shapes, y = shapes / data.sigma, data.y / data.sigma
    norm = np.sqrt((shapes**2).sum(-1)) + 1e-6
    best = shapes @ y / norm
    low, high = lower * norm - best, upper * norm - best
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    mass = special.log_ndtr(high) + np.log(
        -np.expm1(special.log_ndtr(low) - special.log_ndtr(high))
    )
    peak = log_normal(data.y, 0, data.sigma).sum() + best**2 / 2
    return peak + mass + np.log(np.sqrt(2 * np.pi) / norm / (upper - lower))


X = np.linspace(0, 10, 60)
LINE = simulated(X, 1 + 0.5 * X, 0.3)


def gaussian_line(data=LINE):
    curve = ml.Curve(lambda x, a, b: a + b * x, a=ml.Normal(0, 3), b=ml.Normal(1, 2))
    return curve.given(data)


def gaussian_line_answer(data=LINE):
    noise = np.diag(data.sigma**2) if data.cov is None else data.cov
    return stats.multivariate_normal(X, noise + 9 + 4 * np.outer(X, X)).logpdf(data.y)


_COV = 0.09 * np.exp(-np.abs(X[:, None] - X) / 0.8)
_NOISE = np.linalg.cholesky(_COV) @ np.random.default_rng(1).standard_normal(len(X))
CORRELATED = ml.Data(X, 1 + 0.5 * X + _NOISE, cov=_COV)


def decay_curve(amplitude=(0, 2), rate=(0.01, 5)):
    return ml.curves.exponential(U(*amplitude), U(*rate))


def decay_answer(data, amplitude=(0, 2), rate=(0.01, 5)):
    rates = np.linspace(*rate, 20001)
    inner = log_over_amplitude(np.exp(-rates[:, None] * data.x), data, *amplitude)
    return log_trapezoid(inner, rates) - np.log(np.ptp(rate))


DECAY = simulated(X, np.exp(-0.7 * X), 0.05)
FAINT = simulated(X, 0.1 * np.exp(-0.7 * X), 0.05)
NOTHING = simulated(X, 0 * X, 0.05)
PRECISE = simulated(X, np.exp(-0.7 * X), 1e-9)


def precise_answer():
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


def sinusoid(data):
    curve = ml.Curve(lambda x, a, omega: a * np.sin(omega * x), a=U(0, 3), omega=U(0.1, 50))
    return curve.given(data)


def sinusoid_answer(data):
    omegas = np.linspace(0.1, 50, 200_001)
    inner = log_over_amplitude(np.sin(omegas[:, None] * data.x), data, 0, 3)
    return log_trapezoid(inner, omegas) - np.log(49.9)


def _bump(x, centre):
    return np.exp(-0.5 * ((x - centre) / 0.3) ** 2)


PEAKS = simulated(X, _bump(X, 3) + _bump(X, 7), 0.1)
ONE_PEAK = simulated(X, _bump(X, 3), 0.1)


def peaks(data):
    peak = ml.Curve(lambda x, a, centre: a * _bump(x, centre), a=ml.Normal(0, 1), centre=U(0, 10))
    return peak.repeat(2).given(data)


def peaks_answer(data):
    """Both amplitudes in closed form, and both centres on a grid, with no ordering."""
    centres = np.linspace(0, 10, 1501)
    shapes = _bump(data.x, centres[:, None]) / data.sigma
    overlap, pull = shapes @ shapes.T, shapes @ (data.y / data.sigma)
    own = 1 + np.diag(overlap)
    determinant = np.outer(own, own) - overlap**2
    gain = np.outer(pull**2, own) + np.outer(own, pull**2) - 2 * overlap * np.outer(pull, pull)
    inner = log_normal(data.y, 0, data.sigma).sum() + (gain / determinant - np.log(determinant)) / 2
    return log_trapezoid(inner, centres, centres) - np.log(100)


# No sum of decays can follow this, so the fit presses the amplitudes hard against zero.
MISFIT = simulated(X, np.exp(-((X / 2.5) ** 2)), 0.02)


def misfit():
    return ml.curves.exponential(U(0, 2), ml.LogUniform(0.03, 20)).repeat(2).given(MISFIT)


def misfit_answer():
    """One amplitude in closed form; the other, and both rates, on grids graded to the peak."""

    def graded(low, high, peak, count):
        return peak + 0.01 * np.sinh(
            np.linspace(*np.arcsinh((np.array([low, high]) - peak) / 0.01), count)
        )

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


def unknown_noise_answer():
    scales = np.linspace(np.log(0.01), np.log(10), 801)
    inner = [gaussian_line_answer(ml.Data(X, LINE.y, np.exp(scale))) for scale in scales]
    return log_trapezoid(np.array(inner), scales) - np.log(np.log(1000))


def unknown_noise():
    curve = ml.Curve(lambda x, a, b: a + b * x, a=ml.Normal(0, 3), b=ml.Normal(1, 2))
    return curve.given(ml.Data(X, LINE.y), noise=ml.LogUniform(0.01, 10))


COUNTS = ml.Data(X, np.random.default_rng(3).poisson(20 * np.exp(-0.4 * X)))


def counts_answer():
    """The Gamma prior on the amplitude is conjugate."""
    rates, total = np.linspace(0.01, 2, 8001), COUNTS.y.sum()
    exposure = np.exp(-rates[:, None] * X).sum(axis=1)
    inner = -rates * (X @ COUNTS.y) - (2 + total) * np.log(0.1 + exposure)
    constant = special.gammaln(2 + total) + 2 * np.log(0.1) - special.gammaln(COUNTS.y + 1).sum()
    return log_trapezoid(inner, rates) + constant - np.log(1.99)


OUTLIERS = ml.Data(X, DECAY.y + 0.6 * (np.arange(60) % 17 == 5), 0.05)


def outliers_answer():
    amplitudes, rates = np.linspace(0.6, 1.4, 241), np.linspace(0.4, 1.1, 241)
    curves = amplitudes[:, None, None] * np.exp(-rates[:, None] * X)
    inner = stats.t.logpdf(OUTLIERS.y, 3, curves, 0.05).sum(axis=-1)
    return log_trapezoid(inner, amplitudes, rates) - np.log(2 * 4.99)


def two_modes(a, b):
    narrow = np.log(0.7) + log_normal(a, 6, 0.03) + log_normal(b, -5, 0.03)
    return np.logaddexp(narrow, np.log(0.3) + log_normal(a, -3, 1) + log_normal(b, 2, 1))


def ridge(a, b):
    return log_normal(a * b, 1, 0.02)


def ridge_answer():
    def across(a):
        return (stats.norm.cdf(5 * a, 1, 0.02) - stats.norm.cdf(0, 1, 0.02)) / a

    return np.log(integrate.quad(across, 0.1, 5, points=[0.2])[0] / 25)


def steps(a, b):
    radius = np.maximum(np.abs(a), np.abs(b))
    return np.where(radius < 0.1, 5.0, np.where(radius < 0.5, 2.0, 0.0))


_ROTATION = np.linalg.qr(np.random.default_rng(4).standard_normal((10, 10)))[0]
_WIDTHS = np.geomspace(0.03, 1, 10)


def ten_dimensions(theta):
    return log_normal(np.moveaxis(theta, 0, -1) @ _ROTATION, 0.5, _WIDTHS).sum(axis=-1)


def one_dimension(name, log_likelihood, prior, frozen):
    """Any prior, against quadrature over its quantiles by SciPy's own distribution."""

    def answer():
        shares = (np.arange(400_000) + 0.5) / 400_000
        return special.logsumexp(log_likelihood(frozen.ppf(shares))) - np.log(len(shares))

    return Problem(name, lambda: ml.Model(log_likelihood, t=prior), answer)


def _seen(t):
    return log_normal(0.8, t, 0.15)


def _coin(p):
    return np.log(45) + special.xlogy(2, p) + special.xlog1py(8, -p)


def _rescaled(factor):
    data = ml.Data(X * factor, DECAY.y / factor, DECAY.sigma / factor)
    return decay_curve((0, 2 / factor), (0.01 / factor, 5 / factor)).given(data)


PROBLEMS = [
    Problem(
        "constant", lambda: ml.Model(lambda a, b: -3.5 + 0 * a, a=U(0, 1), b=ml.Normal(0, 1)), -3.5
    ),
    Problem("coin", lambda: ml.Model(_coin, p=U(0, 1)), -np.log(11)),
    Problem(
        "coin, Beta prior",
        lambda: ml.Model(_coin, p=ml.Beta(0.5, 0.5)),
        stats.betabinom(10, 0.5, 0.5).logpmf(2),
    ),
    Problem(
        "finite on 0.1%",
        lambda: ml.Model(
            lambda a: np.where(np.abs(a - 0.37) < 5e-4, -(((a - 0.37) / 5e-4) ** 2), -np.inf),
            a=U(0, 1),
        ),
        np.log(5e-4 * np.sqrt(np.pi) * special.erf(1)),
    ),
    Problem(
        "ln L near -1e12",
        lambda: ml.Model(
            lambda a, b: log_normal(a, 1, 0.1) + log_normal(b, a, 0.2) - 1e12,
            a=U(-5, 5),
            b=U(-5, 5),
        ),
        -1e12 - np.log(100),
        slack=1e-3,
    ),
    Problem(
        "untouched parameter",
        lambda: ml.Model(lambda a, b: log_normal(a, 0, 0.1), a=U(-5, 5), b=U(0, 7)),
        -np.log(10),
    ),
    Problem(
        "truth on a bound",
        lambda: ml.Model(lambda a: log_normal(a, 0, 0.01), a=U(0, 1)),
        np.log(0.5),
    ),
    Problem(
        "prior far from the data",
        lambda: ml.Model(lambda a: log_normal(12, a, 0.3), a=ml.Normal(0, 1)),
        log_normal(12, 0, np.hypot(1, 0.3)),
    ),
    Problem("two modes", lambda: ml.Model(two_modes, a=U(-10, 10), b=U(-10, 10)), -np.log(400)),
    Problem("ridge", lambda: ml.Model(ridge, a=U(0, 5), b=U(0, 5)), ridge_answer),
    Problem(
        "plateaus",
        lambda: ml.Model(steps, a=U(-1, 1), b=U(-1, 1)),
        np.log(0.01 * np.exp(5) + 0.24 * np.exp(2) + 0.75),
    ),
    Problem(
        "banana",
        lambda: ml.Model(
            lambda a, b: log_normal(a, 0, 1) + log_normal(b, a**2, 0.1), a=U(-6, 6), b=U(-2, 40)
        ),
        -np.log(12 * 42),
    ),
    Problem(
        "heavy tails",
        lambda: ml.Model(lambda a: -np.log(np.pi * 0.1 * (1 + (a / 0.1) ** 2)), a=U(-100, 100)),
        np.log(np.arctan(1000) / np.pi / 100),
    ),
    Problem(
        "ten dimensions",
        lambda: ml.Model(ten_dimensions, theta=ml.Normal(0, 2, shape=10)),
        log_normal(0.5, 0, np.hypot(2, _WIDTHS)).sum(),
    ),
    one_dimension("Gamma prior", _seen, ml.Gamma(2, 3), stats.gamma(2, scale=1 / 3)),
    one_dimension("LogUniform prior", _seen, ml.LogUniform(0.01, 100), stats.loguniform(0.01, 100)),
    one_dimension(
        "truncated Cauchy prior", _seen, ml.Truncated(ml.Cauchy(0, 2), 0), stats.halfcauchy(scale=2)
    ),
    one_dimension("SciPy Weibull prior", _seen, stats.weibull_min(1.5), stats.weibull_min(1.5)),
    Problem("line", gaussian_line, gaussian_line_answer),
    Problem(
        "line, correlated",
        partial(gaussian_line, CORRELATED),
        partial(gaussian_line_answer, CORRELATED),
    ),
    Problem("line, unknown noise", unknown_noise, unknown_noise_answer),
    Problem("decay", lambda: decay_curve().given(DECAY), partial(decay_answer, DECAY)),
    Problem("decay, faint", lambda: decay_curve().given(FAINT), partial(decay_answer, FAINT)),
    Problem("decay, absent", lambda: decay_curve().given(NOTHING), partial(decay_answer, NOTHING)),
    Problem("decay, nearly noiseless", lambda: decay_curve().given(PRECISE), precise_answer),
    Problem(
        "decay, scaled by 1e9",
        partial(_rescaled, 1e9),
        lambda: decay_answer(DECAY) + 60 * np.log(1e9),
    ),
    Problem(
        "decay, scaled by 1e-9",
        partial(_rescaled, 1e-9),
        lambda: decay_answer(DECAY) - 60 * np.log(1e9),
    ),
    Problem(
        "decay, counts",
        lambda: ml.curves.exponential(ml.Gamma(2, 0.1), U(0.01, 2)).given(
            COUNTS, ml.noise.Poisson()
        ),
        counts_answer,
    ),
    Problem(
        "decay, outliers",
        lambda: decay_curve().given(OUTLIERS, ml.noise.StudentT(3)),
        outliers_answer,
    ),
    Problem("decays that misfit", misfit, misfit_answer, slack=0.005),
    Problem("sinusoid", partial(sinusoid, SINE), partial(sinusoid_answer, SINE)),
    Problem("sinusoid, faint", partial(sinusoid, FAINT_SINE), partial(sinusoid_answer, FAINT_SINE)),
    Problem("two peaks", partial(peaks, PEAKS), partial(peaks_answer, PEAKS)),
    Problem("two peaks, one there", partial(peaks, ONE_PEAK), partial(peaks_answer, ONE_PEAK)),
]
