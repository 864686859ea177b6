"""`importance` on models imported from PyMC, beside the same models written with NumPy."""

import time
from importlib.util import find_spec
from operator import attrgetter
from statistics import median

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import marglik as ml
from marglik.model.declarations.model import target_of
from validation.pages import machine, markdown, publish

SEEDS = range(5)


def one_factor():
    """Return the model in PyMC and in NumPy."""
    y = np.random.default_rng(3).normal(size=(150, 1))
    y = y + np.random.default_rng(5).normal(size=(150, 6))
    with pm.Model() as model:
        shared, own = pm.HalfNormal("shared", 2), pm.HalfNormal("own", 2)
        pm.MvNormal("y", np.zeros(6), cov=shared**2 + own**2 * pt.eye(6), observed=y)

    def log_likelihood(shared, own):
        common, alone = (np.reshape(each, (-1, 1, 1)) ** 2 for each in (shared, own))
        factor = np.linalg.cholesky(common + (alone + 1e-12) * np.eye(6))
        misfit = (np.linalg.solve(factor, y.T) ** 2).sum(axis=(1, 2))
        volume = np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
        total = -misfit / 2 - len(y) * volume - y.size / 2 * np.log(2 * np.pi)
        return total.reshape(np.shape(shared))

    priors = {"shared": ml.HalfNormal(2), "own": ml.HalfNormal(2)}
    return model, ml.Model(log_likelihood, **priors)


def hidden_markov():
    """Return the model in PyMC and in NumPy."""
    import pymc_extras

    rng = np.random.default_rng(7)
    y = 4.0 * (np.cumsum(rng.random(100) < 0.15) % 2) + rng.normal(size=100)
    with pm.Model() as model:
        moves, first = pm.Dirichlet("moves", np.ones((2, 2))), pm.Categorical.dist([0.5, 0.5])
        state = pymc_extras.DiscreteMarkovChain("state", P=moves, init_dist=first, shape=100)
        pm.Normal("y", pm.Normal("gap", 4, 1) * state, 1, observed=y)

    def log_likelihood(stay, back, gap):
        moves = np.array([[stay, 1 - stay], [back, 1 - back]])
        means = np.array([0 * gap, gap])
        chances, total = np.full(means.shape, 0.5), -len(y) / 2 * np.log(2 * np.pi)
        for each in y:
            joint = chances * np.exp(-((each - means) ** 2) / 2)
            either = joint.sum(axis=0)
            chances, total = (joint[:, None] * moves).sum(axis=0) / either, total + np.log(either)
        return total

    priors = {"stay": ml.Uniform(0, 1), "back": ml.Uniform(0, 1), "gap": ml.Normal(4, 1)}
    return pymc_extras.marginalize(model, ["state"]), ml.Model(log_likelihood, **priors)


def timed(function, *arguments, **options):
    began = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - began, result


def row(label, build):
    seconds, differences, passed = [], [], 0
    for seed in SEEDS:
        declared, by_hand = build()
        importing, imported = timed(ml.from_pymc, declared)
        # PyTensor derives and rewrites these graphs when they are first asked for.
        deriving, _ = timed(attrgetter("gradient", "terms"), target_of(imported))
        (ours, one), (peers, other) = (
            timed(ml.evidence, each, "importance", seed=seed) for each in (imported, by_hand)
        )
        seconds.append((importing, deriving, ours, peers))
        differences.append(abs(one.log_z - other.log_z))
        passed += one.status == other.status == "ok"
    importing, deriving, ours, peers = map(median, zip(*seconds, strict=True))
    times = [f"{each:.2f}" for each in (importing, deriving, ours, peers)]
    return [
        label,
        *times,
        f"{ours / peers:.1f}",
        f"{(deriving + ours) / peers:.1f}",
        f"{passed} of {len(SEEDS)}",
        f"{max(differences):.2f}",
    ]


def main():
    if not find_spec("pymc_extras"):
        print("pymc-extras is not installed, so the imported models are skipped.")
        return
    header = [
        "model",
        "`from_pymc`",
        "further graphs",
        "imported",
        "NumPy",
        "times as long",
        "with those graphs",
        "both ok",
        "largest gap in ln Z",
    ]
    rows = [row("one factor", one_factor), row("hidden Markov", hidden_markov)]
    publish("benchmarks.md", "imported", f"{machine()}.\n\n{markdown(header, rows)}")
