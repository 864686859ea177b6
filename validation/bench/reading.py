"""A clean table, read by marglik and by `numpy.loadtxt`."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import marglik as ml
from validation.pages import markdown, publish


def measure(read):
    """The least seconds of three runs, and the most megabytes held."""
    times = []
    for _ in range(3):
        began = time.perf_counter()
        read()
        times.append(time.perf_counter() - began)
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times), peak / 2**20


def row(count, file):
    x = np.arange(count) / 100
    table = np.column_stack([x, np.random.default_rng(0).normal(np.sin(x), 0.1), 0.1 + 0 * x])
    np.savetxt(file, table, "%.7g", ",", header="x,y,error", comments="")
    ours, memory = measure(lambda: ml.read(file))
    theirs, _ = measure(lambda: np.loadtxt(file, delimiter=",", skiprows=1))
    ratio = f"{ours / theirs:.1f}"
    size = file.stat().st_size / 2**20
    return [f"{count:,}", f"{size:.1f}", f"{ours:.3f}", f"{theirs:.3f}", ratio, f"{memory:.0f}"]


def main():
    with tempfile.TemporaryDirectory() as folder:
        rows = [row(count, Path(folder) / "table.csv") for count in (200_000, 2_000_000)]
    header = ["rows", "file MB", "`read`", "`loadtxt`", "times as long", "peak MB"]
    publish("benchmarks.md", "reading", markdown(header, rows))
