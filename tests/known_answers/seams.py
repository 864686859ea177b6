"""Models with known evidences, on which a shortcut or a route could mislead.

Each case returns (model, ln Z). The data are simulated, and no answer comes from marglik.
"""

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp

import marglik as ml


def linear_evidence(basis, y, sigma, widths):
    """ln Z of y = c @ basis + noise with c ~ Normal(0, widths); basis is (..., k, n)."""
    sigma = np.broadcast_to(sigma, y.shape)
    a, w = basis * np.asarray(widths, float)[:, None] / sigma, y / sigma
    gram = a @ np.swapaxes(a, -1, -2) + np.eye(a.shape[-2])
    c = np.linalg.solve(gram, a @ w[:, None])
    rest = w - (np.swapaxes(c, -1, -2) @ a)[..., 0, :]
    total = (rest**2).sum(-1) + (c**2).sum((-1, -2)) + np.linalg.slogdet(gram)[1]
    return -0.5 * (total + len(y) * np.log(2 * np.pi)) - np.log(sigma).sum()


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def log_mean(logs):
    return float(logsumexp(logs) - np.log(np.size(logs)))


def over_pairs(first, second, fixed, y, sigma, widths):
    bases = (np.stack(np.broadcast_arrays(*fixed, row, second), 1) for row in first)
    return log_mean([linear_evidence(each, y, sigma, widths) for each in bases])


def gauss(x, c, w):
    return np.exp(-0.5 * ((x - c) / w) ** 2)


def lorentz(x, c, w):
    return 1 / (1 + ((x - c) / w) ** 2)


def twins_joint(seed=1, unit=1e-9):
    """A joint fit of one decay in volts and two in amperes."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 5, 40)
    parts, log_z, rates = {}, 0.0, midpoints(0.1, 5, 4000)[:, None]
    for name, (size, rate) in {"volts": (1, 1.0), "cold": (unit, 0.5), "warm": (unit, 2.0)}.items():
        y = size * (np.exp(-rate * x) + rng.normal(0, 0.03, 40))
        line = ml.Curve(
            lambda x, a, k: a * np.exp(-k * x), a=ml.Normal(0, size), k=ml.Uniform(0.1, 5)
        )
        parts[name] = line.given(ml.Data(x, y, 0.03 * size))
        log_z += log_mean(linear_evidence(np.exp(-rates * x)[:, None], y, 0.03 * size, [size]))
    return ml.joint(parts), log_z


def twins_porod(seed=1):
    """A Gaussian and a Lorentzian with equal priors on a steep background, with 5% errors."""
    rng, x = np.random.default_rng(seed), np.geomspace(0.005, 1, 150)
    curve = x**-4 + 3 * gauss(x, 0.8, 0.04) + 4 * lorentz(x, 0.5, 0.08)
    sigma = 0.05 * curve
    y = curve + rng.normal(0, sigma)
    priors = {"a": ml.Normal(0, 5), "c": ml.Uniform(0.3, 1)}
    model = (
        ml.Curve(lambda x, k: k * x**-4.0, k=ml.Normal(1, 0.3))
        + ml.Curve(lambda x, a, c: a * gauss(x, c, 0.04), **priors)
        + ml.Curve(lambda x, a, c: a * lorentz(x, c, 0.08), **priors)
    ).given(ml.Data(x, y, sigma))
    c = midpoints(0.3, 1, 300)[:, None]
    shapes = gauss(x, c, 0.04), lorentz(x, c, 0.08)
    return model, over_pairs(*shapes, [x**-4], y - x**-4, sigma, [0.3, 5, 5])


def twins_pedestal(seed=1, level=1e7):
    """The same two lines on a high level, as a reading of 10 MHz."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 10, 100)
    y = level + (gauss(x, 7, 0.3) + 0.8 * lorentz(x, 3, 0.6) + rng.normal(0, 0.1, 100))
    priors = {"a": ml.Normal(0, 1), "c": ml.Uniform(0, 10)}
    model = (
        ml.curves.constant(ml.Normal(level, 1))
        + ml.Curve(lambda x, a, c: a * gauss(x, c, 0.3), **priors)
        + ml.Curve(lambda x, a, c: a * lorentz(x, c, 0.6), **priors)
    ).given(ml.Data(x, y, 0.1))
    c = midpoints(0, 10, 300)[:, None]
    shapes = gauss(x, c, 0.3), lorentz(x, c, 0.6)
    return model, over_pairs(*shapes, [np.ones(100)], y - level, 0.1, [1, 1, 1])


