"""Curve fits and likelihoods with known evidences, each of a kind that is easy to get wrong.

Each function returns (model, ln Z). The data are simulated, and no answer comes from marglik.
"""

from itertools import pairwise
from math import lgamma

import numpy as np
from scipy import optimize, stats
from scipy.special import gammaln, log_ndtr, logsumexp, xlogy

import marglik as ml

LOG2PI = np.log(2 * np.pi)


def amplitude_out(A, B, lo, hi):
    """ln of the mean over a ~ U(lo, hi) of exp(B a - A a²/2)."""
    A = np.maximum(A, 1e-8 / (hi - lo) ** 2)
    a, b = (lo - B / A) * np.sqrt(A), (hi - B / A) * np.sqrt(A)
    a, b = np.where(a > 0, -b, a), np.where(a > 0, -a, b)
    mass = log_ndtr(b) + np.log(-np.expm1(log_ndtr(a) - log_ndtr(b)))
    return B**2 / (2 * A) + 0.5 * np.log(2 * np.pi / A) + mass - np.log(hi - lo)


def null(y, sigma):
    return -0.5 * np.sum((y / sigma) ** 2) - len(y) * (np.log(sigma) + LOG2PI / 2)


def mean_exp(v):
    return float(logsumexp(v) - np.log(np.size(v)))


def mid(lo, hi, n):
    return lo + (hi - lo) * (np.arange(n) + 0.5) / n


def one_mode(log_post, start, draws=6000):
    """ln of the mass of the one sharp mode near `start`, by Student-t importance sampling.

    It is good to 0.02. log_post takes rows, and includes the prior's density."""

    def f(p):
        return -log_post(p[None])[0]

    p = optimize.minimize(f, np.array(start, float), method="BFGS").x
    h = 1e-4 * np.eye(len(p))
    pts = p + np.array(
        [[a * u + b * v for a, b in ((1, 1), (1, -1), (-1, 1), (-1, -1))] for u in h for v in h]
    ).reshape(-1, len(p))
    H = -(log_post(pts).reshape(-1, 4) @ [1, -1, -1, 1]).reshape(len(p), -1) / 4e-8
    q = stats.multivariate_t(p, np.linalg.inv(H), df=15, seed=0)
    d = q.rvs(draws)
    w = np.concatenate([log_post(c) for c in np.array_split(d, 20)]) - q.logpdf(d)
    u = np.exp(w - w.max())
    assert u.std() / u.mean() / np.sqrt(draws) < 0.03
    return mean_exp(w)


def peaks(N=3, how="repeat", seed=0, equal=True):
    """N clear, separate Gaussian peaks: N! times one mode is the truth.

    how: "repeat" (height, centre, width); "width first" (height, width, centre); "sum" (a + a +
    ...); "counts" (the ready-made gaussian with Poisson noise); "log area" (LogUniform area).
    """
    r = np.random.default_rng(seed)
    x = np.linspace(0, 10 * N, 30 * N)
    L = 10.0 * N
    c0 = 10 * np.arange(N) + r.uniform(3.5, 6.5, N)
    a0 = np.full(N, 5.0) if equal else r.uniform(2, 8, N)
    ready = how in ("counts", "log area")
    k = np.sqrt(8 * np.log(2))
    g = (
        (
            lambda x, a, c, w: (
                a * k / (w * np.sqrt(2 * np.pi)) * np.exp(-0.5 * (k * (x - c) / w) ** 2)
            )
        )
        if ready
        else (lambda x, a, c, w: a * np.exp(-0.5 * ((x - c) / w) ** 2))
    )
    w0 = np.full(N, 1.8 if ready else 0.8)
    a0 = a0 * (60 if how == "counts" else 1)
    top = 1000 if how == "counts" else 20

    def mean(p):
        return g(x, *(p[:, i * N : (i + 1) * N, None] for i in range(3))).sum(1)

    start = np.r_[a0, c0, w0]
    m0 = mean(start[None])[0]
    y = r.poisson(m0 + 5).astype(float) if how == "counts" else m0 + r.normal(0, 0.2, len(x))

    def log_post(p):
        m = mean(p)
        like = (
            (xlogy(y, m + 5) - m - 5 - gammaln(y + 1)).sum(1)
            if how == "counts"
            else stats.norm.logpdf(y, m, 0.2).sum(1)
        )
        area = -np.log(p[:, :N] * np.log(200)).sum(1) if how == "log area" else -N * np.log(top)
        return like + area - N * np.log(L * 2.8)

    truth = one_mode(log_post, start) + lgamma(N + 1)
    A, C, W = (
        ml.LogUniform(0.1, 20) if how == "log area" else ml.Uniform(0, top),
        ml.Uniform(0, L),
        ml.Uniform(0.2, 3),
    )
    if how == "counts":
        return (ml.curves.gaussian(A, C, W).repeat(N) + 5.0).given(
            ml.Data(x, y), noise=ml.noise.Poisson()
        ), truth
    line = (
        ml.curves.gaussian(A, C, W)
        if ready
        else ml.Curve(lambda x, a, w, c: g(x, a, c, w), a=A, w=W, c=C)
        if how == "width first"
        else ml.Curve(g, a=A, c=C, w=W)
    )
    return (sum([line] * N) if how == "sum" else line.repeat(N)).given(ml.Data(x, y, 0.2)), truth


