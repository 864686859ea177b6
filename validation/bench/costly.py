"""Calls and errors on a costly likelihood, and the gain from spreading it over workers."""

import time

import numpy as np

import marglik as ml
from validation.outside import dynesty, nautilus
from validation.pages import markdown, publish
from validation.pharmacokinetics import pharmacokinetics, solved

SEEDS = range(5)
_DYNESTY, _NAUTILUS = (ml.methods.Custom(each, kind="sampled") for each in (dynesty, nautilus))
RUNS = (
    *(("laplace", budget) for budget in (None, 1000)),
    *(("importance", budget) for budget in (None, 4000, 1000)),
    *(("nested", budget) for budget in (None, 10_000)),
    (_DYNESTY, None),
    (_NAUTILUS, None),
)


def row(method, budget):
    model, truth, _ = pharmacokinetics()
    seeds = SEEDS[:1] if method in ("laplace", _NAUTILUS) else SEEDS
    runs = [ml.evidence(model, method, seed=seed, budget=budget) for seed in seeds]
    return [
        f"`{method}`" if isinstance(method, str) else method.name,
        f"{budget:,}" if budget else "",
        f"{max(each.cost.evaluations for each in runs):,}",
        f"{sum(each.status == 'ok' for each in runs)} of {len(runs)}",
        f"{np.sqrt(np.mean([(each.log_z - truth) ** 2 for each in runs])):.2f}",
        f"{runs[0].error:.2f}" if runs[0].error else "",
    ]


def spread():
    found = []
    for workers in (2, 1, 2):  # the first only starts the workers
        model, began = pharmacokinetics(solved)[0], time.perf_counter()
        result = ml.evidence(model, "nested", seed=1, budget=6000, workers=workers)
        found.append((time.perf_counter() - began, result.log_z))
    (alone, one), (shared, other) = found[1:]
    same = "the same" if one == other else "a **different**"
    return (
        f"With the ODE solved at each call, `nested` within 6,000 calls takes {alone:.1f} s, and "
        f"on two workers {shared:.1f} s, with {same} result."
    )


def main():
    header = ["method", "budget", "most calls", "ok", "miss (rms)", "quoted error"]
    table = markdown(header, [row(*each) for each in RUNS])
    publish("benchmarks.md", "costly", f"{table}\n\n{spread()}")