def exact_pedestal(seed=1, level=9192631770.0):
    """A line of known height and unknown place, on the caesium frequency."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 10, 60)
    y = level + lorentz(x, 5.5, 0.5) + rng.normal(0, 0.1, 60)
    curve = ml.Curve(
        lambda x, f, c: f + lorentz(x, c, 0.5), f=ml.Normal(level, 1), c=ml.Normal(5, 1)
    )
    logs = [
        linear_evidence(np.ones((1, 60)), y - level - lorentz(x, c, 0.5), 0.1, [1])
        + stats.norm.logpdf(c, 5)
        for c in midpoints(0, 10, 1000)
    ]
    return curve.given(ml.Data(x, y, 0.1)), log_mean(logs) + np.log(10)


def conflict_counts(seed=1):
    """Counts near 1,000 under Gamma(2, 1)."""
    y = np.random.default_rng(seed).poisson(1000, 20)
    model = ml.curves.constant(ml.Gamma(2, 1)).given(ml.Data(np.arange(20), y), ml.noise.Poisson())
    return model, gammaln(y.sum() + 2) - (y.sum() + 2) * np.log(21) - gammaln(y + 1).sum()


def conflict_noise(seed=1):
    """Noise of 200 under the habitual HalfNormal(1)."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 5, 100)
    y = 3000 * np.exp(-x) + rng.normal(0, 200, 100)
    curve = ml.Curve(lambda x, a: a * np.exp(-x), a=ml.Normal(0, 1e4))
    logs = [
        linear_evidence(np.exp(-x)[None], y, s, [1e4]) + stats.halfnorm.logpdf(s)
        for s in midpoints(30, 60, 600)
    ]
    return curve.given(ml.Data(x, y), ml.HalfNormal(1)), log_mean(logs) + np.log(30)


def alias(seed=1, points=201, frequency=71.3):
    """An evenly sampled cosine whose prior passes the Nyquist frequency, so two modes are equal."""
    rng, x, top = np.random.default_rng(seed), np.linspace(0, 1, points), 0.77 * points
    y = np.cos(2 * np.pi * frequency * x) + rng.normal(0, 1.4, points)
    tone = ml.Curve(
        lambda x, a, f: a * np.cos(2 * np.pi * f * x), a=ml.Normal(0, 2), f=ml.Uniform(0.5, top)
    )
    shapes = np.cos(2 * np.pi * midpoints(0.5, top, 30_000)[:, None] * x)[:, None]
    return tone.given(ml.Data(x, y, 1.4)), log_mean(linear_evidence(shapes, y, 1.4, [2]))


def two_modes_beside(unrelated=5):
    """A scalar with a broad and a narrow mode, beside normals that have nothing to do with it."""
    import pymc as pm

    with pm.Model() as model:
        a = pm.Uniform("a", -10, 10)
        pm.NormalMixture(
            "z", w=[0.1, 0.9], mu=pm.math.stack([a, a - 7]), sigma=[1, 0.05], observed=0.0
        )
        pm.Normal("y", pm.Normal("b", shape=unrelated), 1, observed=np.zeros(unrelated))
    return ml.from_pymc(model), -np.log(20) + unrelated * stats.norm.logpdf(0, 0, 2**0.5)


def cosinor(seed=1, subjects=25, phase=0.0):
    """Subjects' levels plus a cosine whose phase is near 0 under Uniform(0, 2π)."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(subjects), 12)
    x = np.tile(np.arange(12) * np.pi / 6, subjects)
    y = np.cos(x - phase) + rng.normal(0, 1, subjects)[group] + rng.normal(0, 0.5, len(x))
    import pymc as pm

    with pm.Model() as model:
        levels = pm.Normal("u", 0, pm.HalfNormal("tau", 1), shape=subjects)
        rhythm = pm.HalfNormal("a", 2) * pm.math.cos(x - pm.Uniform("p", 0, 2 * np.pi))
        pm.Normal("y", levels[group] + rhythm, 0.5, observed=y)
    # The design is balanced, so the cosine is orthogonal to the levels and Z factorises.
    design = 1.0 * (group == np.arange(subjects)[:, None])
    logs = [
        linear_evidence(design, y, 0.5, [t] * subjects) + stats.halfnorm.logpdf(t)
        for t in midpoints(0, 4, 200)
    ]
    a, products = midpoints(0.5, 1.5, 300), np.cos(x - midpoints(0, 2 * np.pi, 2000)[:, None]) @ y
    gains = (a * products[:, None] - 3 * subjects * a**2) / 0.25 + stats.halfnorm.logpdf(a, scale=2)
    return ml.from_pymc(model), log_mean(logs) + np.log(4) + log_mean(gains)