def line_beside_bump(n=1000, snr=12.0, bump=9.0, seed=0):
    """One Gaussian of free centre and width, for a narrow line and a weaker broad bump."""
    r = np.random.default_rng(seed)
    x = np.arange(float(n))
    c0 = r.uniform(0.7, 0.95) * n

    def g(x, c, w):
        return np.exp(-0.5 * ((x - c) / w) ** 2)

    def unit(s):
        return s / np.linalg.norm(s)

    y = snr * unit(g(x, c0, 1.2)) + bump * unit(g(x, 0.35 * n, 0.08 * n)) + r.normal(size=n)
    top, parts = 0.2 * n, []
    edges = np.geomspace(0.5, top, 121)
    for lo, hi in pairwise(edges):
        w = (lo + hi) / 2
        c = mid(0, n - 1, int(max(300, 12 * n / w)))
        k = np.rint(c)[:, None].astype(int) + np.arange(-int(6 * w) - 1, int(6 * w) + 2)
        S = g(k, c[:, None], w) * ((k >= 0) & (k < n))
        parts.append(
            mean_exp(amplitude_out((S * S).sum(1), (S * y[k.clip(0, n - 1)]).sum(1), 0, 20))
            + np.log((hi - lo) / (top - 0.5))
        )
    line = ml.Curve(
        lambda x, a, c, w: a * g(x, c, w),
        a=ml.Uniform(0, 20),
        c=ml.Uniform(0, n - 1),
        w=ml.Uniform(0.5, top),
    )
    return line.given(ml.Data(x, y, 1.0)), null(y, 1) + float(logsumexp(parts))


def narrow_line(n=10000, snr=8.0, seed=0, width=1.5):
    """One unresolved line (sigma = `width` channels) anywhere in n channels of noise."""
    r = np.random.default_rng(seed)
    x = np.arange(float(n))
    s = np.exp(-0.5 * ((x - r.uniform(0.05, 0.95) * n) / width) ** 2)
    y = snr * s / np.linalg.norm(s) + r.normal(size=n)
    c = mid(0, n - 1, 20 * n)
    k = np.rint(c)[:, None].astype(int) + np.arange(-int(7 * width), int(7 * width) + 1)
    S = np.exp(-0.5 * ((k - c[:, None]) / width) ** 2) * ((k >= 0) & (k < n))
    truth = null(y, 1) + mean_exp(
        amplitude_out((S * S).sum(1), (S * y[k.clip(0, n - 1)]).sum(1), 0, 20)
    )
    line = ml.Curve(
        lambda x, a, c: a * np.exp(-0.5 * ((x - c) / width) ** 2),
        a=ml.Uniform(0, 20),
        c=ml.Uniform(0, n - 1),
    )
    return line.given(ml.Data(x, y, 1.0)), truth


def spike_and_slab(d=10, spike=0.01, offset=0.0, weight=100.0):
    """Skilling's phase transition: N(0, 0.1) + weight N(offset, spike) on [-0.5, 0.5]^d."""

    def g(t, m, s):
        return -0.5 * (((t - m) / s) ** 2).sum(0) - d * (np.log(s) + LOG2PI / 2)

    return ml.Model(
        lambda t: np.logaddexp(g(t, 0, 0.1), np.log(weight) + g(t, offset, spike)),
        t=ml.Uniform(-0.5, 0.5, shape=d),
    ), float(np.log(1 + weight))


def two_modes(d=15, narrow=0.3, weight=3.0):
    """A broad mode and a narrower, heavier one elsewhere."""

    def g(t, m, s):
        return -0.5 * (((t - m) / s) ** 2).sum(0) - d * (np.log(s) + LOG2PI / 2)

    return ml.Model(
        lambda t: np.logaddexp(g(t, -3, 1.0), np.log(weight) + g(t, 4, narrow)),
        t=ml.Uniform(-10, 10, shape=d),
    ), float(np.log(1 + weight) - d * np.log(20))


