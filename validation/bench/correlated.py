"""`importance` under autoregressive noise, beside the same model under white noise."""

import time

import numpy as np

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


def main():
    rows = []
    for points in POINTS:
        white, correlated = seconds(points, 0.0), seconds(points, 0.6)
        rows.append([f"{points:,}", *(f"{t:.2f}" for t in (white, correlated, correlated / white))])
    table = markdown(["points", "white", "autoregressive", "ratio"], rows)
    publish("benchmarks.md", "correlated", f"{table}\n\n{machine()}.")
