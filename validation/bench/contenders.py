"""One contender on one problem, in a process of its own: python -m ... NAME PROBLEM LINES."""

import itertools
import json
import os
import sys
import time
from functools import partial

import numpy as np

import marglik as ml
from marglik.known_answers import fits, spectra
from marglik.model.curve import compact
from validation.bench import peers, scale

LINES = {"muon": (1, 2, 3, 4), "QENS": (1, 2, 3)}


def ours(method, problem, counts):
    """Building the models counts. Imports and reading files do not, for us or for any peer."""
    ml.evidence(fits.decay_curve().given(fits.DECAY), method, seed=1)

    data, measured = (spectra.decay_data("2"), None) if problem == "muon" else spectra.qens_data()

    seeds = itertools.count(1)

    def run():
        compact.forget()
        seed = next(seeds)
        if problem == "muon":
            models = [spectra.decay_curve(n).given(data) for n in counts]
        else:
            resolution = ml.Data(measured.x, measured.y)  # a new one, so that nothing is cached
            models = [spectra.qens_curve(n, resolution).given(data) for n in counts]
        results = [ml.evidence(model, method, seed=seed) for model in models]
        return [
            (each.log_z, each.error, each.status, each.details.get("sampler"), each.cost.seconds)
            for each in results
        ]

    return run


def ten_peaks():
    """The quick pair on ten separate peaks, simulated on 2,000 points."""
    ml.evidence(fits.decay_curve().given(fits.DECAY), "importance", seed=1)
    rng, x = np.random.default_rng(0), np.linspace(0, 100, 2000)
    line = ml.curves.gaussian(ml.Uniform(0, 20), ml.Uniform(0, 100), ml.Uniform(0.2, 3))
    centres = 10 * np.arange(10) + rng.uniform(3.5, 6.5, 10)
    clean = sum(line(x, area=5.0, centre=centre, fwhm=1.8) for centre in centres)
    data = ml.Data(x, rng.normal(clean, 0.2), 0.2)

    def run():
        model = line.repeat(10).given(data)
        laplace, importance = (ml.evidence(model, m, seed=1) for m in ("laplace", "importance"))
        if laplace.reasons or importance.reasons or abs(laplace.log_z - importance.log_z) > 0.5:
            raise SystemExit(f"Not a checked answer: {laplace}, {importance}")

    return run


def many_points(count):
    ml.evidence(fits.decay_curve().given(fits.DECAY), "importance", seed=1)
    data = scale.two_decays(count)

    def run():
        compact.forget()
        if (result := ml.evidence(scale.decay_curve(2).given(data), "importance", seed=1)).reasons:
            raise SystemExit(str(result))

    return run


def prepare(name, problem, lines):
    if problem == "points":
        return many_points(lines)
    if problem == "peaks":
        return ten_peaks()
    if name == "quickBayes":
        return {"muon": peers.quickbayes_muon, "QENS": peers.quickbayes_qens}[problem](None)
    if name in ("laplace", "importance", "nested", "mcmc"):
        method = ml.methods.Importance(target_error=0.1) if name == "importance" else name
        return ours(method, problem, LINES[problem])
    if name in ("pm.sample", "nutpie"):
        return peers.pymc_sample(lines, nuts_sampler="pymc" if name == "pm.sample" else name)
    if name.startswith("compile"):
        return peers.compile_time(lines, name.split()[1])
    declared = {"muon": peers.muon_problem, "QENS": peers.qens_problem}[problem]
    return getattr(peers, name.lower())(partial(declared, lines))


def timed(run):
    """Return the CPU seconds that it takes, with those of any compiler, and its result."""

    def so_far():
        children = os.times()
        return time.process_time() + children.children_user + children.children_system

    began, value = so_far(), run()
    return so_far() - began, value


if __name__ == "__main__":
    name, problem, lines = sys.argv[1:]
    run = prepare(name, problem, int(lines))
    runs = [timed(run)]
    # Quick contenders are repeated, and a sampler's time varies with its seed.
    while sum(seconds for seconds, _ in runs) < (3 if len(runs) >= 5 else 20):
        runs.append(timed(run))
    print("\n" + json.dumps([float(np.median([seconds for seconds, _ in runs])), runs[0][1]]))
