"""A map of 180 data sets by `sweep`, beside the loop over `compare` that a user would write."""

import time
from itertools import product

import numpy as np

import marglik as ml
from validation.pages import machine, markdown, publish

GRID, REPEATS = {"ratio": [1.5, 3, 10], "noise": [0.003, 0.01, 0.03]}, 20
METHODS = ["laplace", "quickbayes"]


def two_decays(rng, ratio, noise):
    x = np.linspace(0, 5, 100)
    data = ml.Data(x, rng.normal((np.exp(-x) + np.exp(-ratio * x)) / 2, noise), noise)
    line = ml.curves.exponential(ml.Uniform(0, 2), ml.LogUniform(0.1, 30))
    return {f"N={n}": line.repeat(n).given(data) for n in (1, 2)}


def by_hand():
    for seed, (ratio, noise, _) in enumerate(product(*GRID.values(), range(REPEATS))):
        models = two_decays(np.random.default_rng(seed), ratio, noise)
        ml.compare(models, methods=[*METHODS, "importance"], seed=seed).to_frame()


def seconds(work):
    """The quicker of two runs by the clock, since workers' CPU time would not show their gain."""
    found = []
    for _ in range(2):
        began = time.perf_counter()
        work()
        found.append(time.perf_counter() - began)
    return min(found)


def main():
    def swept(build, workers):
        return seconds(lambda: ml.sweep(build, GRID, METHODS, REPEATS, seed=1, workers=workers))

    times = {
        "A loop over `compare`": seconds(by_hand),
        "`sweep`": swept(two_decays, 1),
        "`sweep`, two workers": swept(two_decays, 2),
        "`sweep` on `families.two_decays`, with its truths": swept(ml.families.two_decays, 1),
    }
    first = next(iter(times.values()))
    rows = [[name, f"{each:.1f}", f"{each / first:.2f}"] for name, each in times.items()]
    publish(
        "benchmarks.md", "sweeping", f"{markdown(['', 'seconds', 'ratio'], rows)}\n\n{machine()}."
    )