def top_hat(share=1e-3):
    """ln L is 0 on a share of the prior and -inf elsewhere."""
    return ml.Model(
        lambda a, b: np.where(a < share, 0.0 * b, -np.inf), a=ml.Uniform(0, 1), b=ml.Uniform(0, 1)
    ), float(np.log(share))


def mixture(K=3, seed=0, ordered=False):
    """K separate unit Gaussians of equal weight. With `ordered`, ln L is -inf out of order."""
    r = np.random.default_rng(seed)
    m0 = 8.0 * np.arange(K) - 4 * (K - 1)
    y = np.repeat(m0, 15) + r.normal(size=15 * K)

    def like(mu):  # mu is (K,) or, in a batch, (K, rows)
        v = logsumexp(-0.5 * (y - np.asarray(mu)[..., None]) ** 2, axis=0).sum(-1) - len(y) * (
            np.log(K) + LOG2PI / 2
        )
        return np.where(np.all(np.diff(mu) > 0), v, -np.inf) if ordered else v

    def plain(p):
        return (
            logsumexp(-0.5 * (y - p.T[..., None]) ** 2, axis=0).sum(-1)
            - len(y) * (np.log(K) + LOG2PI / 2)
            - K * np.log(60)
        )

    return ml.Model(like, mu=ml.Uniform(-30, 30, shape=K)), one_mode(plain, m0) + (
        0 if ordered else lgamma(K + 1)
    )


def odd_function(kind, n=50, seed=0):
    """a * shape(rate), written in ways that trip batching or linearity. The truth is a grid."""
    r = np.random.default_rng(seed)
    x = np.linspace(0.1, 5, n)
    kernel = np.array([0.25, 0.5, 0.25])
    buffer = np.empty(n)

    def inplace(x, a, k):
        x -= 0.05
        return a * np.exp(-k * x)

    def reuse(x, a, k):
        buffer[:] = a * np.exp(-k * x)
        return buffer

    def limiter(x, a, k):  # rescales only if the peak passes 1.9
        v = a * np.exp(-k * x)
        return v * min(1.0, 1.9 / max(np.max(v), 1e-300))

    f = {
        "sum": lambda x, a, k: 8 * a * np.exp(-k * x) / np.sum(np.exp(-k * x)),
        "max": lambda x, a, k: a * np.exp(-k * x) / np.max(np.exp(-k * x)),
        "mean": lambda x, a, k: a * (np.exp(-k * x) - np.mean(np.exp(-k * x))),
        "cumsum": lambda x, a, k: 0.1 * a * np.cumsum(np.exp(-k * x)),
        "convolve": lambda x, a, k: a * np.convolve(np.exp(-k * x), kernel, "same"),
        "trapezoid": lambda x, a, k: a * np.exp(-k * x) / np.trapezoid(np.exp(-k * x), x),
        "first": lambda x, a, k: a * np.exp(-k * x) / np.exp(-k * x)[0],
        "roll": lambda x, a, k: a * np.roll(np.exp(-k * x), 1),
        "inplace": inplace,
        "reuse": reuse,
        "limiter": limiter,
        "saturate": lambda x, a, k: np.minimum(
            a * x * k * np.exp(1 - k * x) * np.exp(-(((k - 1.5) / 0.25) ** 2)), 1.5
        ),
        "float32": lambda x, a, k: (a * np.exp(-k * x)).astype(np.float32),
        "rounded": lambda x, a, k: np.round(a * np.exp(-k * x), 3),
    }[kind]
    y = np.array(f(x.copy(), 1.95, 1.5), float) + r.normal(0, 0.1, n)
    v = [
        [-0.5 * np.sum(((y - f(x.copy(), a, k)) / 0.1) ** 2) for a in mid(1, 2.5, 75)]
        for k in mid(0.7, 2.7, 200)
    ]
    truth = null(0 * y, 0.1) + mean_exp(np.array(v)) + np.log(1.5 * 2 / (2.5 * 9.9))
    return ml.Curve(f, a=ml.Uniform(0, 2.5), k=ml.Uniform(0.1, 10)).given(ml.Data(x, y, 0.1)), truth


def many_parameters(d=50, seed=0):
    """d Poisson rates with Gamma(2, 0.5) priors, through Model."""
    y = np.random.default_rng(seed).poisson(4, d).astype(float)
    truth = float(stats.nbinom.logpmf(y, 2, 1 / 3).sum())
    c = gammaln(y + 1).sum()
    return ml.Model(
        lambda rate: y @ np.log(rate) - rate.sum(0) - c, rate=ml.Gamma(2, 0.5, shape=d)
    ), truth
