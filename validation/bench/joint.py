"""The quick pair on QENS spectra that share a width, beside the same spectra one by one."""

import time

import numpy as np

import marglik as ml
from validation.pages import machine, markdown, publish

QUICK, SEEDS = ["laplace", "importance"], 3


def spectra(count, seed):
    """Simulated models: an elastic line and a Lorentzian on a level, on 300 points each."""
    rng, x, qens = np.random.default_rng(seed), np.linspace(-0.5, 0.5, 300), ml.curves.qens
    resolution = ml.Data(x, np.exp(-0.5 * (x / 0.02) ** 2))
    area, centre = ml.Uniform(0, 2), ml.Uniform(-0.02, 0.02)
    line = qens.lorentzian(resolution, area, ml.LogUniform(0.01, 1), centre)
    curve = ml.curves.constant(ml.Uniform(-1, 1)) + qens.elastic(resolution, area, centre) + line
    curve = curve.share("centre")
    for values in rng.uniform([0, 0.2, -0.005, 0.3], [0.2, 0.6, 0.005, 0.8], (count, 4)):
        mean = curve(x, **dict(zip(curve.priors, [*values, 0.12], strict=True)))
        sigma = 0.03 + 0.02 * mean
        yield curve.given(ml.Data(x, rng.normal(mean, sigma), sigma))


def checked(model, methods=QUICK):
    result = ml.compare({"model": model}, methods=methods, seed=1, workers=1, progress=False)
    found = {method: result["model"][method] for method in methods}
    if found["importance"].reasons:
        raise SystemExit(str(found["importance"]))
    return found


def seconds(count, is_joint):
    """The median CPU time, declaring included."""
    times = []
    for seed in range(SEEDS):
        began, models = time.process_time(), list(spectra(count, seed))
        for model in [ml.joint(models, "fwhm")] if is_joint else models:
            checked(model)
        times.append(time.process_time() - began)
    return np.median(times)


def main():
    seconds(1, False)
    apart, together, many = seconds(24, False), seconds(24, True), seconds(100, True)
    rows = [
        [label, f"{ours:.1f}", other, f"{theirs:.1f}", f"{ours / theirs:.1f}", goal]
        for label, ours, other, theirs, goal in (
            ("24 spectra that share a width", together, "The 24 separately", apart, 5),
            ("100 spectra that share a width", many, "The 24 together", together, 6),
        )
    ]
    table = markdown(["ours", "seconds", "beside", "seconds", "times as long", "goal"], rows)
    five = checked(ml.joint(list(spectra(5, 0)), "fwhm"), [*QUICK, "nested", "mcmc"])
    rows = [
        [
            f"`{name}`",
            f"{e.log_z:.2f}",
            f"{e.error:.2f}" if e.error else "",
            e.status,
            f"{e.cost.seconds:.2g}",
        ]
        for name, e in five.items()
    ]
    confirmed = markdown(["five spectra", "ln Z", "error", "status", "seconds"], rows)
    publish("benchmarks.md", "joint", f"{table}\n\n{confirmed}\n\n{machine()}.")
