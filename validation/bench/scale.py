"""Growth with the number of points, data sets and subsets. Each case has a process of its own."""

import json
import multiprocessing
import resource
import subprocess
import sys
import time

import numpy as np

import marglik as ml
from validation.pages import markdown, publish

# This file also runs on the last release, so it uses only what is public.


def decay(x, amplitude, rate):
    return amplitude * np.exp(-rate * x)


def decay_curve(lines):
    line = ml.Curve(decay, amplitude=ml.Uniform(0, 1), rate=ml.Uniform(0.001, 20))
    return ml.curves.constant(level=ml.Uniform(-1, 1)) + line.repeat(lines)


def two_decays(points, seed=0):
    x = np.linspace(0.1, 15, points)
    clean = 0.05 + decay(x, 0.5, 0.4) + decay(x, 0.4, 3)
    return ml.Data(x, np.random.default_rng(seed).normal(clean, 0.01), 0.01)


def spectrum_models(seed):
    return {"two": decay_curve(2).given(two_decays(200, seed))}


def points(count):
    model = decay_curve(2).given(two_decays(count))
    return [ml.evidence(model, method, seed=1).status for method in ("laplace", "importance")]


def spectra(count, workers):
    rows = ml.compare_many(spectrum_models, range(count), seed=1, workers=workers).rows
    for child in multiprocessing.active_children():  # so that the workers' memory is counted
        child.terminate()
        child.join()
    return sum(row["log_z[two]"] for row in rows)


def subsets(optional, repeats):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(40), rng.standard_normal((40, optional))])
    data = ml.Data(np.arange(40), design[:, :3].sum(axis=1) + rng.standard_normal(40), 1.0)
    return [len(ml.search_subsets(design, data).inclusion) for _ in range(repeats)]


def measure(*arguments):
    """Seconds, the peak megabytes of any one process, and the result."""
    command = [sys.executable, "-m", "validation.bench.scale", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def main():
    rows = []
    for count in (1000, 10_000, 100_000):
        seconds, memory, _ = measure("points", count)
        rows.append(
            [f"`laplace` and `importance`, two decays, {count:,} points", f"{seconds:.3g}", memory]
        )
    batches = {case: measure("spectra", *case) for case in ((100, 1), (1000, 1), (1000, 2))}
    for (count, workers), (seconds, memory, _) in batches.items():
        rows.append(
            [
                f"{count:,} spectra of 200 points, the same methods, {workers} worker(s)",
                f"{seconds:.3g}",
                memory,
            ]
        )
    for optional, repeats in ((10, 20), (20, 1)):
        seconds, memory, _ = measure("subsets", optional, repeats)
        rows.append(
            [
                f"`search_subsets`, 2^{optional} subsets of 40 points",
                f"{seconds / repeats:.2g}",
                memory,
            ]
        )
    one, two = batches[1000, 1], batches[1000, 2]
    same = "the same" if one[2] == two[2] else "**different**"
    text = f"Two workers are {one[0] / two[0]:.2f} times as fast as one, with {same} results."
    publish("benchmarks.md", "scale", f"{markdown(['case', 'seconds', 'peak MB'], rows)}\n\n{text}")


if __name__ == "__main__":
    case = {"points": points, "spectra": spectra, "subsets": subsets}[sys.argv[1]]
    if case is points:
        points(100)  # imports are not part of the growth
    began = time.perf_counter()
    result = case(*map(int, sys.argv[2:]))
    seconds = time.perf_counter() - began
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    print(json.dumps([seconds, peak >> (20 if sys.platform == "darwin" else 10), result]))
