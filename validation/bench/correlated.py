"""`importance` under autoregressive noise or with a covariance, beside independent errors."""

import time

import numpy as np
from scipy.linalg import toeplitz

import marglik as ml
from validation.pages import machine, markdown, publish

POINTS, SEEDS = (100, 1000, 10_000), 3


def seconds(points, rho):
    """The median CPU time for two peaks on a level, with simulated noise of the model's kind."""
    x, found = np.linspace(0, 10, points), []
    peak = ml.curves.gaussian(ml.Uniform(0, 5), ml.Uniform(0, 10), ml.LogUniform(0.2, 3))
    curve = ml.curves.constant(ml.Uniform(-1, 1)) + peak.repeat(2)
    mean = ml.curves.gaussian(2, 3, 1)(x) + ml.curves.gaussian(1, 6, 0.7)(x)
    for seed in range(SEEDS):
        values, rng = {"rho": rho, "scale": 1.0}, np.random.default_rng(seed)
        data = ml.Data(x, ml.noise.Autoregressive(rho).draw(mean, 0.05, values, rng), 0.05)
        began = time.process_time()
        model = curve.given(data, "autoregressive" if rho else None)
        ml.evidence(model, "importance", seed=seed, progress=False)
        found.append(time.process_time() - began)
    return np.median(found)


def covariance_seconds(peaks, form):
    """The median CPU time on 1,500 simulated points, with the making of the `Data`.

    `form` is "sigma", "diagonal", or the number of neighbours on each side that are correlated.
    """
    x, found = np.linspace(0, 10, 1500), []
    if peaks:
        line = ml.curves.gaussian(ml.Uniform(0, 5), ml.Uniform(0, 10), ml.LogUniform(0.2, 3))
        mean = ml.curves.gaussian(2, 3, 1)(x) + ml.curves.gaussian(1, 6, 0.7)(x)
    else:
        line = ml.curves.exponential(ml.Uniform(0, 5), ml.LogUniform(0.1, 10))
        mean = 2 * np.exp(-0.4 * x) + 2 * np.exp(-3 * x)
    curve = ml.curves.constant(ml.Uniform(-1, 1)) + line.repeat(2)
    weights = 0.6 ** np.arange(1 if isinstance(form, str) else form + 1)
    weights *= 0.05 / np.linalg.norm(weights)
    lags = np.correlate(weights, weights, "full")[len(weights) - 1 :]
    cov = toeplitz(np.pad(lags, (0, len(x) - len(lags))))
    for seed in range(SEEDS):
        white = np.random.default_rng(seed).standard_normal(len(x) + len(weights) - 1)
        y, began = mean + np.convolve(white, weights, "valid"), time.process_time()
        data = ml.Data(x, y, 0.05) if form == "sigma" else ml.Data(x, y, cov=cov)
        ml.evidence(curve.given(data), "importance", seed=seed, progress=False)
        found.append(time.process_time() - began)
    return np.median(found)


def covariances():
    rows = []
    for name, peaks in (("Two peaks", True), ("Two decays", False)):
        plain, *others = (covariance_seconds(peaks, each) for each in ("sigma", "diagonal", 3, 20))
        rows.append([name, f"{plain:.2f}", *(f"{t:.2f} ({t / plain:.1f})" for t in others)])
    header = ["model", "`sigma=`", "diagonal `cov=`", "3 neighbours", "20 neighbours"]
    publish("benchmarks.md", "covariance", f"{markdown(header, rows)}\n\n{machine()}.")


def main():
    covariances()
    rows = []
    for points in POINTS:
        white, correlated = seconds(points, 0.0), seconds(points, 0.6)
        rows.append([f"{points:,}", *(f"{t:.2f}" for t in (white, correlated, correlated / white))])
    table = markdown(["points", "white", "autoregressive", "ratio"], rows)
    publish("benchmarks.md", "correlated", f"{table}\n\n{machine()}.")
